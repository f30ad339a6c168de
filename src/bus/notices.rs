//! What the server has told us outside any answer.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use async_nats::{Event, ServerError};

const DENIAL_MEMORY: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Notices {
    /// Why we are not connected. A wrong password shows nowhere else.
    pub cause: Option<String>,
    /// Subjects that we may not publish to. Such a request gets no answer, only this notice.
    pub denied: HashMap<String, Instant>,
}

impl Notices {
    pub fn note(&mut self, event: Event) {
        match event {
            Event::Connected => *self = Self::default(),
            Event::Disconnected => self.cause = Some("the connection was lost".into()),
            Event::ClientError(error) => self.cause = Some(error.to_string().trim_start_matches("nats: ").into()),
            Event::ServerError(ServerError::AuthorizationViolation) => {
                self.cause = Some("authorization violation".into())
            }
            Event::ServerError(ServerError::Other(text))
                if text.to_ascii_lowercase().contains("permissions violation for publish") =>
            {
                self.denied.retain(|_, when| when.elapsed() < DENIAL_MEMORY);
                if let Some(subject) = text.split('"').nth(1).filter(|_| self.denied.len() < 1000) {
                    self.denied.insert(subject.to_ascii_lowercase(), Instant::now());
                }
            }
            Event::ServerError(error) => tracing::warn!(cause = %error, "NATS reported an error"),
            _ => {}
        }
    }

    pub fn denies(&self, subject: &str) -> bool {
        !self.denied.is_empty()
            && self.denied.get(&subject.to_ascii_lowercase()).is_some_and(|when| when.elapsed() < DENIAL_MEMORY)
    }
}

//! What the server has told us outside any answer.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use async_nats::{Event, ServerError};

const DENIAL_MEMORY: Duration = Duration::from_secs(30);
/// Stands for every acknowledgement, as each has a subject of its own.
pub const ACKS: &str = "$JS.ACK.>";

/// Follows the namespace in every subject that relays for listeners, and stands for them all.
pub const RELAY: &str = "._internal.listen.";

#[derive(Default)]
pub struct Notices {
    /// Why we are not connected. A wrong password shows nowhere else.
    pub cause: Option<String>,
    /// Set while we may not subscribe to our inbox, so that no request gets its answer.
    pub inbox_denied: Option<String>,
    /// Subjects that we may not publish to. Such a request gets no answer, only this notice.
    denied: HashMap<String, Instant>,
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
                if is_violation(&text, "publish") || is_violation(&text, "subscription") && text.contains(RELAY) =>
            {
                self.denied.retain(|_, when| when.elapsed() < DENIAL_MEMORY);
                if let Some(subject) = text.split('"').nth(1).filter(|_| self.denied.len() < 1000) {
                    self.denied.insert(key(subject), Instant::now());
                }
            }
            // Otherwise we subscribe only to inboxes, whose subjects are PREFIX.RANDOM.*.
            Event::ServerError(ServerError::Other(text)) if is_violation(&text, "subscription") => {
                let prefix = text.split('"').nth(1).and_then(|inbox| inbox.rsplitn(3, '.').nth(2)).unwrap_or("_INBOX");
                self.inbox_denied = Some(format!(
                    "this user may not subscribe to {prefix}.>, where answers come: set NATS_INBOX_PREFIX to one that it may"
                ));
            }
            Event::ServerError(error) => tracing::warn!(cause = %error, "NATS reported an error"),
            _ => {}
        }
    }

    pub fn denies(&self, subject: &str) -> bool {
        !self.denied.is_empty() && self.denied.get(&key(subject)).is_some_and(|when| when.elapsed() < DENIAL_MEMORY)
    }
}

fn is_violation(text: &str, of: &str) -> bool {
    text.to_ascii_lowercase().contains(&format!("permissions violation for {of}"))
}

/// A server in the domain takes the domain out of a request's subject before it checks the permission.
fn key(subject: &str) -> String {
    let subject = subject.to_ascii_lowercase();
    match subject.splitn(4, '.').collect::<Vec<_>>()[..] {
        ["$js", "ack", ..] => ACKS.into(),
        [_, "_internal", "listen", _] => RELAY.into(),
        ["$js", _, "api", rest] => format!("$js.api.{rest}"),
        _ => subject,
    }
}

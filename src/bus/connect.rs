//! The connection to NATS, and what its events tell us.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use async_nats::{ClientError, ConnectErrorKind, ConnectOptions, Event, ServerAddr, ServerError};
use futures_util::FutureExt;
use secrecy::ExposeSecret;
use tokio::sync::{Mutex, watch};

use super::Api;
use crate::config::decode::decode;
use crate::config::nats::{Login, NatsSettings};
use crate::config::scan;
use crate::text::clip;

/// What the server has told us outside any answer.
#[derive(Default)]
pub struct Notices {
    /// Why we are not connected. A wrong password shows nowhere else.
    pub cause: Option<String>,
    /// Subjects that we may not publish to. Such a request gets no answer, only this notice.
    pub denied: HashMap<String, Instant>,
}

pub const DENIAL_MEMORY: Duration = Duration::from_secs(30);
const DIAGNOSIS_MEMORY: Duration = Duration::from_secs(5);

pub async fn connect(settings: &NatsSettings) -> anyhow::Result<Api> {
    let mut options = ConnectOptions::new()
        .name(format!("stripe-router {}", settings.namespace))
        .max_reconnects(None)
        // By default a frozen server goes unnoticed for three minutes.
        .ping_interval(Duration::from_secs(1))
        .connection_timeout(Duration::from_secs(2))
        .reconnect_delay_callback(|attempts| Duration::from_millis(100) * attempts.saturating_sub(1).min(5) as u32)
        .client_capacity(512)
        // Subjects are checked when their files are read, or made by `names::token`.
        .skip_subject_validation(true);
    options = match &settings.login {
        Some(Login::Token(token)) => options.token(token.expose_secret().into()),
        Some(Login::Password(user, password)) => {
            options.user_and_password(user.clone(), password.expose_secret().into())
        }
        None => options,
    };
    if let Some(creds) = &settings.creds {
        let text = match creds.contains("-----BEGIN") {
            true => creds.clone(),
            false => decode(&scan::read(Path::new(creds)).map_err(anyhow::Error::msg).context("NATS_CREDS")?),
        };
        options = options
            .credentials(&text)
            .ok()
            .context("NATS_CREDS: this is not a NATS .creds file with a JWT and a seed")?;
    }
    if let Some(ca) = &settings.ca_file {
        options = options.add_root_certificates(ca.clone()).require_tls(true);
    }
    if let Some((cert, key)) = &settings.client_cert {
        options = options.add_client_certificate(cert.clone(), key.clone()).require_tls(true);
    }
    if settings.servers.iter().any(|server| server.starts_with("tls:")) {
        options = options.require_tls(true);
    }
    let servers: Vec<ServerAddr> =
        settings.servers.iter().map(|server| server.parse()).collect::<Result<_, _>>().context("NATS_URL")?;
    let notices = Arc::new(watch::Sender::new(Notices::default()));
    let listener = Arc::new(Listener {
        notices: notices.clone(),
        options: options.clone(),
        servers: servers.clone(),
        diagnosis: Mutex::default(),
    });
    let options = options.retry_on_initial_connect().event_callback(move |event| {
        // A task, because the callback's future must be `Sync`.
        tokio::spawn(listener.clone().hear(event)).map(drop)
    });
    let client = options.connect(servers).await.context("cannot set up the NATS connection")?;
    Ok(Api::new(client, notices))
}

/// Turns the client's events into notices.
struct Listener {
    notices: Arc<watch::Sender<Notices>>,
    options: ConnectOptions,
    servers: Vec<ServerAddr>,
    diagnosis: Mutex<Option<(Instant, String)>>,
}

impl Listener {
    async fn hear(self: Arc<Self>, mut event: Event) {
        if let Event::ClientError(ClientError::Other(cause)) = &mut event
            && [ConnectErrorKind::Io, ConnectErrorKind::Dns].iter().any(|kind| kind.to_string() == *cause)
            && let Some(detail) = self.diagnose().await
        {
            *cause = detail;
        }
        self.notices.send_modify(|notices| notices.note(event));
    }

    /// A client that retries reports a refused connection and an untrusted certificate alike as "IO error".
    /// One that tries once says which it is.
    async fn diagnose(&self) -> Option<String> {
        let mut last = self.diagnosis.lock().await;
        if last.as_ref().is_none_or(|(when, _)| when.elapsed() > DIAGNOSIS_MEMORY) {
            let error = self.options.clone().connect(self.servers.clone()).await.err()?;
            *last = Some((Instant::now(), clip(&error.to_string(), 300).into_owned()));
        }
        last.as_ref().map(|(_, cause)| cause.clone())
    }
}

impl Notices {
    fn note(&mut self, event: Event) {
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

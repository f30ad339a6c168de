//! The connection to NATS, and what its events tell us.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use async_nats::{ClientError, ConnectErrorKind, ConnectOptions, Event, ServerAddr};
use futures_util::FutureExt;
use secrecy::ExposeSecret;
use tokio::sync::{Mutex, watch};

use super::api::Api;
use super::error::BusError;
use super::notices::Notices;
use crate::config::decode::decode;
use crate::config::nats::{Login, NatsSettings};
use crate::config::scan;
use crate::text::clip;

const DIAGNOSIS_MEMORY: Duration = Duration::from_secs(5);
const SLOW_REQUEST: Duration = Duration::from_secs(600);

pub async fn connect(settings: &NatsSettings) -> anyhow::Result<Api> {
    // By default a frozen server goes unnoticed for three minutes.
    open(settings, Duration::from_secs(1)).await
}

/// A further connection, for a request during which the server answers nothing else on it, not even a ping.
pub async fn connect_for_slow_requests(settings: &NatsSettings) -> Result<Api, BusError> {
    let mut api = open(settings, SLOW_REQUEST).await.map_err(|cause| BusError::Disconnected(format!("{cause:#}")))?;
    api.timeout = SLOW_REQUEST;
    api.first_contact(settings.servers.len()).await?;
    Ok(api)
}

async fn open(settings: &NatsSettings, ping_interval: Duration) -> anyhow::Result<Api> {
    let mut options = ConnectOptions::new()
        .name(format!("stripe-router {}", settings.namespace))
        .max_reconnects(None)
        .ping_interval(ping_interval)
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
        Some(Login::Nkey(seed)) => options.nkey(seed.expose_secret().into()),
        None => options,
    };
    if let Some(prefix) = &settings.inbox_prefix {
        options = options.custom_inbox_prefix(prefix);
    }
    if settings.tls_first {
        options = options.tls_first();
    }
    if let Some(creds) = &settings.creds {
        let text = match creds.contains("-----BEGIN") {
            true => decode(creds.as_bytes()),
            false => decode(&scan::read(Path::new(creds)).map_err(anyhow::Error::msg).context("NATS_CREDS")?),
        };
        // The library needs the last line's end, which a variable has lost.
        options = options
            .credentials(&(text + "\n"))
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
        may_need_tls_first: !settings.tls_first && settings.with_nats.is_none(),
    });
    let options = options.retry_on_initial_connect().event_callback(move |event| {
        // A task, because the callback's future must be `Sync`.
        tokio::spawn(listener.clone().hear(event)).map(drop)
    });
    let client = options.connect(servers).await.context("cannot set up the NATS connection")?;
    let mut api = Api::new(client, notices, settings.domain.as_deref());
    api.data_dir = settings.with_nats.clone().map(Arc::new);
    Ok(api)
}

/// Turns the client's events into notices.
struct Listener {
    notices: Arc<watch::Sender<Notices>>,
    options: ConnectOptions,
    servers: Vec<ServerAddr>,
    diagnosis: Mutex<Option<(Instant, String)>>,
    may_need_tls_first: bool,
}

impl Listener {
    async fn hear(self: Arc<Self>, mut event: Event) {
        if let Event::ClientError(ClientError::Other(cause)) = &mut event
            && [ConnectErrorKind::Io, ConnectErrorKind::Dns].iter().any(|kind| kind.to_string() == *cause)
            && let Some(detail) = self.diagnose().await
        {
            *cause = detail;
        }
        if let Event::ClientError(ClientError::Other(cause)) = &mut event
            && cause.contains("timed out")
            && self.may_need_tls_first
        {
            cause.push_str(" (a server with handshake_first needs NATS_TLS_FIRST=true)");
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

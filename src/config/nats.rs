//! The settings that say where NATS is and what we keep there.

use std::path::PathBuf;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use secrecy::{ExposeSecret, SecretString};
use url::Url;

use super::setting::{self, Secret};
use super::source::Source;
use super::units;

#[derive(Clone)]
pub enum Login {
    Token(SecretString),
    Password(String, SecretString),
}

#[derive(Clone)]
pub struct NatsSettings {
    /// Without their credentials, so safe to print.
    pub servers: Vec<String>,
    pub login: Option<Login>,
    pub creds: Option<String>,
    pub ca_file: Option<PathBuf>,
    pub client_cert: Option<(PathBuf, PathBuf)>,
    pub stream: Option<String>,
    pub namespace: String,
    pub replicas: Option<usize>,
    pub stream_max_bytes: Option<u64>,
    pub park_for: Duration,
    pub park_max_bytes: Option<u64>,
    pub park_required: bool,
    pub remember_for: Duration,
    pub follow_wait: Duration,
}

impl NatsSettings {
    pub fn read(source: &mut Source) -> Self {
        // It may hold a password, though it has a flag.
        let urls = source
            .secret(Secret { name: setting::NATS_URL.name, file: setting::NATS_URL_FILE })
            .unwrap_or_else(|| "nats://127.0.0.1:4222".into());
        let (servers, login) = servers(urls.expose_secret()).unwrap_or_else(|cause| {
            source.fault(format!("NATS_URL: {cause}"));
            Default::default()
        });
        let readable =
            |text: &str| std::fs::File::open(text).map(|_| PathBuf::from(text)).map_err(|error| error.to_string());
        if source.given(setting::NATS_CERT_FILE).is_some() != source.given(setting::NATS_KEY_FILE).is_some() {
            source.fault("NATS_CERT_FILE and NATS_KEY_FILE go together: set both or neither");
        }
        let retention = |text: &str| match units::duration(text)? {
            span if span.is_zero() || span >= Duration::from_secs(1) => Ok(span),
            _ => Err("expected 0, or 1s or more".to_owned()),
        };
        let park_for = source.parse(setting::PARK_FOR, retention);
        let park_required = source.parse(setting::PARK_REQUIRED, units::flag).unwrap_or_default();
        if park_required && park_for == Some(Duration::ZERO) {
            source.fault("PARK_REQUIRED needs parking, which PARK_FOR=0 turns off");
        }
        Self {
            servers,
            login,
            creds: source.given(setting::NATS_CREDS).or_else(|| source.given(setting::NATS_CREDS_FILE)),
            ca_file: source.parse(setting::NATS_CA_FILE, readable),
            client_cert: source
                .parse(setting::NATS_CERT_FILE, readable)
                .zip(source.parse(setting::NATS_KEY_FILE, readable)),
            stream: source.parse(setting::NATS_STREAM, stream_name),
            namespace: source.parse(setting::NATS_NAMESPACE, namespace).unwrap_or_default(),
            replicas: source.parse(setting::NATS_REPLICAS, |text| units::number(text, 5)),
            stream_max_bytes: source.parse(setting::STREAM_MAX_BYTES, units::size),
            park_for: park_for.unwrap_or_default(),
            park_required,
            remember_for: source.parse(setting::REMEMBER_FOR, retention).unwrap_or_default(),
            park_max_bytes: source.parse(setting::PARK_MAX_BYTES, units::size),
            follow_wait: source.parse(setting::FOLLOW_WAIT, units::duration).unwrap_or_default(),
        }
    }

    /// With `REMEMBER_FOR=0`, `follow` still records whose each untagged event is, for as long as one can be parked.
    pub fn ledger_age(&self) -> Duration {
        if self.remember_for.is_zero() { self.park_for } else { self.remember_for }
    }
}

/// The client library neither splits a list nor reads `user:pass@`, and would print the password.
fn servers(urls: &str) -> Result<(Vec<String>, Option<Login>), String> {
    let mut servers = Vec::new();
    let mut shared: Option<&str> = None;
    for (index, item) in urls.split([',', '\n']).map(str::trim).filter(|item| !item.is_empty()).enumerate() {
        let (scheme, rest) = item.split_once("://").unwrap_or(("nats", item));
        let (credentials, host) = rest.rsplit_once('@').map_or((None, rest), |(left, host)| (Some(left), host));
        let url = Url::parse(&format!("{scheme}://{host}")).ok();
        let url = url.filter(|url| matches!(url.scheme(), "nats" | "tls") && matches!(url.path(), "" | "/"));
        let Some((url, host)) = url.as_ref().and_then(|url| Some((url, url.host_str()?))) else {
            return Err(format!(
                "server {} is not nats://host:port or tls://host:port (a comma in a password is written %2C)",
                index + 1
            ));
        };
        servers.push(format!("{}://{host}:{}", url.scheme(), url.port().unwrap_or(4222)));
        if credentials.is_some_and(|given| *shared.get_or_insert(given) != given) {
            return Err("the servers have different credentials: one login must serve them all".into());
        }
    }
    if servers.is_empty() {
        return Err("it names no server".into());
    }
    let unescape = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let login = shared.map(|credentials| match credentials.split_once(':') {
        Some((user, password)) => Login::Password(unescape(user), unescape(password).into()),
        None => Login::Token(unescape(credentials).into()),
    });
    Ok((servers, login))
}

fn stream_name(text: &str) -> Result<String, String> {
    if text.len() > 255 || text.contains(|c: char| c.is_whitespace() || c.is_control() || ".*>/\\".contains(c)) {
        return Err("expected a stream's name, which has no spaces and none of . * > / \\".into());
    }
    Ok(text.to_owned())
}

fn namespace(text: &str) -> Result<String, String> {
    if text.len() > 48 || !text.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-' || b == b'_') {
        Err("expected up to 48 letters, digits, - and _".into())
    } else if text.contains("__") || text.starts_with('_') || text.ends_with('_') {
        // Consumers are named NAMESPACE__DESTINATION__…, which must split one way only.
        Err("a namespace cannot start or end with _, or hold __".into())
    } else if text == "stripe" {
        Err("our internal subjects must stay outside stripe.>".into())
    } else {
        Ok(text.to_owned())
    }
}

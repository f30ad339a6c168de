//! The settings that say where NATS is and what we keep there.

use std::path::{Path, PathBuf};
use std::time::Duration;

use percent_encoding::percent_decode_str;
use secrecy::{ExposeSecret, SecretString};
use url::Url;

use super::accounts::AccountSettings;
use super::data_dir::DataDir;
use super::decode::decode;
use super::setting::{self, Secret};
use super::source::Source;
use super::{scan, units};

/// It may hold a password.
pub const URL: Secret = Secret { name: setting::NATS_URL.name, file: setting::NATS_URL_FILE };

#[derive(Clone)]
pub enum Login {
    Token(SecretString),
    Password(String, SecretString),
    /// A user's seed.
    Nkey(SecretString),
}

#[derive(Clone)]
pub struct NatsSettings {
    /// Without their credentials, so safe to print.
    pub servers: Vec<String>,
    pub login: Option<Login>,
    pub creds: Option<String>,
    pub ca_file: Option<PathBuf>,
    pub client_cert: Option<(PathBuf, PathBuf)>,
    pub tls_first: bool,
    pub domain: Option<String>,
    pub inbox_prefix: Option<String>,
    /// Where the router's own server runs, with `WITH_NATS` or once that of `dev` is in use. Its address then replaces
    /// `servers`.
    pub with_nats: Option<DataDir>,
    pub data_dir: DataDir,
    pub stream: Option<String>,
    pub namespace: String,
    pub replicas: Option<usize>,
    pub stream_max_bytes: Option<u64>,
    pub park_for: Duration,
    pub park_max_bytes: Option<u64>,
    pub remember_for: Duration,
    pub follow_wait: Duration,
    pub accounts: AccountSettings,
}

impl NatsSettings {
    pub fn read(source: &mut Source) -> Self {
        // It may hold a password, though it has a flag.
        let urls = source.secret(URL).unwrap_or_else(|| "nats://127.0.0.1:4222".into());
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
        let creds = source.given(setting::NATS_CREDS).or_else(|| source.given(setting::NATS_CREDS_FILE));
        let nkey = source.secret(setting::NATS_NKEY).and_then(|given| {
            seed(given.expose_secret()).map_err(|cause| source.fault(format!("NATS_NKEY: {cause}"))).ok()
        });
        if nkey.is_some() && (login.is_some() || creds.is_some()) {
            source.fault("NATS_NKEY, NATS_CREDS and a password in NATS_URL exclude each other: keep one");
        }
        let creds = creds.map(|creds| source.keyring.reveal_within(&creds)).transpose();
        let settings = Self {
            accounts: AccountSettings::read(source),
            servers,
            login: nkey.map(Login::Nkey).or(login),
            creds: creds.map_err(|cause| source.fault(format!("NATS_CREDS: {cause}"))).ok().flatten(),
            ca_file: source.parse(setting::NATS_CA_FILE, readable),
            client_cert: source
                .parse(setting::NATS_CERT_FILE, readable)
                .zip(source.parse(setting::NATS_KEY_FILE, readable)),
            tls_first: source.parse(setting::NATS_TLS_FIRST, units::flag).unwrap_or_default(),
            domain: source.parse(setting::NATS_DOMAIN, name),
            inbox_prefix: source.parse(setting::NATS_INBOX_PREFIX, inbox_prefix),
            with_nats: source.parse(setting::WITH_NATS, units::flag).unwrap_or_default().then(|| DataDir::of(source)),
            data_dir: DataDir::of(source),
            stream: source.parse(setting::NATS_STREAM, name),
            namespace: source.parse(setting::NATS_NAMESPACE, namespace).unwrap_or_default(),
            replicas: source.parse(setting::NATS_REPLICAS, |text| units::number(text, 5)),
            stream_max_bytes: source.parse(setting::STREAM_MAX_BYTES, units::size),
            park_for: source.parse(setting::PARK_FOR, retention).unwrap_or_default(),
            remember_for: source.parse(setting::REMEMBER_FOR, retention).unwrap_or_default(),
            park_max_bytes: source.parse(setting::PARK_MAX_BYTES, units::size),
            follow_wait: source.parse(setting::FOLLOW_WAIT, units::duration).unwrap_or_default(),
        };
        for other in settings.of_another_server().filter(|_| settings.with_nats.is_some()) {
            source
                .fault(format!("WITH_NATS runs one server on loopback, so {other} cannot apply: keep one of the two"));
        }
        settings
    }

    /// The settings that make sense only for a server that someone else runs.
    fn of_another_server(&self) -> impl Iterator<Item = &'static str> {
        let is_local = |url: &String| ["nats://127.0.0.1:", "nats://localhost:"].iter().any(|to| url.starts_with(to));
        let given = [
            (self.servers.len() > 1 || !self.servers.iter().all(is_local), "this NATS_URL"),
            (self.creds.is_some(), "NATS_CREDS"),
            (matches!(self.login, Some(Login::Nkey(_))), "NATS_NKEY"),
            (self.ca_file.is_some(), "NATS_CA_FILE"),
            (self.client_cert.is_some(), "NATS_CERT_FILE"),
            (self.tls_first, "NATS_TLS_FIRST"),
            (self.domain.is_some(), "NATS_DOMAIN"),
            (self.replicas.is_some_and(|replicas| replicas > 1), "NATS_REPLICAS"),
        ];
        given.into_iter().filter_map(|(is_given, name)| is_given.then_some(name))
    }

    /// Takes the address and login of the server in `DATA_DIR`: with `WITH_NATS`, or if `NATS_URL` names it and gives
    /// no login, as beside `dev`.
    pub fn find_own_server(&mut self) -> anyhow::Result<()> {
        let found = self.data_dir.running_server();
        let found = found.and_then(|url| servers(url.expose_secret()).map_err(anyhow::Error::msg));
        let is_named = |own: &[String]| {
            let named = self.servers.iter().map(|url| url.replace("//localhost:", "//127.0.0.1:"));
            self.login.is_none() && self.creds.is_none() && named.eq(own.iter().cloned())
        };
        if self.with_nats.is_some() || found.as_ref().is_ok_and(|(own, _)| is_named(own)) {
            (self.servers, self.login) = found?;
            self.with_nats = Some(self.data_dir.clone());
        }
        Ok(())
    }

    /// For `dev`, whose environment may hold the settings of a real deployment.
    pub fn forget_other_server(&mut self) {
        (self.creds, self.ca_file, self.client_cert, self.tls_first, self.domain, self.replicas) = Default::default();
        self.login.take_if(|_| self.with_nats.is_none());
    }

    /// With `REMEMBER_FOR=0`, `follow` still records whose each untagged event is, for as long as one can be parked.
    pub fn ledger_age(&self) -> Duration {
        if self.remember_for.is_zero() { self.park_for } else { self.remember_for }
    }

    /// Whether every event gets a record in the ledger.
    pub fn has_ledger(&self) -> bool {
        !self.remember_for.is_zero()
    }

    /// The plain router writes each event once and nothing else, so its user needs only to publish.
    pub fn is_plain(&self) -> bool {
        self.ledger_age().is_zero()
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

/// NATS's own tools take the path of a seed's file here, and platforms without files need the seed itself.
fn seed(given: &str) -> Result<SecretString, String> {
    let find = |text: &str| {
        let is_seed = |word: &&str| word.starts_with("SU") && nkeys::KeyPair::from_seed(word).is_ok();
        text.split_whitespace().find(is_seed).map(SecretString::from)
    };
    let from_file = || find(&decode(&scan::read_ordinary(Path::new(given)).ok()?));
    find(given)
        .or_else(from_file)
        .ok_or_else(|| "expected a user's seed (SU…), or a readable file that holds one".into())
}

fn inbox_prefix(text: &str) -> Result<String, String> {
    let is_token =
        |token: &str| !token.is_empty() && !token.contains(|c: char| !c.is_ascii_graphic() || "*>".contains(c));
    if text.len() > 200 || !text.split('.').all(is_token) {
        return Err("expected a subject such as _INBOX_router, with no wildcard, space or dot at an end".into());
    }
    Ok(text.to_owned())
}

/// Of a stream or a domain.
fn name(text: &str) -> Result<String, String> {
    if text.len() > 255 || text.contains(|c: char| c.is_whitespace() || c.is_control() || ".*>/\\".contains(c)) {
        return Err("expected a name that has no spaces and none of . * > / \\".into());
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

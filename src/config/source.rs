//! Where settings come from: flags, then the environment, then defaults.

use std::collections::HashMap;
use std::path::Path;

use secrecy::SecretString;

use super::decode::decode;
use super::scan;

/// Which commands a setting matters to. `--help` shows each command only its own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Group {
    Routes,
    Accounts,
    Destinations,
    Listen,
    Limits,
    Admin,
    Nats,
    Stores,
    Daemon,
    Backfill,
    Dev,
}

/// A setting that is both a variable and a flag. Secrets are variables only.
pub struct Setting {
    pub name: &'static str,
    pub value: &'static str,
    pub default: Option<&'static str>,
    pub group: Group,
    pub help: &'static str,
}

const fn setting(
    name: &'static str,
    value: &'static str,
    default: &'static str,
    group: Group,
    help: &'static str,
) -> Setting {
    Setting { name, value, default: if default.is_empty() { None } else { Some(default) }, group, help }
}

#[rustfmt::skip]
pub const SETTINGS: &[Setting] = &[
    setting("ROUTES_FILE", "FILE", "routes.yml", Group::Routes, "The routes"),
    setting("ACCOUNTS_DIR", "DIR", "", Group::Accounts, "More Stripe accounts: one file each, one signing secret a line"),
    setting("STRIPE_WEBHOOK_SECRET_FILE", "FILE", "", Group::Listen, "Holds the signing secret, in place of STRIPE_WEBHOOK_SECRET"),
    setting("DESTINATIONS_DIR", "DIR", "", Group::Destinations, "Where to deliver: one YAML file a destination"),
    setting("LISTEN_ADDR", "ADDR", "", Group::Listen, "The public listener (0.0.0.0:8080; for dev, 127.0.0.1:8080)"),
    setting("PORT", "PORT", "8080", Group::Listen, "The public listener's port, unless LISTEN_ADDR is set"),
    setting("ADMIN_ADDR", "ADDR", "127.0.0.1:8081", Group::Admin, "Metrics and console, or `off`"),
    setting("ADMIN_TOKEN_FILE", "FILE", "", Group::Admin, "Holds the console's token, in place of ADMIN_TOKEN"),
    setting("NATS_URL", "URLS", "", Group::Nats, "NATS servers, comma-separated (nats://127.0.0.1:4222)"),
    setting("NATS_URL_FILE", "FILE", "", Group::Nats, "Holds NATS_URL, for one with a password"),
    setting("NATS_CREDS", "FILE", "", Group::Nats, "A NATS .creds file"),
    setting("NATS_CREDS_FILE", "FILE", "", Group::Nats, "The same as NATS_CREDS"),
    setting("NATS_CA_FILE", "FILE", "", Group::Nats, "The CA that signed the NATS server's certificate"),
    setting("NATS_CERT_FILE", "FILE", "", Group::Nats, "A client certificate for NATS"),
    setting("NATS_KEY_FILE", "FILE", "", Group::Nats, "The client certificate's key"),
    setting("NATS_STREAM", "NAME", "", Group::Nats, "Publish into this stream, which someone else owns"),
    setting("NATS_NAMESPACE", "NAME", "stripe-router", Group::Nats, "Prefixes our streams, consumers and internal subjects"),
    setting("NATS_REPLICAS", "N", "", Group::Stores, "Replicas of the streams that the router creates (1)"),
    setting("STREAM_MAX_BYTES", "SIZE", "", Group::Stores, "Size limit of the router's own stream"),
    setting("PARK_FOR", "DURATION", "30d", Group::Stores, "How long unroutable events are kept; 0 drops them"),
    setting("PARK_MAX_BYTES", "SIZE", "", Group::Stores, "Size limit of the parked events (1GiB)"),
    setting("FOLLOW_WAIT", "DURATION", "60s", Group::Stores, "How long an event waits for its owner before `untagged` routes get it"),
    setting("MAX_BODY_BYTES", "SIZE", "1MiB", Group::Limits, "The largest event"),
    setting("MAX_BUFFERED_BYTES", "SIZE", "", Group::Limits, "All request bodies in memory together (64MiB)"),
    setting("MAX_CONNECTIONS", "N", "1024", Group::Limits, "Open connections to the public listener"),
    setting("HEADER_TIMEOUT", "DURATION", "10s", Group::Limits, "Time to send a request's headers, and to stay idle"),
    setting("BODY_TIMEOUT", "DURATION", "10s", Group::Limits, "Time to send a request's body"),
    setting("SHUTDOWN_TIMEOUT", "DURATION", "10s", Group::Daemon, "Time to finish work in flight after SIGTERM"),
    setting("LOG_FORMAT", "FORMAT", "", Group::Daemon, "text or json (text on a terminal)"),
    setting("RUST_LOG", "FILTER", "", Group::Daemon, "What to log (info)"),
    setting("STRIPE_API_KEY_FILE", "FILE", "", Group::Backfill, "Holds the API key, in place of STRIPE_API_KEY"),
    setting("STRIPE_API_BASE", "URL", "https://api.stripe.com", Group::Backfill, "Stripe's API"),
    setting("DATA_DIR", "DIR", ".stripe-router", Group::Dev, "Where dev keeps its NATS data"),
    setting("NATS_SERVER", "FILE", "nats-server", Group::Dev, "The nats-server program that dev starts"),
];

/// Reads settings and collects their faults, so that all are reported at once.
#[derive(Clone)]
pub struct Source {
    flags: HashMap<&'static str, String>,
    faults: Vec<String>,
}

impl Source {
    pub fn new(flags: HashMap<&'static str, String>) -> Self {
        Self { flags, faults: Vec::new() }
    }

    /// The value that the user gave. An empty one counts as unset.
    pub fn given(&self, name: &str) -> Option<String> {
        let filled = |value: String| Some(value.trim().to_owned()).filter(|value| !value.is_empty());
        let variable = || std::env::var_os(name).map(|value| value.to_string_lossy().into_owned());
        self.flags.get(name).cloned().and_then(filled).or_else(|| variable().and_then(filled))
    }

    pub fn text(&self, name: &str) -> Option<String> {
        self.given(name).or_else(|| SETTINGS.iter().find(|setting| setting.name == name)?.default.map(str::to_owned))
    }

    pub fn parse<T>(&mut self, name: &str, parse: impl FnOnce(&str) -> Result<T, String>) -> Option<T> {
        let text = self.text(name)?;
        parse(&text).map_err(|cause| self.fault(format!("{name} is {text:?}: {cause}"))).ok()
    }

    /// From the variable `name`, or from the file that `name_FILE` names.
    pub fn secret(&mut self, name: &str) -> Option<SecretString> {
        let file_form = format!("{name}_FILE");
        match (self.given(name), self.given(&file_form)) {
            (value, None) => return value.map(Into::into),
            (Some(_), Some(_)) => self.fault(format!("{name} and {file_form} are both set: keep one")),
            // The path is not shown, since a secret pasted here by mistake would be.
            (None, Some(path)) => match scan::read(Path::new(&path)).map(|bytes| decode(&bytes)) {
                Ok(text) if text.trim().is_empty() => self.fault(format!("{file_form}: the file is empty")),
                Ok(text) => return Some(text.trim().into()),
                Err(cause) => self.fault(format!("{file_form}: {cause}")),
            },
        }
        None
    }

    pub fn fault(&mut self, message: impl Into<String>) {
        self.faults.push(message.into());
    }

    /// Fails with every fault so far. Until this passes, a value read from here may be a stand-in.
    pub fn finish(&mut self) -> anyhow::Result<()> {
        anyhow::ensure!(self.faults.is_empty(), std::mem::take(&mut self.faults).join("\n"));
        Ok(())
    }
}

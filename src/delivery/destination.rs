//! One destination's file. No message here shows a value, since any of them may hold a secret.

use std::path::{Path, PathBuf};
use std::time::Duration;

use reqwest::header::{AUTHORIZATION, HeaderMap, HeaderName, HeaderValue};
use sha2::{Digest, Sha256};

use super::address::Address;
use super::endpoint::{Endpoint, LISTEN_ORIGIN};
use super::expand::References;
use super::fields::{Fields, boolean, one_of};
use super::listen::token::ADVISED_BYTES;
use super::policy::retry::Retry;
use super::redact::Redactor;
use crate::bus::delivery::leases::Meaning;
use crate::bus::nats::names::digest;
use crate::clock::DAY;
use crate::config::fault::{Fault, Faults};
use crate::config::scan::Content;
use crate::config::units;
use crate::config::yaml::{self, Node, Value};
use crate::routing::check_subject;
use crate::stripe::signature::Key;

const KEYS: [&str; 21] = [
    "subject",
    "url",
    "by",
    "hosts",
    "listen_token",
    "live",
    "bearer",
    "format",
    "signing_secret",
    "sign_as_account",
    "headers",
    "ca_file",
    "order",
    "hold",
    "stale",
    "timeout",
    "concurrency",
    "rate",
    "keep_reply",
    "start",
    "retry",
];
const RETRY_KEYS: [&str; 3] = ["first", "max", "give_up_after"];
const OUR_HEADERS: [&str; 5] =
    ["connection", "content-length", "content-type", "stripe-signature", "transfer-encoding"];
const MAX_SECRETS: usize = 16;
const MAX_SUBJECTS: usize = 16;
/// Events that wait are held in memory.
const MAX_HOLD: Duration = Duration::from_hours(1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Start {
    All,
    New,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Envelope,
    Stripe,
    CloudEvents,
}

pub struct Destination {
    pub name: String,
    pub file: PathBuf,
    pub subjects: Vec<String>,
    pub subject_line: Option<u64>,
    /// The metadata key for each of whose values it has a queue.
    pub by: Option<String>,
    pub endpoint: Endpoint,
    /// The URL's scheme, host and port: all of it that is safe to show.
    pub origin: String,
    pub format: Format,
    /// Whether each event is signed with its own account's secrets, in place of `signing_keys`.
    pub sign_as_account: bool,
    /// What is valid, but hardly what its writer meant.
    pub warnings: Vec<Fault>,
    /// What other processes must agree with. Secrets are no part of it, since they roll one process at a time.
    pub(super) meaning: Meaning,
    pub(super) signing_keys: Vec<Key>,
    /// Whether its one key follows from its `listen_token`.
    pub(super) signs_with_token: bool,
    pub(super) headers: HeaderMap,
    /// None with `order: none`.
    pub(super) hold: Option<Duration>,
    pub(super) skips_stale: bool,
    pub(super) timeout: Duration,
    pub(super) concurrency: usize,
    /// The least time between two attempts, from `rate`.
    pub(super) spacing: Duration,
    /// None where replies are not kept.
    pub(super) redactor: Option<Redactor>,
    pub(super) start: Option<Start>,
    pub(super) retry: Retry,
    /// Differs if the file does, or one that it names.
    pub(super) fingerprint: [u8; 32],
}

impl Destination {
    /// `inline` is its part of `DESTINATIONS_YAML`, which stands for the file's content.
    pub(super) fn parse(
        name: &str,
        file: &Path,
        content: &Content,
        inline: Option<&Node>,
        references: &mut References<'_>,
    ) -> Result<Self, Faults> {
        let bytes = content.as_ref().map_err(|cause| Faults::whole_file(file, cause))?;
        let mut faults = Faults::of(file);
        let parsed = if inline.is_some() { None } else { yaml::parse(bytes, &mut faults) };
        if !is_valid_name(name) {
            faults.add(None, "a destination's name has up to 100 bytes, no quote, backslash or control character, and no space at an end");
        }
        let destination = inline.or(parsed.as_ref()).and_then(|root| {
            let fields = Fields::of(root, "the file", &KEYS, &mut faults, references)?;
            Self::read(name, file, bytes, fields)
        });
        faults.or(destination)
    }

    fn read(name: &str, file: &Path, bytes: &[u8], mut fields: Fields<'_, '_>) -> Option<Self> {
        let subjects = read_subjects(&mut fields);
        let by = fields.get("by", metadata_key);
        let timeout = fields.get("timeout", units::positive_duration).unwrap_or(Duration::from_secs(30));
        let endpoint = Endpoint::read(&mut fields, timeout);
        let address = endpoint.as_ref().and_then(Endpoint::address);
        let token = endpoint.as_ref().and_then(Endpoint::token);
        let (format, sign_as_account) = read_format(&mut fields);
        let mut secrets = fields.list("signing_secret", MAX_SECRETS, |text| Ok(text.to_owned()));
        let derived = token.filter(|_| format == Format::Stripe && !sign_as_account && secrets.is_empty());
        secrets.extend(derived.map(|token| token.signing_secret()));
        let signs_with_token = derived.is_some();
        let mut warnings = Faults::of(file);
        if let Some(advice) = secrets.iter().find_map(|secret| misread_secret(secret)) {
            warnings.add(fields.line("signing_secret"), advice);
        }
        if token.is_some_and(|token| token.expose().len() < ADVISED_BYTES) {
            let advice = "anyone on the internet can try to guess `listen_token`: make one with `openssl rand -hex 24`";
            warnings.add(fields.line("listen_token"), advice);
        }
        let mut headers = read_headers(&mut fields);
        if let Some(bearer) = fields.get("bearer", |text| secret_header(&format!("Bearer {text}"))) {
            let in_url =
                address.is_some_and(|one| !one.sample.username().is_empty() || one.sample.password().is_some());
            if headers.insert(AUTHORIZATION, bearer).is_some() || in_url {
                fields
                    .fault("bearer", "`bearer`, an Authorization header and a password in the URL exclude each other");
            }
        }
        let (hold, skips_stale) = read_order(&mut fields);
        let concurrency = fields.get("concurrency", |text| units::number(text, 1024)).unwrap_or(16);
        let spacing = fields.get("rate", spacing).unwrap_or_default();
        let keep_reply = fields.get("keep_reply", boolean).unwrap_or(true);
        let start = fields.get("start", |text| one_of(text, &[("all", Start::All), ("new", Start::New)]));
        let may_be_away = by.is_some() || token.is_some();
        let retry = read_retry(&mut fields, if may_be_away { DAY } else { Retry::default().give_up_after });
        let named = fields.references.used.values().flatten().map(Sha256::digest);
        let origin = address.map_or(LISTEN_ORIGIN.into(), Address::origin);
        let path = [address.map_or("", |address| address.sample.path()), by.as_deref().unwrap_or_default()];
        let path = digest(path.concat().as_bytes())[..8].to_owned();
        let hidden: Vec<String> = secrets.iter().cloned().chain(token.map(|token| token.expose().into())).collect();
        Some(Self {
            meaning: Meaning { subjects: subjects.clone(), origin: origin.clone(), path },
            name: name.to_owned(),
            file: file.to_owned(),
            subjects,
            subject_line: fields.line("subject"),
            by,
            endpoint: endpoint?,
            origin,
            format,
            sign_as_account,
            warnings: warnings.list,
            signing_keys: secrets.iter().map(|secret| Key::new(secret)).collect(),
            redactor: keep_reply.then(|| Redactor::new(&hidden, &headers)),
            signs_with_token,
            headers,
            hold,
            skips_stale,
            timeout,
            concurrency,
            spacing,
            start,
            retry,
            fingerprint: named.fold(Sha256::new().chain_update(bytes), Sha256::chain_update).finalize().into(),
        })
    }

    /// Whether it serves laptops or previews, which come and go.
    pub fn may_be_away(&self) -> bool {
        self.by.is_some() || self.endpoint.token().is_some()
    }

    /// Whether the handler could take one account's events for another's. One of its subjects `is_shared` by several
    /// accounts, or `is_named` for one that its other subjects may not be.
    pub fn confuses_accounts(&self, is_shared: bool, is_named: bool) -> bool {
        let may_mix = is_shared || is_named && self.subjects.len() > 1;
        let has_url_per_account = self.endpoint.address().is_some_and(Address::differs_by_account);
        may_mix && self.format == Format::Stripe && !has_url_per_account && !self.sign_as_account
    }

    /// Whether the receiver can tell our requests from anyone else's.
    pub fn is_authenticated(&self) -> bool {
        self.format == Format::Stripe
            || !self.headers.is_empty()
            || self.endpoint.address().is_none_or(Address::may_hold_a_secret)
    }
}

/// The name becomes a metric's label and a header's value as it is.
pub fn is_valid_name(name: &str) -> bool {
    name.len() <= 100 && name.trim() == name && !name.contains(|c: char| c.is_control() || c == '"' || c == '\\')
}

/// Stripe's rules for a key.
fn metadata_key(text: &str) -> Result<String, String> {
    let is_valid = text.chars().count() <= 40 && !text.contains(['[', ']', '{', '}']) && !text.starts_with("metadata.");
    is_valid.then(|| text.to_owned()).ok_or_else(|| "expected a metadata key alone, such as environment".into())
}

/// A rate such as `20/s` or `100/10m`, as the time between two attempts.
fn spacing(text: &str) -> Result<Duration, String> {
    let read = || {
        let (count, period) = text.split_once('/')?;
        let period = period.trim().to_ascii_lowercase();
        let period = units::positive_duration(&period).or_else(|_| units::positive_duration(&format!("1{period}")));
        Some(period.ok()? / units::number(count, 1_000_000).ok()? as u32)
    };
    read().ok_or_else(|| "expected a whole number from 1 to 1000000 and a period, such as 20/s, 600/m or 1/5s".into())
}

fn misread_secret(secret: &str) -> Option<&'static str> {
    if secret.contains("{account}") {
        Some(
            "`signing_secret` signs with the literal text {account}, which expands in `url` only: for each \
             account's own secret, write `sign_as_account: true` in its place",
        )
    } else if secret.contains([',', '\n']) || secret.contains(" whsec_") {
        Some(
            "`signing_secret` signs with this whole text as one secret: for several, write `signing_secret: [new, old]`",
        )
    } else {
        None
    }
}

fn secret_header(text: &str) -> Result<HeaderValue, String> {
    let mut value =
        HeaderValue::from_str(text).map_err(|_| "a header cannot hold a line break or a control character")?;
    value.set_sensitive(true);
    Ok(value)
}

/// Sorted, so that their order in the file means nothing.
fn read_subjects(fields: &mut Fields<'_, '_>) -> Vec<String> {
    fields.require("subject");
    let mut subjects = fields.list("subject", MAX_SUBJECTS, |text| check_subject(text).map(|()| text.to_owned()));
    subjects.sort();
    subjects.dedup();
    subjects
}

/// The hold, and whether stale events are skipped.
fn read_order(fields: &mut Fields<'_, '_>) -> (Option<Duration>, bool) {
    let is_ordered = fields.get("order", |text| one_of(text, &[("customer", true), ("none", false)])).unwrap_or(true);
    let bounded = |text: &str| match units::duration(text)? {
        hold if hold > MAX_HOLD => Err("the most is 1h".to_owned()),
        hold => Ok(hold),
    };
    let hold = fields.get("hold", bounded).unwrap_or(Duration::from_secs(3));
    let skips_stale = fields.get("stale", |text| one_of(text, &[("send", false), ("skip", true)])).unwrap_or(false);
    if !is_ordered {
        fields.refuse(&["hold", "stale"], "is used only with `order: customer`");
    }
    (is_ordered.then_some(hold), skips_stale)
}

/// With `sign_as_account`.
fn read_format(fields: &mut Fields<'_, '_>) -> (Format, bool) {
    let formats = [("envelope", Format::Envelope), ("stripe", Format::Stripe), ("cloudevents", Format::CloudEvents)];
    let is_listener = fields.has("listen_token");
    let usual = if is_listener { Format::Stripe } else { Format::Envelope };
    let format = fields.entry("format").map_or(Some(usual), |_| fields.get("format", |text| one_of(text, &formats)));
    let as_account = fields.entry("sign_as_account").map_or(Some(false), |_| fields.get("sign_as_account", boolean));
    match (format, fields.has("signing_secret"), as_account) {
        (Some(Format::Stripe), false, Some(false)) if !is_listener => {
            fields.fault("format", "`format: stripe` needs a `signing_secret`, or `sign_as_account: true`");
        }
        (Some(Format::Stripe), true, Some(true)) => {
            fields.refuse(&["signing_secret"], "and `sign_as_account` exclude each other");
        }
        (Some(Format::Stripe) | None, ..) => {}
        (_, false, Some(true)) => fields.refuse(&["sign_as_account"], "is used only with `format: stripe`"),
        _ => fields.refuse(&["signing_secret"], "is used only with `format: stripe`"),
    }
    (format.unwrap_or(Format::Envelope), as_account == Some(true))
}

fn read_headers(fields: &mut Fields<'_, '_>) -> HeaderMap {
    let mut headers = HeaderMap::new();
    let entries = match fields.entry("headers").map(|entry| &entry.node.value) {
        None | Some(Value::Empty) => &[][..],
        Some(Value::Map(entries)) if entries.len() <= 100 => entries,
        Some(_) => {
            fields.fault("headers", "`headers` holds up to 100 names with their values, such as {X-Team: shop}");
            &[]
        }
    };
    for entry in entries {
        match HeaderName::try_from(&entry.key) {
            Err(_) => fields.faults.add(entry.line, "this is not a header's name"),
            Ok(name) if OUR_HEADERS.contains(&name.as_str()) || name.as_str().starts_with("stripe-router-") => {
                fields.faults.add(entry.line, format!("the router sets the header {} itself", entry.key));
            }
            Ok(name) if headers.contains_key(&name) => {
                fields.faults.add(entry.line, format!("the header {} is given twice", entry.key))
            }
            Ok(name) => headers.extend(fields.value(entry, &entry.node, secret_header).map(|value| (name, value))),
        }
    }
    headers
}

fn read_retry(outer: &mut Fields<'_, '_>, give_up_after: Duration) -> Retry {
    let default = Retry { give_up_after, ..Retry::default() };
    let node = outer.entry("retry").map(|entry| &entry.node).filter(|node| !matches!(node.value, Value::Empty));
    let fields = node.and_then(|node| Fields::of(node, "`retry`", &RETRY_KEYS, outer.faults, outer.references));
    let Some(mut fields) = fields else { return default };
    let first = fields.get("first", units::positive_duration);
    let max = fields.get("max", units::positive_duration);
    if first.zip(max).is_some_and(|(first, max)| first > max) {
        fields.fault("first", "`first` is longer than `max`");
    }
    let max = max.unwrap_or(default.max.max(first.unwrap_or_default()));
    let give_up_after = fields.get("give_up_after", units::duration).unwrap_or(default.give_up_after);
    Retry { first: first.unwrap_or(default.first.min(max)), max, give_up_after }
}

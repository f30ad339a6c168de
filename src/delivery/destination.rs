//! One destination's file. No message here shows a value, since any of them may hold a secret.

use std::path::{Path, PathBuf};
use std::time::Duration;

use reqwest::header::{AUTHORIZATION, HeaderMap, HeaderName, HeaderValue};
use secrecy::{ExposeSecret, SecretString};
use sha2::{Digest, Sha256};
use url::Url;

use super::expand::expand;
use super::retry::Retry;
use crate::config::fault::{Faults, unknown_key};
use crate::config::scan::{self, Content};
use crate::config::units;
use crate::config::yaml::{self, Entry, Node, Value};
use crate::http_client;
use crate::routing::check_subject;
use crate::stripe::signature::Key;

const KEYS: [&str; 11] = [
    "subject",
    "url",
    "bearer",
    "format",
    "signing_secret",
    "headers",
    "ca_file",
    "timeout",
    "concurrency",
    "start",
    "retry",
];
const RETRY_KEYS: [&str; 3] = ["first", "max", "give_up_after"];
const OUR_HEADERS: [&str; 5] =
    ["connection", "content-length", "content-type", "stripe-signature", "transfer-encoding"];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Start {
    All,
    New,
}

pub struct Destination {
    pub name: String,
    pub file: PathBuf,
    pub subject: String,
    pub subject_line: Option<u64>,
    url: SecretString,
    /// The URL's scheme, host and port: all of it that is safe to show.
    pub origin: String,
    /// Whether each account has a URL of its own.
    pub url_per_account: bool,
    /// Set for `format: stripe`.
    pub signing_key: Option<Key>,
    pub(super) headers: HeaderMap,
    pub(super) client: reqwest::Client,
    pub(super) timeout: Duration,
    pub(super) concurrency: usize,
    pub(super) start: Option<Start>,
    pub(super) retry: Retry,
    /// Differs if the file or its CA does.
    pub(super) fingerprint: [u8; 32],
}

impl Destination {
    pub fn parse(name: &str, file: &Path, content: &Content) -> Result<Self, Faults> {
        let bytes = content.as_ref().map_err(|cause| Faults::whole_file(file, cause))?;
        let mut faults = Faults::of(file);
        if name.len() > 100 || name.trim() != name || name.contains(|c: char| c.is_control() || c == '"' || c == '\\') {
            faults.add(None, "a destination's name has up to 100 bytes, no quote, backslash or control character, and no space at an end");
        }
        let destination = yaml::parse(bytes, &mut faults).and_then(|root| {
            let fields = Fields::of(&root, "the file", &KEYS, &mut faults)?;
            Self::read(name, file, bytes, fields)
        });
        faults.or(destination)
    }

    fn read(name: &str, file: &Path, bytes: &[u8], mut fields: Fields<'_>) -> Option<Self> {
        let subject = fields.required("subject", |text| check_subject(text).map(|()| text.to_owned()));
        let url = fields.required("url", |text| Ok((SecretString::from(text), url_for(text, "account")?)));
        let stripe_format = fields.get("format", |text| either(text, [("envelope", false), ("stripe", true)]));
        let signing_key = fields.get("signing_secret", |text| Ok(Key::new(text)));
        match (stripe_format, fields.line("signing_secret")) {
            (Some(true), None) => fields.faults.add(fields.line("format"), "`format: stripe` needs a `signing_secret`"),
            (Some(false) | None, Some(line)) if stripe_format.is_some() || fields.line("format").is_none() => {
                fields.faults.add(line, "`signing_secret` is used only with `format: stripe`");
            }
            _ => {}
        }
        let mut headers = fields.headers();
        if let Some(bearer) = fields.get("bearer", |text| secret_header(&format!("Bearer {text}"))) {
            let in_url = url.as_ref().is_some_and(|(_, url)| !url.username().is_empty() || url.password().is_some());
            if headers.insert(AUTHORIZATION, bearer).is_some() || in_url {
                fields.faults.add(
                    fields.line("bearer"),
                    "`bearer`, an Authorization header and a password in the URL exclude each other",
                );
            }
        }
        let ca = fields.get("ca_file", |text| scan::read(&file.with_file_name("").join(text)));
        let timeout = fields.get("timeout", units::positive_duration).unwrap_or(Duration::from_secs(15));
        let concurrency = fields.get("concurrency", |text| units::number(text, 1024)).unwrap_or(16);
        let start = fields.get("start", |text| either(text, [("all", Start::All), ("new", Start::New)]));
        let retry = fields.retry();
        let (url, sample) = url?;
        let client = http_client::build(&sample, timeout, ca.as_deref());
        let client =
            client.map_err(|cause| fields.faults.add(fields.line("ca_file"), format!("`ca_file`: {cause}"))).ok()?;
        Some(Self {
            name: name.to_owned(),
            file: file.to_owned(),
            subject: subject?,
            subject_line: fields.line("subject"),
            url_per_account: url_for(url.expose_secret(), "other").is_ok_and(|other| other != sample),
            origin: sample.origin().ascii_serialization(),
            url,
            signing_key,
            headers,
            client,
            timeout,
            concurrency,
            start,
            retry,
            fingerprint: Sha256::new().chain_update(bytes).chain_update(ca.unwrap_or_default()).finalize().into(),
        })
    }

    pub(super) fn url(&self, account: &str) -> Result<Url, String> {
        url_for(self.url.expose_secret(), account)
    }

    /// Whether the receiver can tell our requests from anyone else's.
    pub fn is_authenticated(&self) -> bool {
        self.signing_key.is_some() || !self.headers.is_empty() || self.url.expose_secret().contains(['@', '?'])
    }
}

fn url_for(template: &str, account: &str) -> Result<Url, String> {
    let text = template.replace("{account}", account);
    if text.contains(['{', '}']) || text.contains(char::is_whitespace) {
        return Err("it holds a space, or a placeholder other than {account}".into());
    }
    let url = Url::parse(&text).ok().filter(|url| matches!(url.scheme(), "http" | "https") && url.has_host());
    let mut url = url.ok_or("expected a URL that starts with https:// or http://")?;
    url.set_fragment(None);
    Ok(url)
}

fn either<T: Copy>(text: &str, choices: [(&str, T); 2]) -> Result<T, String> {
    let chosen = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(text));
    chosen.map(|(_, value)| *value).ok_or_else(|| format!("expected {} or {}", choices[0].0, choices[1].0))
}

fn secret_header(text: &str) -> Result<HeaderValue, String> {
    let mut value =
        HeaderValue::from_str(text).map_err(|_| "a header cannot hold a line break or a control character")?;
    value.set_sensitive(true);
    Ok(value)
}

struct Fields<'a> {
    entries: &'a [Entry],
    faults: &'a mut Faults,
}

impl<'a> Fields<'a> {
    fn of(node: &'a Node, what: &str, known: &[&str], faults: &'a mut Faults) -> Option<Self> {
        let Value::Map(entries) = &node.value else {
            let state = if matches!(node.value, Value::Empty) { "is empty" } else { "is not a map" };
            faults.add(
                node.line,
                format!("{what} {state}: expected `key: value` lines such as {}", known[..2].join(" and ")),
            );
            return None;
        };
        for entry in entries.iter().filter(|entry| !known.contains(&entry.key.as_str())) {
            faults.add(entry.line, unknown_key(&entry.key, known));
        }
        Some(Self { entries, faults })
    }

    fn entry(&self, key: &str) -> Option<&'a Entry> {
        self.entries.iter().find(|entry| entry.key == key)
    }

    fn line(&self, key: &str) -> Option<u64> {
        self.entry(key).map(|entry| entry.line)
    }

    fn value<T>(&mut self, entry: &Entry, parse: impl FnOnce(&str) -> Result<T, String>) -> Option<T> {
        let parsed = match &entry.node.value {
            Value::Text { text, .. } if !text.trim().is_empty() => expand(text.trim()).and_then(|text| parse(&text)),
            Value::Text { .. } | Value::Empty => Err("it has no value".into()),
            _ => Err("expected one value; one that starts with { or [ needs quotes".into()),
        };
        parsed.map_err(|cause| self.faults.add(entry.line, format!("`{}`: {cause}", entry.key))).ok()
    }

    fn get<T>(&mut self, key: &str, parse: impl FnOnce(&str) -> Result<T, String>) -> Option<T> {
        self.value(self.entry(key)?, parse)
    }

    fn required<T>(&mut self, key: &str, parse: impl FnOnce(&str) -> Result<T, String>) -> Option<T> {
        if self.entry(key).is_none() {
            self.faults.add(None, format!("`{key}` is missing"));
        }
        self.get(key, parse)
    }

    fn headers(&mut self) -> HeaderMap {
        let mut headers = HeaderMap::new();
        let entries = match self.entry("headers").map(|entry| &entry.node.value) {
            None | Some(Value::Empty) => &[][..],
            Some(Value::Map(entries)) if entries.len() <= 100 => entries,
            Some(_) => {
                self.faults.add(
                    self.line("headers"),
                    "`headers` holds up to 100 names with their values, such as {X-Team: shop}",
                );
                &[]
            }
        };
        for entry in entries {
            match HeaderName::try_from(&entry.key) {
                Err(_) => self.faults.add(entry.line, "this is not a header's name"),
                Ok(name) if OUR_HEADERS.contains(&name.as_str()) || name.as_str().starts_with("stripe-router-") => {
                    self.faults.add(entry.line, format!("the router sets the header {} itself", entry.key));
                }
                Ok(name) if headers.contains_key(&name) => {
                    self.faults.add(entry.line, format!("the header {} is given twice", entry.key))
                }
                Ok(name) => headers.extend(self.value(entry, secret_header).map(|value| (name, value))),
            }
        }
        headers
    }

    fn retry(&mut self) -> Retry {
        let default = Retry::default();
        let node = self.entry("retry").map(|entry| &entry.node).filter(|node| !matches!(node.value, Value::Empty));
        let Some(mut fields) = node.and_then(|node| Fields::of(node, "`retry`", &RETRY_KEYS, self.faults)) else {
            return default;
        };
        let (first, max) = (fields.get("first", units::positive_duration), fields.get("max", units::positive_duration));
        if first.zip(max).is_some_and(|(first, max)| first > max) {
            fields.faults.add(fields.line("first"), "`first` is longer than `max`");
        }
        let max = max.unwrap_or(default.max.max(first.unwrap_or_default()));
        let give_up_after = fields.get("give_up_after", units::duration).unwrap_or(default.give_up_after);
        Retry { first: first.unwrap_or(default.first.min(max)), max, give_up_after }
    }
}

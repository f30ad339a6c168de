//! What we add to Stripe's bytes.

use async_nats::{HeaderMap, HeaderName};
use url::form_urlencoded;

use super::error::BusError;
use crate::routing::Tags;
use crate::stripe::account_id::{AccountId, DEFAULT};

/// The version of a record's layout. A reader refuses one that is later than it knows.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::bus) enum Format {
    One,
    Two,
}

const FORMAT: HeaderName = HeaderName::from_static("Stripe-Router-Format");
pub(in crate::bus) const ACCOUNT: HeaderName = HeaderName::from_static("Stripe-Router-Account");
pub(in crate::bus) const INHERITED: HeaderName = HeaderName::from_static("Stripe-Router-Inherited");
pub(in crate::bus) const RECEIVED: HeaderName = HeaderName::from_static("Stripe-Router-Received");
const GENERATION: HeaderName = HeaderName::from_static("Stripe-Router-Generation");
const SHARED: HeaderName = HeaderName::from_static("Stripe-Router-Shared");
const LEDGER: HeaderName = HeaderName::from_static("Stripe-Router-Ledger");
const UNCONDITIONAL: HeaderName = HeaderName::from_static("Stripe-Router-Unconditional");
const PART: HeaderName = HeaderName::from_static("Stripe-Router-Part");
const RELEASES: HeaderName = HeaderName::from_static("Stripe-Router-Releases");
const VIA: HeaderName = HeaderName::from_static("Stripe-Router-Via");

impl Format {
    pub fn headers(self) -> HeaderMap {
        let mut headers = HeaderMap::new();
        headers.insert(FORMAT, if self == Self::One { "1" } else { "2" });
        headers
    }

    /// The format of a record, which may be this one or an earlier one. A message with none is another system's.
    pub fn check(self, headers: &HeaderMap) -> Result<Self, BusError> {
        match text(headers, FORMAT) {
            None | Some("1") => Ok(Self::One),
            Some("2") if self >= Self::Two => Ok(Self::Two),
            Some(other) => Err(BusError::NewerFormat(other.to_owned())),
        }
    }
}

pub fn versioned() -> HeaderMap {
    Format::One.headers()
}

pub fn check_version(headers: &HeaderMap) -> Result<(), BusError> {
    Format::One.check(headers).map(drop)
}

/// The namespace whose ledger lists the message.
pub fn ledger_of(headers: &HeaderMap) -> Option<&str> {
    text(headers, LEDGER)
}

pub fn is_unconditional(headers: &HeaderMap) -> bool {
    text(headers, UNCONDITIONAL).is_some()
}

/// The headers of a routed event that are there for the ledger's scan.
#[derive(Clone, Copy, Default)]
pub struct Marks {
    /// The ledger lists the message.
    pub recorded: bool,
    /// Its route has no tag condition, so its subject is not the event's owner.
    pub unconditional: bool,
}

impl Marks {
    pub(in crate::bus) fn write(self, headers: &mut HeaderMap, namespace: &str) {
        if self.recorded {
            headers.insert(LEDGER, namespace);
        }
        if self.unconditional {
            headers.insert(UNCONDITIONAL, "true");
        }
    }
}

pub(in crate::bus) fn text(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    headers.get_last(name).map(|value| value.as_str())
}

/// What they take of a message's size.
pub fn size(headers: &HeaderMap) -> usize {
    let lines = headers.iter().flat_map(|(name, values)| {
        values.iter().map(move |value| AsRef::<str>::as_ref(name).len() + value.as_str().len() + ": \r\n".len())
    });
    "NATS/1.0\r\n\r\n".len() + lines.sum::<usize>()
}

/// Tags as a URL query, which is ASCII on one line whatever they hold.
pub fn encode_tags(tags: &Tags) -> String {
    form_urlencoded::Serializer::new(String::new()).extend_pairs(tags).finish()
}

pub(in crate::bus) fn put_tags(headers: &mut HeaderMap, name: HeaderName, tags: &Tags) {
    if !tags.is_empty() {
        headers.insert(name, encode_tags(tags));
    }
}

pub(in crate::bus) fn tags(headers: &HeaderMap, name: HeaderName) -> Tags {
    form_urlencoded::parse(text(headers, name).unwrap_or_default().as_bytes()).into_owned().collect()
}

/// The headers of a routed event.
#[derive(Clone, Default)]
pub struct RoutedHeaders {
    /// Its id. The headers hold the name and the generation apart, since other systems read the name.
    pub account: AccountId,
    pub inherited: Tags,
    /// The route takes several accounts.
    pub shared: bool,
    /// The event was meant for more places than this one, so this copy does not prove the others.
    pub part: bool,
    /// How it came here, if not straight from Stripe's request.
    pub via: Option<String>,
    /// About how many events had been waiting for its tag, and are stored next.
    pub releases: u32,
}

impl RoutedHeaders {
    pub fn is_ours(headers: &HeaderMap) -> bool {
        text(headers, FORMAT).is_some()
    }

    pub fn read(headers: &HeaderMap) -> Self {
        let generation = text(headers, GENERATION).and_then(|generation| generation.parse().ok());
        Self {
            account: AccountId::new(text(headers, ACCOUNT).unwrap_or(DEFAULT), generation.unwrap_or(1)),
            inherited: tags(headers, INHERITED),
            shared: text(headers, SHARED).is_some(),
            part: text(headers, PART).is_some(),
            via: text(headers, VIA).map(Into::into),
            releases: text(headers, RELEASES).and_then(|count| count.parse().ok()).unwrap_or(0),
        }
    }

    pub(in crate::bus) fn write(&self) -> HeaderMap {
        let mut headers = versioned();
        let generation = self.account.generation();
        headers.insert(ACCOUNT, self.account.name());
        if generation > 1 {
            headers.insert(GENERATION, generation.to_string());
        }
        put_tags(&mut headers, INHERITED, &self.inherited);
        for (name, set) in [(SHARED, self.shared), (PART, self.part)] {
            if set {
                headers.insert(name, "true");
            }
        }
        if self.releases > 0 {
            headers.insert(RELEASES, self.releases.to_string());
        }
        if let Some(via) = &self.via {
            headers.insert(VIA, via.as_str());
        }
        headers
    }
}

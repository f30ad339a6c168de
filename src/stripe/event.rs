//! The fields of an event that we read. They borrow from its bytes, which are never written anew.

use std::borrow::Cow;

use serde::de::{DeserializeSeed, MapAccess};
use serde_json::value::RawValue;

use super::json::{self, Entries, Fields, Into, skip};

const MAX_ID_BYTES: usize = 255;

#[derive(Debug, thiserror::Error)]
pub enum InvalidEvent {
    #[error("the body is not JSON: {0}")]
    NotJson(String),
    #[error("the body is not a JSON object with an id of up to 255 printable ASCII characters and no spaces")]
    NoId,
}

#[derive(Default)]
pub struct Event<'a> {
    pub id: Cow<'a, str>,
    /// Stripe's `type`. Empty if there is none.
    pub kind: Cow<'a, str>,
    /// Unix seconds.
    pub created: Option<i64>,
    pub livemode: Option<bool>,
    api_version: Option<&'a RawValue>,
    /// The connected account of a Connect event.
    pub connect: Option<Cow<'a, str>>,
    /// The account that an organization's event, or a thin Connect event, belongs to.
    pub context: Option<Cow<'a, str>>,
    /// A thin event only names its object, and so has no tags.
    pub thin: bool,
    /// A thin event's `related_object`.
    related: Entries<'a>,
    pub(super) data: Data<'a>,
    /// An invoice's copies of its subscription's metadata.
    fallbacks: Vec<Entries<'a>>,
}

#[derive(Default)]
pub(super) struct Data<'a> {
    pub object: Object<'a>,
    pub previous: Option<&'a RawValue>,
}

#[derive(Default)]
pub(super) struct Object<'a> {
    /// Only the fields that name the object or link it to others.
    pub fields: Entries<'a>,
    metadata: Entries<'a>,
}

impl<'a> Event<'a> {
    pub fn parse(body: &'a [u8]) -> Result<Self, InvalidEvent> {
        let event = Self::parse_without_id(body)?;
        if !(1..=MAX_ID_BYTES).contains(&event.id.len()) || !event.id.bytes().all(|b| b.is_ascii_graphic()) {
            return Err(InvalidEvent::NoId);
        }
        Ok(event)
    }

    /// Takes any JSON.
    pub(super) fn parse_without_id(body: &'a [u8]) -> Result<Self, InvalidEvent> {
        let text = str::from_utf8(body).map_err(|error| InvalidEvent::NotJson(error.to_string()))?;
        let mut event = Self::default();
        let mut reader = serde_json::Deserializer::from_str(text);
        let read = Into(&mut event).deserialize(&mut reader).and_then(|_| reader.end());
        read.map_err(|error| InvalidEvent::NotJson(error.to_string()))?;
        Ok(event.completed())
    }

    /// An object from Stripe's API, as an event about it would show it.
    pub fn of_object(json: &'a [u8]) -> Option<Self> {
        let mut event = Self::default();
        let mut reader = serde_json::Deserializer::from_str(str::from_utf8(json).ok()?);
        Into(&mut event.data.object).deserialize(&mut reader).ok()?.then(|| event.completed())
    }

    fn completed(mut self) -> Self {
        if self.thin {
            self.data = Data::default();
        } else if self.object_kind() == "invoice" {
            let paths: [&[&str]; 2] =
                [&["parent", "subscription_details", "metadata"], &["subscription_details", "metadata"]];
            self.fallbacks =
                paths.iter().filter_map(|path| self.data.object.fields.at(path)).map(Entries::of).collect();
        }
        self
    }

    pub fn api_version(&self) -> Option<Cow<'a, str>> {
        json::string(self.api_version?)
    }

    /// The connected account whose event this is. A thin event names it only at the end of its context, where an
    /// organization's event names one of its own accounts.
    pub fn seller(&self) -> Option<&str> {
        let context = || self.context.as_deref().filter(|context| self.thin || context.contains('/'));
        self.connect.as_deref().or_else(|| context()?.rsplit('/').next())
    }

    /// Stripe's test of an endpoint, which has no owner.
    pub fn is_ping(&self) -> bool {
        self.thin && self.kind == "v2.core.event_destination.ping"
    }

    /// The tag's value without surrounding spaces. A value that is not a non-empty string is absent.
    pub fn tag(&self, key: &str) -> Option<Cow<'a, str>> {
        self.tag_sources().find_map(|source| {
            let value = match json::string(source.get(key)?)? {
                Cow::Borrowed(value) => Cow::Borrowed(value.trim()),
                Cow::Owned(value) => Cow::Owned(value.trim().to_owned()),
            };
            (!value.is_empty()).then_some(value)
        })
    }

    pub fn tag_keys(&self) -> impl Iterator<Item = &str> {
        self.tag_sources().flat_map(|source| source.0.iter().map(|(key, _)| key.as_ref()))
    }

    fn tag_sources(&self) -> impl Iterator<Item = &Entries<'a>> {
        std::iter::once(&self.data.object.metadata).chain(&self.fallbacks)
    }

    pub fn object_id(&self) -> Option<Cow<'a, str>> {
        let fields = if self.thin { &self.related } else { &self.data.object.fields };
        json::string(fields.get("id")?).filter(|id| !id.is_empty())
    }

    /// Unix seconds. Objects of `/v2` write it as text.
    pub fn object_created(&self) -> Option<i64> {
        seconds(self.data.object.fields.get("created")?)
    }

    /// Where a thin event says that its object can be read.
    pub fn related_url(&self) -> Option<Cow<'a, str>> {
        json::string(self.related.get("url").filter(|_| self.thin)?)
    }

    /// Such as `charge`. Where the object does not say, the event's type may.
    pub fn object_kind(&self) -> Cow<'a, str> {
        let named = if self.thin { self.related.get("type") } else { self.data.object.fields.get("object") };
        named.and_then(json::string).unwrap_or_else(|| {
            let kind = self.kind.rsplit_once('.').map_or("", |(kind, _)| kind);
            let kind = kind.strip_prefix("customer.").or_else(|| kind.strip_prefix("charge.")).unwrap_or(kind);
            kind.to_owned().into()
        })
    }
}

fn seconds(raw: &RawValue) -> Option<i64> {
    raw.get().parse().ok().or_else(|| Some(json::string(raw)?.parse::<crate::clock::Time>().ok()?.secs()))
}

impl<'a> Fields<'a> for Event<'a> {
    fn field<A: MapAccess<'a>>(&mut self, key: Cow<'a, str>, map: &mut A) -> Result<(), A::Error> {
        match key.as_ref() {
            "id" => self.id = json::string(map.next_value()?).unwrap_or_default(),
            "type" => self.kind = json::string(map.next_value()?).unwrap_or_default(),
            "object" => self.thin = json::string(map.next_value()?).is_some_and(|kind| kind == "v2.core.event"),
            "account" => self.connect = json::string(map.next_value()?).filter(|id| !id.is_empty()),
            "livemode" => self.livemode = map.next_value::<&RawValue>()?.get().parse().ok(),
            "context" => self.context = json::string(map.next_value()?).filter(|context| !context.is_empty()),
            "related_object" => self.related = Entries::of(map.next_value()?),
            "api_version" => self.api_version = Some(map.next_value()?),
            "created" => self.created = seconds(map.next_value()?),
            "data" => {
                self.data = Data::default();
                map.next_value_seed(Into(&mut self.data))?;
            }
            _ => skip(map)?,
        }
        Ok(())
    }
}

impl<'a> Fields<'a> for Data<'a> {
    fn field<A: MapAccess<'a>>(&mut self, key: Cow<'a, str>, map: &mut A) -> Result<(), A::Error> {
        match key.as_ref() {
            "object" => {
                self.object = Object::default();
                map.next_value_seed(Into(&mut self.object))?;
            }
            "previous_attributes" => self.previous = Some(map.next_value()?),
            _ => skip(map)?,
        }
        Ok(())
    }
}

impl<'a> Fields<'a> for Object<'a> {
    fn field<A: MapAccess<'a>>(&mut self, key: Cow<'a, str>, map: &mut A) -> Result<(), A::Error> {
        match key.as_ref() {
            "metadata" => {
                self.metadata.0.clear();
                map.next_value_seed(Into(&mut self.metadata)).map(drop)
            }
            "id"
            | "object"
            | "account"
            | "account_holder"
            | "account_id"
            | "credit_grant"
            | "deleted"
            | "related_customer_account"
            | "reserve_hold"
            | "source"
            | "source_charge"
            | "source_transfer"
            | "charge"
            | "charges"
            | "checkout_session"
            | "created"
            | "customer"
            | "customer_account"
            | "fee"
            | "from_invoice"
            | "invoice"
            | "latest_charge"
            | "latest_invoice"
            | "originating_transaction"
            | "parent"
            | "payment"
            | "payment_details"
            | "payment_intent"
            | "pending_setup_intent"
            | "quote"
            | "released_subscription"
            | "schedule"
            | "setup_intent"
            | "payment_method"
            | "related_customer"
            | "source_transaction"
            | "subscription"
            | "subscription_details"
            | "subscription_schedule" => self.fields.field(key, map),
            _ => skip(map),
        }
    }
}

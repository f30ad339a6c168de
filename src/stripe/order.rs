//! What an event shows of its place in Stripe's order.
//!
//! Stripe numbers no events, and `created` has whole seconds. Within a second, an object's `.created` event is its
//! first and `.deleted` its last, a status only moves forward, and `previous_attributes` names the state before.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::de::{DeserializeSeed, MapAccess};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use sha2::{Digest, Sha256};

use super::event::Event;
use super::json::{self, Entries, Fields, Into, skip};
use super::links::{Links, NO_OBJECT};
use crate::clock::Time;

const FIRST: u8 = 0;
const LAST_DRAFT: u8 = 2;
const LAST: u8 = u8::MAX;
const INVOICE_FINALIZED: &str = "invoice.finalized";
const CHARGE_SUCCEEDED: &str = "charge.succeeded";
/// The `.created` event of an object that is older than this, in seconds, is not on its way any more.
const YOUNG: i64 = 60;
/// Stripe's longest type has about 70.
const MAX_TYPE_BYTES: usize = 100;

/// Stands for an account, a customer or an object. An object's is stored, so its hashing is part of the format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key([u8; 12]);

impl Key {
    pub const MIN: Self = Self([0; 12]);

    pub fn of(parts: &[&str]) -> Self {
        let hash = parts.iter().fold(Sha256::new(), |hash, part| hash.chain_update(part).chain_update([0])).finalize();
        Self(std::array::from_fn(|index| hash[index]))
    }

    /// An id alone names no object: sellers share some, as do a plan and its price, and users choose others.
    pub fn of_object(account: &str, event: &Event<'_>) -> Self {
        let id = event.object_id().filter(|_| !event.kind.ends_with("invoice.upcoming"));
        let mode = if event.livemode == Some(true) { "live" } else { "test" };
        Self::of(&[account, seller(event), mode, &event.object_kind(), id.as_deref().unwrap_or(&event.id)])
    }

    /// An event that names no customer goes by its payment, or else by its object.
    fn of_customer(account: &str, event: &Event<'_>) -> Self {
        let links = Links::of(event);
        let linked = |prefix: &str| links.all.iter().map(|link| link.parent.as_str()).find(|id| id.starts_with(prefix));
        let own = Some(links.own.as_str()).filter(|id| *id != NO_OBJECT);
        let id = links.customer.as_deref().or_else(|| linked("pi_")).or_else(|| linked("ch_")).or(own);
        Self::of(&[account, seller(event), id.unwrap_or(&event.id)])
    }
}

impl std::fmt::Display for Key {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

fn seller<'a>(event: &'a Event<'_>) -> &'a str {
    event.connect.as_deref().or(event.context.as_deref()).unwrap_or_default()
}

/// An event's place among those of its object.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    /// Unix milliseconds.
    pub created: i64,
    /// Orders the events of one moment, as far as their types and statuses do.
    pub stage: u8,
    /// Hashes of the object's state before and after the event. They differ only with `previous_attributes`.
    pub before: u64,
    pub after: u64,
}

impl Position {
    pub fn rank(self) -> (i64, u8) {
        (self.created, self.stage)
    }

    /// Whether it is a change to the state that `other` shows.
    pub fn follows(self, other: Self) -> bool {
        self.is_change() && self.before == other.after
    }

    pub fn is_change(self) -> bool {
        self.before != self.after
    }

    pub fn is_older_than(self, other: Self) -> bool {
        if self.rank() == other.rank() {
            return other.follows(self) && !self.follows(other);
        }
        // One change can make several events, such as `invoice.finalized` and `invoice.updated`.
        let shows_the_same = self.created == other.created && self.after == other.after && self.stage != FIRST;
        self.rank() < other.rank() && !shows_the_same
    }

    /// `self` is the one that was delivered later.
    pub fn or_newer(self, other: Option<Self>) -> Self {
        other.filter(|other| self.rank() < other.rank() || self.is_older_than(*other)).unwrap_or(self)
    }
}

/// All that ordering needs to know of an event.
#[derive(Clone, Debug)]
pub struct Facts {
    pub customer: Key,
    pub object: Key,
    pub position: Position,
    /// Stripe's `type`.
    pub kind: Box<str>,
    /// When its object was made, in Unix seconds.
    pub object_created: Option<i64>,
    /// False for an `.updated` event that does not say what it changed.
    shows_state_before: bool,
}

impl Facts {
    /// `stored` stands in for a missing `created`.
    pub fn of(account: &str, event: &Event<'_>, body: &[u8], stored: Time) -> Self {
        let mut snapshot = Snapshot::default();
        // The body has been parsed before. What cannot be read here counts as absent.
        let _ = Into(&mut snapshot).deserialize(&mut serde_json::Deserializer::from_slice(body));
        let state = State::of(&snapshot.object);
        let after = state.hash();
        let before = if snapshot.previous.0.is_empty() { after } else { state.overlaid(&snapshot.previous).hash() };
        let status = snapshot.object.get("status").and_then(json::string).unwrap_or_default();
        let created = snapshot.created.unwrap_or_else(|| event.created.unwrap_or(stored.secs()).saturating_mul(1000));
        Self {
            customer: Key::of_customer(account, event),
            object: Key::of_object(account, event),
            position: Position { created, stage: stage(&event.kind, &status), before, after },
            kind: if event.kind.len() <= MAX_TYPE_BYTES { event.kind.as_ref().into() } else { "".into() },
            object_created: event.object_created(),
            shows_state_before: !snapshot.previous.0.is_empty() || !event.kind.ends_with(".updated"),
        }
    }

    /// For an event that is ordered with no other.
    pub fn alone(account: &str, id: &str) -> Self {
        let key = Key::of(&[account, id]);
        let position = Position::default();
        Self { customer: key, object: key, position, kind: "".into(), object_created: None, shows_state_before: false }
    }

    /// Whether its object was made so shortly before it that the event of that may still come.
    pub fn is_of_young_object(&self) -> bool {
        self.object_created.is_none_or(|made| (self.position.created / 1000).saturating_sub(made) <= YOUNG)
    }

    /// The type of an earlier event that has to exist and has not been seen. `latest` is the newest of its object that
    /// was delivered, and `waiting` are those that have come and were not.
    pub fn missing(&self, latest: Option<Position>, mut waiting: impl Iterator<Item = Position>) -> Option<String> {
        let own = self.position;
        let (object_type, action) = self.kind.rsplit_once('.').filter(|_| own.stage != FIRST)?;
        let Some(latest) = latest else {
            return match (object_type.ends_with("charge"), action) {
                (true, "succeeded" | "failed" | "pending") => None,
                // With no known state, nothing shows that an update is the next one.
                _ if !self.is_of_young_object() && action != "updated" => None,
                (true, _) => Some(format!("{object_type}.succeeded")),
                (false, _) => Some(format!("{object_type}.created")),
            };
        };
        if own == latest || own.is_older_than(latest) {
            return None;
        }
        let needs_finalizing = matches!(action, "paid" | "voided" | "sent") || action.starts_with("payment_");
        if object_type.ends_with("invoice") && needs_finalizing && latest.stage <= LAST_DRAFT {
            return Some(format!("{object_type}.finalized"));
        }
        let was_shown = own.after == latest.after && own.created == latest.created && latest.stage != FIRST;
        let is_next = own.before == latest.after
            || was_shown && !latest.is_change()
            || !own.is_change() && waiting.any(|other| other.follows(latest) && other.after == own.after);
        (!is_next && self.shows_state_before).then(|| format!("{object_type}.updated"))
    }
}

/// Whether [`Facts::missing`] can name this type.
pub fn may_be_missing(kind: &str) -> bool {
    [".created", ".updated", INVOICE_FINALIZED, CHARGE_SUCCEEDED].iter().any(|end| kind.ends_with(end))
}

fn stage(kind: &str, status: &str) -> u8 {
    let progress = match status {
        "draft" | "incomplete" => 0,
        "uncollectible" => 2,
        "paid" | "void" | "canceled" | "incomplete_expired" | "succeeded" | "failed" | "complete" | "expired" => 3,
        _ => 1,
    };
    let opens = kind.ends_with(INVOICE_FINALIZED) || kind.ends_with(CHARGE_SUCCEEDED);
    match kind.rsplit('.').next() {
        Some("created") => FIRST,
        Some("deleted") => LAST,
        _ if opens => 2 * progress.max(1) + 1,
        _ => 2 * progress + 2,
    }
}

#[derive(Default)]
struct Snapshot<'a> {
    /// A thin event's, in milliseconds.
    created: Option<i64>,
    object: Entries<'a>,
    previous: Entries<'a>,
}

/// An event's `data`.
struct Data<'s, 'a>(&'s mut Snapshot<'a>);

impl<'a> Fields<'a> for Snapshot<'a> {
    fn field<A: MapAccess<'a>>(&mut self, key: Cow<'a, str>, map: &mut A) -> Result<(), A::Error> {
        match key.as_ref() {
            "data" => map.next_value_seed(Into(&mut Data(self))).map(drop),
            "created" => {
                let time = json::string(map.next_value()?).and_then(|text| text.parse::<Time>().ok());
                self.created = time.map(|time| time.after(Time::default()).as_millis() as i64);
                Ok(())
            }
            _ => skip(map),
        }
    }
}

impl<'a> Fields<'a> for Data<'_, 'a> {
    fn field<A: MapAccess<'a>>(&mut self, key: Cow<'a, str>, map: &mut A) -> Result<(), A::Error> {
        match key.as_ref() {
            "object" => map.next_value_seed(Into(&mut self.0.object)).map(drop),
            "previous_attributes" => map.next_value_seed(Into(&mut self.0.previous)).map(drop),
            _ => skip(map),
        }
    }
}

/// An object's plain values and its metadata, each under whether it is metadata and its name. Nested objects and
/// links to Stripe's pages are left out, since they change without an event.
#[derive(Default)]
struct State<'a>(BTreeMap<(bool, Cow<'a, str>), &'a str>);

impl<'a> State<'a> {
    fn of(object: &Entries<'a>) -> Self {
        Self::default().overlaid(object)
    }

    fn overlaid(mut self, fields: &Entries<'a>) -> Self {
        for (name, value) in &fields.0 {
            if name == "metadata" {
                Entries::of(value).0.into_iter().for_each(|(key, value)| self.set((true, key), value));
            } else if !name.ends_with("_url") && !name.ends_with("_pdf") {
                self.set((false, name.clone()), value);
            }
        }
        self
    }

    /// `previous_attributes` writes null for a key that was absent.
    fn set(&mut self, key: (bool, Cow<'a, str>), value: &'a RawValue) {
        match value.get().starts_with(['{', '[', 'n']) {
            true => self.0.remove(&key),
            false => self.0.insert(key, value.get()),
        };
    }

    fn hash(&self) -> u64 {
        let mut hash = Sha256::new();
        for ((is_metadata, name), value) in &self.0 {
            [&[u8::from(*is_metadata)], name.as_bytes(), &[0], value.as_bytes()]
                .iter()
                .for_each(|part| hash.update(part));
        }
        let hash = hash.finalize();
        u64::from_le_bytes(std::array::from_fn(|index| hash[index]))
    }
}

#[cfg(test)]
pub mod tests {
    use serde_json::{Value, json};

    use super::*;

    pub fn facts(account: &str, kind: &str, created: i64, object: &Value, previous: &Value) -> Facts {
        let data = json!({"object": object, "previous_attributes": previous});
        let body = json!({"id": "evt_1", "type": kind, "created": created, "data": data}).to_string();
        Facts::of(account, &Event::parse(body.as_bytes()).unwrap(), body.as_bytes(), Time::default())
    }

    fn subscription(action: &str, status: &str, plan: Option<&str>, previous: Value) -> Facts {
        let metadata = plan.map_or(json!({}), |plan| json!({"plan": plan}));
        let object = json!({"id": "sub_1", "created": 100, "status": status, "metadata": metadata});
        facts("default", &format!("customer.subscription.{action}"), 100, &object, &previous)
    }

    fn invoice(action: &str, status: &str, previous: Value) -> Facts {
        let object = json!({"id": "in_1", "created": 100, "status": status, "hosted_invoice_url": action});
        facts("default", &format!("invoice.{action}"), 100, &object, &previous)
    }

    fn missing(event: &Facts, latest: &Facts) -> Option<String> {
        event.missing(Some(latest.position), std::iter::empty())
    }

    #[test]
    fn within_one_second_a_subscriptions_events_are_ordered_by_what_they_show() {
        let events = [
            subscription("created", "incomplete", None, Value::Null),
            subscription("updated", "active", None, json!({"status": "incomplete"})),
            subscription("updated", "active", Some("gold"), json!({"metadata": {"plan": null}})),
            subscription("deleted", "canceled", Some("gold"), Value::Null),
        ];
        for pair in events.windows(2) {
            assert!(pair[0].position.is_older_than(pair[1].position), "{pair:?}");
            assert!(!pair[1].position.is_older_than(pair[0].position), "{pair:?}");
        }
        assert_eq!(events[1].missing(None, std::iter::empty()).unwrap(), "customer.subscription.created");
        assert_eq!([missing(&events[1], &events[0]), missing(&events[2], &events[1])], [None, None]);
        assert_eq!(missing(&events[2], &events[0]).unwrap(), "customer.subscription.updated");
    }

    #[test]
    fn a_change_that_undoes_a_missing_one_is_not_taken_for_the_next() {
        let created = subscription("created", "active", None, Value::Null);
        let undone = subscription("updated", "active", None, json!({"status": "past_due"}));
        assert_eq!(missing(&undone, &created).unwrap(), "customer.subscription.updated");
    }

    #[test]
    fn an_invoice_is_finalized_before_it_is_paid_and_the_events_of_one_change_do_not_wait_for_each_other() {
        let created = invoice("created", "draft", Value::Null);
        let finalized = invoice("finalized", "open", Value::Null);
        let opened = invoice("updated", "open", json!({"status": "draft"}));
        assert_eq!(missing(&invoice("paid", "paid", Value::Null), &created).unwrap(), "invoice.finalized");
        assert_eq!(finalized.missing(Some(created.position), [opened.position].into_iter()), None);
        assert_eq!([missing(&opened, &finalized), missing(&finalized, &opened)], [None, None]);
        assert!(!finalized.position.is_older_than(opened.position));
    }

    #[test]
    fn an_event_goes_by_its_customer_or_else_its_payment_or_else_its_object() {
        let customer = |kind: &str, object: Value| facts("default", kind, 0, &object, &Value::Null).customer;
        let payment = customer("payment_intent.created", json!({"id": "pi_1"}));
        assert_eq!(
            customer("refund.created", json!({"id": "re_1", "charge": "ch_1", "payment_intent": "pi_1"})),
            payment
        );
        assert_eq!(customer("charge.succeeded", json!({"id": "ch_1", "payment_intent": "pi_1"})), payment);
        let buyer = customer("customer.created", json!({"id": "cus_1"}));
        assert_eq!(customer("payment_intent.created", json!({"id": "pi_1", "customer": "cus_1"})), buyer);
        assert!(buyer != payment && customer("price.created", json!({"id": "price_1"})) != payment);
    }

    #[test]
    fn thin_events_are_ordered_by_their_milliseconds() {
        let thin = |created: &str| {
            let body =
                json!({"id": "evt_1", "object": "v2.core.event", "type": "v1.price.updated", "created": created});
            let body = body.to_string();
            Facts::of("default", &Event::parse(body.as_bytes()).unwrap(), body.as_bytes(), Time::default()).position
        };
        assert!(thin("2026-12-01T00:00:00.100Z").is_older_than(thin("2026-12-01T00:00:00.200Z")));
    }
}

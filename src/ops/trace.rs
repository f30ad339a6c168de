//! One event's story.

use std::collections::BTreeSet;

use bytes::Bytes;
use serde::Serialize;

use super::filter::Filter;
use super::find::Found;
use super::item::Item;
use super::{Ops, Progress};
use crate::bus::consumer::ConsumerInfo;
use crate::bus::state::{Attempts, Outcome};
use crate::bus::{BusError, Record, names};
use crate::clock::Time;
use crate::ownership::Entry;
use crate::routing::Tags;
use crate::stripe::accounts::DEFAULT;

#[derive(Serialize)]
pub struct Trace {
    pub id: String,
    /// `routed`, `parked`, `dead`, or `unknown` if nothing is stored.
    pub state: &'static str,
    #[serde(rename = "type")]
    pub kind: Option<String>,
    pub account: Option<String>,
    pub object: Option<String>,
    pub livemode: Option<bool>,
    pub received: Option<Time>,
    pub subjects: BTreeSet<String>,
    /// The subjects that the ledger lists and that do not hold the event: it was not stored there, or is gone.
    pub missing: Vec<String>,
    pub inherited: Tags,
    /// The tagged object that it inherited from.
    pub owner_from: Option<String>,
    pub stored: Vec<Copy>,
    pub parked: Option<Parking>,
    pub deliveries: Vec<Delivery>,
    /// Accounts that have another event with this id.
    pub other_accounts: BTreeSet<String>,
    pub searched_since: Option<Time>,
    #[serde(skip)]
    pub body: Bytes,
}

#[derive(Serialize)]
pub struct Copy {
    pub subject: String,
    pub stream: String,
    pub seq: u64,
    pub time: Time,
    /// The value of its `Stripe-Router-Via` header.
    pub via: Option<String>,
}

#[derive(Serialize)]
pub struct Parking {
    pub reason: &'static str,
    pub meaning: &'static str,
    pub tags: Tags,
    pub since: Time,
}

#[derive(Default, Serialize)]
pub struct Delivery {
    pub destination: String,
    pub subject: String,
    /// `delivered`, `pending`, `dead`, `skipped` or `unknown`.
    pub state: &'static str,
    /// Absent where no attempt has failed.
    pub attempts: Option<u32>,
    pub last_attempt: Option<Time>,
    pub last_error: Option<String>,
    /// The start of the handler's answer to the last attempt that failed.
    pub last_reply: Option<String>,
    pub next_attempt: Option<Time>,
    /// When it was last delivered by a replay to this destination alone.
    pub resent: Option<Time>,
    pub note: Option<String>,
}

impl Ops {
    pub async fn trace(
        &self,
        id: &str,
        account: Option<&str>,
        since: Option<Time>,
        progress: Progress<'_>,
    ) -> Result<Trace, BusError> {
        let filter = Filter { id: Some(id.to_owned()), account: account.map(Into::into), since, ..Filter::default() };
        let Found { mut items, mut entries } = self.find(&filter, progress).await?;
        let searched_since = since.filter(|_| items.is_empty());
        let mut other_accounts: BTreeSet<String> = items.iter().map(|item| item.account().to_owned()).collect();
        let account = other_accounts.take(DEFAULT).or_else(|| other_accounts.pop_first());
        items.retain(|item| Some(item.account()) == account.as_deref());
        let first = items.first().map(Item::row);
        let entry = entries.remove(account.as_deref().or(filter.account.as_deref()).unwrap_or(DEFAULT));
        let is_missing = |subject: &String| since.is_none() && items.iter().all(|item| item.subject() != Some(subject));
        let claimed = entry.iter().flat_map(Entry::due).map(|copy| copy.subject.clone());
        let mut trace = Trace {
            id: id.to_owned(),
            state: "unknown",
            kind: first.as_ref().map(|row| row.kind.clone()),
            object: first.as_ref().and_then(|row| row.object.clone()),
            livemode: first.as_ref().and_then(|row| row.livemode),
            received: first.map(|row| row.time).into_iter().chain(entry.as_ref().map(|entry| entry.received)).min(),
            missing: claimed.filter(is_missing).collect(),
            owner_from: entry.and_then(|entry| entry.owner_from),
            subjects: items.iter().filter_map(Item::subject).map(Into::into).collect(),
            inherited: items.iter().flat_map(|item| item.inherited().clone()).collect(),
            body: items.first().map(|item| item.body().clone()).unwrap_or_default(),
            stored: Vec::new(),
            parked: None,
            deliveries: Vec::new(),
            account,
            other_accounts,
            searched_since,
        };
        for item in items {
            self.tell(&mut trace, item).await?;
        }
        self.tell_replays(&mut trace).await?;
        Ok(trace)
    }

    async fn tell(&self, trace: &mut Trace, item: Item) -> Result<(), BusError> {
        match item {
            Item::Routed { stream, stamp, record } => {
                let ours = format!("{}__", self.bus.settings.namespace);
                for consumer in self.bus.consumers.list(&stream).await? {
                    if consumer.name.starts_with(&ours) && consumer.reads(&record.subject) {
                        trace.set(self.delivery(&consumer, &record).await?);
                    }
                }
                trace.stored.push(Copy {
                    subject: record.subject,
                    stream,
                    seq: record.seq,
                    time: record.time,
                    via: stamp.via,
                });
                trace.state = if trace.state == "dead" { "dead" } else { "routed" };
            }
            Item::Parked(parked) => {
                let reason = parked.reason;
                trace.parked = Some(Parking {
                    reason: reason.name(),
                    meaning: reason.meaning(),
                    tags: parked.tags,
                    since: parked.received,
                });
                trace.state = if trace.state == "unknown" { "parked" } else { trace.state };
            }
            Item::Dead(dead) => {
                trace.received = trace.received.min(Some(dead.letter.received));
                trace.state = "dead";
                trace.set(Delivery {
                    destination: dead.destination,
                    subject: dead.letter.subject,
                    state: "dead",
                    attempts: Some(dead.attempts),
                    last_attempt: Some(dead.died),
                    last_error: Some(dead.error),
                    last_reply: dead.reply,
                    ..Delivery::default()
                });
            }
        }
        Ok(())
    }

    async fn delivery(&self, consumer: &ConsumerInfo, record: &Record) -> Result<Delivery, BusError> {
        let (destination, state) = (consumer.description(), &self.bus.state);
        let attempts = state.attempts(&consumer.name, record).await?;
        let start = state.position(&consumer.name).await?.map_or(consumer.first_seq(), |position| position.start);
        let handed_out = record.seq <= consumer.delivered.stream_seq;
        let acknowledged = handed_out && (record.seq <= consumer.ack_floor.stream_seq || consumer.num_ack_pending == 0);
        let status = state.status(destination).await?;
        let has_taken_none_since = status.as_ref().is_some_and(|status| status.last_success < Some(record.time));
        let (outcome, note) = match attempts.as_ref().map(|attempts| attempts.outcome) {
            Some(Outcome::Delivered) => ("delivered", None),
            // The dead letter itself, if it is still there, is told of next.
            Some(Outcome::Dead) => {
                ("unknown", Some("it became a dead letter, which has since been replayed or has expired"))
            }
            _ if record.seq < start => ("skipped", Some("it was stored before the destination's start")),
            _ if acknowledged => ("delivered", None),
            Some(Outcome::Pending) => ("pending", None),
            None if !handed_out => ("pending", Some("not tried yet")),
            None if has_taken_none_since || self.is_oldest_open(consumer, record).await? => {
                ("pending", Some("being sent, or waiting for the destination to answer"))
            }
            None => (
                "unknown",
                Some(
                    "no attempt has failed: it is delivered, being sent or postponed, and JetStream does not tell which",
                ),
            ),
        };
        let mut delivery = Delivery::new(destination, &record.subject, outcome, attempts);
        let stopped = |status: crate::bus::state::Status| {
            if status.removed { Some("its file was removed".into()) } else { status.off }
        };
        let off = status.and_then(stopped).filter(|_| outcome == "pending");
        let is_paused = outcome == "pending"
            && state.controls().await?.get(destination).is_some_and(|control| control.paused.is_some());
        let note = if is_paused { Some("the destination is paused") } else { note };
        delivery.note = off.map(|cause| format!("the destination is off: {cause}")).or(note.map(Into::into));
        Ok(delivery)
    }

    async fn is_oldest_open(&self, consumer: &ConsumerInfo, record: &Record) -> Result<bool, BusError> {
        let from = consumer.first_seq().max(consumer.ack_floor.stream_seq + 1);
        Ok(self
            .bus
            .streams
            .next_record(&consumer.stream_name, &record.subject, from)
            .await?
            .is_some_and(|next| next.seq == record.seq))
    }

    /// A letter that was given back to one destination is newer than anything else known of that destination.
    async fn tell_replays(&self, trace: &mut Trace) -> Result<(), BusError> {
        let Some(account) = trace.account.clone() else { return Ok(()) };
        let (letters, state) = (&self.bus.letters, &self.bus.state);
        for delivery in &mut trace.deliveries {
            let Some(attempts) = state.redelivery(&delivery.destination, &account, &trace.id).await? else { continue };
            let resent = Some(attempts.last);
            if matches!(delivery.state, "unknown" | "skipped") {
                let note = delivery.attempts.map(|_| "after its dead letter was replayed".into());
                *delivery = Delivery::new(&delivery.destination, &delivery.subject, "delivered", Some(attempts));
                delivery.note = note;
            }
            delivery.resent = resent;
        }
        for record in letters.find_queued(&account, &trace.id).await? {
            let queued = letters.open(record.clone()).await?;
            let consumer = names::redo_consumer(&self.bus.settings.namespace, &queued.destination);
            let delivery = Delivery::new(
                &queued.destination,
                &queued.letter.subject,
                "pending",
                state.attempts(&consumer, &record).await?,
            );
            trace.set(Delivery { note: Some("replayed".into()), ..delivery });
        }
        Ok(())
    }
}

impl Delivery {
    fn new(destination: &str, subject: &str, state: &'static str, attempts: Option<Attempts>) -> Self {
        Self {
            destination: destination.to_owned(),
            subject: subject.to_owned(),
            state,
            attempts: attempts.as_ref().map(|attempts| attempts.count),
            last_attempt: attempts.as_ref().map(|attempts| attempts.last),
            next_attempt: attempts.as_ref().and_then(|attempts| attempts.next).filter(|_| state == "pending"),
            last_reply: attempts.as_ref().and_then(|attempts| attempts.last_reply.clone()),
            resent: None,
            last_error: attempts.map(|attempts| attempts.last_error).filter(|error| !error.is_empty()),
            note: None,
        }
    }
}

impl Trace {
    /// A destination's latest news replaces its earlier.
    fn set(&mut self, delivery: Delivery) {
        self.deliveries.retain(|old| (&old.destination, &old.subject) != (&delivery.destination, &delivery.subject));
        self.deliveries.push(delivery);
    }
}

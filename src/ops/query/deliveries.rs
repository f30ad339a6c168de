//! What became of an event at each destination, as its delivery records say.
//!
//! A consumer's position only tells why a message has no record: it is still to come, or its outcome was not stored.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use serde::Serialize;

use super::Item;
use crate::bus::delivery::letters::DeadLetter;
use crate::bus::delivery::records::{DeliveryKey, DeliveryRecord, MessageId, Outcome, Run, RunKind};
use crate::bus::nats::consumer::ConsumerInfo;
use crate::bus::records::state::{Position, Status};
use crate::bus::{Bus, BusError, Record};
use crate::clock::Time;
use crate::delivery::endpoint::LISTEN_ORIGIN;
use crate::stripe::account_id::AccountId;
use crate::stripe::order::Key;
use DeliveryState::{Dead, Delivered, Discarded, Pending, Skipped, Unknown};

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[serde(into = "&str")]
pub enum DeliveryState {
    Delivered,
    Pending,
    Dead,
    Discarded,
    Skipped,
    /// The destination is done with the event, and no outcome is on record.
    #[default]
    Unknown,
}

impl From<DeliveryState> for &'static str {
    fn from(state: DeliveryState) -> Self {
        match state {
            Delivered => "delivered",
            Pending => "pending",
            Dead => "dead",
            Discarded => "discarded",
            Skipped => "skipped",
            Unknown => "unknown",
        }
    }
}

#[derive(Clone, Default, Serialize)]
pub struct Delivery {
    pub destination: String,
    pub subject: String,
    pub state: DeliveryState,
    /// Absent where there has been none.
    pub attempts: Option<u32>,
    pub last_attempt: Option<Time>,
    pub last_error: Option<String>,
    /// The start of the handler's answer to the last attempt that failed.
    pub last_reply: Option<String>,
    pub next_attempt: Option<Time>,
    /// When it was last delivered by a replay to this destination alone.
    pub resent: Option<Time>,
    /// A newer event of its object had been delivered before it.
    pub stale: bool,
    pub note: Option<String>,
}

/// A replay, resend or discard for one destination that has ended.
#[derive(Serialize)]
pub struct Redelivery {
    pub time: Time,
    pub destination: String,
    /// `replay`, `resend` or `discard`.
    pub action: &'static str,
    pub delivered: bool,
    pub attempts: u32,
    /// It was left out as stale, or by a listener.
    pub skipped: bool,
}

/// All that is known of one event's deliveries.
#[derive(Default, Serialize)]
pub struct DeliveryHistory {
    /// Each destination's state now.
    #[serde(rename = "deliveries")]
    pub latest: Vec<Delivery>,
    /// Oldest first.
    #[serde(rename = "replays")]
    pub redeliveries: Vec<Redelivery>,
    /// Of each routed message, with its stream and sequence.
    #[serde(skip)]
    pub first: Vec<(String, u64, Delivery)>,
    /// Of the letters that are dead or queued now.
    #[serde(skip)]
    pub letters: Vec<Delivery>,
}

/// Answers for any number of events, and asks NATS about each destination once.
pub struct Deliveries<'a> {
    bus: &'a Bus,
    /// By stream.
    readers: HashMap<String, Arc<[Reader]>>,
    /// The subjects of the queued letters.
    queued: Option<HashSet<String>>,
    has_queued: Option<bool>,
}

/// A destination's consumer.
struct Reader {
    consumer: ConsumerInfo,
    position: Option<Position>,
    status: Status,
}

impl Reader {
    fn name(&self) -> &str {
        self.consumer.description()
    }

    fn start(&self) -> u64 {
        self.position.as_ref().map_or(self.consumer.first_seq(), |position| position.start)
    }

    fn has_handed_out(&self, seq: u64) -> bool {
        seq <= self.consumer.delivered.stream_seq
    }

    fn has_passed(&self, seq: u64) -> bool {
        self.has_handed_out(seq) && seq <= self.consumer.done()
    }

    /// Why nothing is being delivered from the subject, if that is so.
    fn standstill(&self, subject: &str) -> Option<String> {
        match &self.status {
            Status { removed: true, .. } => Some("the destination is off: its file was removed".into()),
            Status { off: Some(cause), .. } => Some(format!("the destination is off: {cause}")),
            status if !status.subject.is_empty() && !status.reads(subject) => {
                Some("the destination reads other subjects now".into())
            }
            Status { paused, .. } => paused.map(|_| "the destination is paused".into()),
        }
    }

    /// The message's own delivery, whatever became of its letters. None if another subject brought the event.
    fn delivery(&self, stream: &str, message: &Record, record: Option<&DeliveryRecord>) -> Option<Delivery> {
        let run = record.and_then(|record| record.run(&message_id(stream, message)));
        let mut runs = record.iter().flat_map(|record| &record.runs);
        let is_twin = run.is_none() && runs.any(|run| run.kind == RunKind::Routed && run.subject != message.subject);
        let known = Delivery::of_message(self.name(), &message.subject, run);
        Some(match known.state {
            _ if is_twin => return None,
            Pending if message.seq < self.start() => {
                known.is(Skipped).noting("it was stored before the destination's start")
            }
            Pending if self.has_passed(message.seq) => {
                known.is(Unknown).noting("the destination is done with it, but no outcome is on record")
            }
            Pending => {
                let waits = if self.status.origin == LISTEN_ORIGIN {
                    "waiting for its listener to connect, or to take it"
                } else if self.has_handed_out(message.seq) {
                    "being sent, or waiting for its turn"
                } else {
                    "not tried yet"
                };
                Delivery { note: self.standstill(&message.subject).or(run.is_none().then(|| waits.into())), ..known }
            }
            _ => known,
        })
    }
}

fn message_id(stream: &str, message: &Record) -> MessageId {
    MessageId { stream: stream.into(), seq: message.seq, stored: message.time }
}

impl Delivery {
    fn new(destination: &str, subject: &str, state: DeliveryState) -> Self {
        Self { destination: destination.to_owned(), subject: subject.to_owned(), state, ..Self::default() }
    }

    fn of(destination: &str, run: &Run) -> Self {
        let (state, note) = match run.outcome {
            Outcome::Pending => (Pending, None),
            Outcome::Delivered => (Delivered, run.stale.then_some("marked as stale")),
            Outcome::Skipped if !run.stale => (Skipped, Some("its listener had --skip-backlog, or --events")),
            Outcome::Skipped => (Skipped, Some("it is stale: a newer event of its object had been delivered")),
            Outcome::Dead | Outcome::Discarded(_) => (Dead, None),
        };
        Self {
            attempts: Some(run.attempts).filter(|attempts| *attempts > 0),
            last_attempt: Some(run.last),
            last_error: run.failure.as_ref().map(|failure| failure.error.clone()),
            last_reply: run.reply().cloned(),
            next_attempt: run.next,
            stale: run.stale,
            note: note.map(Into::into),
            ..Self::new(destination, &run.subject, state)
        }
    }

    fn of_message(destination: &str, subject: &str, run: Option<&Run>) -> Self {
        run.map_or_else(|| Self::new(destination, subject, Pending), |run| Self::of(destination, run))
    }

    fn dead(dead: &DeadLetter) -> Self {
        Self {
            attempts: Some(dead.attempts),
            last_attempt: Some(dead.died),
            last_error: Some(dead.error.clone()),
            last_reply: dead.reply.clone(),
            ..Self::new(&dead.destination, &dead.letter.subject, Dead)
        }
    }

    fn is(self, state: DeliveryState) -> Self {
        Self { state, next_attempt: None, ..self }
    }

    fn noting(self, note: &str) -> Self {
        Self { note: Some(note.into()), ..self }
    }

    /// Brings a message's delivery up to date with the letters that have ended. One that is dead now replaces it.
    fn after_letters(self, record: &DeliveryRecord) -> Self {
        let is_delivered_letter = |run: &&Run| run.kind != RunKind::Routed && run.outcome == Outcome::Delivered;
        let resent = record.runs.iter().rfind(is_delivered_letter).map(|run| run.last);
        let last = record.runs.iter().filter(|run| run.outcome != Outcome::Pending).max_by_key(|run| run.last);
        let latest = match (self.state, last.map(|run| (run, run.outcome))) {
            (Pending | Delivered, _) | (_, None) => self,
            (Dead, Some((run, Outcome::Delivered))) if run.kind == RunKind::Replay => {
                Self::of(&self.destination, run).noting("after its dead letter was replayed")
            }
            (_, Some((run, Outcome::Delivered | Outcome::Skipped))) => Self::of(&self.destination, run),
            (_, Some((run, Outcome::Discarded(_)))) => Self::of(&self.destination, run).is(Discarded),
            _ => self.is(Unknown).noting("it became a dead letter, which has since been rerouted or has expired"),
        };
        Self { resent, ..latest }
    }
}

impl DeliveryHistory {
    /// A destination's latest news replaces its earlier.
    fn set(&mut self, new: Delivery) {
        let old =
            self.latest.iter().position(|old| (&old.destination, &old.subject) == (&new.destination, &new.subject));
        let resent = old.and_then(|old| self.latest.remove(old).resent);
        self.latest.push(Delivery { resent: new.resent.or(resent), ..new });
    }

    fn add_redeliveries(&mut self, record: &DeliveryRecord) {
        for run in record.runs.iter().filter(|run| run.outcome != Outcome::Pending) {
            let ended = |action, time| Redelivery {
                time,
                destination: record.destination.clone(),
                action,
                delivered: run.outcome == Outcome::Delivered,
                attempts: run.attempts,
                skipped: run.outcome == Outcome::Skipped,
            };
            match run.kind {
                RunKind::Routed => {}
                RunKind::Replay => self.redeliveries.push(ended("replay", run.last)),
                RunKind::Resend => self.redeliveries.push(ended("resend", run.last)),
            }
            if let Outcome::Discarded(time) = run.outcome {
                self.redeliveries.push(ended("discard", time));
            }
        }
        self.redeliveries.sort_by_key(|redelivery| redelivery.time);
    }
}

impl<'a> Deliveries<'a> {
    pub fn new(bus: &'a Bus) -> Self {
        Self { bus, readers: HashMap::new(), queued: None, has_queued: None }
    }

    async fn readers(&mut self, stream: &str) -> Result<Arc<[Reader]>, BusError> {
        if let Some(readers) = self.readers.get(stream) {
            return Ok(readers.clone());
        }
        let bus = self.bus;
        let ours = format!("{}__", bus.settings.namespace);
        let mut consumers = bus.consumers.list(stream).await?;
        consumers.retain(|consumer| consumer.name.starts_with(&ours));
        let controls = if consumers.is_empty() { None } else { Some(bus.state.controls().await?) };
        let mut readers = Vec::new();
        for consumer in consumers {
            let name = consumer.description();
            let (position, status) = tokio::try_join!(bus.state.position(&consumer.name), bus.state.status(name))?;
            let paused = controls.as_ref().and_then(|controls| controls.get(name)?.paused);
            readers.push(Reader { consumer, position, status: Status { paused, ..status.unwrap_or_default() } });
        }
        Ok(self.readers.entry(stream.to_owned()).or_insert(readers.into()).clone())
    }

    async fn has_queued(&mut self) -> Result<bool, BusError> {
        if self.has_queued.is_none() {
            self.has_queued = Some(self.bus.letters.redo_info().await?.is_some_and(|redo| redo.state.messages > 0));
        }
        Ok(self.has_queued == Some(true))
    }

    /// No message of the stream before this sequence is pending.
    pub async fn first_pending(&mut self, stream: &str, destination: Option<&str>) -> Result<u64, BusError> {
        if self.has_queued().await? {
            return Ok(1);
        }
        let readers = self.readers(stream).await?;
        let behind = readers.iter().filter(|reader| is_asked(reader, destination) && reader.consumer.backlog() > 0);
        let passed = |reader: &Reader| reader.consumer.done().max(reader.position.as_ref().map_or(0, |at| at.done));
        Ok(behind.map(|reader| passed(reader) + 1).min().unwrap_or(u64::MAX))
    }

    /// Whether `destination`, or else any, has yet to get the routed event or a replayed letter of it.
    pub async fn is_pending(&mut self, item: &Item, destination: Option<&str>) -> Result<bool, BusError> {
        let Item::Routed { stream, record: message, .. } = item else { return Ok(false) };
        let readers = self.readers(stream).await?;
        let asked = readers.iter().filter(|reader| is_asked(reader, destination));
        for reader in asked.filter(|reader| reader.consumer.reads(&message.subject)) {
            let record = match reader.has_handed_out(message.seq) && !reader.has_passed(message.seq) {
                true => self.record(item, reader.name()).await?,
                false => None,
            };
            if reader.delivery(stream, message, record.as_ref()).is_some_and(|delivery| delivery.state == Pending)
                || self.has_queued().await? && self.is_queued(reader.name(), item).await?
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn record(&self, item: &Item, destination: &str) -> Result<Option<DeliveryRecord>, BusError> {
        let event = item.event();
        let account = item.account();
        let key = DeliveryKey { account, object: Key::of_object(account, &event), event: &event.id, destination };
        self.bus.deliveries.get(key).await
    }

    async fn is_queued(&mut self, destination: &str, item: &Item) -> Result<bool, BusError> {
        let letters = &self.bus.letters;
        let queued = match &mut self.queued {
            Some(queued) => queued,
            None => self.queued.insert(letters.queued_subjects().await?),
        };
        Ok(queued.contains(&letters.queued_subject(destination, item.account(), &item.event().id)))
    }

    /// `items` are some or all of one event's, oldest first. Their bodies are not needed. With none, `object` is unknown.
    pub async fn history(
        &mut self,
        account: &AccountId,
        id: &str,
        object: Option<Key>,
        items: &[Item],
    ) -> Result<DeliveryHistory, BusError> {
        let bus = self.bus;
        let mut messages = Vec::new();
        for item in items {
            if let Item::Routed { stream, record, .. } = item {
                messages.push((stream, record, self.readers(stream).await?));
            }
        }
        let dead: Vec<Delivery> = items.iter().filter_map(Item::dead).map(Delivery::dead).collect();
        let mut queued = Vec::new();
        if self.has_queued().await? {
            for record in bus.letters.find_queued(account, id).await? {
                queued.push((message_id(bus.letters.redo_stream(), &record), bus.letters.open(record).await?));
            }
        }
        let mut reads = Vec::new();
        for (stream, message, readers) in &messages {
            let of_subject = readers.iter().filter(|reader| reader.consumer.reads(&message.subject));
            reads.extend(of_subject.map(|reader| (stream.as_str(), *message, reader)));
        }
        let mut names: BTreeSet<&str> = reads.iter().map(|(.., reader)| reader.name()).collect();
        names.extend(dead.iter().map(|letter| letter.destination.as_str()));
        names.extend(queued.iter().map(|(_, letter)| letter.destination.as_str()));
        let mut records = Vec::new();
        match object {
            None => records = bus.deliveries.find(account, id).await?,
            Some(object) => {
                for destination in names {
                    records.extend(bus.deliveries.get(DeliveryKey { account, object, event: id, destination }).await?);
                }
            }
        }
        let record = |destination: &str| records.iter().find(|record| record.destination == destination);

        let mut history = DeliveryHistory { letters: dead, ..DeliveryHistory::default() };
        records.iter().for_each(|record| history.add_redeliveries(record));
        for (stream, message, reader) in reads {
            let record = record(reader.name());
            let Some(first) = reader.delivery(stream, message, record) else { continue };
            history.first.push((stream.to_owned(), message.seq, first.clone()));
            let has_died = record.iter().flat_map(|record| &record.runs).any(|run| run.outcome == Outcome::Dead);
            let is_listed = history.letters.iter().any(|letter| letter.destination == reader.name());
            if !is_listed && (has_died || first.state == Unknown) {
                let letter = bus.letters.dead(reader.name(), account, id).await?;
                history.letters.extend(letter.as_ref().map(Delivery::dead));
            }
            history.set(record.iter().fold(first, |first, record| first.after_letters(record)));
        }
        for (message, DeadLetter { destination, letter, .. }) in &queued {
            let run = record(destination).and_then(|record| record.run(message));
            let delivery = Delivery::of_message(destination, &letter.subject, run);
            let note = if letter.replay_kind() == RunKind::Resend { "sent again" } else { "replayed" };
            history.letters.extend((delivery.state == Pending).then(|| delivery.noting(note)));
        }
        history.letters.clone().into_iter().for_each(|letter| history.set(letter));
        Ok(history)
    }
}

fn is_asked(reader: &Reader, destination: Option<&str>) -> bool {
    !reader.status.removed && destination.is_none_or(|name| name == reader.name())
}

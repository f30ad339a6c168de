//! What became of a routed message at each destination that reads it.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use serde::Serialize;

use super::Ops;
use super::item::Item;
use crate::bus::consumer::ConsumerInfo;
use crate::bus::history::{Action, Episode};
use crate::bus::letters::DeadLetter;
use crate::bus::receipts::Receipts;
use crate::bus::state::{Attempts, Outcome, Position, Status};
use crate::bus::{BusError, Record, names};
use crate::clock::Time;

#[derive(Clone, Default, Serialize)]
pub struct Delivery {
    pub destination: String,
    pub subject: String,
    /// `delivered`, `pending`, `dead`, `discarded`, `skipped` or `unknown`.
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

/// All that is known of one event's deliveries.
#[derive(Default)]
pub struct Fates {
    /// Of each routed message, with its stream and sequence.
    pub first: Vec<(String, u64, Delivery)>,
    /// The replays, resends and discards that have ended.
    pub episodes: Vec<Episode>,
    /// Of the letters that are dead or queued now, and of a replay that has no episode.
    pub letters: Vec<Delivery>,
    /// Each destination's state now.
    pub latest: Vec<Delivery>,
}

/// Answers for any number of events, and asks NATS about each destination once.
pub(super) struct Deliveries<'a> {
    ops: &'a Ops,
    /// By stream.
    readers: HashMap<String, Arc<[Reader]>>,
    /// By consumer, those that were read last.
    receipts: HashMap<String, Receipts>,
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
    fn start(&self) -> u64 {
        self.position.as_ref().map_or(self.consumer.first_seq(), |position| position.start)
    }

    fn has_handed_out(&self, seq: u64) -> bool {
        seq <= self.consumer.delivered.stream_seq
    }

    fn has_passed(&self, seq: u64) -> bool {
        self.has_handed_out(seq) && seq <= self.consumer.done()
    }

    /// Why nothing is being delivered, if that is so.
    fn standstill(&self) -> Option<String> {
        match &self.status {
            Status { removed: true, .. } => Some("the destination is off: its file was removed".into()),
            Status { off: Some(cause), .. } => Some(format!("the destination is off: {cause}")),
            Status { paused, .. } => paused.map(|_| "the destination is paused".into()),
        }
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

    fn dead(dead: &DeadLetter) -> Self {
        Self {
            attempts: Some(dead.attempts),
            last_attempt: Some(dead.died),
            last_error: Some(dead.error.clone()),
            last_reply: dead.reply.clone(),
            ..Self::new(&dead.destination, &dead.letter.subject, "dead", None)
        }
    }

    fn noting(self, note: &str) -> Self {
        Self { note: Some(note.into()), ..self }
    }
}

impl Fates {
    /// A destination's latest news replaces its earlier.
    fn set(&mut self, new: Delivery) {
        let old =
            self.latest.iter().position(|old| (&old.destination, &old.subject) == (&new.destination, &new.subject));
        let resent = old.and_then(|old| self.latest.remove(old).resent);
        self.latest.push(Delivery { resent: new.resent.or(resent), ..new });
    }
}

impl<'a> Deliveries<'a> {
    pub fn new(ops: &'a Ops) -> Self {
        Self { ops, readers: HashMap::new(), receipts: HashMap::new(), queued: None, has_queued: None }
    }

    async fn readers(&mut self, stream: &str) -> Result<Arc<[Reader]>, BusError> {
        if let Some(readers) = self.readers.get(stream) {
            return Ok(readers.clone());
        }
        let (bus, mut readers) = (&self.ops.bus, Vec::new());
        let ours = format!("{}__", bus.settings.namespace);
        let mut consumers = bus.consumers.list(stream).await?;
        consumers.retain(|consumer| consumer.name.starts_with(&ours));
        let controls = if consumers.is_empty() { None } else { Some(bus.state.controls().await?) };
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
            self.has_queued = Some(self.ops.bus.letters.redo_info().await?.is_some_and(|redo| redo.state.messages > 0));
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
        let Item::Routed { stream, stamp, record } = item else { return Ok(false) };
        let readers = self.readers(stream).await?;
        for reader in readers.iter().filter(|reader| is_asked(reader, destination)) {
            let (name, seq) = (reader.consumer.description(), record.seq);
            if !reader.consumer.reads(&record.subject) {
                continue;
            }
            let is_open = seq >= reader.start() && !reader.has_passed(seq) && !self.has_receipt(reader, seq).await?;
            if (is_open && (!reader.has_handed_out(seq) || self.of(reader, record).await?.state == "pending"))
                || (self.has_queued().await? && self.is_queued(name, &stamp.account, &item.event().id).await?)
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn is_queued(&mut self, destination: &str, account: &str, id: &str) -> Result<bool, BusError> {
        let letters = &self.ops.bus.letters;
        let queued = match &mut self.queued {
            Some(queued) => queued,
            None => self.queued.insert(letters.queued_subjects().await?),
        };
        Ok(queued.contains(&letters.queued_subject(destination, account, id)))
    }

    async fn has_receipt(&mut self, reader: &Reader, seq: u64) -> Result<bool, BusError> {
        let Some(position) = reader.position.as_ref().filter(|_| reader.has_handed_out(seq)) else { return Ok(false) };
        let name = &reader.consumer.name;
        if !self.receipts.get(name).is_some_and(|receipts| receipts.covers(seq)) {
            self.receipts.insert(name.clone(), self.ops.bus.state.receipts(name, &position.stream_created, seq).await?);
        }
        Ok(self.receipts[name].has(seq))
    }

    /// The message's own delivery, whatever became of its letters.
    async fn of(&mut self, reader: &Reader, record: &Record) -> Result<Delivery, BusError> {
        let attempts = self.ops.bus.state.attempts(&reader.consumer.name, record).await?;
        let (state, note) = match attempts.as_ref().map(|attempts| attempts.outcome) {
            Some(Outcome::Delivered) => ("delivered", None),
            Some(Outcome::Dead) => ("dead", None),
            _ if record.seq < reader.start() => ("skipped", Some("it was stored before the destination's start")),
            _ if reader.has_passed(record.seq) || self.has_receipt(reader, record.seq).await? => ("delivered", None),
            Some(Outcome::Pending) => ("pending", None),
            None if reader.has_handed_out(record.seq) => ("pending", Some("being sent, or waiting for its turn")),
            None => ("pending", Some("not tried yet")),
        };
        let note = reader.standstill().filter(|_| state == "pending").or(note.map(Into::into));
        Ok(Delivery { note, ..Delivery::new(reader.consumer.description(), &record.subject, state, attempts) })
    }

    /// `items` are some or all of one event's, oldest first. Their bodies are not needed.
    pub async fn fates(&mut self, account: &str, id: &str, items: &[Item]) -> Result<Fates, BusError> {
        let (bus, mut fates) = (&self.ops.bus, Fates::default());
        for item in items {
            let Item::Routed { stream, record, .. } = item else { continue };
            for reader in self.readers(stream).await?.iter().filter(|reader| reader.consumer.reads(&record.subject)) {
                let delivery = self.of(reader, record).await?;
                fates.first.push((stream.clone(), record.seq, delivery.clone()));
                fates.set(delivery);
            }
        }
        fates.episodes = bus.state.history(account, id).await?;
        let given = items.iter().filter_map(|item| if let Item::Dead(dead) = item { Some(dead) } else { None });
        fates.letters.extend(given.map(Delivery::dead));
        for delivery in fates.latest.clone() {
            let delivery = self.after_letters(account, id, delivery, &mut fates).await?;
            fates.set(delivery);
        }
        if self.has_queued().await? {
            for record in bus.letters.find_queued(account, id).await? {
                let queued = bus.letters.open(record.clone()).await?;
                let consumer = names::redo_consumer(&bus.settings.namespace, &queued.destination);
                let attempts = bus.state.attempts(&consumer, &record).await?;
                let note = if queued.letter.stamp.via.as_deref() == Some("resend") { "sent again" } else { "replayed" };
                let delivery = Delivery::new(&queued.destination, &queued.letter.subject, "pending", attempts);
                fates.letters.push(delivery.noting(note));
            }
        }
        fates.letters.clone().into_iter().for_each(|letter| fates.set(letter));
        Ok(fates)
    }

    /// Brings a message's delivery up to date with the letters that have ended, and finds its dead letter.
    async fn after_letters(
        &self,
        account: &str,
        id: &str,
        delivery: Delivery,
        fates: &mut Fates,
    ) -> Result<Delivery, BusError> {
        let (bus, name) = (&self.ops.bus, &delivery.destination);
        let episode = fates.episodes.iter().rfind(|episode| episode.destination == *name);
        let has_died = delivery.state == "dead" || episode.is_some_and(|episode| !episode.delivered);
        if has_died && !fates.letters.iter().any(|letter| letter.destination == *name) {
            fates.letters.extend(bus.letters.dead(name, account, id).await?.as_ref().map(Delivery::dead));
        }
        let redelivery = bus.state.redelivery(name, account, id).await?;
        let resent = redelivery.as_ref().map(|attempts| attempts.last);
        let delivery = match (delivery.state, redelivery) {
            ("dead", Some(attempts)) if Some(attempts.last) >= delivery.last_attempt => {
                let replayed = Delivery::new(name, &delivery.subject, "delivered", Some(attempts));
                let replayed = replayed.noting("after its dead letter was replayed");
                if episode.is_none() {
                    fates.letters.insert(0, replayed.clone());
                }
                replayed
            }
            ("skipped", Some(attempts)) => Delivery::new(name, &delivery.subject, "delivered", Some(attempts)),
            ("dead", _) if episode.is_some_and(|episode| episode.action == Action::Discard) => {
                Delivery { state: "discarded", ..delivery }
            }
            // Its dead letter, if that is still there, replaces this.
            ("dead", _) => Delivery { state: "unknown", ..delivery }
                .noting("it became a dead letter, which has since been rerouted or has expired"),
            _ => delivery,
        };
        Ok(Delivery { resent, ..delivery })
    }
}

fn is_asked(reader: &Reader, destination: Option<&str>) -> bool {
    !reader.status.removed && destination.is_none_or(|name| name == reader.consumer.description())
}

//! Making delivery records from what formats 1 and 2 stored in their place: failed attempts, receipts, the outcomes of
//! replays, and the consumer's position. Those records are left to expire.

use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::letters::Letters;
use super::records::{Deliveries, DeliveryKey, DeliveryRecord, MessageId, Outcome, Run, RunFailure, RunKind};
use crate::bus::nats::api::{Deletion, Record};
use crate::bus::nats::consumer::Consumers;
use crate::bus::nats::error::BusError;
use crate::bus::nats::headers::RoutedHeaders;
use crate::bus::nats::names::{self, event_key, token};
use crate::bus::records::state::{Position, State};
use crate::bus::streams::Streams;
use crate::clock::Time;
use crate::stripe::event::Event;
use crate::stripe::order::{Facts, Key};

/// One record of receipts has a bit for so many sequences.
const RECEIPTS_SPAN: u64 = 4096;

/// What is left to migrate of one consumer. It is stored until nothing is.
#[derive(Serialize, Deserialize)]
pub struct Migration {
    consumer: String,
    destination: String,
    subject: String,
    position: Position,
    /// The last message that had been handed out, until those after the position have their records.
    handed_out: Option<u64>,
    /// Of those up to the position, the first that has no record yet.
    next: u64,
}

#[derive(Deserialize)]
struct Attempts {
    count: u32,
    first: Time,
    last: Time,
    last_error: String,
    next: Option<Time>,
    outcome: Outcome,
    #[serde(default)]
    last_reply: Option<String>,
}

#[derive(Default, Deserialize)]
struct OldRedelivery {
    time: Time,
    destination: String,
    action: String,
    delivered: bool,
    attempts: u32,
}

#[derive(Deserialize)]
struct Receipts {
    stream_created: String,
    bits: String,
}

impl Attempts {
    fn onto(self, run: Run) -> Run {
        let Self { count, first, last, last_error: error, next, outcome, last_reply: reply } = self;
        let failure = (!error.is_empty()).then_some(RunFailure { error, reply, refused: true });
        Run { attempts: count, first, last, next, outcome, failure, ..run }
    }
}

impl Migration {
    fn key(&self) -> String {
        format!("migration.{}", self.consumer)
    }
}

pub struct Migrator {
    pub(in crate::bus) streams: Arc<Streams>,
    pub(in crate::bus) consumers: Consumers,
    pub(in crate::bus) letters: Letters,
    pub(in crate::bus) deliveries: Deliveries,
    pub(in crate::bus) state: State,
}

impl Migrator {
    /// Migrates what delivery needs before it goes on. Gives what is left for [`Self::finish`].
    pub async fn begin(&self) -> Result<Vec<Migration>, BusError> {
        let store = &self.state.store;
        for record in store.find("position.*").await? {
            let position: Position = serde_json::from_slice(&record.body)?;
            if let Some(consumer) = record.subject.rsplit('.').next().filter(|_| !position.has_records) {
                if let Some(migration) = self.plan_migration(consumer, position.clone()).await? {
                    store.swap_json(&migration.key(), 0, &migration).await?;
                }
                self.state.put_position(consumer, &Position { has_records: true, ..position }).await?;
            }
        }
        let mut migrations = Vec::new();
        for record in store.find("migration.*").await? {
            let mut migration: Migration = serde_json::from_slice(&record.body)?;
            if let Some(last) = migration.handed_out.take() {
                self.migrate_range(&migration, migration.position.done + 1, last).await?;
                self.migrate_letters(&migration.destination).await?;
                store.put_json(&migration.key(), &migration).await?;
            }
            migrations.push(migration);
        }
        Ok(migrations)
    }

    /// Migrates the events that the destination was done with. It can be cut short, and run by several processes at once.
    pub async fn finish(&self, migration: &mut Migration) -> Result<(), BusError> {
        let store = &self.state.store;
        while migration.next <= migration.position.done {
            let last = (migration.next + 16 * RECEIPTS_SPAN).min(migration.position.done);
            self.migrate_range(migration, migration.next, last).await?;
            migration.next = last + 1;
            store.put_json(&migration.key(), migration).await?;
        }
        store.remove(&migration.key()).await?;
        tracing::info!(destination = migration.destination, "its earlier deliveries have their records");
        Ok(())
    }

    /// The replies in the old records cannot be told apart by customer, and the new records have their own copies.
    pub async fn clear_old_replies(&self) -> Result<(), BusError> {
        let store = &self.state.store;
        for pattern in ["attempts.>", "redelivery.>"] {
            let Some(mut scan) = store.scan(pattern).await? else { break };
            while let Some(record) = scan.next().await? {
                let mut attempts: Value = serde_json::from_slice(&record.body)?;
                if attempts.as_object_mut().and_then(|fields| fields.remove("last_reply")).is_some() {
                    store.api.delete(&store.name, record.seq, Deletion::Overwrite).await?;
                    store.put_json(store.key_of(&record), &attempts).await?;
                }
            }
        }
        Ok(())
    }

    /// None if nothing tells any more whose the consumer was.
    async fn plan_migration(&self, consumer: &str, mut position: Position) -> Result<Option<Migration>, BusError> {
        let (destination, subject, handed_out) = match self.consumers.get(&position.stream, consumer).await? {
            Some(info) => {
                position.done = position.done.max(info.done());
                (info.description().to_owned(), info.filter().to_owned(), info.delivered.stream_seq)
            }
            None => {
                let namespace = &self.streams.settings.namespace;
                let mut statuses = self.state.statuses().await?.into_iter();
                let found = statuses.find(|one| names::consumer(namespace, &one.destination, &one.subject) == consumer);
                let Some(status) = found else { return Ok(None) };
                (status.destination, status.subject, position.done)
            }
        };
        let consumer = consumer.to_owned();
        let next = position.start;
        Ok(Some(Migration { consumer, destination, subject, next, position, handed_out: Some(handed_out) }))
    }

    async fn migrate_range(&self, migration: &Migration, first: u64, last: u64) -> Result<(), BusError> {
        let stream = self.streams.info(&migration.position.stream).await?;
        let Some(stream) = stream.filter(|stream| stream.created == migration.position.stream_created) else {
            return Ok(());
        };
        let mut scan = self.streams.scan(&stream).on(&migration.subject).between(first, last).in_background();
        while let Some(batch) = scan.next_batch().await? {
            try_join_all(batch.iter().map(|record| self.migrate_message(migration, record))).await?;
        }
        Ok(())
    }

    async fn migrate_message(&self, migration: &Migration, record: &Record) -> Result<(), BusError> {
        let Ok(event) = Event::parse(&record.body) else { return Ok(()) };
        let account = RoutedHeaders::read(&record.headers).account;
        let facts = Facts::of(&account, &event, &record.body, record.time);
        let destination = &migration.destination;
        let key = DeliveryKey { account: &account, object: facts.object, event: &event.id, destination };
        let message = MessageId { stream: migration.position.stream.clone(), seq: record.seq, stored: record.time };
        let new = Run::new(message, &record.subject, RunKind::Routed, record.time);
        let (attempts, replays, dead) = tokio::try_join!(
            self.old_attempts(&migration.consumer, record),
            self.old_replays(key),
            self.letters.dead(destination, &account, &event.id)
        )?;
        let is_done = record.seq <= migration.position.done || self.has_receipt(migration, record.seq).await?;
        let has_died = dead.is_some() || replays.iter().any(|one| ["replay", "discard"].contains(&one.action.as_str()));
        let run = attempts.map_or(new.clone(), |attempts| attempts.onto(new));
        let mut runs = match run.outcome {
            Outcome::Pending if is_done && has_died => vec![Run { outcome: Outcome::Dead, next: None, ..run }],
            Outcome::Pending if is_done => {
                vec![Run { outcome: Outcome::Delivered, attempts: run.attempts + 1, next: None, ..run }]
            }
            Outcome::Pending if run.attempts == 0 => Vec::new(),
            _ => vec![run],
        };
        for OldRedelivery { time, action, delivered, attempts, .. } in replays {
            if action == "discard" {
                let dead = runs.iter_mut().rfind(|run| run.outcome == Outcome::Dead);
                dead.into_iter().for_each(|run| run.outcome = Outcome::Discarded(time));
                continue;
            }
            let message = MessageId { stream: self.letters.redo_stream().into(), seq: 0, stored: time };
            let was_dead = runs.last().is_some_and(|run| run.outcome == Outcome::Dead);
            let kind = if was_dead && action != "resend" { RunKind::Replay } else { RunKind::Resend };
            let outcome = if delivered { Outcome::Delivered } else { Outcome::Dead };
            runs.push(Run { outcome, attempts, ..Run::new(message, &record.subject, kind, time) });
        }
        let delivered = runs.iter().any(|run| run.outcome == Outcome::Delivered).then_some(facts.position);
        let add = |record: &mut DeliveryRecord| {
            record.latest = record.latest.or(delivered);
            add_new(record, &runs)
        };
        self.deliveries.change(key, add).await.map(drop)
    }

    async fn migrate_letters(&self, destination: &str) -> Result<(), BusError> {
        let consumer = names::redo_consumer(&self.streams.settings.namespace, destination);
        let stream = self.letters.redo_stream();
        let handed_out = self.consumers.get(stream, &consumer).await?.map_or(0, |info| info.delivered.stream_seq);
        let filter = self.letters.redo_filter(destination);
        let mut next = 1;
        while let Some(record) =
            self.streams.next_record(stream, &filter, next).await?.filter(|one| one.seq <= handed_out)
        {
            next = record.seq + 1;
            let Some(attempts) = self.old_attempts(&consumer, &record).await? else { continue };
            let message = MessageId { stream: stream.into(), seq: record.seq, stored: record.time };
            let letter = self.letters.open(record).await?.letter;
            let Ok(event) = Event::parse(&letter.body) else { continue };
            let account = &letter.routing.account;
            let object = Key::of_object(account, &event);
            let runs = [attempts.onto(Run::new(message, &letter.subject, letter.replay_kind(), letter.received))];
            let key = DeliveryKey { account, object, event: &event.id, destination };
            self.deliveries.change(key, |record| add_new(record, &runs)).await?;
        }
        Ok(())
    }

    async fn old_attempts(&self, consumer: &str, record: &Record) -> Result<Option<Attempts>, BusError> {
        let key = format!("attempts.{consumer}.{}-{}", record.seq, record.time.secs());
        self.state.store.value(&key).await
    }

    /// Format 1 kept no history, and only the last replay that was delivered.
    async fn old_replays(&self, key: DeliveryKey<'_>) -> Result<Vec<OldRedelivery>, BusError> {
        let store = &self.state.store;
        let event = event_key(key.account, key.event);
        let mut redeliveries: Vec<OldRedelivery> = store.value(&format!("history.{event}")).await?;
        redeliveries.retain(|old| old.destination == key.destination);
        let last: Option<Attempts> = store.value(&format!("redelivery.{}.{event}", token(key.destination))).await?;
        if let Some(last) = last.filter(|_| !redeliveries.iter().any(|old| old.delivered)) {
            let old = OldRedelivery { time: last.last, delivered: true, attempts: last.count, ..Default::default() };
            redeliveries.insert(0, old);
        }
        Ok(redeliveries)
    }

    async fn has_receipt(&self, migration: &Migration, seq: u64) -> Result<bool, BusError> {
        let key = format!("receipts.{}.{}", migration.consumer, seq - seq % RECEIPTS_SPAN);
        let receipts: Option<Receipts> = self.state.store.value(&key).await?;
        let current = receipts.filter(|receipts| receipts.stream_created == migration.position.stream_created);
        let bits = current.and_then(|receipts| BASE64_STANDARD.decode(receipts.bits).ok()).unwrap_or_default();
        Ok(bits.get((seq % RECEIPTS_SPAN / 8) as usize).is_some_and(|byte| byte & (1 << (seq % 8)) != 0))
    }
}

/// Returns whether the record lacked any of the runs.
fn add_new(record: &mut DeliveryRecord, runs: &[Run]) -> bool {
    let new: Vec<&Run> = runs.iter().filter(|run| record.run(&run.message).is_none()).collect();
    new.iter().for_each(|run| record.set((*run).clone()));
    !new.is_empty()
}

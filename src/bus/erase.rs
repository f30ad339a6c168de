//! Deleting what holds customers' data: messages, letters, large bodies and handlers' replies.

use std::collections::HashSet;
use std::time::Duration;

use async_nats::HeaderName;
use serde::de::IgnoredAny;
use serde_json::json;

use super::api::Record;
use super::error::{BusError, code, optional};
use super::letters::BODY;
use super::names::{digest, event_key};
use super::scan::Scan;
use super::state::{Attempts, message_key};
use super::store::Store;
use super::{Bus, headers};

/// A large body is stored just before its letter.
const BODY_AHEAD: Duration = Duration::from_secs(60);

/// What has been erased, and so may have left something in the state stream.
#[derive(Default)]
pub struct Erased {
    /// The ends of their attempts' keys.
    messages: HashSet<String>,
    events: HashSet<String>,
    bodies: HashSet<String>,
}

impl Erased {
    pub fn add_message(&mut self, record: &Record) {
        self.messages.insert(message_key(record));
    }

    /// Of a dead or queued letter, whose body may be stored apart.
    pub fn add_letter(&mut self, record: &Record) {
        self.bodies.extend(header(record, BODY));
    }

    pub fn add_event(&mut self, account: &str, id: &str, body: &[u8]) {
        self.events.insert(event_key(account, id));
        self.bodies.insert(digest(body));
    }
}

/// None if the store does not exist.
async fn scan(store: &Store, keys: &str) -> Result<Option<Scan>, BusError> {
    Ok(store.info().await?.map(|info| Scan::new(&store.api, &info).on(&store.subject(keys))))
}

fn header(record: &Record, name: HeaderName) -> Option<String> {
    headers::text(&record.headers, name).map(Into::into)
}

impl Bus {
    /// Unlike a plain delete, this has NATS overwrite the message on its disk.
    pub async fn erase_message(&self, stream: &str, seq: u64) -> Result<(), BusError> {
        let request = json!({"seq": seq, "no_erase": false});
        match self.api.call::<IgnoredAny>(&format!("STREAM.MSG.DELETE.{stream}"), &request).await {
            Err(error) if error.is(&[code::DELETE_FAILED]) => {
                self.streams.record(stream, seq).await?.map_or(Ok(()), |_| Err(error))
            }
            result => optional(result, &[code::NO_MESSAGE, code::SEQUENCE_NOT_FOUND]).map(drop),
        }
    }

    /// The first letter in the queue of replayed ones after the sequence `after`. A work queue cannot be scanned.
    pub async fn next_queued(&self, after: u64) -> Result<Option<Record>, BusError> {
        self.api.next_record(self.letters.redo_stream(), &self.letters.redo.subject(">"), after + 1).await
    }

    /// Clears the erased events' replies. It also clears those of messages and letters that have left their stream,
    /// since nothing tells any more whose they were.
    pub async fn erase_replies(&self, erased: &Erased) -> Result<u64, BusError> {
        let (store, mut cleared) = (&*self.state.store, 0);
        for kind in ["attempts", "redelivery"] {
            let Some(mut scan) = scan(store, &format!("{kind}.>")).await? else { continue };
            while let Some(record) = scan.next().await? {
                if serde_json::from_slice::<Attempts>(&record.body)?.last_reply.is_none() {
                    continue;
                }
                let key = &record.subject[store.subject("").len()..];
                // `attempts.CONSUMER.SEQUENCE-TIME` or `redelivery.DESTINATION.ACCOUNT.EVENT`.
                let is_gone = match key.split('.').collect::<Vec<_>>()[..] {
                    [_, consumer, message] => {
                        erased.messages.contains(message) || !self.has_message(consumer, message).await?
                    }
                    [_, _, account, id] => {
                        erased.events.contains(&[account, id].join(".")) || !self.has_record(account, id).await?
                    }
                    _ => false,
                };
                if is_gone {
                    self.clear_reply(key).await?;
                    cleared += 1;
                }
            }
        }
        Ok(cleared)
    }

    /// Whether the consumer's stream still holds the message that an attempt's key ends in.
    async fn has_message(&self, consumer: &str, message: &str) -> Result<bool, BusError> {
        let position = if consumer.ends_with("__redo") { None } else { self.state.position(consumer).await? };
        let stream = position.as_ref().map_or(self.letters.redo_stream(), |position| &position.stream);
        let Some(seq) = message.split('-').next().and_then(|seq| seq.parse().ok()) else { return Ok(false) };
        Ok(self.streams.record(stream, seq).await?.is_some_and(|record| message_key(&record) == message))
    }

    /// Both are tokens of a subject.
    async fn has_record(&self, account: &str, id: &str) -> Result<bool, BusError> {
        Ok(self.ledger.store.get(&format!("{id}.{account}")).await?.is_some())
    }

    async fn clear_reply(&self, key: &str) -> Result<(), BusError> {
        let store = &self.state.store;
        while let Some((version, attempts)) = store.get_json::<Attempts>(key).await? {
            if store.swap_json(key, version, &Attempts { last_reply: None, ..attempts }).await?.is_some() {
                break;
            }
        }
        Ok(())
    }

    /// Erases every large body that no letter refers to. They outlive their letters, and only a letter tells whose one is.
    pub async fn erase_bodies(&self, erased: &Erased) -> Result<(), BusError> {
        let store = &*self.state.store;
        let Some(mut bodies) = scan(store, "body.>").await?.map(Scan::headers_only) else { return Ok(()) };
        let mut parts = Vec::new();
        while let Some(part) = bodies.next().await? {
            let key = part.subject.rsplit('.').nth(1).unwrap_or_default().to_owned();
            if erased.bodies.contains(&key) || part.time.elapsed() > BODY_AHEAD {
                parts.push((key, part.seq));
            }
        }
        if parts.is_empty() {
            return Ok(());
        }
        // A replay queues a letter before it deletes the dead one, and a death stores the dead one first. So a
        // letter that moves meanwhile is seen in one of these three passes.
        let mut in_use = self.bodies_of_dead().await?;
        let mut after = 0;
        while let Some(record) = self.next_queued(after).await? {
            in_use.extend(header(&record, BODY));
            after = record.seq;
        }
        in_use.extend(self.bodies_of_dead().await?);
        for (_, seq) in parts.into_iter().filter(|(key, _)| !in_use.contains(key)) {
            self.erase_message(&store.name, seq).await?;
        }
        Ok(())
    }

    async fn bodies_of_dead(&self) -> Result<HashSet<String>, BusError> {
        let mut keys = HashSet::new();
        if let Some(mut letters) = scan(&self.letters.dead, ">").await?.map(Scan::headers_only) {
            while let Some(letter) = letters.next().await? {
                keys.extend(header(&letter, BODY));
            }
        }
        Ok(keys)
    }
}

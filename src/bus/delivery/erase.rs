//! Deleting what holds customers' data: messages, letters, large bodies and handlers' replies.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use async_nats::HeaderName;
use serde::de::IgnoredAny;
use serde_json::json;

use super::letters::BODY;
use super::records::{DeliveryRecord, MessageId, Run};
use crate::bus::Bus;
use crate::bus::nats::api::Record;
use crate::bus::nats::error::{BusError, code, optional};
use crate::bus::nats::headers;
use crate::bus::nats::names::{digest, token};
use crate::bus::nats::scan::Scan;
use crate::bus::nats::store::Store;

/// A large body is stored just before its letter.
const BODY_AHEAD: Duration = Duration::from_secs(60);

/// What has been erased, and so may have left a reply or a large body.
#[derive(Default)]
pub struct Erased {
    /// By account, the events' ids as tokens of a subject.
    events: HashMap<String, HashSet<String>>,
    bodies: HashSet<String>,
}

impl Erased {
    /// Of a dead or queued letter, whose body may be stored apart.
    pub fn add_letter(&mut self, record: &Record) {
        self.bodies.extend(header(record, BODY));
    }

    pub fn add_event(&mut self, account: &str, id: &str, body: &[u8]) {
        self.events.entry(account.to_owned()).or_default().insert(token(id).into_owned());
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
    pub async fn erase_replies(&self, account: &str, erased: &Erased) -> Result<u64, BusError> {
        self.clear_old_replies().await?;
        let Some(mut scan) = self.deliveries.scan(account).await? else { return Ok(0) };
        let mut cleared = 0;
        while let Some(stored) = scan.next().await? {
            let key = &stored.subject[self.deliveries.0.subject("").len()..];
            let record: DeliveryRecord = serde_json::from_slice(&stored.body)?;
            let event = key.split('.').nth(2).unwrap_or_default();
            let is_erased = erased.events.get(account).is_some_and(|events| events.contains(event));
            let mut gone = Vec::new();
            for run in record.runs.into_iter().filter(|run| run.reply().is_some()) {
                gone.extend((is_erased || !self.has_message(&run.message).await?).then_some(run.message));
            }
            let clear = |record: &mut DeliveryRecord| {
                let runs = record.runs.iter_mut().filter(|run| gone.contains(&run.message));
                runs.map(Run::clear_reply).filter(|had_one| *had_one).count() > 0
            };
            cleared += u64::from(!gone.is_empty() && self.deliveries.change_at(key, clear).await?);
        }
        Ok(cleared)
    }

    async fn has_message(&self, message: &MessageId) -> Result<bool, BusError> {
        Ok(self.streams.record(&message.stream, message.seq).await?.is_some_and(|record| record.time == message.stored))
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

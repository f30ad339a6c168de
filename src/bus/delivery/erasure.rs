//! Erasing what delivery has stored beside the letters: large bodies, and the handlers' replies.

use std::collections::HashSet;
use std::time::Duration;

use super::letters::{BODY, Letters};
use super::records::{Deliveries, DeliveryRecord, MessageId, Run};
use crate::bus::nats::api::{Deletion, Record};
use crate::bus::nats::error::BusError;
use crate::bus::nats::headers;
use crate::bus::nats::names::{token, untoken};
use crate::bus::nats::scan::Scan;
use crate::bus::nats::store::Store;
use crate::stripe::account_id::AccountId;

/// A large body is stored just before its letter.
const BODY_AHEAD: Duration = Duration::from_secs(60);

/// The SHA-256 under which a dead or queued letter's body is stored apart, if it is.
pub fn body_key(letter: &Record) -> Option<String> {
    headers::text(&letter.headers, BODY).map(Into::into)
}

impl Deliveries {
    /// Clears the replies to the events that `is_erased` names. It also clears those of messages and letters that have
    /// left their stream, since nothing tells any more whose they were. Gives the number of records that had one.
    pub async fn erase_replies(&self, account: &AccountId, is_erased: impl Fn(&str) -> bool) -> Result<u64, BusError> {
        let Some(mut scan) = self.0.scan(&format!("{}.>", token(account))).await? else { return Ok(0) };
        let mut cleared = 0;
        while let Some(stored) = scan.next().await? {
            let key = self.0.key_of(&stored);
            let record: DeliveryRecord = serde_json::from_slice(&stored.body)?;
            let is_erased = is_erased(&untoken(key.split('.').nth(2).unwrap_or_default()));
            let mut gone = Vec::new();
            for run in record.runs.into_iter().filter(|run| run.reply().is_some()) {
                gone.extend((is_erased || !self.has_message(&run.message).await?).then_some(run.message));
            }
            let clear = |record: &mut DeliveryRecord| {
                let runs = record.runs.iter_mut().filter(|run| gone.contains(&run.message));
                runs.map(Run::clear_reply).filter(|had_one| *had_one).count() > 0
            };
            cleared += u64::from(!gone.is_empty() && self.change_at(key, clear).await?);
        }
        Ok(cleared)
    }

    async fn has_message(&self, message: &MessageId) -> Result<bool, BusError> {
        let record = self.0.api.next_record(&message.stream, ">", message.seq).await?;
        Ok(record.is_some_and(|record| record.seq == message.seq && record.time == message.stored))
    }
}

impl Letters {
    /// Erases every large body that no letter refers to. They outlive their letters, and only a letter tells whose one
    /// is. A young one may be about to get its letter, and stays unless its key is among `erased`.
    pub async fn erase_bodies(&self, erased: &HashSet<String>) -> Result<(), BusError> {
        let store = &self.state.store;
        let Some(bodies) = store.scan("body.>").await? else { return Ok(()) };
        let mut bodies = bodies.headers_only();
        let mut parts = Vec::new();
        while let Some(part) = bodies.next().await? {
            let key = part.subject.rsplit('.').nth(1).unwrap_or_default().to_owned();
            if erased.contains(&key) || part.time.elapsed() > BODY_AHEAD {
                parts.push((key, part.seq));
            }
        }
        // A replay queues a letter before it deletes the dead one, and a death stores the dead one first. So a
        // letter that moves meanwhile is seen in one of these three passes.
        for letters in [&self.dead, &self.redo, &self.dead] {
            if !parts.is_empty() {
                let in_use = bodies_in(letters).await?;
                parts.retain(|(key, _)| !in_use.contains(key));
            }
        }
        for (_, seq) in parts {
            store.api.delete(&store.name, seq, Deletion::Overwrite).await?;
        }
        Ok(())
    }
}

async fn bodies_in(letters: &Store) -> Result<HashSet<String>, BusError> {
    let mut keys = HashSet::new();
    let mut read = 0;
    // Another erasure may be moving them to the end.
    while let Some(info) = letters.info().await?.filter(|info| info.state.last_seq > read) {
        let mut scan = Scan::new(&letters.api, &info).between(read + 1, u64::MAX).headers_only();
        while let Some(letter) = scan.next().await? {
            keys.extend(body_key(&letter));
        }
        read = info.state.last_seq;
    }
    Ok(keys)
}

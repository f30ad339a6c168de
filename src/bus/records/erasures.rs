//! The events whose erasure has begun. A router finishes it, in case the command was cut short or a write came late.

use std::time::Duration;

use super::state::State;
use crate::bus::nats::error::BusError;
use crate::stripe::account_id::AccountId;

/// One record names this many events at most.
const EVENTS: usize = 100;

pub struct Erasure {
    seq: u64,
    pub account: AccountId,
    pub events: Vec<String>,
}

impl State {
    pub async fn note_erasure(&self, account: &AccountId, events: &[&String]) -> Result<(), BusError> {
        for some in events.chunks(EVENTS) {
            self.store.put_json(&format!("erasure.{:016x}", fastrand::u64(..)), &(account, some)).await?;
        }
        Ok(())
    }

    pub async fn erasures_older_than(&self, age: Duration) -> Result<Vec<Erasure>, BusError> {
        let mut erasures = Vec::new();
        for record in self.store.find("erasure.*").await?.iter().filter(|record| self.now().after(record.time) > age) {
            let (account, events) = serde_json::from_slice(&record.body)?;
            erasures.push(Erasure { seq: record.seq, account, events });
        }
        Ok(erasures)
    }

    pub async fn end_erasure(&self, erasure: &Erasure) -> Result<(), BusError> {
        self.store.delete(erasure.seq).await.map(drop)
    }
}

//! Where processes keep their notes of problems, and the record of what each receiver of alerts has been told.

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::state::State;
use crate::bus::nats::error::BusError;

const NOTES: &str = "problems.*";

impl State {
    /// The other processes' notes of the last `lifetime`. One that a later version wrote may be left out.
    pub async fn notes<T: DeserializeOwned>(&self, process: &str, lifetime: Duration) -> Result<Vec<T>, BusError> {
        let mut records = self.store.find(NOTES).await?;
        records.retain(|record| !record.subject.ends_with(process) && self.now().after(record.time) < lifetime);
        Ok(records.iter().filter_map(|record| serde_json::from_slice(&record.body).ok()).collect())
    }

    /// With no `note`, it deletes the process's.
    pub async fn put_note(&self, process: &str, note: Option<&impl Serialize>) -> Result<(), BusError> {
        let key = format!("problems.{process}");
        if let Some(note) = note {
            return self.store.put_json(&key, note).await;
        }
        self.store.remove(&key).await
    }

    pub async fn delete_notes_older_than(&self, lifetime: Duration) -> Result<(), BusError> {
        for record in self.store.find(NOTES).await?.iter().filter(|record| self.now().after(record.time) > lifetime) {
            self.store.delete(record.seq).await?;
        }
        Ok(())
    }

    /// With its version, which is 0 for none.
    pub async fn journal<T: DeserializeOwned + Default>(&self, receiver: &str) -> Result<(u64, T), BusError> {
        Ok(self.store.get_json(&format!("alerts.{receiver}")).await?.unwrap_or_default())
    }

    /// The new version, or None if another process has written since `version`.
    pub async fn swap_journal(
        &self,
        receiver: &str,
        version: u64,
        journal: &impl Serialize,
    ) -> Result<Option<u64>, BusError> {
        self.store.swap_json(&format!("alerts.{receiver}"), version, journal).await
    }
}

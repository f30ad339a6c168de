//! Deleting our own records of a removed account.

use serde::de::IgnoredAny;
use serde_json::json;

use super::Bus;
use super::deliveries::DeliveryRecord;
use super::error::BusError;
use super::names::token;

impl Bus {
    /// Stores the accounts' activity, except a removed account's, which another process has already deleted.
    pub async fn save_last_seen(&self) -> Result<usize, BusError> {
        self.last_seen.save(|id| !self.accounts.is_removed(id)).await
    }

    /// What is of no use once it is removed: how far it was reconciled, its failed look-ups, and when it was last seen.
    pub async fn forget_account(&self, id: &str) -> Result<(), BusError> {
        for record in self.state.store.find(&format!("stripe.{}.>", token(id))).await? {
            self.state.store.delete(record.seq).await?;
        }
        self.last_seen.forget(id).await
    }

    /// The delivery records of the account's events. Returns how many it deleted.
    pub async fn erase_deliveries(&self, id: &str) -> Result<u64, BusError> {
        self.clear_old_replies().await?;
        let Some(mut scan) = self.deliveries.scan(id).await? else { return Ok(0) };
        let store = &self.deliveries.0;
        let mut deleted = 0;
        while let Some(record) = scan.next().await? {
            // Overwriting a message on the disk is slow, and only a reply can hold a customer's data.
            if serde_json::from_slice::<DeliveryRecord>(&record.body)?.runs.iter().any(|run| run.reply().is_some()) {
                self.erase_message(&store.name, record.seq).await?;
            }
            deleted += 1;
        }
        let request = json!({"filter": store.subject(&format!("{}.>", token(id)))});
        self.api.call::<IgnoredAny>(&format!("STREAM.PURGE.{}", store.name), &request).await?;
        Ok(deleted)
    }
}

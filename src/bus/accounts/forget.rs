//! Deleting what the state stream holds of a removed account.

use crate::bus::Bus;
use crate::bus::nats::error::BusError;
use crate::bus::nats::names::token;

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
}

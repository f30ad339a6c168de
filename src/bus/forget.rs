//! Deleting what the state stream holds of a removed account.

use super::Bus;
use super::error::BusError;
use super::names::{token, untoken};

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

    /// The attempts, replies and histories of the accounts' events. `messages` has the sequence and the second of each
    /// of their messages. Returns how many records it deleted.
    pub async fn erase_delivery_state(&self, ids: &[String], mut messages: Vec<(u64, i64)>) -> Result<u64, BusError> {
        let Some(info) = self.state.store.info().await? else { return Ok(0) };
        messages.sort_unstable();
        let is_message = |end: &str| {
            let message = end.split_once('-').and_then(|(seq, secs)| seq.parse().ok().zip(secs.parse().ok()));
            message.is_some_and(|message| messages.binary_search(&message).is_ok())
        };
        let (mut walk, mut deleted) = (self.walk(&info), 0);
        while let Some(record) = walk.next().await? {
            let is_theirs = match record.subject.split('.').skip(3).collect::<Vec<_>>()[..] {
                ["attempts", _, end] => is_message(end),
                ["history", account, _] | ["redelivery", _, account, _] => ids.contains(&untoken(account)),
                _ => false,
            };
            if is_theirs {
                self.erase_message(info.name(), record.seq).await?;
                deleted += 1;
            }
        }
        Ok(deleted)
    }
}

//! Deleting the bodies whose records say that they are gone.

use std::collections::BTreeSet;
use std::time::Duration;

use super::Remover;
use crate::bus::BusError;
use crate::bus::accounts::record::Standing;
use crate::clock::shortened;
use crate::dispatch::entries;
use crate::ops::progress::NO_PROGRESS;
use crate::ops::query::standing::Verdict;
use crate::ops::query::{Item, State, parked_input};
use crate::ownership::Origin;
use crate::stripe::signature::Verified;

/// The command that began an erasure has usually finished it by then.
const ERASURE_TIME: Duration = Duration::from_secs(60);

impl Remover {
    /// Compares every parked event or dead letter with its record.
    pub async fn sweep(&self, states: &[State]) -> Result<(), BusError> {
        for source in self.query.sources(states).await? {
            // NATS counts the age of one that an erasure has rewritten from that rewriting.
            let expired = source.info.max_age().map(|age| self.query.bus.state.now().minus(age));
            let mut scan = self.query.bus.streams.scan(&source.info);
            while let Some(records) = scan.next_batch().await? {
                let mut items = Vec::new();
                for record in records {
                    match self.query.open(&source, record).await {
                        // A later version sweeps what it has stored.
                        Err(BusError::NewerFormat(_)) => {}
                        item => items.extend(item?),
                    }
                }
                for (item, verdict) in self.query.judged(items).await? {
                    let stored = item.parked().and_then(|parked| parked.stored).unwrap_or(item.time());
                    match &item {
                        _ if expired.is_some_and(|expired| stored < expired) => self.delete(&item).await?,
                        _ if verdict == Verdict::Counts => {}
                        Item::Parked(_) => self.unpark(&item).await?,
                        _ => self.delete(&item).await?,
                    }
                }
            }
        }
        Ok(())
    }

    /// The routing attempt decides, since an event that has an owner may still wait for a further tag.
    async fn unpark(&self, item: &Item) -> Result<(), BusError> {
        let (Item::Parked(parked), Some(dispatcher)) = (item, &self.query.dispatcher) else { return Ok(()) };
        match Verified::vouch(&parked.account, &parked.body).parse() {
            Ok(signed) if self.query.bus.accounts.standing(&parked.account) != Standing::Erased => {
                dispatcher.sweep(parked_input(parked, &signed, Origin::Sweep)).await
            }
            _ => self.delete(item).await,
        }
    }

    /// A parked event or a dead letter.
    pub(super) async fn delete(&self, item: &Item) -> Result<(), BusError> {
        let bus = &self.query.bus;
        match item {
            Item::Parked(parked) => {
                bus.parked.remove_same(&parked.account, &item.event(), true, Some(parked.seq)).await
            }
            Item::Dead(dead) => bus.letters.delete_dead(dead).await,
            Item::Routed { .. } => Ok(()),
        }
    }

    /// Deletes what an erasure has left, because it was cut short or a write came late.
    pub async fn finish_erasures(&self) -> Result<(), BusError> {
        let bus = &self.query.bus;
        for erasure in bus.state.erasures_older_than(shortened(ERASURE_TIME)).await? {
            let mut ids = BTreeSet::new();
            for id in &erasure.events {
                ids.extend(entries::is_erased(bus, &erasure.account, id).await?.then_some(id.as_str()));
            }
            let report = self.erase_bodies(&erasure.account, &ids, false, NO_PROGRESS).await?;
            if !report.deleted.is_empty() {
                let messages: u64 = report.deleted.values().sum();
                tracing::info!(account = erasure.account.as_str(), messages, "finished an erasure");
                bus.stores.drop_deleted_bodies().await?;
            }
            bus.state.end_erasure(&erasure).await?;
        }
        Ok(())
    }
}

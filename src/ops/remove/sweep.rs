//! Deleting the bodies whose records say that they are gone.

use std::collections::BTreeSet;
use std::time::Duration;

use super::Remover;
use crate::bus::BusError;
use crate::bus::accounts::record::Standing;
use crate::clock::{Time, shortened};
use crate::dispatch::{entries, parking};
use crate::ops::progress::NO_PROGRESS;
use crate::ops::query::item::{Item, State};
use crate::ops::query::standing::Verdict;
use crate::ownership::{Input, Origin};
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
                    match &item {
                        _ if expired.is_some_and(|expired| stored(&item) < expired) => self.delete(&item).await?,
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
                dispatcher
                    .sweep(Input {
                        parked: Some(parking(parked)),
                        ..Input::new(&signed, Origin::Sweep, parked.received)
                    })
                    .await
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
                tracing::info!(
                    account = erasure.account.as_str(),
                    messages = report.deleted.values().sum::<u64>(),
                    "finished an erasure"
                );
                bus.stores.drop_deleted_bodies().await?;
            }
            bus.state.end_erasure(&erasure).await?;
        }
        Ok(())
    }
}

fn stored(item: &Item) -> Time {
    if let Item::Parked(parked) = item { parked.stored.unwrap_or(parked.received) } else { item.time() }
}

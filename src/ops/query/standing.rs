//! Whether a stored body still counts, which only the event's records can say.
//!
//! A body can outlast its record's word. It is deleted after that is written, a write can come late, and a NATS that
//! is killed can bring back a message that had been replaced.

use futures_util::future::try_join_all;

use super::Query;
use super::item::Item;
use crate::bus::BusError;
use crate::bus::accounts::record::Standing;
use crate::bus::accounts::registry::MAX_STALENESS;
use crate::bus::delivery::records::DeliveryKey;
use crate::bus::streams::repeat::{Claim, Place};
use crate::dispatch::entries;
use crate::ownership::{Entry, EntryState};
use crate::stripe::accounts::DEFAULT;

impl Query {
    /// Those that count, in their order.
    pub async fn current(&self, items: Vec<Item>) -> Result<Vec<Item>, BusError> {
        Ok(self.judged(items).await?.into_iter().filter_map(|(item, counts)| counts.then_some(item)).collect())
    }

    /// Each with whether it counts.
    pub async fn judged(&self, items: Vec<Item>) -> Result<Vec<(Item, bool)>, BusError> {
        if items.iter().any(|item| item.account() != DEFAULT) {
            self.bus.accounts.sync_within(MAX_STALENESS).await?;
        }
        let has_records = !items.is_empty() && self.bus.ledger.info().await?.is_some();
        let verdicts = try_join_all(items.iter().map(|item| self.counts(item, has_records))).await?;
        Ok(items.into_iter().zip(verdicts).collect())
    }

    async fn counts(&self, item: &Item, has_records: bool) -> Result<bool, BusError> {
        let account = item.account();
        let event = item.event();
        let entry = if has_records { entries::of_version(&self.bus, account, &event).await? } else { None };
        let is_erased = entry.as_ref().is_some_and(|entry| entry.state == EntryState::Erased);
        Ok(match (item, entry) {
            _ if is_erased || self.bus.accounts.standing(account) == Standing::Erased => false,
            (Item::Parked(_), Some(entry)) if entry.state == EntryState::Discarded => false,
            // One that has an owner may stay for a while, in case a further tag gives it another route.
            (Item::Parked(_), Some(entry)) if entry.state == EntryState::Routed || entry.has_owner() => {
                Box::pin(self.messages_of(account, &event.id, &entry)).await?.len() < entry.due().count()
            }
            (Item::Dead(dead), _) => {
                let key = DeliveryKey {
                    account,
                    object: item.object_key(),
                    event: &item.id(&event),
                    destination: &dead.destination,
                };
                match self.bus.deliveries.get(key).await {
                    Err(BusError::Denied(_)) => true,
                    record => !record?.is_some_and(|record| record.has_settled(dead.died)),
                }
            }
            (Item::Parked(_) | Item::Routed { .. }, _) => true,
        })
    }

    /// The routed messages that the entry lists, as far as they are stored.
    pub async fn messages_of(&self, account: &str, event: &str, entry: &Entry) -> Result<Vec<Item>, BusError> {
        let subjects: Vec<&str> = entry.copies.iter().map(|copy| copy.subject.as_str()).collect();
        let mut items = Vec::new();
        for info in self.bus.streams.holding(&subjects).await? {
            for copy in entry.copies.iter().filter(|copy| info.covers(&copy.subject)) {
                let place = Place { account, event, subject: &copy.subject, returns: copy.returns };
                let claim = Claim { time: copy.claimed.unwrap_or(entry.received), seq: copy.seq };
                let record = self.bus.streams.find(&info, place, claim).await?;
                items.extend(record.and_then(|record| Item::routed(info.name(), record)));
            }
        }
        Ok(items)
    }
}

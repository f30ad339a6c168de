//! Whether a stored body still counts, which only the event's records can say.
//!
//! A body can outlast its record's word. It is deleted after that is written, a write can come late, and a NATS that
//! is killed can bring back a message that had been replaced.

use futures_util::future::try_join_all;

use super::{Item, Query};
use crate::bus::BusError;
use crate::bus::accounts::record::Standing;
use crate::bus::accounts::registry::MAX_STALENESS;
use crate::bus::delivery::records::DeliveryKey;
use crate::bus::streams::repeat::{Claim, Place};
use crate::dispatch::entries;
use crate::ownership::{Entry, EntryState};
use crate::stripe::account_id::AccountId;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Counts,
    /// A parked event has its subjects, and cannot be found on all of them. Until it is, this body stands for it.
    Unfinished,
    Gone,
}

impl Query {
    /// Those that count, in their order.
    pub async fn current(&self, items: Vec<Item>) -> Result<Vec<Item>, BusError> {
        let judged = self.judged(items).await?.into_iter();
        Ok(judged.filter_map(|(item, verdict)| (verdict != Verdict::Gone).then_some(item)).collect())
    }

    pub async fn judged(&self, items: Vec<Item>) -> Result<Vec<(Item, Verdict)>, BusError> {
        if items.iter().any(|item| !item.account().is_default()) {
            self.bus.accounts.sync_within(MAX_STALENESS).await?;
        }
        let has_records = !items.is_empty() && self.bus.ledger.info().await?.is_some();
        let verdicts = try_join_all(items.iter().map(|item| self.judge(item, has_records))).await?;
        Ok(items.into_iter().zip(verdicts).collect())
    }

    async fn judge(&self, item: &Item, has_records: bool) -> Result<Verdict, BusError> {
        let account = item.account();
        let event = item.event();
        let id = item.id(&event);
        let entry = if has_records { entries::of_version(&self.bus, account, &id, &event).await? } else { None };
        let is_erased = entry.as_ref().is_some_and(|entry| entry.state == EntryState::Erased);
        Ok(match (item, entry) {
            _ if is_erased || self.bus.accounts.standing(account) == Standing::Erased => Verdict::Gone,
            (Item::Parked(_), Some(entry)) if entry.state == EntryState::Discarded => Verdict::Gone,
            // One that has an owner may stay for a while, in case a further tag gives it another route.
            (Item::Parked(_), Some(mut entry)) if entry.state == EntryState::Routed || entry.has_owner() => {
                entry.copies.retain(|copy| copy.is_due() && copy.seq.is_none());
                let is_stored = entry.copies.is_empty()
                    || Box::pin(self.messages_of(account, &id, &entry)).await?.len() == entry.copies.len();
                if is_stored { Verdict::Gone } else { Verdict::Unfinished }
            }
            (Item::Dead(dead), _) => {
                let key =
                    DeliveryKey { account, object: item.object_key(), event: &id, destination: &dead.destination };
                match self.bus.deliveries.get(key).await {
                    Ok(Some(record)) if record.has_settled(dead.died) => Verdict::Gone,
                    Ok(_) | Err(BusError::Denied(_)) => Verdict::Counts,
                    Err(error) => return Err(error),
                }
            }
            (Item::Parked(_) | Item::Routed { .. }, _) => Verdict::Counts,
        })
    }

    /// The routed messages that the entry lists, as far as they are stored.
    pub async fn messages_of(&self, account: &AccountId, event: &str, entry: &Entry) -> Result<Vec<Item>, BusError> {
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

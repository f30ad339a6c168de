//! Finding everything that is stored under one event id.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::bail;

use super::select::Selector;
use super::{Filter, Item, Query, State, is_account};
use crate::bus::BusError;
use crate::dispatch::entries;
use crate::ops::progress::Progress;
use crate::ownership::{Entry, EntryState};
use crate::stripe::account_id::{AccountId, DEFAULT};

/// For each account.
const MAX_ITEMS: usize = 100;

pub struct Found {
    /// Oldest first.
    pub items: Vec<Item>,
    /// By account.
    pub entries: BTreeMap<AccountId, Entry>,
}

impl Query {
    /// `filter.since` applies to routed messages alone.
    pub async fn find(&self, filter: &Filter, progress: Progress<'_>) -> anyhow::Result<Found> {
        let id = filter.id.as_deref().unwrap_or_default();
        let mut items = Vec::new();
        let at_any_time = Filter { since: None, ..filter.clone() };
        self.for_each(&[State::Parked, State::Dead], &at_any_time, |item| items.push(item)).await?;

        // The scan's position is read before the entries, so that a message is in the one or in the other.
        let mut unrecorded = self.unrecorded(filter.since, false).await?;
        let mut entries = BTreeMap::new();
        let mut selector = Selector::new(self, filter).await?;
        for account in self.bus.ledger.accounts_with(id).await? {
            if let Some((_, entry)) = entries::stored(&self.bus, &account, id).await? {
                items.extend(selector.keep(self.messages_of(&account, id, &entry).await?).await?);
                entries.insert(account, entry);
            }
        }
        let mut add = |item: Item| {
            let same_account = || items.iter().filter(|other| other.account() == item.account());
            if same_account().count() < MAX_ITEMS && !same_account().any(|other| other.place() == item.place()) {
                items.push(item);
            }
        };
        // A tenant can sign any id, so its entry says nothing of another account's.
        if entries.keys().any(|account| is_account(filter.account.as_deref().unwrap_or(DEFAULT), account)) {
            let mut scanned = 0;
            while let Some(batch) = unrecorded.next_batch().await? {
                scanned += batch.len() as u64;
                selector.keep(batch).await?.into_iter().for_each(&mut add);
                progress("searching", scanned);
            }
        } else {
            self.for_each(&[State::Routed], filter, add).await?;
        }
        items.sort_by_key(Item::time);
        Ok(Found { items, entries })
    }

    /// Whether the id is an event's that has a record, is parked or is dead, which takes no scan to find out.
    pub async fn is_known_event(&self, id: &str) -> Result<bool, BusError> {
        Ok(!self.bus.ledger.accounts_with(id).await?.is_empty()
            || !self.bus.parked.find(id).await?.is_empty()
            || !self.bus.letters.find_dead(id).await?.is_empty())
    }

    /// Fails unless exactly one account has the event.
    pub async fn find_one(&self, filter: &Filter, progress: Progress<'_>) -> anyhow::Result<Found> {
        let found = self.find(filter, progress).await?;
        let id = filter.id.as_deref().unwrap_or_default();
        let accounts = Vec::from_iter(BTreeSet::from_iter(found.items.iter().map(|item| item.account().as_str())));
        let is_in = |state| found.entries.values().any(|entry| entry.state == state);
        match accounts.len() {
            0 if is_in(EntryState::Erased) => bail!("{id} has been erased"),
            0 if is_in(EntryState::Discarded) => bail!("{id} was discarded, and is no longer stored"),
            0 => bail!("no stored event has the id {id}: try a longer --since, or `backfill`"),
            1 => Ok(found),
            _ => bail!("the accounts {} each have an event {id}: choose one with --account", accounts.join(", ")),
        }
    }
}

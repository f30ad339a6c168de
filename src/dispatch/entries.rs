//! Reading an event's entry, entering a message that was stored without one, and noting a removal.

use crate::bus::versioned::Versioned;
use crate::bus::{Bus, BusError};
use crate::clock::Time;
use crate::ownership::format1::Verdict;
use crate::ownership::{Entry, EntryState, Sighting};
use crate::stripe::event::Event;

/// The entry as it is stored, with its version.
pub async fn stored(bus: &Bus, account: &str, id: &str) -> Result<Option<(u64, Entry)>, BusError> {
    let found = bus.ledger.get::<Entry>(account, id).await?;
    Ok(found.map(|Versioned { version, stored, value }| (version, value.stamped(stored))))
}

/// A verdict of format 1 stands in for a missing entry.
pub(super) async fn read(bus: &Bus, account: &str, event: &Event<'_>) -> Result<Option<(u64, Entry)>, BusError> {
    if let Some(entry) = stored(bus, account, &event.id).await? {
        return Ok(Some(entry));
    }
    let verdict = bus.ledger.verdict::<Verdict>(account, &event.id).await?;
    Ok(verdict.map(|verdict| (0, verdict.value.into_entry(event, verdict.stored))))
}

pub async fn import(bus: &Bus, account: &str, event: &Event<'_>, sighting: &Sighting) -> Result<(), BusError> {
    // Most have no entry, and the compare-and-set tells if one does.
    let mut known = if bus.ledger.has_verdicts().await { read(bus, account, event).await? } else { None };
    loop {
        let (version, old) = known.map_or((0, None), |(version, entry)| (version, Some(entry)));
        let entry = Entry::import(old.clone(), event, sighting);
        if (version > 0 && old.as_ref() == Some(&entry))
            || bus.ledger.swap(account, &event.id, version, &entry).await?.is_some()
        {
            return Ok(());
        }
        known = read(bus, account, event).await?;
    }
}

/// Changes the event's entry, or a new one of an event that was first `received` then. False if `change` declines.
pub async fn change(
    bus: &Bus,
    account: &str,
    event: &Event<'_>,
    received: Time,
    change: impl Fn(Entry) -> Option<Entry>,
) -> Result<bool, BusError> {
    loop {
        let (version, old) = read(bus, account, event).await?.unwrap_or_else(|| (0, Entry::new(event, received)));
        let Some(entry) = change(old.clone()) else { return Ok(false) };
        if (version > 0 && entry == old) || bus.ledger.swap(account, &event.id, version, &entry).await?.is_some() {
            return Ok(true);
        }
    }
}

/// False too where the ledger may not be read.
pub async fn is_erased(bus: &Bus, account: &str, id: &str) -> Result<bool, BusError> {
    match stored(bus, account, id).await {
        Err(BusError::Denied(_)) => Ok(false),
        entry => Ok(entry?.is_some_and(|(_, entry)| entry.state == EntryState::Erased)),
    }
}

//! Reading an event's entry, entering what was stored without one, and noting a removal.

use crate::bus::nats::versioned::Versioned;
use crate::bus::{Bus, BusError};
use crate::clock::Time;
use crate::ownership::format1::Verdict;
use crate::ownership::{Entry, EntryState, UnledgeredMessage, Versions};
use crate::stripe::event::Event;

/// The event's entry, with the subjects of all its API versions, and the record's revision.
pub async fn stored(bus: &Bus, account: &str, id: &str) -> Result<Option<(u64, Entry)>, BusError> {
    Ok(record(bus, account, id).await?.map(|(revision, record)| (revision, Versions::merge(record))))
}

/// As it is stored, for those who write it back.
pub(super) async fn record(bus: &Bus, account: &str, id: &str) -> Result<Option<(u64, Entry)>, BusError> {
    let found = bus.ledger.get::<Entry>(account, id).await?;
    Ok(found.map(|Versioned { version, stored, value }| (version, value.stamped(stored))))
}

/// Must come before any event is routed, or one that format 1 gave an owner could get another.
pub async fn migrate(bus: &Bus) -> Result<(), BusError> {
    if bus.settings.is_plain() { Ok(()) } else { bus.ledger.migrate_verdicts(Verdict::into_entry).await }
}

pub async fn import(bus: &Bus, account: &str, event: &Event<'_>, sighting: &UnledgeredMessage) -> Result<(), BusError> {
    // Most have no entry, and the compare-and-set tells if one does.
    let mut known: Option<(u64, Entry)> = None;
    loop {
        let (version, old) = known.map_or((0, None), |(version, entry)| (version, Some(entry)));
        let entry = Entry::import(old.clone(), event, sighting);
        if (version > 0 && old.as_ref() == Some(&entry))
            || bus.ledger.swap(account, &event.id, version, &entry).await?.is_some()
        {
            return Ok(());
        }
        known = record(bus, account, &event.id).await?;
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
        let (version, old) = record(bus, account, &event.id).await?.unwrap_or_else(|| (0, Entry::new(event, received)));
        let (own, mut versions) = Versions::split(old.clone(), event, false);
        let Some(own) = change(own.unwrap_or_else(|| Entry::new(event, received))) else { return Ok(false) };
        versions.share_erasure(&own);
        let entry = versions.join(&own);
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

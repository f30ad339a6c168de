//! Reading an event's entry, entering what was stored without one, and noting a removal.

use crate::bus::nats::versioned::Versioned;
use crate::bus::records::parked::ParkedEvent;
use crate::bus::{Bus, BusError};
use crate::clock::Time;
use crate::ownership::format1::Verdict;
use crate::ownership::{Entry, EntryState, UnledgeredMessage, Versions};
use crate::stripe::account_id::AccountId;
use crate::stripe::event::Event;

/// The event's entry, with the subjects of all its API versions, and the record's revision.
pub async fn stored(bus: &Bus, account: &AccountId, id: &str) -> Result<Option<(u64, Entry)>, BusError> {
    Ok(record(bus, account, id).await?.map(|(revision, record)| (revision, Versions::merge(record))))
}

/// As it is stored, for those who write it back.
pub(super) async fn record(bus: &Bus, account: &AccountId, id: &str) -> Result<Option<(u64, Entry)>, BusError> {
    let found = bus.ledger.get::<Entry>(account, id).await?;
    Ok(found.map(|Versioned { version, stored, value }| (version, value.stamped(stored))))
}

/// Must come before any event is routed, or one that format 1 gave an owner could get another.
pub async fn migrate(bus: &Bus) -> Result<(), BusError> {
    if bus.settings.is_plain() { Ok(()) } else { bus.ledger.migrate_verdicts(Verdict::into_entry).await }
}

pub async fn import(
    bus: &Bus,
    account: &AccountId,
    event: &Event<'_>,
    sighting: &UnledgeredMessage,
) -> Result<(), BusError> {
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

/// The entry of the API version that this body has.
pub async fn of_version(
    bus: &Bus,
    account: &AccountId,
    id: &str,
    event: &Event<'_>,
) -> Result<Option<Entry>, BusError> {
    Ok(record(bus, account, id).await?.and_then(|(_, record)| Versions::split(record, event, false).0))
}

/// False if the event has found its subjects meanwhile.
pub async fn discard(bus: &Bus, parked: &ParkedEvent, event: &Event<'_>) -> Result<bool, BusError> {
    let discard = |record| Versions::discard(record, event, &super::parking(parked), Time::now());
    change(bus, &parked.account, &event.id, discard).await
}

/// `new` stands in if the event has no entry.
pub async fn erase(bus: &Bus, account: &AccountId, id: &str, new: &Entry) -> Result<(), BusError> {
    change(bus, account, id, |record| Some(record.unwrap_or_else(|| new.clone()).erase(Time::now()))).await.map(drop)
}

/// False if `change` declines.
async fn change(
    bus: &Bus,
    account: &AccountId,
    id: &str,
    change: impl Fn(Option<Entry>) -> Option<Entry>,
) -> Result<bool, BusError> {
    loop {
        let (version, old) = record(bus, account, id).await?.unzip();
        let Some(new) = change(old.clone()) else { return Ok(false) };
        if old.as_ref() == Some(&new) || bus.ledger.swap(account, id, version.unwrap_or(0), &new).await?.is_some() {
            return Ok(true);
        }
    }
}

/// None too where the ledger may not be read.
async fn removal(bus: &Bus, account: &AccountId, id: &str, state: EntryState) -> Result<Option<Time>, BusError> {
    match stored(bus, account, id).await {
        Err(BusError::Denied(_)) => Ok(None),
        entry => {
            Ok(entry?.filter(|(_, entry)| entry.state == state).map(|(_, entry)| entry.removed.unwrap_or_default()))
        }
    }
}

pub async fn is_erased(bus: &Bus, account: &AccountId, id: &str) -> Result<bool, BusError> {
    Ok(removal(bus, account, id, EntryState::Erased).await?.is_some())
}

/// When the event was discarded, if it was.
pub async fn discarded(bus: &Bus, account: &AccountId, id: &str) -> Result<Option<Time>, BusError> {
    removal(bus, account, id, EntryState::Discarded).await
}

/// Whether `replay --reroute` has taken the event from this subject, which still holds its message.
pub async fn has_left(bus: &Bus, account: &AccountId, id: &str, subject: &str) -> Result<bool, BusError> {
    let entry = stored(bus, account, id).await?;
    Ok(entry.iter().flat_map(|(_, entry)| &entry.copies).any(|copy| copy.former && copy.subject == subject))
}

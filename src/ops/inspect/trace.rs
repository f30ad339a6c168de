//! All that is known of one event.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use serde::Serialize;

use super::Inspector;
use crate::bus::Record;
use crate::clock::Time;
use crate::ops::progress::Progress;
use crate::ops::query::deliveries::{Deliveries, DeliveryHistory};
use crate::ops::query::find::Found;
use crate::ops::query::{Filter, Item, State, is_account};
use crate::ownership::{Basis, Entry, EntryState, Owner};
use crate::routing::{Reason, Tags};
use crate::stripe::account_id::{AccountId, DEFAULT};
use crate::stripe::event::Event;
use crate::stripe::signature::Verified;

#[derive(Default, Serialize)]
pub struct Trace {
    pub id: String,
    /// `routed`, `parked` or `dead`; else `dropped`, `discarded`, `erased`, `expired` or `unknown`.
    pub state: &'static str,
    #[serde(rename = "type")]
    pub kind: Option<String>,
    /// None if nothing at all is known.
    pub account: Option<AccountId>,
    pub object: Option<String>,
    pub livemode: Option<bool>,
    /// The first time.
    pub received: Option<Time>,
    pub subjects: BTreeSet<String>,
    /// The subjects that the ledger lists and that do not hold the event: it was not stored there, or is gone.
    pub missing: Vec<String>,
    pub inherited: Tags,
    /// The tagged object that it inherited from.
    pub owner_from: Option<String>,
    /// The objects whose tags disagree now, for an event that is parked as a conflict.
    pub conflict: Vec<Rival>,
    pub stored: Vec<Copy>,
    pub parked: Option<Parking>,
    /// An earlier time without an owner.
    pub was_parked: Option<PastParking>,
    /// When it was discarded or erased.
    pub removed: Option<Time>,
    #[serde(flatten)]
    pub history: DeliveryHistory,
    /// Accounts that have another event with this id.
    pub other_accounts: BTreeSet<AccountId>,
    pub searched_since: Option<Time>,
    /// None if it is not stored anywhere.
    #[serde(skip)]
    pub body: Option<Bytes>,
    #[serde(skip)]
    pub entry: Option<Entry>,
    /// What a parked event would inherit now. None where there are no routes to tell.
    #[serde(skip)]
    pub owner: Option<Owner>,
}

#[derive(Serialize)]
pub struct Copy {
    pub subject: String,
    pub stream: String,
    pub seq: u64,
    pub time: Time,
    /// The value of its `Stripe-Router-Via` header.
    pub via: Option<String>,
}

#[derive(Serialize)]
pub struct Parking {
    pub reason: Reason,
    pub meaning: &'static str,
    pub tags: Tags,
    pub since: Time,
}

#[derive(Serialize)]
pub struct PastParking {
    /// The last that it had.
    pub reason: Reason,
    /// It was to be parked, and was not kept.
    pub dropped: bool,
    /// When it got an owner, or was removed.
    pub until: Option<Time>,
}

#[derive(Serialize)]
pub struct Rival {
    pub object: String,
    pub tags: Tags,
}

impl Inspector {
    pub async fn trace(
        &self,
        id: &str,
        account: Option<&str>,
        since: Option<Time>,
        progress: Progress<'_>,
    ) -> anyhow::Result<Trace> {
        let filter = Filter { id: Some(id.to_owned()), account: account.map(Into::into), since, ..Filter::default() };
        let Found { mut items, mut entries } = self.query.find(&filter, progress).await?;
        let searched_since = since.filter(|_| items.is_empty());
        // A record alone tells that the event came, unless `since` has hidden its messages.
        entries.retain(|id, entry| {
            account.is_none_or(|wanted| is_account(wanted, id))
                && (since.is_none_or(|since| since <= entry.received) || items.iter().any(|item| item.account() == id))
        });
        let mut other_accounts: BTreeSet<AccountId> =
            items.iter().map(Item::account).cloned().chain(entries.keys().cloned()).collect();
        let account = other_accounts.take(DEFAULT).or_else(|| other_accounts.pop_first());
        items.retain(|item| Some(item.account()) == account.as_ref());
        let entry = account.as_ref().and_then(|account| entries.remove(account));
        let mut trace = Trace { other_accounts, searched_since, ..Trace::new(id, account, &items, entry) };
        if since.is_some() {
            trace.missing.clear();
        }
        if let Some(account) = &trace.account {
            let object = items.first().map(Item::object_key);
            trace.history = Deliveries::new(&self.query.bus).history(account, id, object, &items).await?;
        }
        if let (Some(dispatcher), Some(parked)) = (&self.query.dispatcher, &trace.parked)
            && let Ok(signed) = Verified::vouch(items[0].account(), items[0].body()).parse()
        {
            let owner = trace.owner.insert(dispatcher.owner(&signed).await?);
            if parked.reason == Reason::OwnerConflict {
                trace.conflict = rivals(owner);
            }
        }
        Ok(trace)
    }
}

fn rivals(owner: &Owner) -> Vec<Rival> {
    let mut objects = BTreeMap::<&str, Tags>::new();
    for source in &owner.rivals {
        objects.entry(&source.object).or_default().insert(source.key.clone(), source.value.clone());
    }
    objects.into_iter().map(|(object, tags)| Rival { object: object.into(), tags }).collect()
}

/// When the event was first received. `items` are its own.
pub fn received(items: &[Item], entry: Option<&Entry>) -> Option<Time> {
    items.iter().map(Item::received).chain(entry.map(|entry| entry.received)).min()
}

fn state(items: &[Item], entry: Option<&Entry>) -> &'static str {
    let is = |state| items.iter().any(|item| item.state() == state);
    match entry.map(|entry| (entry.state, entry.dropped)) {
        Some((EntryState::Erased, _)) => "erased",
        _ if is(State::Dead) => "dead",
        Some((EntryState::Discarded, _)) => "discarded",
        _ if is(State::Routed) => "routed",
        _ if is(State::Parked) => "parked",
        Some((EntryState::Open, true)) => "dropped",
        Some((EntryState::Open, false)) => "expired",
        _ => "unknown",
    }
}

/// For an event that is not parked now.
pub fn past_parking(entry: &Entry) -> Option<PastParking> {
    let owned = entry.copies.iter().filter(|copy| copy.basis != Basis::Resend && !copy.former);
    let claimed =
        owned.filter_map(|copy| copy.claimed).max().filter(|_| entry.has_owner() || entry.state == EntryState::Routed);
    Some(PastParking { reason: entry.reason?, dropped: entry.dropped, until: claimed.or(entry.removed) })
}

impl Trace {
    /// Why no stream holds the event, if none does.
    pub fn absence(&self) -> Option<&'static str> {
        self.body.is_none().then_some(match (self.state, &self.account) {
            ("dropped", _) => "it arrived, but no route took it and it could not be parked",
            ("discarded", _) => "it was discarded",
            ("erased", _) => "it was erased",
            ("expired", _) => "it was parked until it expired",
            (_, Some(_)) => "it arrived, but its publish failed or its stream has let it go",
            (_, None) => "it never arrived, was refused, or has expired",
        })
    }

    fn new(id: &str, account: Option<AccountId>, items: &[Item], entry: Option<Entry>) -> Self {
        let event = items.first().map(Item::event);
        let record = entry.as_ref();
        let copy = |item: &Item| {
            let Item::Routed { stream, routing, record: Record { subject, seq, time, .. } } = item else { return None };
            let via = routing.via.clone();
            Some(Copy { subject: subject.clone(), stream: stream.clone(), seq: *seq, time: *time, via })
        };
        let parked = items.iter().find_map(Item::parked).map(|parked| {
            let reason = parked.reason;
            Parking { reason, meaning: reason.meaning(), tags: parked.tags.clone(), since: parked.received }
        });
        let subjects: BTreeSet<String> = items.iter().filter_map(Item::subject).map(Into::into).collect();
        let due = record.into_iter().flat_map(Entry::due).map(|copy| copy.subject.clone());
        let recorded = record.into_iter().flat_map(|entry| entry.inherited.clone());
        Self {
            id: id.to_owned(),
            state: state(items, record),
            kind: event.as_ref().map(|event| event.kind.to_string()).or_else(|| Some(record?.kind.clone())),
            object: event.as_ref().and_then(Event::object_id).map(Into::into).or_else(|| record?.object.clone()),
            livemode: event.as_ref().and_then(|event| event.livemode),
            received: received(items, record),
            missing: due.filter(|subject| !subjects.contains(subject)).collect(),
            inherited: items.iter().flat_map(|item| item.inherited().clone()).chain(recorded).collect(),
            owner_from: record.and_then(|entry| entry.owner_from.clone()),
            stored: items.iter().filter_map(copy).collect(),
            was_parked: record.filter(|_| parked.is_none()).and_then(past_parking),
            removed: record.and_then(|entry| entry.removed),
            body: items.first().map(|item| item.body().clone()),
            subjects,
            parked,
            account,
            entry,
            ..Self::default()
        }
    }
}

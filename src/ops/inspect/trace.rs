//! All that is known of one event.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use serde::Serialize;

use super::Inspector;
use crate::bus::BusError;
use crate::clock::Time;
use crate::ops::progress::Progress;
use crate::ops::query::deliveries::{Deliveries, Delivery, DeliveryHistory, Redelivery};
use crate::ops::query::filter::{Filter, is_account};
use crate::ops::query::find::Found;
use crate::ops::query::item::Item;
use crate::ownership::{Basis, Entry, EntryState, Owner};
use crate::routing::{Reason, Tags};
use crate::stripe::account_id::{AccountId, DEFAULT};
use crate::stripe::signature::Verified;

#[derive(Serialize)]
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
    /// Each destination's state now.
    pub deliveries: Vec<Delivery>,
    /// The replays, resends and discards for one destination that have ended.
    pub replays: Vec<Redelivery>,
    /// Accounts that have another event with this id.
    pub other_accounts: BTreeSet<AccountId>,
    pub searched_since: Option<Time>,
    /// None if it is not stored anywhere.
    #[serde(skip)]
    pub body: Option<Bytes>,
    #[serde(skip)]
    pub entry: Option<Entry>,
    #[serde(skip)]
    pub history: DeliveryHistory,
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
            trace.deliveries = trace.history.latest.clone();
            trace.replays = trace.history.redeliveries.clone();
        }
        trace.owner = self.owner_of_parked(&trace).await?;
        if trace.parked.as_ref().is_some_and(|parked| parked.reason == Reason::OwnerConflict) {
            trace.conflict = trace.owner.as_ref().map(rivals).unwrap_or_default();
        }
        Ok(trace)
    }

    async fn owner_of_parked(&self, trace: &Trace) -> Result<Option<Owner>, BusError> {
        let (Some(dispatcher), Some(account), Some(body), Some(_)) =
            (&self.query.dispatcher, &trace.account, &trace.body, &trace.parked)
        else {
            return Ok(None);
        };
        let Ok(signed) = Verified::vouch(account, body).parse() else { return Ok(None) };
        dispatcher.owner(&signed).await.map(Some)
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
    let time = |item: &Item| if let Item::Dead(dead) = item { dead.letter.received } else { item.time() };
    items.iter().map(time).chain(entry.map(|entry| entry.received)).min()
}

pub fn state(items: &[Item], entry: Option<&Entry>) -> &'static str {
    let is_routed = items.iter().any(|item| matches!(item, Item::Routed { .. }));
    match entry.map(|entry| (entry.state, entry.dropped)) {
        Some((EntryState::Erased, _)) => "erased",
        _ if items.iter().any(|item| matches!(item, Item::Dead(_))) => "dead",
        Some((EntryState::Discarded, _)) => "discarded",
        _ if is_routed => "routed",
        _ if !items.is_empty() => "parked",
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
        let first = items.first().map(|item| item.row(|_| Tags::new()));
        let record = entry.as_ref();
        let copy = |item: &Item| {
            let Item::Routed { stream, routing, record } = item else { return None };
            let subject = record.subject.clone();
            let stream = stream.clone();
            let via = routing.via.clone();
            Some(Copy { subject, stream, seq: record.seq, time: record.time, via })
        };
        let parked = items.iter().find_map(|item| {
            let Item::Parked(parked) = item else { return None };
            let reason = parked.reason;
            let tags = parked.tags.clone();
            Some(Parking { reason, meaning: reason.meaning(), tags, since: parked.received })
        });
        let is_missing = |subject: &String| items.iter().all(|item| item.subject() != Some(subject));
        let recorded = record.into_iter().flat_map(|entry| entry.inherited.clone());
        Self {
            id: id.to_owned(),
            state: state(items, record),
            kind: first.as_ref().map(|row| row.kind.clone()).or_else(|| Some(record?.kind.clone())),
            object: first.as_ref().and_then(|row| row.object.clone()).or_else(|| record?.object.clone()),
            livemode: first.and_then(|row| row.livemode),
            received: received(items, record),
            subjects: items.iter().filter_map(Item::subject).map(Into::into).collect(),
            missing: record
                .into_iter()
                .flat_map(Entry::due)
                .map(|copy| copy.subject.clone())
                .filter(is_missing)
                .collect(),
            inherited: items.iter().flat_map(|item| item.inherited().clone()).chain(recorded).collect(),
            owner_from: record.and_then(|entry| entry.owner_from.clone()),
            conflict: Vec::new(),
            stored: items.iter().filter_map(copy).collect(),
            was_parked: record.filter(|_| parked.is_none()).and_then(past_parking),
            removed: record.and_then(|entry| entry.removed),
            deliveries: Vec::new(),
            replays: Vec::new(),
            other_accounts: BTreeSet::new(),
            searched_since: None,
            body: items.first().map(|item| item.body().clone()),
            history: DeliveryHistory::default(),
            owner: None,
            parked,
            account,
            entry,
        }
    }
}

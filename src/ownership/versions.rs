//! One event in several API versions, as while Stripe sends it to an old endpoint and a new one.
//!
//! Each version has an entry of its own and is parked by itself. All the entries lie in one record, so that one
//! compare-and-set gives them one owner.

use super::entry::{Basis, Entry, EntryState};
use super::graph::Owner;
use super::input::Origin;
use super::inquiry::Evidence;
use super::protocol::Parking;
use super::search::Findings;
use super::sources::Source;
use crate::clock::Time;
use crate::routing::{Decision, Route, normalise};
use crate::stripe::event::Event;

/// Stripe lets an account's endpoints have fewer. A further version is a repeat, so that a record stays small.
const MAX_VERSIONS: usize = 8;

/// The entries of an event's other versions.
#[derive(Default)]
pub struct Versions(Vec<Entry>);

impl Versions {
    /// Takes the entry of this event's version out of a record. Unless routes `tell_apart` versions, or did, any
    /// version is a repeat of the first.
    pub fn split(mut record: Entry, event: &Event<'_>, tell_apart: bool) -> (Option<Entry>, Self) {
        if !tell_apart && record.versions.is_empty() {
            return (Some(record), Self::default());
        }
        let mut all = std::mem::take(&mut record.versions);
        all.insert(0, record);
        let version = Entry::version_of(event);
        let is_own = |entry: &Entry| entry.api_version == version || entry.api_version.is_none() || version.is_none();
        let place = all.iter().position(is_own).or((all.len() >= MAX_VERSIONS).then_some(0));
        let own = place.map(|place| all.remove(place));
        let removed = || all.iter().find(|other| other.state.is_removed()).cloned();
        let own = own.or_else(|| Some(Entry { api_version: version, copies: Vec::new(), ..removed()? }));
        (own, Self(all))
    }

    /// The record, with `own` in it. A version that no route wanted leaves no trace, so that a resend is routed anew.
    pub fn join(&self, own: &Entry) -> Entry {
        match self.0.split_first() {
            Some((first, rest)) if own.state == EntryState::Routed && own.copies.is_empty() => {
                Entry { versions: rest.to_vec(), ..first.clone() }
            }
            _ => Entry { versions: self.0.clone(), ..own.clone() },
        }
    }

    /// The record with the parked version discarded. None if that has found its subjects since it was read.
    pub fn discard(record: Option<Entry>, event: &Event<'_>, parked: &Parking, now: Time) -> Option<Entry> {
        let (own, versions) = record.map(|record| Self::split(record, event, parked.by_version)).unwrap_or_default();
        let own = own.unwrap_or_else(|| Entry::new(event, parked.received));
        Some(versions.join(&own.discard(parked.reason, now)?))
    }

    /// The record as one entry with the subjects of all versions, for those who only read it.
    pub fn merge(mut record: Entry) -> Entry {
        for mut other in std::mem::take(&mut record.versions) {
            if other.has_owner() && !record.has_owner() {
                std::mem::swap(&mut record, &mut other);
            }
            other.copies.retain(|copy| record.copies.iter().all(|known| known.subject != copy.subject));
            record.copies.extend(other.copies);
            record.received = record.received.min(other.received);
        }
        record
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.0.iter()
    }

    /// The version that has decided who owns the event.
    pub(super) fn owned(&self) -> Option<&Entry> {
        self.iter().filter(|other| other.has_owner()).max_by_key(|other| other.state.is_final())
    }

    /// The version whose owner the event takes. Two that both have a tag of their own may each go on to find a second key.
    pub(super) fn deciding(&self, origin: Origin, decision: &Decision<'_>) -> Option<&Entry> {
        let has_own_tag = || decision.routes.iter().any(|route| !route.is_unconditional());
        self.owned().filter(|owned| origin != Origin::Reroute && (owned.state.is_final() || !has_own_tag()))
    }

    /// The entry that lists the event's subjects. A version that no route wanted has none of its own.
    pub(super) fn holder<'e>(&'e self, own: &'e Entry) -> &'e Entry {
        let is_spare = own.state != EntryState::Open && own.copies.is_empty();
        self.iter().find(|other| is_spare && !other.copies.is_empty()).unwrap_or(own)
    }

    /// Whether `own` has just decided for a version that is still parked.
    pub(super) fn are_woken_by(&self, own: &Entry) -> bool {
        (own.has_owner() || own.state != EntryState::Open) && self.iter().any(|other| other.state == EntryState::Open)
    }

    /// An API version other than this body's, in which a webhook has brought the event.
    pub(super) fn other_than(&self, own: &Entry, event: &Event<'_>) -> Option<String> {
        let version = Entry::version_of(event)?;
        let sent = self.iter().chain([own]).filter(|entry| !entry.listed);
        sent.filter_map(|entry| entry.api_version.clone()).find(|other| *other != version)
    }

    /// A subject gets an event once, so a claim of another version stands.
    pub(super) fn share_claims(&self, own: &mut Entry) {
        for copy in own.copies.iter_mut().filter(|copy| copy.claimed.is_none() && copy.returns == 0) {
            if let Some(known) = self.iter().flat_map(Entry::due).find(|known| known.subject == copy.subject) {
                (copy.claimed, copy.seq, copy.returns) = (known.claimed, known.seq, known.returns);
            }
        }
    }
}

impl Entry {
    /// Whether it went to `untagged` routes for having no owner.
    pub(super) fn is_nobodys(&self) -> bool {
        self.inherited.is_empty() && self.owners().any(|copy| matches!(copy.basis, Basis::HandOver | Basis::Untagged))
    }

    /// Whether another version may go to `route` by its own tags. An old version of an invoice shows fewer than a new one.
    pub(super) fn allows(&self, route: &Route, event: &Event<'_>) -> bool {
        let agrees = |key: &str| {
            let tags = self.inherited.get(key).zip(event.tag(key));
            tags.is_none_or(|(inherited, own)| normalise(inherited) == normalise(&own))
        };
        !self.is_nobodys() && route.keys().all(agrees)
    }

    /// What another version inherits, in place of a search of its own.
    pub(super) fn findings(&self, keys: &[&str]) -> Findings {
        let source = |key: &&str| {
            let value = self.tags.get(*key).or(self.inherited.get(*key))?.clone();
            let object = self.owner_from.clone().or(self.object.clone()).unwrap_or_default();
            Some(Source { key: (*key).to_owned(), value, object, revision: 0, distance: 0, pinned: false })
        };
        let owner = Owner { sources: keys.iter().filter_map(source).collect(), ..Owner::default() };
        let found = Findings { evidence: Evidence::NothingToAsk, ..Findings::default() };
        match self.owners().any(|copy| copy.basis == Basis::Customer) {
            true => Findings { customer: owner, ..found },
            false => Findings { owner, ..found },
        }
    }
}

//! Parked events counted by reason and type, by unknown tag, and by the hour.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::Serialize;

use super::attention;
use super::item::unknown_tags;
use crate::bus::records::activity::{HOUR, hour_of};
use crate::bus::records::parked::ParkedEvent;
use crate::clock::{DAY, Time};
use crate::routing::{Reason, Tags};
use crate::stripe::account_id::{AccountId, DEFAULT};
use crate::stripe::event::Event;

/// Stands for the types that were too many or too long to tell apart.
pub const OTHER_TYPES: &str = "*";
const MAX_TYPE_BYTES: usize = 100;
/// How many types, and as many sites, are told apart: for the default account, for all others, and for each of those.
const MAX_NAMES: [usize; 3] = [256, 256, 32];

/// A line of `events --parked --summary`.
#[derive(Clone, Serialize)]
pub struct Group {
    pub reason: Reason,
    #[serde(rename = "type")]
    pub kind: String,
    pub count: u64,
    pub oldest: Time,
    pub attention: bool,
    /// A likely slip in one of its events.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hint: Option<String>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct SiteName {
    pub account: AccountId,
    pub tags: Tags,
}

/// The types and sites that are told apart. Their number is bounded whatever an account makes up, and no tenant's can
/// crowd out the platform's.
#[derive(Default)]
pub struct Names {
    types: Bounded<String>,
    sites: Bounded<SiteName>,
}

struct Bounded<T> {
    known: BTreeSet<Arc<T>>,
    by_account: BTreeMap<String, usize>,
}

/// Tags that no route listed when their events were parked.
#[derive(Clone)]
pub struct UnknownSite {
    pub name: Arc<SiteName>,
    pub events: u64,
    pub first_seen: Time,
    pub last_seen: Time,
}

#[derive(Clone, Default)]
pub struct Groups {
    pub events: u64,
    /// By whether they need attention, the reason's name and the type.
    groups: BTreeMap<(bool, &'static str, String), Group>,
    sites: BTreeMap<Arc<SiteName>, UnknownSite>,
    /// Of the last day, by the hour in which they were received.
    pub hours: BTreeMap<Time, u64>,
    /// When the first of the expected events comes to need attention.
    pub valid_until: Option<Time>,
}

impl<T> Default for Bounded<T> {
    fn default() -> Self {
        Self { known: BTreeSet::new(), by_account: BTreeMap::new() }
    }
}

impl<T: Ord> Bounded<T> {
    fn admit(&mut self, account: &str, name: T) -> Option<Arc<T>> {
        if let Some(known) = self.known.get(&name) {
            return Some(known.clone());
        }
        let [for_default, for_others, for_each] = MAX_NAMES;
        let of = |account: &str| self.by_account.get(account).copied().unwrap_or(0);
        let has_room = match account {
            DEFAULT => of(DEFAULT) < for_default,
            _ => self.known.len() - of(DEFAULT) < for_others && of(account) < for_each,
        };
        let name = has_room.then(|| Arc::new(name))?;
        *self.by_account.entry(account.to_owned()).or_default() += 1;
        self.known.insert(name.clone());
        Some(name)
    }
}

impl Names {
    /// Whether any type or site may have been turned away.
    pub fn is_crowded(&self) -> bool {
        self.types.known.len().max(self.sites.known.len()) >= MAX_NAMES[2]
    }
}

impl Groups {
    pub fn add(&mut self, parked: &ParkedEvent, names: &mut Names, now: Time) {
        let event = Event::parse(&parked.body).unwrap_or_default();
        let due = attention::due(parked, &event);
        let attention = due.is_some_and(|due| due <= now);
        self.valid_until = self.valid_until.into_iter().chain(due.filter(|_| !attention)).min();
        let is_told_apart =
            event.kind.len() <= MAX_TYPE_BYTES && names.types.admit(&parked.account, event.kind.to_string()).is_some();
        let kind = if is_told_apart { event.kind.into_owned() } else { OTHER_TYPES.into() };
        let hint = attention::hint(parked);
        self.add_group(&Group { reason: parked.reason, kind, count: 1, oldest: parked.received, attention, hint });
        let site = || SiteName { account: parked.account.clone(), tags: unknown_tags(parked) };
        if parked.reason == Reason::UnknownSite
            && let Some(name) = names.sites.admit(&parked.account, site())
        {
            self.add_site(&UnknownSite { name, events: 1, last_seen: parked.received, first_seen: parked.received });
        }
        if now.after(parked.received) < DAY + HOUR {
            *self.hours.entry(hour_of(parked.received)).or_default() += 1;
        }
    }

    pub fn merge(&mut self, other: &Self) {
        other.groups.values().for_each(|group| self.add_group(group));
        other.sites.values().for_each(|site| self.add_site(site));
        other.hours.iter().for_each(|(hour, events)| *self.hours.entry(*hour).or_default() += events);
    }

    fn add_group(&mut self, new: &Group) {
        self.events += new.count;
        let key = (new.attention, new.reason.name(), new.kind.clone());
        let group = self.groups.entry(key).or_insert_with(|| Group { count: 0, ..new.clone() });
        (group.count, group.oldest) = (group.count + new.count, group.oldest.min(new.oldest));
        group.hint = group.hint.take().or_else(|| new.hint.clone());
    }

    fn add_site(&mut self, new: &UnknownSite) {
        let site = self.sites.entry(new.name.clone()).or_insert_with(|| UnknownSite { events: 0, ..new.clone() });
        site.events += new.events;
        site.first_seen = site.first_seen.min(new.first_seen);
        site.last_seen = site.last_seen.max(new.last_seen);
    }

    /// Those that need attention first, then by reason, then the largest first.
    pub fn list(&self) -> Vec<&Group> {
        let mut groups: Vec<&Group> = self.groups.values().collect();
        groups.sort_by_key(|group| (!group.attention, group.reason.name(), Reverse(group.count)));
        groups
    }

    /// How many events are in the groups that `is_wanted` chooses.
    pub fn count(&self, is_wanted: impl Fn(&Group) -> bool) -> u64 {
        self.groups.values().filter(|group| is_wanted(group)).map(|group| group.count).sum()
    }

    /// The most frequent first.
    pub fn unknown_sites(&self) -> Vec<UnknownSite> {
        let mut sites: Vec<UnknownSite> = self.sites.values().cloned().collect();
        sites.sort_by_key(|site| Reverse((site.events, site.last_seen)));
        sites
    }
}

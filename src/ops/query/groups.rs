//! Parked events counted by reason and type, by unknown tag, and by the hour.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use serde::Serialize;

use super::attention;
use super::item::unknown_tags;
use crate::bus::records::activity::{HOUR, hour_of};
use crate::bus::records::parked::ParkedEvent;
use crate::clock::{DAY, Time};
use crate::routing::{Reason, Tags};
use crate::stripe::event::Event;

/// Stands for the types that were too many or too long to tell apart.
pub const OTHER_TYPES: &str = "*";
const MAX_TYPE_BYTES: usize = 100;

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

/// Tags that no route listed when their events were parked.
#[derive(Clone)]
pub struct UnknownSite {
    pub account: String,
    pub tags: Tags,
    pub events: u64,
    pub first_seen: Time,
    pub last_seen: Time,
}

#[derive(Clone, Default)]
pub struct Groups {
    pub events: u64,
    /// By whether they need attention, the reason's name and the type.
    groups: BTreeMap<(bool, &'static str, String), Group>,
    sites: BTreeMap<(String, Tags), UnknownSite>,
    /// Of the last day, by the hour in which they were received.
    pub hours: BTreeMap<Time, u64>,
    /// When the first of the expected events comes to need attention.
    pub valid_until: Option<Time>,
}

impl Groups {
    /// Tells up to `limit` groups apart, and as many sites.
    pub fn add(&mut self, parked: &ParkedEvent, limit: usize, now: Time) {
        let event = Event::parse(&parked.body).unwrap_or_default();
        let due = attention::due(parked, &event);
        let attention = due.is_some_and(|due| due <= now);
        self.valid_until = self.valid_until.into_iter().chain(due.filter(|_| !attention)).min();
        let mut key = (attention, parked.reason.name(), event.kind.into_owned());
        if key.2.len() > MAX_TYPE_BYTES || (self.groups.len() >= limit && !self.groups.contains_key(&key)) {
            key.2 = OTHER_TYPES.into();
        }
        let hint = attention::hint(parked);
        self.add_group(&Group {
            reason: parked.reason,
            kind: key.2,
            count: 1,
            oldest: parked.received,
            attention,
            hint,
        });
        if parked.reason == Reason::UnknownSite {
            let site = (parked.account.clone(), unknown_tags(parked));
            if self.sites.len() < limit || self.sites.contains_key(&site) {
                let (account, tags) = site;
                self.add_site(&UnknownSite {
                    account,
                    tags,
                    events: 1,
                    first_seen: parked.received,
                    last_seen: parked.received,
                });
            }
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
        let key = (new.account.clone(), new.tags.clone());
        let site = self.sites.entry(key).or_insert_with(|| UnknownSite { events: 0, ..new.clone() });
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

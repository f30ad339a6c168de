//! Where an event goes. The handler, `explain`, `trace`, `replay` and the console all ask here.

use std::borrow::Cow;
use std::collections::BTreeMap;

use super::route::Route;
use super::table::{ByAbsentKeys, Table};
use crate::stripe::event::Event;

/// Metadata keys and their values.
pub type Tags = BTreeMap<String, String>;

/// Why no route has an event. The names are public: in answers, logs, metrics and stored headers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    MissingSite,
    UnknownSite,
    NoRoute,
    ThinEvent,
    AwaitingOwner,
    OwnerConflict,
}

impl Reason {
    pub const ALL: [Self; 6] = [
        Self::MissingSite,
        Self::UnknownSite,
        Self::NoRoute,
        Self::ThinEvent,
        Self::AwaitingOwner,
        Self::OwnerConflict,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::MissingSite => "missing_site",
            Self::UnknownSite => "unknown_site",
            Self::NoRoute => "no_route",
            Self::ThinEvent => "thin_event",
            Self::AwaitingOwner => "awaiting_owner",
            Self::OwnerConflict => "owner_conflict",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|reason| reason.name() == name)
    }

    pub fn meaning(self) -> &'static str {
        match self {
            Self::MissingSite => "it has none of the metadata keys that the routes read",
            Self::UnknownSite => "no route lists its tag, or its owner's",
            Self::NoRoute => "its account, type or mode fits no route",
            Self::ThinEvent => "a thin event has no metadata: choose snapshot payloads for this endpoint in Stripe",
            Self::AwaitingOwner => "no tagged event has yet shown whose it is",
            Self::OwnerConflict => "the objects that it links to have different owners",
        }
    }
}

pub struct Decision<'t> {
    /// The routes that take the event now, in the file's order.
    pub routes: Vec<&'t Route>,
    /// Whether one of them takes it by its own tag.
    pub by_tag: bool,
    /// Whether who else gets it depends on its owner.
    pub needs_owner: bool,
    /// The `untagged` routes that get it if it waits in vain for an owner.
    pub fallback: Vec<&'t Route>,
    /// Why, if `routes` is empty.
    pub reason: Reason,
}

impl Table {
    pub fn decide(&self, account: &str, event: &Event<'_>) -> Decision<'_> {
        let tag = |key: &str| event.tag(key);
        let (mut routes, mut by_tag, mut tag_is_listed) = (Vec::new(), false, false);
        for route in self.direct.candidates(account, event, tag).map(|position| &self.routes[position]) {
            let tags_match = route.tags_match(tag);
            tag_is_listed |= tags_match;
            if (tags_match || route.tags.is_empty()) && route.miss(account, event).is_none() {
                by_tag |= tags_match;
                routes.push(route);
            }
        }
        let mut fallback = Vec::new();
        if !by_tag {
            fallback.extend(self.lacking(&self.untagged, account, event));
        }
        if !self.follows() {
            routes.append(&mut fallback);
        }
        let needs_owner = !fallback.is_empty() || self.lacking(&self.following, account, event).next().is_some();
        let reason = match () {
            () if event.thin => Reason::ThinEvent,
            () if needs_owner => Reason::AwaitingOwner,
            () if tag_is_listed || self.keys.is_empty() => Reason::NoRoute,
            () if self.keys.iter().any(|key| tag(key).is_some()) => Reason::UnknownSite,
            () => Reason::MissingSite,
        };
        Decision { routes: in_file_order(routes), by_tag, needs_owner, fallback: in_file_order(fallback), reason }
    }

    /// The `follow` routes that take the event for its owner's tags.
    pub fn followers(&self, account: &str, event: &Event<'_>, owner: &Tags) -> Vec<&Route> {
        let inherited = |key: &str| owner.get(key).map(|value| Cow::from(value.as_str()));
        let takers = (self.direct.candidates(account, event, inherited).map(|position| &self.routes[position]))
            .filter(|route| route.follow && route.keys().all(|key| event.tag(key).is_none()))
            .filter(|route| route.tags_match(inherited) && route.miss(account, event).is_none());
        in_file_order(takers.collect())
    }

    /// The event's own values for the keys that the file routes on.
    pub fn tags_of(&self, event: &Event<'_>) -> Tags {
        self.keys.iter().filter_map(|key| Some((key.clone(), event.tag(key)?.into_owned()))).collect()
    }

    /// Routes whose keys the event lacks and whose other conditions it meets. A thin event lacks every key
    /// whoever owns it, so it never counts.
    fn lacking<'t>(
        &'t self,
        groups: &'t ByAbsentKeys,
        account: &str,
        event: &Event<'_>,
    ) -> impl Iterator<Item = &'t Route> {
        groups
            .iter()
            .filter(move |(keys, _)| !event.thin && keys.iter().all(|key| event.tag(key).is_none()))
            .flat_map(move |(_, index)| index.candidates(account, event, |_| None))
            .map(|position| &self.routes[position])
            .filter(move |route| route.miss(account, event).is_none())
    }
}

impl<'t> Decision<'t> {
    /// Why no route has the event, now that its owner's tags are known to be `owner`.
    pub fn reason_with(&self, owner: &Tags) -> Reason {
        let disowned = self.needs_owner && !owner.is_empty() && self.hand_over(owner).is_empty();
        if disowned { Reason::UnknownSite } else { self.reason }
    }

    /// The `untagged` routes that get the event once its wait is over: all, if it has no owner, and otherwise
    /// only one whose own tags the owner has.
    pub fn hand_over(&self, owner: &Tags) -> Vec<&'t Route> {
        let inherited = |key: &str| owner.get(key).map(|value| Cow::from(value.as_str()));
        self.fallback.iter().copied().filter(|route| owner.is_empty() || route.tags_match(inherited)).collect()
    }
}

fn in_file_order(mut routes: Vec<&Route>) -> Vec<&Route> {
    // Routes lie in one Vec, so their addresses are in the file's order.
    routes.sort_unstable_by_key(|route| std::ptr::from_ref(*route));
    routes.dedup_by_key(|route| std::ptr::from_ref(*route));
    routes
}

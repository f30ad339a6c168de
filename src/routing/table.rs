//! A loaded routes file, indexed.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use super::index::Index;
use super::parse;
use super::route::{Route, names_account};
use super::values::Values;
use crate::config::fault::Faults;
use crate::config::scan::Content;

/// Routes that take events lacking all of some keys, grouped by those keys.
pub(super) type ByAbsentKeys = Vec<(Vec<String>, Index)>;

/// The routes that read the same metadata keys.
pub(super) struct KeyGroup {
    /// The keys of their tag conditions.
    pub tag_keys: Vec<String>,
    /// Those, and the keys that `untagged` names.
    pub keys: Vec<String>,
    /// Every account that one of them names.
    pub accounts: Values,
    pub index: Index,
}

pub struct Table {
    pub routes: Vec<Route>,
    /// Every metadata key that the file routes on, sorted.
    pub keys: Vec<String>,
    /// The keys of the routes that have `customers`.
    pub customer_keys: Vec<String>,
    pub(super) groups: Vec<KeyGroup>,
    pub(super) direct: Index,
    /// The routes that go by tags, and may take a connected account's events.
    pub(super) with_sellers: Index,
    /// The routes that have `api_version`. None if there are none.
    pub(super) versioned: Option<Index>,
    pub(super) with_customers: ByAbsentKeys,
    pub(super) following: ByAbsentKeys,
    pub(super) thin: ByAbsentKeys,
    pub(super) untagged: ByAbsentKeys,
    /// Whether some route has `thin`.
    has_thin: bool,
}

impl Table {
    pub fn parse(file: &Path, content: &Content) -> Result<Self, Faults> {
        let bytes = content.as_ref().map_err(|cause| Faults::whole_file(file, cause))?;
        let mut faults = Faults::of(file);
        let routes = parse::routes(bytes, &mut faults);
        faults.or(routes).map(Self::new)
    }

    fn new(mut routes: Vec<Route>) -> Self {
        widen_untagged(&mut routes);
        let active = || routes.iter().enumerate().filter(|(_, route)| route.inert.is_none());
        let index = |use_tags, is_member: fn(&Route) -> bool| {
            let members = active().filter(|(_, route)| is_member(route)).map(|(position, _)| position);
            Index::new(&routes, &Vec::from_iter(members), use_tags)
        };
        let group = |absent: fn(&Route) -> Option<Vec<String>>| -> ByAbsentKeys {
            let mut groups: BTreeMap<Vec<String>, Vec<usize>> = BTreeMap::new();
            for (keys, position) in active().filter_map(|(position, route)| Some((absent(route)?, position))) {
                groups.entry(keys).or_default().push(position);
            }
            groups.into_iter().map(|(keys, members)| (keys, Index::new(&routes, &members, false))).collect()
        };
        let is_versioned = |route: &Route| route.api_version.is_some();
        let groups = key_groups(&routes);
        let with_customers = group(|route| route.customers.then(|| route.keys().map(Into::into).collect()));
        Self {
            keys: distinct(groups.iter().flat_map(|group| &group.keys)),
            customer_keys: distinct(with_customers.iter().flat_map(|(keys, _)| keys)),
            groups,
            with_sellers: index(false, |route| {
                !route.is_unconditional() && (route.connect.is_some() || route.context.is_some())
            }),
            versioned: active().any(|(_, route)| is_versioned(route)).then(|| index(false, is_versioned)),
            with_customers,
            direct: index(true, |route| !route.tags.is_empty() || route.untagged.is_none()),
            following: group(|route| route.follow.then(|| route.keys().map(Into::into).collect())),
            thin: group(|route| (route.thin && !route.tags.is_empty()).then(|| route.keys().map(Into::into).collect())),
            has_thin: active().any(|(_, route)| route.thin),
            untagged: group(|route| route.untagged.clone()),
            routes,
        }
    }

    /// Whether some route takes or leaves events by their owner, so that the tags and links of every event are stored.
    pub fn follows(&self) -> bool {
        !self.following.is_empty() || !self.untagged.is_empty() || self.has_thin
    }

    /// Whether some route tells API versions apart, so that each version of an event is routed by itself.
    pub fn has_versions(&self) -> bool {
        self.versioned.is_some()
    }

    /// Whether the subject gets whichever version of an event comes first.
    pub fn mixes_versions(&self, subject: &str) -> bool {
        self.route(subject).is_some_and(|route| route.api_version.is_none())
    }

    /// Whether the end of `FOLLOW_WAIT` can change what becomes of an event.
    pub fn has_timed_waits(&self) -> bool {
        !self.untagged.is_empty()
            || (!self.following.is_empty() && (self.keys.len() > 1 || !self.with_customers.is_empty()))
    }

    /// The routes that can take some of the account's events.
    pub fn routes_of(&self, account: &str) -> impl Iterator<Item = &Route> {
        self.routes.iter().filter(move |route| route.inert.is_none() && route.takes_account(account))
    }

    pub fn subjects(&self) -> impl Iterator<Item = &str> {
        self.routes.iter().map(|route| route.subject.as_str())
    }

    pub fn route(&self, subject: &str) -> Option<&Route> {
        self.routes.iter().find(|route| route.subject == subject)
    }
}

/// `untagged: true` leaves an event alone if any route for the same accounts reads one of its keys.
fn widen_untagged(routes: &mut [Route]) {
    let is_open = |route: &Route| route.untagged.is_some() && !route.names_untagged_keys;
    if !routes.iter().any(is_open) {
        return;
    }
    let groups = key_groups(routes);
    let covers = |wide: &Values, narrow: &Values| narrow.iter().any(|account| names_account(wide, account));
    for route in routes.iter_mut().filter(|route| is_open(route)) {
        let is_near = |group: &&KeyGroup| {
            covers(&group.accounts, &route.accounts)
                || (!route.accounts.patterns.is_empty() && covers(&route.accounts, &group.accounts))
        };
        let others = groups.iter().filter(is_near).flat_map(|group| &group.tag_keys);
        route.untagged = Some(distinct(route.untagged.iter().flatten().chain(others)));
    }
}

fn key_groups(routes: &[Route]) -> Vec<KeyGroup> {
    let mut members: BTreeMap<(Vec<&str>, &[String]), Vec<usize>> = BTreeMap::new();
    for (position, route) in routes.iter().enumerate() {
        let keys = (route.keys().collect(), route.untagged.as_deref().unwrap_or_default());
        members.entry(keys).or_default().push(position);
    }
    let group = |((tag_keys, untagged), mut members): ((Vec<&str>, &[String]), Vec<usize>)| {
        let tag_keys: Vec<String> = tag_keys.into_iter().map(Into::into).collect();
        let accounts: BTreeSet<&str> = members.iter().flat_map(|member| routes[*member].accounts.iter()).collect();
        members.retain(|member| routes[*member].inert.is_none());
        KeyGroup {
            keys: distinct(tag_keys.iter().chain(untagged)),
            tag_keys,
            accounts: accounts.into_iter().map(Into::into).collect(),
            index: Index::new(routes, &members, false),
        }
    };
    members.into_iter().map(group).collect()
}

fn distinct<'k>(keys: impl Iterator<Item = &'k String>) -> Vec<String> {
    keys.collect::<BTreeSet<_>>().into_iter().cloned().collect()
}

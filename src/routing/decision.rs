//! Where an event goes. The handler, `explain`, `trace`, `replay` and the console all ask here.

use std::borrow::Cow;
use std::collections::BTreeMap;

use super::reason::Reason;
use super::route::{Miss, Route, names_account};
use super::table::{ByAbsentKeys, Table};
use crate::stripe::event::Event;
use crate::stripe::links::{is_known, is_purchase};

/// Metadata keys and their values.
pub type Tags = BTreeMap<String, String>;

/// Gives the value of a metadata key.
trait Tag<'t>: Fn(&str) -> Option<Cow<'t, str>> + Copy {}
impl<'t, F: Fn(&str) -> Option<Cow<'t, str>> + Copy> Tag<'t> for F {}

pub struct Decision<'t> {
    /// The routes that take the event now, in the file's order.
    pub routes: Vec<&'t Route>,
    /// Whether who else gets it depends on its owner.
    pub needs_owner: bool,
    /// The `untagged` routes that get it if it waits in vain for an owner.
    pub fallback: Vec<&'t Route>,
    /// Whether a route with `customers` could take it for its customer's owner.
    pub by_customer: bool,
    /// It has a tag and no owner, for a reason that a route with no tag condition must not hide.
    pub is_stray: bool,
    /// We do not know how its type finds an owner, so finding none proves nothing.
    is_unknown: bool,
    /// Why it has no owner, if no route takes it as one.
    pub reason: Reason,
}

impl Table {
    pub fn decide(&self, account: &str, event: &Event<'_>) -> Decision<'_> {
        let tag = |key: &str| event.tag(key);
        let mut routes = Vec::new();
        let mut by_tag = false;
        let mut tag_is_listed = false;
        for route in self.direct.candidates(account, event, tag).map(|position| &self.routes[position]) {
            let tags_match = route.tags_match(tag);
            tag_is_listed |= tags_match && route.takes_account(account);
            if (tags_match || route.tags.is_empty()) && route.miss(account, event).is_none() {
                by_tag |= tags_match;
                routes.push(route);
            }
        }
        let mut fallback = Vec::new();
        if !by_tag {
            fallback.extend(self.lacking(&self.untagged, account, event));
        }
        let inheriting_routes = if event.thin { &self.thin } else { &self.following };
        let needs_owner = !fallback.is_empty() || self.lacking(inheriting_routes, account, event).next().is_some();
        let by_customer = needs_owner && self.lacking(&self.with_customers, account, event).next().is_some();
        let groups = || self.groups.iter().filter(|group| names_account(&group.accounts, account));
        let has_any = |keys: &[String]| keys.iter().any(|key| tag(key).is_some());
        let is_unknown = needs_owner && !is_known(event);
        let is_seller = !by_tag && event.seller().is_some();
        let is_stranger = is_seller && !self.takes_seller(account, event);
        let lacks_connect = is_seller && self.lacks_connect(account, event, tag);
        let unlisted = !tag_is_listed && !is_stranger && groups().any(|group| has_any(&group.tag_keys));
        let lacks_version = !by_tag && self.has_versions() && self.lacks_version(account, event, tag);
        let is_unasked = !by_tag && !needs_owner && !unlisted && self.is_unasked(account, event);
        let reason = match () {
            () if lacks_connect || (is_stranger && groups().any(|group| !group.keys.is_empty())) => {
                Reason::ConnectedAccount
            }
            () if lacks_version || is_unasked => Reason::WrongVersion,
            () if event.thin && !needs_owner => Reason::ThinEvent,
            () if unlisted => Reason::UnknownSite,
            () if is_unknown => Reason::UnknownType,
            () if needs_owner && is_purchase(event) => Reason::AwaitingOwner,
            () if needs_owner => Reason::SharedObject,
            () if tag_is_listed || groups().all(|group| group.keys.is_empty()) => Reason::NoRoute,
            () if groups().any(|group| has_any(&group.keys)) => Reason::UnknownSite,
            () => Reason::MissingSite,
        };
        let is_stray = unlisted || lacks_connect || lacks_version || (is_unasked && is_purchase(event));
        let routes = in_file_order(routes);
        let fallback = in_file_order(fallback);
        Decision { routes, needs_owner, fallback, by_customer, is_unknown, is_stray, reason }
    }

    /// Whether some route that goes by tags takes this connected account's events.
    fn takes_seller(&self, account: &str, event: &Event<'_>) -> bool {
        let mut routes = self.with_sellers.candidates(account, event, |_| None).map(|position| &self.routes[position]);
        routes.any(|route| route.takes_account(account) && route.takes_sender(event))
    }

    /// Whether a route would take the event for these tags, had it listed the connected account.
    fn lacks_connect<'t>(&self, account: &str, event: &Event<'_>, tag: impl Tag<'t>) -> bool {
        self.listing(account, event, tag)
            .any(|route| route.connect.is_none() && matches!(route.miss(account, event), Some(Miss::Connect)))
    }

    /// Whether a route would take the event for these tags, were it in another API version.
    fn lacks_version<'t>(&self, account: &str, event: &Event<'_>, tag: impl Tag<'t>) -> bool {
        is_only_version_amiss(self.listing(account, event, tag), account, event)
    }

    /// Whether routes ask for such an event in certain API versions, and none in this one.
    fn is_unasked(&self, account: &str, event: &Event<'_>) -> bool {
        let routes = self.versioned.iter().flat_map(|index| index.candidates(account, event, |_| None));
        !event.thin && is_only_version_amiss(routes.map(|position| &self.routes[position]), account, event)
    }

    /// The account's routes that list these tags, whatever their other conditions.
    fn listing<'t>(&self, account: &str, event: &Event<'_>, tag: impl Tag<'t>) -> impl Iterator<Item = &Route> {
        let routes = self.direct.candidates(account, event, tag).map(|position| &self.routes[position]);
        routes.filter(move |route| route.tags_match(tag) && route.takes_account(account))
    }

    /// Why no route has the event, now that its owner's tags are known to be `owner`.
    pub fn reason_with(&self, account: &str, event: &Event<'_>, decision: &Decision<'_>, owner: &Tags) -> Reason {
        match () {
            () if !decision.needs_owner || owner.is_empty() || !decision.hand_over(owner).is_empty() => decision.reason,
            () if self.lacks_connect(account, event, inherited(owner)) => Reason::ConnectedAccount,
            () if self.lacks_version(account, event, inherited(owner)) => Reason::WrongVersion,
            () if !decision.is_stray && self.listing(account, event, inherited(owner)).next().is_some() => {
                Reason::NoRoute
            }
            () => Reason::UnknownSite,
        }
    }

    /// The keys that count in finding the event's owner: those that it lacks, of the routes that could take it.
    pub fn owner_keys(&self, account: &str, event: &Event<'_>) -> Vec<&str> {
        let could_take = |position: usize| self.routes[position].miss(account, event).is_none();
        let groups =
            self.groups.iter().filter(|group| group.index.candidates(account, event, |_| None).any(could_take));
        let mut keys: Vec<&str> =
            groups.flat_map(|group| &group.keys).map(String::as_str).filter(|key| event.tag(key).is_none()).collect();
        keys.sort_unstable();
        keys.dedup();
        keys
    }

    /// The `follow` or `thin` routes that take the event for its owner's tags.
    pub fn followers(&self, account: &str, event: &Event<'_>, owner: &Tags) -> Vec<&Route> {
        let takers = (self.listing(account, event, inherited(owner)))
            .filter(|route| route.inherits(event) && route.keys().all(|key| event.tag(key).is_none()))
            .filter(|route| route.miss(account, event).is_none());
        in_file_order(takers.collect())
    }

    /// The event's own values for the keys that the file routes on.
    pub fn tags_of(&self, event: &Event<'_>) -> Tags {
        self.keys.iter().filter_map(|key| Some((key.clone(), event.tag(key)?.into_owned()))).collect()
    }

    /// Routes whose keys the event lacks and whose other conditions it meets. A ping has no owner to find.
    fn lacking<'t>(
        &'t self,
        groups: &'t ByAbsentKeys,
        account: &str,
        event: &Event<'_>,
    ) -> impl Iterator<Item = &'t Route> {
        groups
            .iter()
            .filter(move |(keys, _)| !event.is_ping() && keys.iter().all(|key| event.tag(key).is_none()))
            .flat_map(move |(_, index)| index.candidates(account, event, |_| None))
            .map(|position| &self.routes[position])
            .filter(move |route| route.miss(account, event).is_none())
    }
}

impl<'t> Decision<'t> {
    /// The `untagged` routes that get the event once its wait is over: all, if it has no owner, and otherwise
    /// only one whose own tags the owner has.
    pub fn hand_over(&self, owner: &Tags) -> Vec<&'t Route> {
        let takes = |route: &&Route| (owner.is_empty() && !self.is_unknown) || route.tags_match(inherited(owner));
        self.fallback.iter().copied().filter(takes).collect()
    }
}

fn inherited(owner: &Tags) -> impl Tag<'_> {
    |key: &str| owner.get(key).map(|value| Cow::from(value.as_str()))
}

/// Whether no route takes the event, and one would in another API version.
fn is_only_version_amiss<'r>(mut routes: impl Iterator<Item = &'r Route>, account: &str, event: &Event<'_>) -> bool {
    let found =
        routes.try_fold(false, |found, route| Some(matches!(route.miss(account, event)?, Miss::Version) || found));
    found == Some(true)
}

fn in_file_order(mut routes: Vec<&Route>) -> Vec<&Route> {
    // Routes lie in one Vec, so their addresses are in the file's order.
    routes.sort_unstable_by_key(|route| std::ptr::from_ref(*route));
    routes.dedup_by_key(|route| std::ptr::from_ref(*route));
    routes
}

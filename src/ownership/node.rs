//! What is stored about one Stripe object. It names its parents and never its children, so its size does not depend
//! on how many it has.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::answers::{Answers, AnswersUpdate};
use super::sources::{Source, Sources};
use crate::routing::Tags;
use crate::stripe::kind::{account_of, bare, of_account, rebase};
use crate::stripe::links::Tie;
use crate::stripe::query::Topic;

/// No real object comes near. Past it the object is marked, and its events are parked as conflicts.
const MAX_PARENTS: usize = 64;
/// A longer list moves to a record of its own, which then waits in its place.
const PAGE: usize = 32;
const MAX_SAME_SECOND: usize = 32;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Node {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) own: Option<OwnTags>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(super) parents: BTreeMap<String, Parent>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(super) too_many_parents: bool,
    #[serde(skip_serializing_if = "Sources::is_empty")]
    pub(super) descendants: Sources,
    /// For a customer: the owners of its purchases.
    #[serde(skip_serializing_if = "Sources::is_empty")]
    pub(super) purchases: Sources,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) customer: Option<String>,
    /// For a Checkout Session: an event of its own has come, so it has ended.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(super) ended: bool,
    #[serde(skip_serializing_if = "Answers::is_empty")]
    pub(super) answers: Answers,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) waiters: Vec<Waiter>,
    /// The last event that gave the waiters a reason to wake. If it comes again it wakes them again, since its router
    /// may have died first.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub(super) woken_by: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct OwnTags {
    pub tags: Tags,
    created: i64,
    /// The events of that second that have been applied, so that a retry does not count as a later arrival.
    events: Vec<String>,
    #[serde(default)]
    revision: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Parent {
    pub tie: Tie,
    /// The event that added the link while there were waiters. It must see to it that they hear of the parent's tags.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub added_by: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged)]
pub(super) enum Waiter {
    /// `arrival` is its sequence in the parked stream.
    Event { event: String, created: i64, arrival: u64 },
    /// Stands for all that wait on that object.
    Object { object: String },
}

/// What one event adds to one object. Applying it twice is the same as applying it once.
#[derive(Clone, Debug, Default)]
pub struct NodeUpdate {
    pub(super) event: String,
    /// With the event's `created`.
    pub(super) tags: Option<(Tags, i64)>,
    pub(super) parents: Vec<(String, Tie)>,
    pub(super) descendants: Vec<Source>,
    pub(super) purchases: Vec<Source>,
    pub(super) customer: Option<String>,
    pub(super) ended: bool,
    pub(super) answers: Option<AnswersUpdate>,
    pub(super) waiter: Option<Waiter>,
}

/// A changed node, and the page of waiters that must be stored before it.
pub struct Changed {
    pub node: Node,
    pub page: Option<(String, Node)>,
}

impl NodeUpdate {
    /// The update of an attempt in the account `from`, for an object of the account `to`.
    pub(super) fn rebase(&mut self, from: &str, to: &str) {
        let parents = self.parents.iter_mut().map(|(parent, _)| parent);
        let sources = self.descendants.iter_mut().chain(&mut self.purchases).map(|source| &mut source.object);
        let waiter = if let Some(Waiter::Object { object }) = &mut self.waiter { Some(object) } else { None };
        parents.chain(sources).chain(&mut self.customer).chain(waiter).for_each(|id| *id = rebase(id, from, to));
    }

    /// The commonest update that changes nothing, which is told without copying the node.
    fn only_repeats_links_of(&self, node: &Node) -> bool {
        let Self { tags: None, parents, descendants, purchases, customer: None, answers: None, waiter: None, .. } =
            self
        else {
            return false;
        };
        let is_known = |(parent, tie): &(String, Tie)| node.parents.get(parent).is_some_and(|known| known.tie >= *tie);
        !self.ended && descendants.is_empty() && purchases.is_empty() && parents.iter().all(is_known)
    }
}

impl Waiter {
    fn name(&self) -> (bool, &str) {
        match self {
            Self::Event { event, .. } => (true, event),
            Self::Object { object } => (false, object),
        }
    }
}

impl Node {
    /// None if the node has all of the update already. `id` and `version` are the node's own.
    pub fn apply(&self, id: &str, version: u64, update: &NodeUpdate) -> Option<Changed> {
        if update.only_repeats_links_of(self) {
            return None;
        }
        let mut node = self.clone();
        if let Some((tags, created)) = &update.tags {
            node.retag(tags, &update.event, *created);
        }
        update.parents.iter().for_each(|(parent, tie)| node.link(parent, *tie, &update.event));
        update.descendants.iter().for_each(|source| node.descendants.add(source));
        update.purchases.iter().for_each(|source| node.purchases.add(source));
        node.customer = node.customer.or_else(|| update.customer.clone());
        node.ended |= update.ended;
        update.answers.iter().for_each(|update| node.answers.apply(update));
        let ending = |node: &Self| (node.ended, node.answers.deleted, node.answers.deleted && node.answers.seen);
        let is_news =
            || ending(&node) != ending(self) || node.customer != self.customer || !node.keys().is_subset(&self.keys());
        if !node.waiters.is_empty() && is_news() {
            node.woken_by.clone_from(&update.event);
        }
        let mut page = None;
        if let Some(waiter) = update.waiter.as_ref().filter(|waiter| !self.has_waiter(waiter)) {
            if node.waiters.len() >= PAGE {
                // Named after the version, so that two routers that race write the same page.
                let object = format!("{} {version}", bare(id));
                let waiters = std::mem::replace(&mut node.waiters, vec![Waiter::Object { object: object.clone() }]);
                let page_id = account_of(id).map(|account| of_account(&object, account)).unwrap_or(object);
                page = Some((page_id, Self { waiters, ..Self::default() }));
            }
            node.waiters.push(waiter.clone());
        }
        (node != *self).then_some(Changed { node, page })
    }

    /// A node of the account `from`, for an attempt in the account `to`. Its waiters stay as they are stored.
    pub(super) fn rebased(&self, from: &str, to: &str) -> Self {
        let mut node = self.clone();
        node.parents = self.parents.iter().map(|(parent, link)| (rebase(parent, from, to), link.clone())).collect();
        let ids = node.descendants.objects().chain(node.purchases.objects()).chain(&mut node.customer);
        ids.for_each(|id| *id = rebase(id, from, to));
        node
    }

    /// The objects that it links to.
    pub fn links(&self) -> impl Iterator<Item = (&str, Tie)> {
        self.parents.iter().map(|(parent, link)| (parent.as_str(), link.tie))
    }

    pub fn customer(&self) -> Option<&str> {
        self.customer.as_deref()
    }

    fn has_waiter(&self, waiter: &Waiter) -> bool {
        self.waiters.iter().any(|other| other.name() == waiter.name())
    }

    /// The keys that have a value here. Events wait only for keys that have none, so only a new one wakes them.
    fn keys(&self) -> BTreeSet<(u8, &str)> {
        let own = self.own.iter().flat_map(|own| own.tags.keys()).map(|key| (0, key.as_str()));
        let descendants = self.descendants.iter().map(|source| (1, source.key.as_str()));
        let purchases = self.purchases.iter().map(|source| (2, source.key.as_str()));
        own.chain(descendants).chain(purchases).collect()
    }

    /// Whether an event that reaches it may find an owner there, or Stripe's word that it has none.
    pub(super) fn leads_to_tag(&self) -> bool {
        let has_answer = self.answers.asked.contains_key(&Topic::Sessions) || self.answers.deleted;
        self.own.is_some() || !self.descendants.is_empty() || self.customer.is_some() || has_answer
    }

    pub(super) fn own_sources(&self, id: &str) -> impl Iterator<Item = Source> {
        self.own.iter().flat_map(move |own| {
            own.tags.iter().map(move |(key, value)| Source {
                key: key.clone(),
                value: value.clone(),
                object: id.to_owned(),
                revision: own.revision,
                distance: 0,
                pinned: false,
            })
        })
    }

    /// Its own tags and its descendants', as seen from `distance` links away.
    pub fn sources(&self, id: &str, distance: u32) -> impl Iterator<Item = Source> {
        let all = self.own_sources(id).chain(self.descendants.iter().cloned());
        all.map(move |source| Source { distance: source.distance + distance, ..source })
    }

    fn link(&mut self, parent: &str, tie: Tie, event: &str) {
        let has_room = self.parents.values().filter(|parent| parent.tie != Tie::Peer).count() < MAX_PARENTS;
        let added_by = || (!self.waiters.is_empty()).then(|| event.to_owned());
        match self.parents.get_mut(parent) {
            Some(known) => known.tie = known.tie.max(tie),
            None if has_room => drop(self.parents.insert(parent.to_owned(), Parent { tie, added_by: added_by() })),
            None => self.too_many_parents = true,
        }
    }

    /// The newer tags win: by `created`, then by arrival.
    fn retag(&mut self, tags: &Tags, event: &str, created: i64) {
        let mut events = match &self.own {
            Some(own) if own.created > created || own.events.iter().any(|seen| seen == event) => return,
            // A flood of events on one object must not have each wait its turn to write.
            Some(own) if own.created == created && own.tags == *tags && own.events.len() > MAX_SAME_SECOND => return,
            Some(own) if own.created == created => {
                own.events[own.events.len().saturating_sub(MAX_SAME_SECOND)..].to_vec()
            }
            _ => Vec::new(),
        };
        events.push(event.to_owned());
        let revision = self.own.as_ref().map_or(0, |own| own.revision + u32::from(own.tags != *tags));
        self.own = Some(OwnTags { tags: tags.clone(), created, events, revision });
    }
}

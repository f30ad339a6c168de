//! The objects that an attempt has read, and the search for the nearest tags among them.
//!
//! The search only goes from child to parent. Each object sums up its descendants' tags, so that covers siblings too.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::node::Node;
use super::sources::Source;
use crate::routing::Tags;
use crate::stripe::kind::{PLATFORM, account_of};
use crate::stripe::links::{Link, NO_OBJECT, Tie, is_session};

/// No purchase has this many ancestors. Past it a second owner cannot be ruled out, so it counts as a conflict.
const MAX_OBJECTS: usize = 1000;
/// A producer can write any `order_reference`, so it counts only where Stripe's own links lead to no tag.
pub(super) const REFERENCE_LENGTH: u32 = 100;

#[derive(Clone, Default)]
pub struct Graph {
    /// The connected account that ids are relative to.
    home: String,
    /// With whether the node came from a cache, and so may be stale.
    nodes: BTreeMap<String, (Arc<Node>, bool)>,
}

/// The objects that can be reached from some start, each with its distance.
#[derive(Default)]
pub(super) struct Reach<'g> {
    pub known: Vec<(&'g str, u32, &'g Node)>,
    pub unread: Vec<(&'g str, u32)>,
    /// A limit was passed, so there may be more.
    pub incomplete: bool,
    /// A payment names a Checkout Session that has not been seen yet.
    pub session_is_open: bool,
}

#[derive(Clone, Default)]
pub struct Owner {
    /// One for each key that has a value.
    pub sources: Vec<Source>,
    /// The nearest tagged objects have different values for some key.
    pub conflict: bool,
    /// The tags that disagree. A conflict has none if the purchase is too large to search.
    pub rivals: Vec<Source>,
}

impl Graph {
    pub fn new(home: &str) -> Self {
        Self { home: home.to_owned(), nodes: BTreeMap::new() }
    }

    pub(super) fn home(&self) -> &str {
        &self.home
    }

    pub fn insert(&mut self, id: String, node: Arc<Node>, cached: bool) {
        let node = account_of(&id).map_or(node.clone(), |account| node.rebased(account, &self.home).into());
        self.nodes.insert(id, (node, cached));
    }

    pub(super) fn get(&self, id: &str) -> Option<&Node> {
        self.nodes.get(id).map(|(node, _)| node.as_ref())
    }

    pub(super) fn is_cached(&self, id: &str) -> bool {
        self.nodes.get(id).is_some_and(|(_, cached)| *cached)
    }

    /// `links` count as well as the stored ones: a preview has stored none, and an event may have no object of its own.
    pub(super) fn reach<'g>(&'g self, starts: impl IntoIterator<Item = &'g str>, links: &'g [Link]) -> Reach<'g> {
        let mut reach = Reach::default();
        let mut queue: BTreeSet<(u32, &str)> = starts.into_iter().map(|id| (0, id)).collect();
        let mut seen = BTreeSet::new();
        while let Some((distance, id)) = queue.pop_first() {
            if !seen.insert(id) {
                continue;
            }
            if seen.len() > MAX_OBJECTS {
                reach.incomplete = true;
                break;
            }
            let node = self.get(id);
            match node {
                Some(node) => reach.known.push((id, distance, node)),
                None if id == NO_OBJECT => {}
                None => reach.unread.push((id, distance)),
            }
            reach.incomplete |= node.is_some_and(|node| node.too_many_parents);
            let stored = node.into_iter().flat_map(|node| &node.parents).map(|(parent, link)| (parent, link.tie));
            let declared = links.iter().filter(|link| link.child == id).map(|link| (&link.parent, link.tie));
            for (parent, tie) in stored.chain(declared) {
                let is_reference = tie == Tie::Reference;
                let is_unseen = |node: &Node| !node.ended && node.parents.is_empty() && node.own.is_none();
                reach.session_is_open |= is_reference && is_session(parent) && self.get(parent).is_none_or(is_unseen);
                queue.insert((distance + if is_reference { REFERENCE_LENGTH } else { 1 }, parent));
            }
        }
        reach
    }
}

impl Reach<'_> {
    /// The owner by what has been read, and the distance within which an object could still change that.
    pub fn owner(&self, keys: &[&str]) -> (Owner, u32) {
        let sources: Vec<Source> =
            self.known.iter().flat_map(|(id, distance, node)| node.sources(id, *distance)).collect();
        let (mut owner, horizon) = Owner::nearest(&sources, keys);
        if self.incomplete && horizon > 0 {
            owner = Owner { conflict: true, ..Owner::default() };
        }
        (owner, horizon)
    }
}

impl Owner {
    fn nearest(sources: &[Source], keys: &[&str]) -> (Self, u32) {
        let mut owner = Self::default();
        let mut horizon = 0;
        for key in keys {
            let of_key = || sources.iter().filter(|source| source.key == *key);
            let nearest = of_key().min_by_key(|source| source.distance);
            horizon = horizon.max(nearest.map_or(u32::MAX, |source| source.distance));
            if let Some(nearest) = nearest {
                let as_near = || of_key().filter(|other| other.distance == nearest.distance);
                if as_near().any(|other| !other.agrees_with(nearest)) {
                    owner.conflict = true;
                    owner.rivals.extend(as_near().cloned());
                }
                owner.sources.push(nearest.clone());
            }
        }
        if owner.conflict {
            owner.sources.clear();
        }
        (owner, horizon)
    }

    /// A customer's own tags and, with `purchases`, those that all its purchases agree on.
    pub(super) fn of_customer(id: &str, customer: &Node, keys: &[&str], purchases: bool) -> Self {
        let bought = customer.purchases.iter().filter(|_| purchases).cloned();
        Self::nearest(&customer.own_sources(id).chain(bought).collect::<Vec<_>>(), keys).0
    }

    pub fn tags(&self) -> Tags {
        self.sources.iter().map(|source| (source.key.clone(), source.value.clone())).collect()
    }

    /// The connected accounts, other than the event's own, that can write these tags.
    pub fn sellers(&self) -> impl Iterator<Item = &str> {
        self.sources.iter().filter_map(|source| account_of(&source.object)).filter(|account| *account != PLATFORM)
    }

    pub fn is_unknown(&self) -> bool {
        self.sources.is_empty() && !self.conflict
    }
}

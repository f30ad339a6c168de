//! Storing what an event shows: its object's tags, its links, and each tag on the ancestors that it passes to.
//!
//! Every step follows from what the nodes hold, not from what this attempt changed. So a repeat completes an attempt
//! that was cut short.

use std::collections::{BTreeMap, BTreeSet};

use super::answers::AnswersUpdate;
use super::graph::Graph;
use super::node::{Node, NodeUpdate, Waiter};
use super::protocol::Request;
use super::sources::Source;
use crate::routing::{Table, Tags};
use crate::stripe::event::Event;
use crate::stripe::links::{Links, NO_OBJECT, Tie, is_session};

/// Stripe's own limit on a metadata value.
const MAX_TAG_CHARS: usize = 500;

pub(super) fn is_tag(value: &str) -> bool {
    value.chars().nth(MAX_TAG_CHARS).is_none()
}

#[derive(Default)]
pub(super) struct Learner {
    event: String,
    /// Goes first and alone, so that its tags can join the other updates.
    tagged: Option<String>,
    pending: BTreeMap<String, NodeUpdate>,
    in_flight: Vec<String>,
    updated: BTreeSet<String>,
    passed_on: BTreeSet<(String, Option<Source>)>,
    registered: BTreeSet<(String, String)>,
}

pub(super) enum Learning {
    Run(Vec<Request>),
    /// With the objects whose waiters must be woken.
    Done(Vec<String>),
}

impl Learner {
    /// None if the event shows nothing. A thin one shows only that its object is deleted, which only look-ups need.
    pub fn for_event(event: &Event<'_>, links: &Links, table: &Table, lookups: bool) -> Option<Self> {
        if event.thin {
            let is_deletion = lookups && links.is_deleted && links.own != NO_OBJECT;
            return is_deletion.then(|| Self::for_deleted(&event.id, &links.own));
        }
        let learner = Self::new(event, links, table.tags_of(event), !table.customer_keys.is_empty());
        Some(if lookups { learner.for_lookups(event, links) } else { learner })
    }

    /// `tags` are the event's own. With `customers`, an object's customer is stored too.
    fn new(event: &Event<'_>, links: &Links, mut tags: Tags, customers: bool) -> Self {
        let mut learner = Self::idle(&event.id);
        for link in links.all.iter().filter(|link| link.child != NO_OBJECT) {
            let update = learner.update(&link.child);
            update.parents.push((link.parent.clone(), link.tie));
            // The short name of a session ends with the session.
            update.ended |= is_session(&link.child) && link.parent == links.own;
        }
        if links.own != NO_OBJECT {
            tags.retain(|_, value| is_tag(value));
            if !tags.is_empty() {
                learner.update(&links.own).tags = Some((tags, event.created.unwrap_or_default()));
                learner.tagged = Some(links.own.clone());
            }
            if is_session(&links.own) {
                learner.update(&links.own).ended = true;
            }
            if let Some(customer) = links.buyer().filter(|_| customers) {
                learner.update(&links.own).customer = Some(customer.to_owned());
            }
        }
        learner
    }

    /// Also stores what saves a look-up from fetching the object, and what leads it to the object's schedule or quote.
    fn for_lookups(mut self, event: &Event<'_>, links: &Links) -> Self {
        if links.own != NO_OBJECT {
            let update = self.update(&links.own);
            update.answers = Some(AnswersUpdate::Seen { created: event.object_created(), deleted: links.is_deleted });
            update.parents.extend(links.origin.clone().map(|origin| (origin, Tie::Inherit)));
        }
        self
    }

    /// For an object from Stripe's API. Its customer is stored, since a thin event does not name it.
    pub fn for_fetched(object: &Event<'_>, links: &Links, tags: Tags) -> Self {
        let mut learner = Self::new(object, links, tags, false).for_lookups(object, links);
        learner.update(&links.own).customer = links.customer.clone().filter(|customer| *customer != links.own);
        learner
    }

    /// For a thin event, or an answer, that shows only that an object is deleted.
    pub fn for_deleted(event: &str, id: &str) -> Self {
        let mut learner = Self::idle(event);
        learner.update(id).answers = Some(AnswersUpdate::Deleted);
        learner
    }

    /// Notes on a customer whose its purchase is.
    pub fn for_customer(event: &str, customer: &str, sources: impl Iterator<Item = Source>) -> Self {
        let mut learner = Self::idle(event);
        for source in sources {
            // No purchase is nearer to its customer than another.
            learner.update(customer).purchases.push(Source { distance: 1, ..source });
        }
        learner
    }

    fn idle(event: &str) -> Self {
        Self { event: event.to_owned(), ..Self::default() }
    }

    fn update(&mut self, id: &str) -> &mut NodeUpdate {
        self.pending
            .entry(id.to_owned())
            .or_insert_with(|| NodeUpdate { event: self.event.clone(), ..NodeUpdate::default() })
    }

    /// Registers the event, which has the place `arrival` in the parked stream, as waiting on an object.
    pub fn register_waiter(event: &Event<'_>, arrival: u64, id: String) -> Request {
        let waiter = Waiter::Event { event: event.id.to_string(), created: event.created.unwrap_or_default(), arrival };
        Request::UpdateObject { id, update: NodeUpdate { waiter: Some(waiter), ..NodeUpdate::default() }.into() }
    }

    pub fn step(&mut self, graph: &Graph) -> Learning {
        for id in std::mem::take(&mut self.in_flight) {
            graph.get(&id).inspect(|node| self.pass_on(&id, node));
            self.updated.insert(id);
        }
        let updates = match self.tagged.take().and_then(|id| self.pending.remove_entry(&id)) {
            Some(first) => BTreeMap::from([first]),
            None => std::mem::take(&mut self.pending),
        };
        if updates.is_empty() {
            return self.attend_to_waiters(graph);
        }
        self.in_flight = updates.keys().cloned().collect();
        Learning::Run(
            updates.into_iter().map(|(id, update)| Request::UpdateObject { id, update: update.into() }).collect(),
        )
    }

    fn pass_on(&mut self, id: &str, node: &Node) {
        for (parent, link) in &node.parents {
            let passes = |source: &Source| link.tie == Tie::Part || (link.tie == Tie::Invoice && source.distance == 1);
            for source in node.sources(id, 1).filter(passes) {
                if self.passed_on.insert((parent.clone(), Some(source.clone()))) {
                    self.update(parent).descendants.push(source);
                }
            }
            // The tags of a format 1 node's peers are not summed up on it, so its parent must be able to search it.
            let has_peers = || node.parents.values().any(|link| link.tie == Tie::Peer);
            if link.tie == Tie::Part && has_peers() && self.passed_on.insert((format!("{id} {parent}"), None)) {
                self.update(parent).parents.push((id.to_owned(), Tie::Peer));
            }
        }
    }

    /// Waiters wake if their object has a new key, or a new ancestor that has tags. If the new ancestors have none,
    /// the object waits on them, at one cost for all its waiters.
    fn attend_to_waiters(&mut self, graph: &Graph) -> Learning {
        let mut woken = Vec::new();
        for (id, node) in self.updated.iter().filter_map(|id| Some((id, graph.get(id)?))) {
            let added = node.parents.iter().filter(|(_, link)| link.added_by.as_ref() == Some(&self.event));
            let above = graph.reach(added.map(|(parent, _)| parent.as_str()), &[]);
            if node.woken_by == self.event
                || above.incomplete
                || above.known.iter().any(|(.., node)| node.leads_to_tag())
            {
                woken.push(id.clone());
                continue;
            }
            let ancestors = above.known.iter().map(|(id, ..)| *id).chain(above.unread.iter().map(|(id, _)| *id));
            for ancestor in ancestors.filter(|ancestor| ancestor != id) {
                if self.registered.insert((id.clone(), ancestor.to_owned())) {
                    let update =
                        NodeUpdate { waiter: Some(Waiter::Object { object: id.clone() }), ..NodeUpdate::default() };
                    // One at a time, since each reply can show a tag or further ancestors.
                    return Learning::Run(vec![Request::UpdateObject {
                        id: ancestor.to_owned(),
                        update: update.into(),
                    }]);
                }
            }
        }
        Learning::Done(woken)
    }
}

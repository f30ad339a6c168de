//! Listing the events that wait on some objects, in the order in which they are to be stored.

use std::collections::{BTreeMap, BTreeSet};

use super::graph::Graph;
use super::node::{Node, Waiter};
use crate::stripe::kind::{account_of, is_elsewhere, of_account};

/// More than this many are left to a job, so that they do not delay the answer to the event that woke them.
const MAX_AT_ONCE: usize = 8;

pub struct Wake {
    unread: Vec<String>,
    seen: BTreeSet<String>,
    /// The account of the object that is being read, if it is another's.
    account: Option<String>,
    /// Each with its `created` and its place in the order of arrival.
    events: BTreeMap<String, (i64, u64)>,
}

impl Wake {
    pub fn new(objects: Vec<String>) -> Self {
        Self { seen: objects.iter().cloned().collect(), unread: objects, account: None, events: BTreeMap::new() }
    }

    /// The events that wait on `objects`, if they are few and `graph` lists them all.
    pub fn at_once(objects: &[String], by: &str, graph: &Graph) -> Option<Vec<String>> {
        let mut wake = Self::new(objects.to_vec());
        while let Some(id) = wake.next_object() {
            wake.add(graph.get(&id).filter(|_| objects.contains(&id))?);
        }
        Some(wake.into_events(by)).filter(|events| events.len() <= MAX_AT_ONCE)
    }

    /// The next object to read, and give to [`Self::add`].
    pub fn next_object(&mut self) -> Option<String> {
        self.unread.pop().inspect(|id| self.account = account_of(id).map(Into::into))
    }

    pub fn add(&mut self, node: &Node) {
        for waiter in &node.waiters {
            match waiter {
                Waiter::Event { event, created, arrival } => {
                    let place = self.events.entry(event.clone()).or_insert((*created, *arrival));
                    *place = (*created, *arrival).min(*place);
                }
                Waiter::Object { object } => {
                    let account = self.account.as_deref().filter(|_| !is_elsewhere(object));
                    let object = account.map_or_else(|| object.clone(), |account| of_account(object, account));
                    if self.seen.insert(object.clone()) {
                        self.unread.push(object);
                    }
                }
            }
        }
    }

    /// By `created`, then by arrival. The event that wakes them is left out, or it could wake itself for ever.
    pub fn into_events(mut self, by: &str) -> Vec<String> {
        self.events.remove(by);
        let mut events: Vec<_> = self.events.into_iter().collect();
        events.sort_by_key(|(_, place)| *place);
        events.into_iter().map(|(event, _)| event).collect()
    }
}

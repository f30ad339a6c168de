//! All the events that a filter chooses, each once, in the order in which their streams hold them.

use std::collections::{HashSet, VecDeque};
use std::hash::{BuildHasher, RandomState};

use super::bodies::Bodies;
use super::select::Selector;
use super::{Filter, Item, Query, State};
use crate::bus::BusError;

pub struct Listing<'a> {
    selector: Selector<'a>,
    bodies: Bodies<'a>,
    ready: VecDeque<Item>,
    /// Hashes of the parked events and dead letters that have been given, since those can move and come again.
    given: HashSet<u64>,
    hasher: RandomState,
}

impl Query {
    pub async fn list<'a>(&'a self, states: &[State], filter: &'a Filter) -> anyhow::Result<Listing<'a>> {
        let bus = &self.bus;
        let mut selector = Selector::new(self, filter).await?;
        let mut bodies = Bodies::new(self);
        let mut by_key = Vec::new();
        for source in self.sources(states).await? {
            match (source.state, &filter.id) {
                (State::Parked, Some(id)) => by_key.extend(bus.parked.find(id).await?.into_iter().map(Item::Parked)),
                (State::Dead, Some(id)) => by_key.extend(bus.letters.find_dead(id).await?.into_iter().map(Item::Dead)),
                _ => {
                    let ranges = selector.ranges(&source).await?;
                    bodies.add(source, ranges);
                }
            }
        }
        let ready = selector.keep(by_key).await?.into();
        Ok(Listing { selector, bodies, ready, given: HashSet::new(), hasher: RandomState::new() })
    }

    pub async fn for_each(&self, states: &[State], filter: &Filter, mut visit: impl FnMut(Item)) -> anyhow::Result<()> {
        let mut listing = self.list(states, filter).await?;
        while let Some(item) = listing.next().await? {
            visit(item);
        }
        Ok(())
    }
}

impl Listing<'_> {
    pub async fn next(&mut self) -> Result<Option<Item>, BusError> {
        loop {
            while let Some(item) = self.ready.pop_front() {
                if self.is_new(&item) {
                    return Ok(Some(item));
                }
            }
            let Some(batch) = self.bodies.next_batch().await? else { return Ok(None) };
            self.ready = self.selector.keep(batch).await?.into();
        }
    }

    fn is_new(&mut self, item: &Item) -> bool {
        let hash = |destination: &str| {
            let event = item.event();
            self.hasher.hash_one((item.account(), item.id(&event), event.api_version(), destination))
        };
        match item {
            Item::Routed { .. } => self.given.is_empty() || !self.given.contains(&hash("")),
            Item::Parked(_) => self.given.insert(hash("")),
            Item::Dead(dead) => self.given.insert(hash(&dead.destination)),
        }
    }
}

//! The parked events or dead letters that an order acts on.

use std::collections::{HashSet, VecDeque};

use super::filter::Filter;
use super::item::{Item, State};
use super::list::Listing;
use super::select::Selector;
use super::unledgered_messages::{EventKey, UnledgeredMessages};
use crate::bus::BusError;
use crate::clock::Time;
use crate::ops::{CLOCK_SLACK, Ops, Progress};

/// One id is looked up by its key. Anything else is a scan.
pub enum Chosen<'a> {
    Few(VecDeque<Item>),
    Many(Box<Listing<'a>>),
}

impl Chosen<'_> {
    pub async fn next(&mut self) -> Result<Option<Item>, BusError> {
        match self {
            Self::Few(items) => Ok(items.pop_front()),
            Self::Many(listing) => listing.next().await,
        }
    }
}

impl Ops {
    pub async fn choose<'a>(&'a self, state: State, filter: &'a Filter) -> anyhow::Result<Chosen<'a>> {
        let letters = &self.bus.letters;
        let found: Vec<Item> = match (state, &filter.id) {
            (State::Parked, Some(id)) => self.bus.parked.find(id).await?.into_iter().map(Item::Parked).collect(),
            (State::Dead, Some(id)) => letters.find_dead(id).await?.into_iter().map(Item::Dead).collect(),
            _ => return Ok(Chosen::Many(Box::new(self.list(state, filter).await?))),
        };
        Ok(Chosen::Few(Selector::new(self, filter).await?.keep(found).await?.into()))
    }

    /// The routed messages of the chosen events, as far as the ledger may not list them.
    pub async fn unledgered_of(
        &self,
        state: State,
        filter: &Filter,
        progress: Progress<'_>,
    ) -> anyhow::Result<UnledgeredMessages> {
        let mut chosen = self.choose(state, filter).await?;
        let mut oldest = Time::now();
        let mut events = HashSet::new();
        while let Some(item) = chosen.next().await? {
            oldest = oldest.min(if let Item::Dead(dead) = &item { dead.letter.received } else { item.time() });
            events.insert(EventKey::of(item.account(), &item.event().id));
        }
        Ok(self.unledgered(oldest.minus(CLOCK_SLACK), |event| events.contains(&event), progress).await?)
    }
}

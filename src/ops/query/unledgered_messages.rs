//! What `backfill` and `replay` must know beyond the ledger, so that they store no event twice.
//!
//! Beside a running router with a ledger this is a few seconds' worth. With no ledger it takes 40 bytes a message.

use std::collections::BTreeMap;
use std::collections::HashSet;

use sha2::{Digest, Sha256};

use super::CLOCK_SLACK;
use super::Query;
use super::filter::Filter;
use super::item::Item;
use super::item::State;
use crate::bus::BusError;
use crate::clock::Time;
use crate::dispatch::Dispatcher;
use crate::ops::progress::Progress;
use crate::ownership::{Basis, Input, Outcome, UnledgeredMessage};
use crate::routing::Tags;

/// Stands for an account and an event id.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EventKey([u8; 16]);

/// What many messages have in common: subject, basis, inherited tags, `shared` and `part`.
type Shape = (String, Basis, Tags, bool, bool);

pub struct UnledgeredMessages {
    pub has_ledger: bool,
    /// Sorted. Each with its sequence, its time and its place in `shapes`.
    messages: Vec<(EventKey, u64, Time, usize)>,
    shapes: Vec<Shape>,
}

impl EventKey {
    pub fn of(account: &str, id: &str) -> Self {
        let digest = Sha256::digest([account, id].join(" "));
        Self(std::array::from_fn(|at| digest[at]))
    }
}

impl Query {
    /// Those of the parked events or dead letters that the filter chooses.
    pub async fn unledgered_of(
        &self,
        state: State,
        filter: &Filter,
        progress: Progress<'_>,
    ) -> anyhow::Result<UnledgeredMessages> {
        let mut chosen = self.list(&[state], filter).await?;
        let mut oldest = Time::now();
        let mut events = HashSet::new();
        while let Some(item) = chosen.next().await? {
            oldest = oldest.min(if let Item::Dead(dead) = &item { dead.letter.received } else { item.time() });
            events.insert(EventKey::of(item.account(), &item.event().id));
        }
        Ok(self.unledgered(oldest.minus(CLOCK_SLACK), |event| events.contains(&event), progress).await?)
    }

    pub async fn unledgered(
        &self,
        since: Time,
        is_wanted: impl Fn(EventKey) -> bool,
        progress: Progress<'_>,
    ) -> Result<UnledgeredMessages, BusError> {
        let mut found = UnledgeredMessages::none(self.has_ledger().await?);
        let classifier = self.classifier().await?;
        let mut unrecorded = self.unrecorded(Some(since), true).await?;
        let mut places = BTreeMap::<Shape, usize>::new();
        let mut count = 0;
        while let Some(item) = unrecorded.next().await? {
            let event = EventKey::of(item.account(), &item.event().id);
            if let Item::Routed { stream, routing, record } = &item
                && is_wanted(event)
            {
                let UnledgeredMessage { subject, basis, inherited, shared, seq, time, part } =
                    classifier.describe(stream, routing, record);
                let place = places.entry((subject, basis, inherited, shared, part)).or_insert_with_key(|shape| {
                    found.shapes.push(shape.clone());
                    found.shapes.len() - 1
                });
                found.messages.push((event, seq, time, *place));
            }
            count += 1;
            progress("reading what the bus holds", count);
        }
        found.messages.sort_unstable();
        Ok(found)
    }
}

impl UnledgeredMessages {
    pub fn none(has_ledger: bool) -> Self {
        Self { has_ledger, messages: Vec::new(), shapes: Vec::new() }
    }

    pub fn of(&self, account: &str, id: &str) -> Vec<UnledgeredMessage> {
        let event = EventKey::of(account, id);
        let first = self.messages.partition_point(|(other, ..)| *other < event);
        let message = |(_, seq, time, place): &(EventKey, u64, Time, usize)| {
            let (subject, basis, inherited, shared, part) = self.shapes[*place].clone();
            UnledgeredMessage { subject, basis, inherited, shared, seq: *seq, time: *time, part }
        };
        self.messages[first..].iter().take_while(|(other, ..)| *other == event).map(message).collect()
    }

    /// Dispatches the event, or with `dry_run` says what that would do.
    pub async fn run(&self, dispatcher: &Dispatcher, input: Input<'_>, dry_run: bool) -> Result<Outcome, BusError> {
        match dry_run {
            true => dispatcher.previews(self.has_ledger).run(input).await,
            false => dispatcher.dispatch(input).await,
        }
    }
}

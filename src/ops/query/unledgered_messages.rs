//! What `backfill` and `replay` must know beyond the ledger, so that they store no event twice.
//!
//! Beside a running router with a ledger this is a few seconds' worth. With no ledger it takes 40 bytes a message.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use sha2::{Digest, Sha256};

use super::{CLOCK_SLACK, Filter, Item, Query, State};
use crate::bus::BusError;
use crate::clock::Time;
use crate::ops::progress::Progress;
use crate::ownership::{Basis, UnledgeredMessage};
use crate::routing::Tags;

/// Stands for an account and an event id.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EventKey([u8; 16]);

/// What many messages have in common: subject, basis, inherited tags, `shared` and `part`.
type Shape = (String, Basis, Tags, bool, bool);

#[derive(Default)]
pub struct UnledgeredMessages {
    /// Sorted. Each with its sequence and its time.
    messages: Vec<(EventKey, u64, Time, Arc<Shape>)>,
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
        let mut oldest = Time::now();
        let mut events = HashSet::new();
        let note = |item: Item| {
            oldest = oldest.min(item.received());
            events.insert(EventKey::of(item.account(), &item.event().id));
        };
        self.for_each(&[state], filter, note).await?;
        Ok(self.unledgered(oldest.minus(CLOCK_SLACK), |event| events.contains(&event), progress).await?)
    }

    pub async fn unledgered(
        &self,
        since: Time,
        is_wanted: impl Fn(EventKey) -> bool,
        progress: Progress<'_>,
    ) -> Result<UnledgeredMessages, BusError> {
        let mut found = UnledgeredMessages::default();
        let classifier = self.classifier().await?;
        let mut unrecorded = self.unrecorded(Some(since), true).await?;
        let mut shapes = BTreeMap::<Shape, Arc<Shape>>::new();
        let mut count = 0;
        while let Some(item) = unrecorded.next().await? {
            let event = EventKey::of(item.account(), &item.event().id);
            if let Some(message) = is_wanted(event).then(|| classifier.describe(&item)).flatten() {
                let UnledgeredMessage { subject, basis, inherited, shared, seq, time, part } = message;
                let shape = shapes.entry((subject, basis, inherited, shared, part));
                found.messages.push((event, seq, time, shape.or_insert_with_key(|new| new.clone().into()).clone()));
            }
            count += 1;
            progress("reading what the bus holds", count);
        }
        found.messages.sort_unstable();
        Ok(found)
    }
}

impl UnledgeredMessages {
    pub fn of(&self, account: &str, id: &str) -> Vec<UnledgeredMessage> {
        let event = EventKey::of(account, id);
        let first = self.messages.partition_point(|(other, ..)| *other < event);
        let message = |(_, seq, time, shape): &(EventKey, u64, Time, Arc<Shape>)| {
            let (subject, basis, inherited, shared, part) = Shape::clone(shape);
            UnledgeredMessage { subject, basis, inherited, shared, seq: *seq, time: *time, part }
        };
        self.messages[first..].iter().take_while(|(other, ..)| *other == event).map(message).collect()
    }
}

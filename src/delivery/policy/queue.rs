//! The one kind of queue. A destination queues its accounts, an account its customers, and a customer its objects.

use std::collections::{BTreeSet, VecDeque};

use smart_default::SmartDefault;

use crate::stripe::order::Key;

/// How many events a destination reads ahead of those that it sends, from each source.
pub const WINDOW: usize = 4096;
/// Events are read, and read again, up to this many at a time.
pub const BATCH: usize = 256;
/// However many queues divide the window, each may have this many events in it.
pub const MIN_SHARE: usize = 8;
/// So many events may wait for a retry without taking room in the window.
pub const MAX_FAILING: usize = 50_000;

/// Members in the order of their ranks. Each member remembers its own.
#[derive(SmartDefault)]
pub struct Queue<R>(BTreeSet<(R, Key)>);

impl<R: Ord + Copy> Queue<R> {
    /// Moves a member from `place` to `rank`, where None is outside the queue.
    pub fn place(&mut self, member: Key, place: &mut Option<R>, rank: Option<R>) {
        if *place != rank {
            place.inspect(|old| self.remove(member, *old));
            rank.inspect(|new| self.insert(member, *new));
            *place = rank;
        }
    }

    pub fn insert(&mut self, member: Key, rank: R) {
        self.0.insert((rank, member));
    }

    pub fn remove(&mut self, member: Key, rank: R) {
        self.0.remove(&(rank, member));
        if self.0.is_empty() {
            // An emptied set keeps its node, and tens of thousands of customers may each have one.
            self.0 = BTreeSet::new();
        }
    }

    pub fn first(&self) -> Option<(R, Key)> {
        self.0.first().copied()
    }

    pub fn last(&self) -> Option<(R, Key)> {
        self.0.last().copied()
    }

    pub fn last_before(&self, rank: R) -> Option<(R, Key)> {
        self.0.range(..(rank, Key::MIN)).next_back().copied()
    }

    pub fn members(&self) -> impl Iterator<Item = Key> {
        self.0.iter().map(|(_, member)| *member)
    }
}

/// Where an event is read from. Each has its own window, so that a large resend holds up no new event.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Routed,
    Replayed,
}

impl Source {
    pub const ALL: [Self; 2] = [Self::Routed, Self::Replayed];
}

/// The events that a queue has from one source.
#[derive(SmartDefault)]
pub struct Backlog<T> {
    pub untried: usize,
    pub failing: usize,
    /// Those beyond the queue's share of the window, in the order of arrival. Nothing else is known of them.
    pub overflow: VecDeque<T>,
    /// How many of those are being read again.
    pub loading: usize,
}

impl<T> Backlog<T> {
    pub fn count(&mut self, has_failed: bool) -> &mut usize {
        if has_failed { &mut self.failing } else { &mut self.untried }
    }

    pub fn is_empty(&self) -> bool {
        self.untried + self.failing == 0 && !self.overflows()
    }

    /// While it does, every new event has to join the overflow, or it would pass those.
    pub fn overflows(&self) -> bool {
        self.loading > 0 || !self.overflow.is_empty()
    }

    /// How many more events fit its share of the window, which it divides with others, `queues` in all.
    pub fn room(&self, queues: usize) -> usize {
        share(queues).saturating_sub(self.untried + self.failing.saturating_sub(MAX_FAILING / queues.max(1)))
    }

    /// Takes the next of the overflow, if they are worth reading again now.
    pub fn refill(&mut self, queues: usize) -> Option<Vec<T>> {
        let room = self.room(queues);
        if self.overflow.is_empty() || self.loading > 0 || room < (share(queues) / 2).min(BATCH) {
            return None;
        }
        self.loading = room.min(BATCH).min(self.overflow.len());
        Some(self.overflow.drain(..self.loading).collect())
    }
}

fn share(queues: usize) -> usize {
    (WINDOW / queues.max(1)).max(MIN_SHARE)
}

//! How many attempts are under way, and who may start another.
//!
//! An attempt cannot be taken back. So where accounts share a destination, one that takes long gives up its slot and
//! keeps only its socket. `concurrency` can then be exceeded, by about one request for each account that is not quick.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use tokio::time::Instant;

use crate::stripe::order::Key;

pub const SLOW: Duration = Duration::from_secs(1);
/// The most attempts beyond `concurrency`.
const MAX_EXTRA: usize = 1024;

/// What an account's latest attempt has shown.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Pace {
    #[default]
    Quick,
    /// It was answered after [`SLOW`].
    Slow,
    /// It had no answer by then, and has got none since.
    Hanging,
}

#[derive(Default)]
pub struct Slots {
    pub in_flight: usize,
    /// The attempts that hold a slot, by their start and event, each with its account.
    held: BTreeMap<(Instant, u64), Key>,
    /// The events being sent to accounts that are known to be slow.
    slow: BTreeSet<u64>,
    /// When each attempt turned slow that has done so within the last [`SLOW`].
    turned_slow: VecDeque<Instant>,
}

impl Slots {
    pub fn on_start(&mut self, account: Key, event: u64, pace: Pace, now: Instant) {
        self.in_flight += 1;
        if pace == Pace::Quick {
            self.held.insert((now, event), account);
        } else if pace == Pace::Slow {
            self.slow.insert(event);
        }
    }

    pub fn on_finish(&mut self, event: u64, started: Instant) {
        self.in_flight -= 1;
        self.held.remove(&(started, event));
        self.slow.remove(&event);
    }

    pub fn wake_at(&self) -> Option<Instant> {
        self.held.first_key_value().map(|((started, _), _)| *started + SLOW)
    }

    /// The account of an attempt that has turned slow.
    pub fn next_slow(&mut self, now: Instant) -> Option<Key> {
        while self.turned_slow.pop_front_if(|at| now - *at >= SLOW).is_some() {}
        self.wake_at().filter(|at| *at <= now)?;
        self.turned_slow.push_back(now);
        self.held.pop_first().map(|(_, account)| account)
    }

    /// Whether an account with no attempt under way may start one.
    pub fn has_first(&self, concurrency: usize, shared: bool) -> bool {
        // Many accounts are beginning to hang. Were the rest to find out in turns, a healthy one would wait for them all.
        let is_spreading = 2 * self.turned_slow.len() >= concurrency;
        let has_extra = self.in_flight < concurrency + MAX_EXTRA && (self.held.len() < concurrency || is_spreading);
        self.in_flight < concurrency || shared && has_extra
    }

    /// Whether an account that has attempts under way may start another. A quarter of the slots are for first ones.
    pub fn has_more(&self, concurrency: usize, shared: bool, pace: Pace) -> bool {
        let most = if shared { concurrency - concurrency / 4 } else { concurrency };
        let counted = match pace {
            _ if !shared => self.in_flight,
            Pace::Quick => self.held.len(),
            Pace::Slow => self.held.len() + self.slow.len(),
            Pace::Hanging => self.in_flight,
        };
        counted < most && self.in_flight < concurrency + MAX_EXTRA
    }
}

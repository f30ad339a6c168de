//! One customer's queue: one event at a time, oldest first.

use std::time::Duration;

use smart_default::SmartDefault;
use tokio::time::Instant;

use super::object::Rank;
use super::queue::{Backlog, Queue};
use crate::stripe::order::Key;

/// Events that are stored one after the other come at least this close together.
const BATCH_GAP: Duration = Duration::from_millis(300);

/// How an event was stored, where that says that others of its customer are about to come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Company {
    Alone,
    /// So many events had been waiting for its tag.
    Releases(u32),
    Released,
    Replayed,
}

/// Nothing is sent while a batch comes in, since its oldest event need not come first.
#[derive(Clone, Copy)]
struct Batch {
    left: u32,
    ends: Instant,
    limit: Instant,
}

/// An event got no answer. Until it is known to be the cause, the handler may be down, and newer events wait for it.
#[derive(Clone, Copy)]
pub struct Stall {
    pub event: u64,
    pub object: Key,
    pub rank: Rank,
    /// When it first failed.
    pub since: Instant,
    /// One event of another object may be tried, to find out.
    pub lets_one_pass: bool,
}

#[derive(SmartDefault)]
pub struct Customer<T> {
    /// Those that have an event ready.
    pub objects: Queue<Rank>,
    pub backlogs: [Backlog<T>; 2],
    pub is_sending: bool,
    pub stall: Option<Stall>,
    batch: Option<Batch>,
    /// Its places in its account's lanes and timers.
    pub turns: [Option<u64>; 2],
    pub timer: Option<Instant>,
}

impl<T> Customer<T> {
    pub fn is_empty(&self) -> bool {
        self.backlogs.iter().all(Backlog::is_empty)
    }

    /// `age` is how long ago the event was stored.
    pub fn on_arrival(&mut self, company: Company, age: Duration, hold: Duration, now: Instant) {
        let open = self.batch.filter(|batch| now < batch.ends);
        let new = |left| Batch { left, ends: now, limit: now + hold };
        let batch = match (company, open) {
            (Company::Alone, _) | (Company::Released, None) => return,
            (Company::Releases(count), None) => new(count),
            (Company::Releases(count), Some(batch)) => Batch { left: batch.left.saturating_add(count), ..batch },
            (Company::Released, Some(batch)) => Batch { left: batch.left.saturating_sub(1), ..batch },
            (Company::Replayed, _) => open.unwrap_or(new(u32::MAX)),
        };
        let ends = (now + BATCH_GAP.saturating_sub(age)).min(batch.limit);
        self.batch = (batch.left > 0).then_some(Batch { ends, ..batch });
    }

    pub fn batch_ends(&self, now: Instant) -> Option<Instant> {
        self.batch.map(|batch| batch.ends).filter(|ends| now < *ends)
    }

    /// The object whose turn it is. If that is the stalled one, it may have no event ready.
    pub fn next(&self, now: Instant) -> Option<Key> {
        let is_free = !self.is_sending && !self.is_empty() && self.batch_ends(now).is_none();
        let (rank, object) = self.objects.first().filter(|_| is_free)?;
        match self.stall {
            Some(stall) if object == stall.object || rank < stall.rank => Some(object),
            // The newest, as the least like the one that failed.
            Some(stall) if stall.lets_one_pass => {
                self.objects.last_before(Rank::Refused(0)).or(self.objects.last()).map(|(_, object)| object)
            }
            Some(stall) => Some(stall.object),
            None => Some(object),
        }
    }
}

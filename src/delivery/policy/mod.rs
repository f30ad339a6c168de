//! Which event a destination gets next, and which go back to JetStream for now. No I/O and no clock.
//!
//! All accounts' events come from one consumer, in one order. To reach the events behind a stalled queue, that
//! queue's overflow is postponed. Where nothing useful can lie behind it, reading stops instead.

mod account;
mod breaker;
mod queue;
pub mod retry;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use account::Account;
pub use account::{Kind, Signal};
use breaker::Breaker;
pub use queue::Waiting;

/// Waiting for a queue that moves this fast costs less than reading past it. Between accounts, it must be twice as fast.
const FAST: Duration = Duration::from_millis(1);
const SWEEP_EVERY: Duration = Duration::from_millis(200);
/// Lets a late timer catch up, so that a `rate` above the timer's resolution is reached.
const RATE_SLACK: Duration = Duration::from_millis(2);
const WHILE_PAUSED: Duration = Duration::from_secs(1);
const MIN_THRESHOLD: usize = 8;

#[derive(Clone, Copy)]
pub struct Limits {
    pub concurrency: usize,
    /// The least time between two attempts.
    pub spacing: Duration,
    pub give_up_after: Duration,
    /// The age at which an event must leave its stream.
    pub max_age: Option<Duration>,
}

pub enum Action<T> {
    /// The slot goes back through [`Policy::finish`].
    Send(T, Slot),
    Postpone(T, Duration),
    /// With the cause.
    GiveUp(T, String),
}

pub struct Slot {
    account: String,
    kind: Kind,
    started: Instant,
}

pub struct Policy<T> {
    pub limits: Limits,
    /// In the order of their turns.
    accounts: VecDeque<Account<T>>,
    /// Several accounts feed the destination.
    shared: bool,
    paused: bool,
    in_flight: usize,
    next_start: Instant,
    swept: Instant,
    /// Attempts started since the last sweep, and in the period before it.
    starts: [u32; 2],
}

impl<T> Policy<T> {
    pub fn new(limits: Limits, now: Instant) -> Self {
        let accounts = VecDeque::new();
        Self {
            limits,
            accounts,
            shared: false,
            paused: false,
            in_flight: 0,
            next_start: now,
            swept: now,
            starts: [0; 2],
        }
    }

    pub fn set_paused(&mut self, paused: bool) {
        if std::mem::replace(&mut self.paused, paused) != paused {
            let queues = self.accounts.iter_mut().flat_map(|account| &mut account.queues);
            queues.for_each(|queue| queue.breaker = Breaker::new(paused));
        }
    }

    /// `shared` says that the event's route takes several accounts.
    pub fn push(&mut self, account: &str, shared: bool, kind: Kind, event: Waiting<T>) {
        let index = self.position(account).unwrap_or_else(|| {
            self.accounts.push_front(Account::new(account, self.paused, event.arrived));
            0
        });
        self.accounts[index].queues[kind as usize].push(event);
        self.shared |= shared || self.accounts.len() > 1;
    }

    /// Returns whether the destination seems down for this account, rather than the event faulty.
    pub fn finish(&mut self, slot: Slot, signal: Signal, cause: &str, now: Instant) -> bool {
        self.in_flight -= 1;
        let threshold = if self.shared { MIN_THRESHOLD } else { self.limits.concurrency.max(MIN_THRESHOLD) };
        let Some(index) = self.position(&slot.account) else { return false };
        let account = &mut self.accounts[index];
        account.queues[slot.kind as usize].finish(now - slot.started);
        account.record(slot.kind, signal, cause, threshold, now - slot.started, now);
        let down = signal == Signal::Unreachable || account.queue(slot.kind).breaker.down_since().is_some();
        if account.is_idle(now) {
            self.accounts.remove(index);
        }
        down
    }

    /// All that is to be done now. Call it after every change, and at [`Self::wake_at`].
    pub fn step(&mut self, now: Instant) -> Vec<Action<T>> {
        let mut actions: Vec<_> = std::iter::from_fn(|| self.start(now)).collect();
        if now - self.swept >= SWEEP_EVERY {
            self.starts = [0, if now - self.swept < 2 * SWEEP_EVERY { self.starts[0] } else { 0 }];
            self.swept = now;
            self.sweep(now, &mut actions);
        }
        self.shed(now, &mut actions);
        actions
    }

    /// Whether to read more from the consumer that hands out events of this kind.
    pub fn has_room(&self, kind: Kind, now: Instant) -> bool {
        let queues = self.accounts.iter().flat_map(|account| [(account, kind), (account, Kind::Returned)]);
        let kept = queues.filter(|(account, kind)| !self.is_worth_passing(account, *kind, now));
        kept.map(|(account, kind)| account.queue(kind).waiting.len()).sum::<usize>() < self.limits.concurrency
    }

    pub fn wake_at(&self, now: Instant) -> Option<Instant> {
        self.waiting().next()?;
        let probes = self.accounts.iter().flat_map(|account| &account.queues).map(|queue| queue.breaker.probe_at());
        // A queue that is waited for may turn out to be slow.
        let is_waiting = self.shared && !(self.has_room(Kind::New, now) && self.has_room(Kind::Replayed, now));
        let others = [is_waiting.then(|| now + FAST), Some(self.next_start), Some(self.swept + SWEEP_EVERY)];
        probes.chain(others).flatten().filter(|at| *at > now).min()
    }

    pub fn waiting(&self) -> impl Iterator<Item = &Waiting<T>> {
        self.accounts.iter().flat_map(|account| &account.queues).flat_map(|queue| &queue.waiting)
    }

    /// Takes out the waiting events of the chosen accounts, whatever their breakers say.
    pub fn take(&mut self, is_chosen: impl Fn(&str) -> bool) -> Vec<T> {
        let accounts = self.accounts.iter_mut().filter(|account| is_chosen(&account.name));
        let queues = accounts.flat_map(|account| &mut account.queues);
        queues.flat_map(|queue| queue.waiting.drain(..)).map(|event| event.item).collect()
    }

    fn position(&self, name: &str) -> Option<usize> {
        self.accounts.iter().position(|account| account.name == name)
    }

    /// Accounts take turns, and so do the queues of each.
    fn start(&mut self, now: Instant) -> Option<Action<T>> {
        if self.in_flight == self.limits.concurrency || now < self.next_start {
            return None;
        }
        let failing = self.accounts.iter().filter(|account| account.hangs()).map(Account::in_flight).sum();
        let (index, kind) = self.accounts.iter().enumerate().find_map(|(index, account)| {
            let ready = Kind::ALL.into_iter().filter(|kind| self.may_start(account, *kind, failing, now));
            Some((index, ready.min_by_key(|kind| account.queue(*kind).moved)?))
        })?;
        let event = self.accounts[index].queues[kind as usize].start(now)?;
        let slot = Slot { account: self.accounts[index].name.clone(), kind, started: now };
        self.accounts.rotate_left(index + 1);
        self.in_flight += 1;
        self.starts[0] += 1;
        if !self.limits.spacing.is_zero() {
            self.next_start = self.next_start.max(now - RATE_SLACK) + self.limits.spacing;
        }
        Some(Action::Send(event.item, slot))
    }

    /// `failing` is how many slots are held by accounts that hang.
    fn may_start(&self, account: &Account<T>, kind: Kind, failing: usize, now: Instant) -> bool {
        let queue = account.queue(kind);
        if queue.waiting.is_empty() || !queue.breaker.allows(now) {
            return false;
        }
        let (half, free) = ((self.limits.concurrency / 2).max(1), self.limits.concurrency - self.in_flight);
        let held = account.in_flight();
        let held_by_old = held - account.queue(Kind::New).in_flight;
        if !self.shared {
            return kind == Kind::New || held_by_old < half;
        }
        // An attempt cannot be taken back, so slots are kept free for accounts that have yet to come. An account earns
        // a slot with each answer. While slots are plenty it has a spare, lest one hanging event hold up its new ones.
        let earned = held <= account.answers || kind == Kind::New && held == 1 && free > half + 1;
        earned
            && (held == 0 || held < free && free > half)
            && (kind == Kind::New || 2 * held_by_old < free)
            && (!account.hangs() || failing < half)
    }

    /// Whether events that could be delivered may lie behind this queue's overflow.
    fn is_worth_passing(&self, account: &Account<T>, kind: Kind, now: Instant) -> bool {
        let queue = account.queue(kind);
        match (self.shared, kind) {
            _ if self.paused => true,
            (false, _) if account.is_unreachable() => false,
            (_, Kind::Returned) => true,
            // Many accounts at full speed each move slowly, though none is in another's way.
            (true, _) if queue.is_quick(now) && self.is_at_full_speed(now) => false,
            (true, _) => queue.pace(now) >= FAST / 2,
            (false, _) => queue.breaker.down_since().is_some(),
        }
    }

    /// Whether attempts start at a high rate, and no slow queue's slots keep the quick ones from taking more.
    fn is_at_full_speed(&self, now: Instant) -> bool {
        let queues = self.accounts.iter().flat_map(|account| &account.queues);
        let slow = queues.filter(|queue| queue.in_flight > 0 && !queue.is_quick(now)).map(|queue| queue.in_flight);
        self.starts.iter().any(|starts| FAST * *starts >= SWEEP_EVERY)
            && 4 * slow.sum::<usize>() < self.limits.concurrency
    }

    /// Postpones the oldest events of each queue that is over its part of the memory.
    fn shed(&mut self, now: Instant, actions: &mut Vec<Action<T>>) {
        let queues = || self.accounts.iter().flat_map(|account| &account.queues);
        let occupied = queues().filter(|queue| !queue.waiting.is_empty()).count();
        let stalled = queues().filter(|queue| queue.is_stalled(now)).count();
        let sharers = if self.shared { occupied.max(1) } else { 1 };
        let keep = if self.paused { 0 } else { (4 * self.limits.concurrency / sharers).max(2) };
        for (index, kind) in (0..self.accounts.len()).flat_map(|index| Kind::ALL.map(|kind| (index, kind))) {
            while self.accounts[index].queue(kind).waiting.len() > keep
                && self.is_worth_passing(&self.accounts[index], kind, now)
                && let Some(event) = self.accounts[index].queues[kind as usize].take_oldest()
            {
                let account = &mut self.accounts[index];
                actions.push(match self.limits.overdue(account, kind, &event, now) {
                    Some(cause) => Action::GiveUp(event.item, cause),
                    None if self.paused => Action::Postpone(event.item, WHILE_PAUSED),
                    None => {
                        let left = self.limits.time_left(&event, now);
                        Action::Postpone(event.item, account.queues[kind as usize].postpone(stalled, now).min(left))
                    }
                });
            }
        }
    }

    /// Gives up on overdue events, once they have had a moment to get a last attempt.
    fn sweep(&mut self, now: Instant, actions: &mut Vec<Action<T>>) {
        for account in &mut self.accounts {
            for kind in Kind::ALL {
                for event in std::mem::take(&mut account.queues[kind as usize].waiting) {
                    match self.limits.overdue(account, kind, &event, now).filter(|_| now - event.arrived >= SWEEP_EVERY)
                    {
                        Some(cause) => actions.push(Action::GiveUp(event.item, cause)),
                        None => account.queues[kind as usize].waiting.push_back(event),
                    }
                }
            }
        }
        self.accounts.retain(|account| !account.is_idle(now));
    }
}

impl Limits {
    fn time_left<T>(&self, event: &Waiting<T>, now: Instant) -> Duration {
        self.max_age.filter(|_| event.expires).map_or(Duration::MAX, |max| max.saturating_sub(event.age(now)))
    }

    /// Why the event has run out of time, if it has. Behind an open breaker its time runs as though it had been tried.
    fn overdue<T>(&self, account: &Account<T>, kind: Kind, event: &Waiting<T>, now: Instant) -> Option<String> {
        let (down_since, expired) = (account.queue(kind).breaker.down_since(), self.time_left(event, now).is_zero());
        match down_since.zip(account.failure.as_ref()) {
            Some((since, failure)) if expired || (now - since).min(event.age(now)) >= self.give_up_after => {
                Some(format!("not tried, as the destination was down: {}", failure.cause))
            }
            _ => expired.then(|| "not tried before the stream's age limit: it was paused, or far behind".into()),
        }
    }
}

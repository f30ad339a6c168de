//! Which event a destination gets next, and how far ahead to read. No I/O and no clock.
//!
//! Accounts take turns, within each its customers take turns, and a customer gets one event at a time. `object` keeps
//! Stripe's order. Events are read a window ahead. To reach those behind a queue that hardly moves, the policy reads on,
//! and keeps only a reference to each event beyond that queue's share. So no event is read more than twice for its place.

mod account;
mod breaker;
mod customer;
mod handler;
mod history;
mod object;
mod queue;
pub mod retry;
mod slots;
mod terms;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tokio::time::Instant;

use crate::stripe::order::{Facts, Key};
use account::{Account, Common};
pub use customer::Company;
pub use handler::Signal;
pub use queue::{BATCH, Source, WINDOW};
use queue::{MAX_FAILING, MIN_SHARE, Queue};
use slots::{Pace, SLOW, Slots};
pub use terms::{Action, Arrival, Attempt, Failed, Handlers, Limits, Outcome, Refill, Verdict};

/// Reading stops when so many events of a source are in overflows.
const MAX_OVERFLOW: usize = 500_000;
/// Waiting for a backlog that starts so many attempts in this time costs less than reading past it.
const FAST: (u32, Duration) = (128, Duration::from_millis(128));
const SWEEP_EVERY: Duration = Duration::from_millis(200);
/// Sweeps take at most about a thousandth of the time.
const SWEEP_PER_EVENT: Duration = Duration::from_micros(50);
/// Lets a late timer catch up, so that a `rate` above the timer's resolution is reached.
const RATE_SLACK: Duration = Duration::from_millis(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Sending,
    /// Nothing is sent for a moment, and time runs on.
    Waiting,
    /// Nothing is sent, and `give_up_after` stands still.
    Paused,
}

/// The events of one source, over all accounts.
#[derive(Clone, Copy, Default)]
struct Totals {
    untried: usize,
    failing: usize,
    overflow: usize,
}

impl Totals {
    fn of<T>(account: &Account<T>, source: usize) -> Self {
        let backlog = &account.backlogs[source];
        let overflow = backlog.overflow.len() + backlog.loading + account.customer_overflows[source];
        Self { untried: backlog.untried, failing: backlog.failing, overflow }
    }

    fn held(self) -> usize {
        self.untried + self.failing + self.overflow
    }

    fn in_window(self) -> usize {
        self.untried + self.failing.saturating_sub(MAX_FAILING)
    }

    fn has_room(self) -> bool {
        self.in_window() + self.overflow + BATCH <= WINDOW
    }
}

pub struct Policy<T> {
    common: Common<T>,
    accounts: BTreeMap<Key, Account<T>>,
    /// The accounts that have an event ready.
    turns: Queue<u64>,
    timers: Queue<Instant>,
    slots: Slots,
    totals: [Totals; 2],
    mode: Mode,
    next_start: Instant,
    next_sweep: Instant,
    /// When a backlog last moved by [`FAST`], and the attempts from backlogs since.
    progress: (Instant, u32),
}

impl<T: Clone> Policy<T> {
    pub fn new(limits: Limits, now: Instant) -> Self {
        Self {
            common: Common::new(limits, now),
            accounts: BTreeMap::new(),
            turns: Queue::default(),
            timers: Queue::default(),
            slots: Slots::default(),
            totals: Default::default(),
            mode: Mode::Sending,
            next_start: now,
            next_sweep: now,
            progress: (now, 0),
        }
    }

    pub fn set_limits(&mut self, limits: Limits) {
        self.common.limits = limits;
    }

    pub fn set_mode(&mut self, mode: Mode, now: Instant) {
        self.common.now = now;
        if std::mem::replace(&mut self.mode, mode) == Mode::Paused && mode != Mode::Paused {
            self.change_all(|account, common| account.on_resume(common.now));
        }
    }

    /// `tags` are those that have a listener.
    pub fn set_present(&mut self, tags: BTreeSet<String>, now: Instant) {
        self.common.now = now;
        self.common.present = tags;
        self.change_all(|_, _| {});
    }

    /// How many events each queue holds, with its tag.
    pub fn backlogs(&self) -> impl Iterator<Item = (&str, usize)> {
        let held = |account| Totals::of(account, 0).held() + Totals::of(account, 1).held();
        self.accounts.values().map(move |account| (account.tag.as_str(), held(account)))
    }

    /// Whether the event's queue exists, or would be one of at most `limit`.
    pub fn has_queue_for(&self, arrival: &Arrival<T>, limit: usize) -> bool {
        self.accounts.len() < limit || self.accounts.contains_key(&Key::of(&[&arrival.account, &arrival.tag]))
    }

    /// Takes over from an earlier worker, which delivered no event made after `until`, and was getting these types.
    pub fn resume(&mut self, until: i64, types: impl IntoIterator<Item = String>) {
        self.common.history.resume(until, types);
    }

    /// The types that events wait for.
    pub fn expected(&self) -> impl Iterator<Item = &str> {
        self.common.history.expected()
    }

    /// Whether the event should come with the newest delivered one of its object.
    pub fn needs_latest(&self, account: &str, tag: &str, facts: &Facts) -> bool {
        let is_held = || self.accounts.get(&Key::of(&[account, tag])).is_some_and(|one| one.has_object(facts.object));
        self.common.limits.hold.is_some() && self.common.history.has_forgotten(facts) && !is_held()
    }

    pub fn held(&self) -> usize {
        self.totals.iter().map(|totals| totals.held()).sum()
    }

    /// Whether an attempt has been under way for long.
    pub fn is_slow(&self) -> bool {
        self.accounts.values().any(|account| account.handler.pace != Pace::Quick && account.in_flight() > 0)
    }

    pub fn push(&mut self, arrival: Arrival<T>, now: Instant) {
        let key = Key::of(&[&arrival.account, &arrival.tag]);
        let source = arrival.source as usize;
        self.accounts.entry(key).or_insert_with(|| Account::new(&arrival.account, &arrival.tag, key));
        self.common.now = now;
        self.common.shared |= arrival.shared || self.accounts.len() > 1;
        self.common.history.on_arrival(&arrival.facts.kind);
        if self.totals[source].has_room() {
            self.progress.0 = now;
        }
        let is_full = self.totals[source].in_window() >= WINDOW;
        let queues = self.accounts.len();
        self.change(key, |account, common| {
            if common.limits.handlers == Handlers::Transient {
                account.on_news(now);
            }
            let backlog = &mut account.backlogs[source];
            if backlog.overflows() || common.shared && is_full && backlog.room(queues) == 0 {
                backlog.overflow.push_back(arrival.item);
            } else {
                account.push(arrival, is_full && !common.shared, common);
            }
        });
    }

    /// `arrivals` lack the events that turned out to be gone.
    pub fn loaded(&mut self, refill: Refill, arrivals: Vec<Arrival<T>>, now: Instant) {
        self.common.now = now;
        self.change(refill.account, |account, common| account.loaded(refill, arrivals, common));
    }

    /// Gives a verdict for a failure.
    pub fn finish(&mut self, attempt: Attempt, outcome: Outcome<T>, now: Instant) -> Option<Verdict> {
        self.common.now = now;
        self.slots.on_finish(attempt.event, attempt.started);
        self.change(attempt.account, |account, common| {
            account.handler.pace = match &outcome {
                _ if now - attempt.started < SLOW => Pace::Quick,
                Outcome::Failed(failed) if failed.signal != Signal::Refused => Pace::Hanging,
                _ => Pace::Slow,
            };
            account.finish(&attempt, outcome, common)
        })?
    }

    /// Gives up on the events of the chosen accounts, whatever their breakers say.
    pub fn abandon(&mut self, is_chosen: impl Fn(&str) -> bool, cause: &str, now: Instant) {
        self.common.now = now;
        self.change_all(|account, common| {
            if is_chosen(&account.name) {
                account.abandon(cause, common);
            }
        });
    }

    /// All that is to be done now. Call it after every change, and at [`Self::wake_at`].
    pub fn step(&mut self, now: Instant) -> Vec<Action<T>> {
        self.common.now = now;
        while let Some((_, key)) = self.timers.first().filter(|(at, _)| *at <= now) {
            self.change(key, Account::on_timer);
        }
        while let Some(key) = self.slots.next_slow(now) {
            self.change(key, |account, _| account.handler.pace = Pace::Hanging);
        }
        while let Some((key, is_repeat)) = self.next_turn() {
            self.start(key, is_repeat);
        }
        if now >= self.next_sweep {
            let is_paused = self.mode == Mode::Paused;
            self.change_all(|account, common| account.sweep(is_paused, common));
            self.accounts.retain(|_, account| !account.is_empty() || account.handler.is_worth_remembering(now));
            let loaded: usize = self.totals.iter().map(|totals| totals.untried + totals.failing).sum();
            self.next_sweep = now + SWEEP_EVERY.max(SWEEP_PER_EVENT * (loaded + self.accounts.len()) as u32);
        }
        std::mem::take(&mut self.common.actions)
    }

    /// Whether to read another batch from this source.
    pub fn wants(&self, source: Source, now: Instant) -> bool {
        let totals = self.totals[source as usize];
        let is_slow = self.mode == Mode::Sending && now >= self.progress.0 + FAST.1;
        let has_idle_slot = || {
            let is_idle = |account: &Account<T>| {
                let lane = &account.lanes[usize::from(source == Source::Replayed)];
                lane.breaker.is_closed() && !lane.is_ready(now) && !account.handler.is_down()
            };
            let is_free = self.slots.in_flight < self.common.limits.concurrency && now >= self.next_start;
            is_free && self.accounts.values().all(is_idle)
        };
        let is_worth_it = || self.common.shared || totals.failing <= MAX_FAILING && has_idle_slot();
        totals.has_room() || is_slow && totals.overflow < MAX_OVERFLOW && is_worth_it()
    }

    pub fn wake_at(&self, now: Instant) -> Option<Instant> {
        let is_full = self.totals.iter().any(|totals| !totals.has_room());
        let times = [
            self.timers.first().map(|(at, _)| at),
            self.slots.wake_at(),
            Some(self.next_start),
            Some(self.next_sweep),
            is_full.then(|| self.progress.0 + FAST.1),
        ];
        times.into_iter().flatten().filter(|at| *at > now && self.held() > 0).min()
    }

    /// The first account that may start an attempt, and whether that is a repeat.
    fn next_turn(&self) -> Option<(Key, bool)> {
        let Common { now, shared, limits: Limits { concurrency, handlers, .. }, .. } = self.common;
        if self.mode != Mode::Sending || now < self.next_start || !self.slots.has_first(concurrency, shared) {
            return None;
        }
        let half = |count: usize| (count / 2).max(1);
        let most = match handlers {
            Handlers::Listeners => 1,
            _ if shared => half(concurrency),
            _ => concurrency,
        };
        self.turns.members().find_map(|key| {
            let account = self.accounts.get(&key)?;
            let has_more = account.in_flight() < most && self.slots.has_more(concurrency, shared, account.handler.pace);
            let [first, repeats] = &account.lanes;
            let may_repeat = repeats.is_ready(now) && repeats.in_flight < half(most);
            let is_repeat = may_repeat && (account.is_repeats_turn || !first.is_ready(now));
            let is_ready = is_repeat || first.is_ready(now);
            (is_ready && (account.in_flight() == 0 || has_more)).then_some((key, is_repeat))
        })
    }

    fn start(&mut self, key: Key, is_repeat: bool) {
        let now = self.common.now;
        let Some(account) = self.accounts.get_mut(&key) else { return };
        self.turns.place(key, &mut account.turn, None);
        account.is_repeats_turn = !is_repeat;
        let pace = account.handler.pace;
        let is_backlog = account.backlogs.iter().any(|backlog| backlog.untried > MIN_SHARE || backlog.overflows());
        let started = self.change(key, |account, common| account.start(is_repeat, common));
        let Some((item, attempt)) = started.flatten() else { return };
        self.slots.on_start(key, attempt.event, pace, now);
        self.common.actions.push(Action::Send(item, attempt));
        self.progress.1 += u32::from(is_backlog);
        if self.progress.1 == FAST.0 {
            self.progress = (now, 0);
        }
        if !self.common.limits.spacing.is_zero() {
            self.next_start = self.next_start.max(now - RATE_SLACK) + self.common.limits.spacing;
        }
    }

    fn change_all(&mut self, change: impl Fn(&mut Account<T>, &mut Common<T>)) {
        for key in Vec::from_iter(self.accounts.keys().copied()) {
            self.change(key, &change);
        }
    }

    /// Changes an account, and then brings its turn, its timer and the totals up to date.
    fn change<R>(&mut self, key: Key, change: impl FnOnce(&mut Account<T>, &mut Common<T>) -> R) -> Option<R> {
        let queues = self.accounts.len();
        let account = self.accounts.get_mut(&key)?;
        let before = [0, 1].map(|source| Totals::of(account, source));
        let result = change(account, &mut self.common);
        account.follow_listener(&mut self.common);
        for source in Source::ALL {
            let index = source as usize;
            let items = account.backlogs[index].refill(queues);
            let refill = Refill { account: key, customer: None, source };
            self.common.actions.extend(items.map(|items| Action::Load(items, refill)));
            let after = Totals::of(account, index);
            let totals = &mut self.totals[index];
            totals.untried = totals.untried + after.untried - before[index].untried;
            totals.failing = totals.failing + after.failing - before[index].failing;
            totals.overflow = totals.overflow + after.overflow - before[index].overflow;
        }
        let now = self.common.now;
        let is_ready = account.lanes.iter().any(|lane| lane.is_ready(now));
        let turn = is_ready.then(|| account.turn.unwrap_or_else(|| self.common.number()));
        self.turns.place(key, &mut account.turn, turn);
        let timer = account.wake_at(now);
        self.timers.place(key, &mut account.timer, timer);
        Some(result)
    }
}

//! Runs the policy: gives it messages and the time, and starts a task for each of its actions.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_util::task::TaskTracker;

use super::attempt::{self, Turn};
use super::context::Context;
use super::dead_letter::{Cause, DeadLetters};
use super::feed::Message;
use super::intake::{self, Intake};
use super::leaseholder::RECHECK;
use super::parcel::{ACCOUNT_REMOVED, Cache, Parcel, Unsent};
use super::policy::{
    Action, Arrival, Attempt, Failed, Handlers, Limits, Mode, Outcome, Policy, Refill, Signal, Source, Verdict, WINDOW,
};
use super::tags::{MAX_QUEUES, TOO_MANY_QUEUES};
use crate::bus::Record;
use crate::bus::delivery::records::Outcome as RunOutcome;
use crate::bus::records::state::TagsStatus;
use crate::clock::Time;
use crate::stripe::account_id::AccountId;

/// Nothing is sent while this many outcomes wait for NATS to record them.
const MAX_UNRECORDED: usize = 256;
/// Reading stops while this many messages wait to become dead letters.
const MAX_GIVEN_UP: usize = 16 * WINDOW;
const LOADS_AT_ONCE: usize = 32;
const AFTER_BUS_ERROR: Duration = Duration::from_secs(5);

pub struct Scheduler {
    pub context: Context,
    /// How far each consumer that has a backlog has been read, so that they are read side by side.
    pub progress: Mutex<BTreeMap<String, Time>>,
    tasks: TaskTracker,
    dead_letters: DeadLetters,
    state: Mutex<State>,
    unrecorded: AtomicUsize,
    changed: Notify,
    reset_timer: Notify,
}

struct State {
    policy: Policy<Message>,
    cache: Cache,
    /// How many readers have yet to see what lies ahead.
    looking_ahead: usize,
    timer: Option<Instant>,
    /// Grows whenever a message comes or goes.
    activity: u64,
}

/// Nothing is sent while one of these exists, since an older event may be among those that are about to be read.
pub struct LookAhead(Arc<Scheduler>);

impl Drop for LookAhead {
    fn drop(&mut self) {
        self.0.state.lock().looking_ahead -= 1;
        self.0.step();
    }
}

fn limits(context: &Context) -> Limits {
    let destination = context.destination.load();
    Limits {
        concurrency: destination.concurrency,
        spacing: destination.spacing,
        hold: destination.hold,
        retry: destination.retry,
        max_age: context.max_age(),
        handlers: match (destination.endpoint.token(), &destination.by) {
            (Some(_), _) => Handlers::Listeners,
            (None, Some(_)) => Handlers::Transient,
            (None, None) => Handlers::Lasting,
        },
    }
}

impl Scheduler {
    pub fn new(context: Context) -> Arc<Self> {
        let policy = Policy::new(limits(&context), Instant::now());
        let state = State { policy, cache: Cache::default(), looking_ahead: 0, timer: None, activity: 0 };
        Arc::new(Self {
            context,
            progress: Mutex::default(),
            tasks: TaskTracker::new(),
            dead_letters: DeadLetters::default(),
            state: Mutex::new(state),
            unrecorded: AtomicUsize::new(0),
            changed: Notify::new(),
            reset_timer: Notify::new(),
        })
    }

    pub fn with_policy<R>(&self, use_it: impl FnOnce(&mut Policy<Message>) -> R) -> R {
        use_it(&mut self.state.lock().policy)
    }

    pub fn look_ahead(self: &Arc<Self>) -> LookAhead {
        self.state.lock().looking_ahead += 1;
        LookAhead(self.clone())
    }

    pub async fn examine(&self, message: Message, record: Option<Record>) -> (Message, Intake) {
        let needs_latest =
            |parcel: &Parcel| self.state.lock().policy.needs_latest(parcel.account(), &parcel.tag, &parcel.facts);
        (message.clone(), intake::examine(&self.context, message, record, needs_latest).await)
    }

    /// The messages are held, and in the order of their feed.
    pub fn push(self: &Arc<Self>, intakes: impl Iterator<Item = (Message, Intake)>) {
        let now = Instant::now();
        for arrival in intakes.filter_map(|(message, intake)| self.take_in(message, intake, now)) {
            self.state.lock().policy.push(arrival, now);
        }
        self.step();
    }

    fn take_in(&self, message: Message, intake: Intake, now: Instant) -> Option<Arrival<Message>> {
        let mut state = self.state.lock();
        state.activity += 1;
        match intake.map(|due| *due) {
            Ok((arrival, parcel)) if arrival.tag.is_empty() || state.policy.has_queue_for(&arrival, MAX_QUEUES) => {
                state.cache.put(&message, parcel, now);
                return Some(arrival);
            }
            Ok(_) => self.put_aside(message, Unsent::Undeliverable(TOO_MANY_QUEUES.into())),
            Err(unsent) => self.put_aside(message, unsent),
        }
        None
    }

    fn put_aside(&self, message: Message, why: Unsent) {
        match why {
            Unsent::Gone => drop(self.tasks.spawn(async move { message.acknowledge().await })),
            Unsent::Undeliverable(cause) => self.dead_letters.add(message, Cause::Other(cause)),
            Unsent::Unread(cause) if cause.is_outage() => {}
            Unsent::Unread(cause) => self.context.reporter.log_stuck(message.seq, cause),
        }
    }

    /// Puts each tag's backlog and listener in the status.
    pub fn report_tags(&self) {
        let Context { bus, reporter, roster, .. } = &self.context;
        let destination = self.context.destination.load();
        if destination.may_be_away() {
            let listeners = roster.lock().present();
            let (listed, more) =
                reporter.tags.lock().list(self.state.lock().policy.backlogs(), listeners, bus.state.now());
            reporter.status().tags = Some(TagsStatus { by: destination.by.clone(), listed, more });
        }
    }

    pub fn wants(&self, source: Source) -> bool {
        self.dead_letters.len() < MAX_GIVEN_UP && self.state.lock().policy.wants(source, Instant::now())
    }

    /// Waits until `is_true`, which is tried after each step of the policy.
    pub async fn until(&self, is_true: impl Fn() -> bool) {
        loop {
            let changed = self.changed.notified();
            if is_true() {
                return;
            }
            changed.await;
        }
    }

    /// Whether it holds any message, or has since `seen` was last given.
    pub fn was_busy(&self, seen: &mut u64) -> bool {
        let state = self.state.lock();
        std::mem::replace(seen, state.activity) != state.activity || state.policy.held() + self.dead_letters.len() > 0
    }

    /// Returns once the worker is to stop and the attempts under way have ended.
    pub async fn run(self: &Arc<Self>) {
        let context = &self.context;
        let dead_letters = self.dead_letters.run(context, || self.changed.notify_waiters());
        tokio::join!(context.stop.run_until_cancelled(self.keep_time()), dead_letters);
        self.tasks.close();
        self.tasks.wait().await;
        self.dead_letters.store_some(context).await;
    }

    /// Wakes the policy at the times that it asks for, and at a pause or the removal of an account.
    async fn keep_time(self: &Arc<Self>) {
        let accounts = &self.context.bus.accounts;
        let mut snapshot = self.context.snapshot.clone();
        let mut accounts_changed = accounts.subscribe();
        loop {
            let timer = self.state.lock().timer;
            tokio::select! {
                () = tokio::time::sleep_until(timer.unwrap_or_else(Instant::now)), if timer.is_some() => {}
                Ok(()) = snapshot.changed() => {}
                // A removed account's handler is often gone too, and its events would wait behind an open breaker.
                Ok(()) = accounts_changed.changed() => {
                    let is_removed = |account: &str| accounts.is_removed(&AccountId::stored(account));
                    self.state.lock().policy.abandon(is_removed, ACCOUNT_REMOVED, Instant::now());
                }
                () = self.reset_timer.notified() => continue,
            }
            self.state.lock().timer = None;
            self.state.lock().cache.expire(Instant::now());
            self.step();
        }
    }

    pub fn step(self: &Arc<Self>) {
        let context = &self.context;
        if context.stop.is_cancelled() {
            return;
        }
        let now = Instant::now();
        let mut state = self.state.lock();
        let mode = match () {
            () if context.is_paused() || !context.term.is_valid() => Mode::Paused,
            () if state.looking_ahead > 0 || self.unrecorded.load(Relaxed) >= MAX_UNRECORDED => Mode::Waiting,
            () => Mode::Sending,
        };
        state.policy.set_limits(limits(context));
        state.policy.set_mode(mode, now);
        for action in state.policy.step(now) {
            match action {
                Action::Send(message, attempt) => {
                    let cached = state.cache.take(&message, now);
                    self.tasks.spawn(self.clone().send(message, attempt, cached));
                }
                Action::GiveUp(message, cause) => self.dead_letters.add(message, Cause::Other(cause)),
                Action::Load(messages, refill) => drop(self.tasks.spawn(self.clone().load(messages, refill))),
            }
        }
        if let Some(at) = state.policy.wake_at(now).filter(|at| state.timer.is_none_or(|timer| *at < timer)) {
            state.timer = Some(at);
            self.reset_timer.notify_one();
        }
        self.changed.notify_waiters();
    }

    async fn load(self: Arc<Self>, messages: Vec<Message>, refill: Refill) {
        let mut intakes = stream::iter(messages).map(|message| self.load_one(message)).buffered(LOADS_AT_ONCE);
        let mut arrivals = Vec::new();
        while let Some(Some((message, intake))) = self.context.stop.run_until_cancelled(intakes.next()).await {
            arrivals.extend(self.take_in(message, intake, Instant::now()));
        }
        self.state.lock().policy.loaded(refill, arrivals, Instant::now());
        self.step();
    }

    async fn load_one(&self, message: Message) -> (Message, Intake) {
        loop {
            match self.examine(message.clone(), None).await {
                (message, Err(unread @ Unsent::Unread(_))) => self.put_aside(message, unread),
                examined => return examined,
            }
            tokio::time::sleep(5 * RECHECK).await;
        }
    }

    async fn send(self: Arc<Self>, message: Message, attempt: Attempt, mut cached: Option<Box<Parcel>>) {
        let context = &self.context;
        let prepared = loop {
            let prepared = attempt::prepare(context, &message, cached.take()).await;
            // Preparing takes time, and no attempt may start once the lease has lapsed.
            if context.may_send() && !prepared.as_ref().is_err_and(|unsent| unsent.outage().is_some()) {
                break prepared;
            }
            if context.stop.run_until_cancelled(tokio::time::sleep(RECHECK)).await.is_none() {
                return;
            }
        };
        let unsent = match prepared {
            Ok(turn) => return self.take_turn(turn, &message, attempt).await,
            Err(unsent) => unsent,
        };
        let outcome = match &unsent {
            Unsent::Gone | Unsent::Undeliverable(_) => Outcome::Gone,
            Unsent::Unread(error) => Outcome::Failed(Failed {
                item: message.clone(),
                signal: Signal::NotSent,
                cause: error.to_string(),
                attempts: 1,
                asked: Some(AFTER_BUS_ERROR),
                left: Duration::MAX,
            }),
        };
        self.finish(attempt, outcome);
        self.put_aside(message.clone(), unsent);
    }

    /// The next attempt does not wait for this one's record, unless it may need to read that.
    async fn take_turn(self: &Arc<Self>, mut turn: Box<Turn<'_>>, message: &Message, attempt: Attempt) {
        let result = turn.send(attempt.is_stale).await;
        let is_delivered = turn.run.outcome == RunOutcome::Delivered;
        let latest = if is_delivered { attempt.latest_after } else { attempt.latest };
        let is_early = turn.may_have_twin() && Box::pin(turn.record(latest)).await.is_ok();
        self.unrecorded.fetch_add(1, Relaxed);
        match result {
            Ok(()) => {
                self.finish(attempt, if is_delivered { Outcome::Delivered } else { Outcome::Gone });
                if is_early || turn.record(latest).await.is_ok() {
                    turn.close().await;
                }
            }
            Err(failure) => {
                if let Some(verdict) = self.finish(attempt, Outcome::Failed(turn.failed(&failure))) {
                    turn.note(failure, &verdict);
                }
                match turn.run.next {
                    Some(_) => drop(Box::pin(turn.record(latest)).await),
                    None => self.dead_letters.add(message.clone(), Cause::LastAttempt(Box::new(turn.run))),
                }
            }
        }
        self.state.lock().activity += 1;
        if self.unrecorded.fetch_sub(1, Relaxed) == MAX_UNRECORDED {
            self.step();
        }
    }

    fn finish(self: &Arc<Self>, attempt: Attempt, outcome: Outcome<Message>) -> Option<Verdict> {
        let verdict = self.state.lock().policy.finish(attempt, outcome, Instant::now());
        self.step();
        verdict
    }
}

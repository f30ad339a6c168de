//! Runs the policy: gives it messages and the time, and starts a task for each of its actions.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::attempt::{ACCOUNT_REMOVED, Fate, Message};
use super::context::Context;
use super::policy::{Action, Kind, Limits, Policy, Signal, Slot, Waiting};
use crate::bus::headers::Stamp;

/// A waiting message then has more than `timeout` of its consumer's `ack_wait` left when its attempt starts.
const HEARTBEAT: Duration = Duration::from_secs(3);
/// Reading stops while this many messages, besides those being sent, wait for NATS to record their fate.
const MAX_UNSETTLED: usize = 64;

pub struct Scheduler {
    context: Arc<Context>,
    stop: CancellationToken,
    tasks: TaskTracker,
    state: Mutex<State>,
    changed: Notify,
    reset_timer: Notify,
}

struct State {
    policy: Policy<Message>,
    running: usize,
    timer: Option<Instant>,
    has_worked: bool,
}

impl Scheduler {
    pub fn new(context: Arc<Context>, stop: CancellationToken) -> Arc<Self> {
        let destination = &context.destination;
        let limits = Limits {
            concurrency: destination.concurrency,
            spacing: destination.spacing,
            give_up_after: destination.retry.give_up_after,
            max_age: None,
        };
        let state = State { policy: Policy::new(limits, Instant::now()), running: 0, timer: None, has_worked: false };
        let (changed, reset_timer) = (Notify::new(), Notify::new());
        Arc::new(Self { context, stop, tasks: TaskTracker::new(), state: Mutex::new(state), changed, reset_timer })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn push(self: &Arc<Self>, message: Message) {
        let (record, expires) = (&message.pulled.record, !message.feed.is_replayed());
        let (stamp, seq, age) =
            (Stamp::read(&record.headers), record.seq, self.context.bus.state.now().after(record.time));
        if self.is_removed(&stamp.account) {
            return self.start(&mut self.state(), Action::GiveUp(message, ACCOUNT_REMOVED.into()));
        }
        let kind = match message.pulled.deliveries {
            1 if expires => Kind::New,
            1 => Kind::Replayed,
            _ => Kind::Returned,
        };
        let event = Waiting { item: message, seq, arrived: Instant::now(), age, expires };
        self.state().policy.push(&stamp.account, stamp.shared, kind, event);
        self.step();
    }

    /// Waits until more messages of this kind are wanted.
    pub async fn room(&self, kind: Kind) {
        loop {
            let changed = self.changed.notified();
            let has_room = {
                let state = self.state();
                state.running < state.policy.limits.concurrency + MAX_UNSETTLED
                    && state.policy.has_room(kind, Instant::now())
            };
            if has_room {
                return;
            }
            changed.await;
        }
    }

    /// Whether it has held any message since the last call.
    pub fn was_busy(&self) -> bool {
        let mut state = self.state();
        std::mem::take(&mut state.has_worked) || state.running > 0 || state.policy.waiting().next().is_some()
    }

    /// Wakes the policy at the times that it asks for, and tells JetStream that the waiting messages are still ours.
    pub async fn keep_time(self: &Arc<Self>) {
        let (mut survey, mut heartbeat_at) = (self.context.survey.clone(), Instant::now());
        let mut accounts = self.context.bus.accounts.subscribe();
        loop {
            let timer = self.state().timer;
            tokio::select! {
                () = tokio::time::sleep_until(timer.unwrap_or_else(Instant::now)), if timer.is_some() => {}
                Ok(()) = survey.changed() => {}
                Ok(()) = accounts.changed() => self.give_up_removed(),
                () = self.reset_timer.notified() => continue,
            }
            self.state().timer = None;
            self.step();
            if Instant::now() >= heartbeat_at {
                heartbeat_at = Instant::now() + HEARTBEAT;
                self.send_heartbeats();
            }
        }
    }

    /// Gives back the waiting messages, so that another process gets them at once, and waits for the rest.
    pub async fn shut_down(&self) {
        let waiting = self.state().policy.take(|_| true);
        for message in waiting {
            message.settle(&self.context, Ok(Fate::Again(Duration::ZERO))).await;
        }
        self.tasks.close();
        self.tasks.wait().await;
    }

    fn send_heartbeats(&self) {
        let state = self.state();
        let messages = state.policy.waiting().map(|event| &event.item);
        let ours = messages.filter(|message| !self.context.is_replaced(&message.feed));
        let receipts: Vec<_> = ours.map(|message| message.pulled.receipt.clone()).collect();
        self.tasks.spawn(async move {
            for receipt in receipts {
                receipt.still_working().await;
            }
        });
    }

    fn step(self: &Arc<Self>) {
        if self.stop.is_cancelled() {
            return;
        }
        let (mut state, now) = (self.state(), Instant::now());
        state.policy.limits.max_age = self.context.max_age();
        state.policy.set_paused(self.context.is_paused());
        for action in state.policy.step(now) {
            self.start(&mut state, action);
        }
        if let Some(at) = state.policy.wake_at(now).filter(|at| state.timer.is_none_or(|timer| *at < timer)) {
            state.timer = Some(at);
            self.reset_timer.notify_one();
        }
        self.changed.notify_waiters();
    }

    fn start(self: &Arc<Self>, state: &mut State, action: Action<Message>) {
        state.running += 1;
        self.tasks.spawn(self.clone().carry_out(action));
    }

    fn is_removed(&self, account: &str) -> bool {
        self.context.bus.accounts.is_removed(account)
    }

    /// A removed account's handler is often gone too, and its events would wait behind an open breaker.
    fn give_up_removed(self: &Arc<Self>) {
        let mut state = self.state();
        for message in state.policy.take(|account| self.is_removed(account)) {
            self.start(&mut state, Action::GiveUp(message, ACCOUNT_REMOVED.into()));
        }
    }

    async fn carry_out(self: Arc<Self>, action: Action<Message>) {
        let context = &*self.context;
        let (fate, message) = match action {
            Action::Send(message, slot) => {
                let mut slot = Some(slot);
                let fate = message.attempt(context, |signal, cause| self.finish(slot.take(), signal, cause)).await;
                self.finish(slot, Signal::NotSent, "");
                (fate, message)
            }
            Action::Postpone(message, delay) => (Ok(Fate::Again(delay)), message),
            Action::GiveUp(message, cause) => (Box::pin(message.give_up(context, cause)).await, message),
        };
        message.settle(context, fate).await;
        let mut state = self.state();
        (state.running, state.has_worked) = (state.running - 1, true);
        self.changed.notify_waiters();
    }

    /// Gives the slot back, unless that has been done. Returns whether the destination seems down.
    fn finish(self: &Arc<Self>, slot: Option<Slot>, signal: Signal, cause: &str) -> bool {
        let Some(slot) = slot else { return false };
        let down = self.state().policy.finish(slot, signal, cause, Instant::now());
        self.step();
        down
    }
}

//! What attempts have shown of one account's handler: above all, whether a failure is the handler's or the event's.

use std::time::Duration;

use tokio::time::Instant;

use super::slots::Pace;
use crate::stripe::order::Key;

/// A handler that answered this lately is up.
const RECENTLY: Duration = Duration::from_secs(2);
/// So many events of one customer, or any of two customers, with no answer between them show that it is down.
const DOWN_AT: usize = 3;
/// So many refusals in a row show that it refuses everything, as it does while its database is down.
const REFUSING_AT: u32 = 16;
/// While it does, only one event in this time passes a refused one. It could be the first that is accepted again.
const PASS_EVERY: Duration = Duration::from_secs(1);
/// Failures are counted across the waits between retries.
const REMEMBER_FAILURE: Duration = Duration::from_mins(15);

/// How an attempt failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    /// The handler answered, and not with a 2xx.
    Refused,
    /// A time-out, a dropped connection, or a proxy's word that the handler is down. The event may be the cause.
    Unanswered,
    /// DNS, TCP or TLS failed, or the request cannot be made, which no event can cause.
    Unreachable,
    /// Its message could not be read.
    NotSent,
}

pub struct Outage {
    pub since: Instant,
    pub cause: String,
}

#[derive(Default)]
pub struct Handler {
    pub outage: Option<Outage>,
    /// When it last came back from an outage, or stopped refusing everything.
    pub recovered: Option<Instant>,
    pub pace: Pace,
    answered: Option<Instant>,
    failed: Option<Instant>,
    /// The first few events that got no answer since the last that did, each with its customer.
    unanswered: Vec<(u64, Key)>,
    refusals: u32,
    passed: Option<Instant>,
}

impl Handler {
    pub fn is_down(&self) -> bool {
        self.outage.is_some()
    }

    pub fn has_just_answered(&self, now: Instant) -> bool {
        self.answered.is_some_and(|at| now - at < RECENTLY)
    }

    /// Whether it was up around an attempt that `started` then, and has answered since that event `failed` before.
    pub fn was_up(&self, failed: Instant, started: Instant) -> bool {
        self.answered.is_some_and(|at| at > failed && at + RECENTLY > started)
    }

    /// Whether an event may go ahead of an earlier one of its object that has just failed again.
    pub fn allows_passing(&self, now: Instant) -> bool {
        !self.is_down() && (self.refusals < REFUSING_AT || self.passed.is_none_or(|at| now - at >= PASS_EVERY))
    }

    pub fn on_pass(&mut self, now: Instant) {
        self.passed = Some(now);
    }

    /// Returns whether it has recovered.
    pub fn on_answer(&mut self, is_accepted: bool, now: Instant) -> bool {
        let was_silent = self.outage.take().is_some() || self.unanswered.len() > 1;
        let has_recovered = was_silent || is_accepted && self.refusals >= REFUSING_AT;
        self.unanswered.clear();
        self.answered = Some(now);
        self.failed = (!is_accepted).then_some(now);
        self.refusals = if is_accepted { 0 } else { self.refusals.saturating_add(1) };
        if has_recovered {
            self.recovered = Some(now);
        }
        has_recovered
    }

    /// `event` is the event's number. It is not called for an event that is known to be the cause.
    pub fn on_silence(&mut self, event: u64, customer: Key, signal: Signal, cause: &str, now: Instant) {
        self.failed = Some(now);
        if self.unanswered.len() < DOWN_AT && !self.unanswered.contains(&(event, customer)) {
            self.unanswered.push((event, customer));
        }
        let is_widespread = self.unanswered.len() == DOWN_AT || self.unanswered.iter().any(|other| other.1 != customer);
        if signal == Signal::Unreachable || is_widespread || self.is_down() {
            let since = self.outage.as_ref().map_or(now, |outage| outage.since);
            self.outage = Some(Outage { since, cause: cause.to_owned() });
        }
    }

    pub fn is_worth_remembering(&self, now: Instant) -> bool {
        self.failed.is_some_and(|at| now - at <= REMEMBER_FAILURE)
    }
}

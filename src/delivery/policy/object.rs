//! One object's events in Stripe's order, and which of them goes next.
//!
//! Failed events are tried in rounds, oldest first. An event passes those before it only once it has waited for `hold`,
//! each of them has been failing for that long, and they have failed again in a round that began after that.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use super::handler::Handler;
use super::history::History;
use super::queue::Source;
use crate::stripe::order::{Facts, Key, Position};

/// So many events of one object and moment are compared with each other.
const MAX_TIES: usize = 64;

pub struct Event<T> {
    pub item: T,
    /// In the order of arrival.
    pub number: u64,
    pub facts: Facts,
    pub source: Source,
    pub arrived: Instant,
    /// How long it had been stored when it arrived.
    pub age: Duration,
    /// It was stored just before the events that had been waiting for it, and yet came after them.
    pub has_released: bool,
    pub failure: Option<Failure>,
    /// Set from a failure until the next round.
    pub retry_at: Option<Instant>,
}

#[derive(Clone, Copy)]
pub struct Failure {
    pub first: Instant,
    pub last: Instant,
    /// In the order of arrivals and failures.
    pub number: u64,
    /// The event is the cause: the handler refused it, or was answering others.
    pub is_own: bool,
}

impl<T> Event<T> {
    pub fn age(&self, now: Instant) -> Duration {
        self.age + (now - self.arrived)
    }

    /// When it will have been stored for `span`.
    fn stored_for(&self, span: Duration) -> Instant {
        self.arrived + span.saturating_sub(self.age)
    }
}

/// An object's place among its customer's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    /// By `created`, then by what is known of the moment, then by arrival.
    Oldest(i64, Tie, u64),
    /// All its events were refused, and it must delay no other object. By the number of its last failure.
    Refused(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tie {
    MakesCustomer,
    Other,
    HasReleased,
}

/// The event that can be sent now.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Ready {
    /// It passes so many that have failed.
    pub index: usize,
    pub customer: Key,
    pub rank: Rank,
    /// It is a retry or a replay.
    pub is_repeat: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    Idle,
    Ready(Ready),
    /// For an earlier event to come, or for the next round.
    Waiting(Instant),
    /// For the next round, or for the handler to recover: until then nothing may pass.
    Suspended(Instant),
    Sending(u64),
}

pub struct Object<T> {
    events: VecDeque<Event<T>>,
    /// The newest that was delivered.
    pub latest: Option<Position>,
    pub state: State,
    /// When its oldest event was last started.
    round: Option<Instant>,
}

impl State {
    pub fn ready(self) -> Option<Ready> {
        if let Self::Ready(ready) = self { Some(ready) } else { None }
    }

    pub fn timer(self) -> Option<Instant> {
        if let Self::Waiting(at) | Self::Suspended(at) = self { Some(at) } else { None }
    }
}

impl<T> Object<T> {
    pub fn new(latest: Option<Position>) -> Self {
        Self { events: VecDeque::with_capacity(1), latest, state: State::Idle, round: None }
    }

    pub fn events(&self) -> impl Iterator<Item = &Event<T>> {
        self.events.iter()
    }

    pub fn get(&mut self, number: u64) -> Option<&mut Event<T>> {
        self.events.iter_mut().find(|event| event.number == number)
    }

    pub fn insert(&mut self, event: Event<T>) {
        let rank = event.facts.position.rank();
        let is_suspended = matches!(self.state, State::Suspended(_));
        // One that waits already has its round coming. Starting anew for each arrival could keep it from its turn.
        if event.failure.is_none() && (is_suspended || !self.has_untried()) {
            self.retry_by(event.arrived);
        }
        self.events.insert(self.events.partition_point(|other| other.facts.position.rank() <= rank), event);
    }

    pub fn remove(&mut self, number: u64) -> Option<Event<T>> {
        self.events.remove(self.events.iter().position(|event| event.number == number)?)
    }

    /// Takes out the chosen events, but never one that is being sent.
    pub fn extract(&mut self, is_chosen: impl Fn(&Event<T>) -> bool) -> VecDeque<Event<T>> {
        let state = self.state;
        let is_chosen = |event: &Event<T>| state != State::Sending(event.number) && is_chosen(event);
        if !self.events.iter().any(is_chosen) {
            return VecDeque::new();
        }
        let (chosen, kept) = std::mem::take(&mut self.events).into_iter().partition(is_chosen);
        self.events = kept;
        chosen
    }

    /// Brings the next round forward.
    pub fn retry_by(&mut self, latest: Instant) {
        if let Some(at) = self.events.iter_mut().find_map(|event| event.retry_at.as_mut()) {
            *at = latest.min(*at);
        }
    }

    /// Starts the event that is ready. Gives the type of the earlier one that it goes without, if that should have come.
    pub fn start(&mut self, ready: Ready, now: Instant) -> (&Event<T>, Option<String>) {
        let event = &self.events[ready.index];
        let is_first_try = ready.index == 0 && event.failure.is_none();
        let missed = (is_first_try && event.facts.is_of_young_object()).then(|| self.missing()).flatten();
        self.state = State::Sending(event.number);
        if ready.index == 0 {
            self.round = Some(now);
        }
        (event, missed)
    }

    /// Works out its state from what is known now.
    pub fn review(&mut self, hold: Duration, handler: &Handler, history: &History, now: Instant) {
        if matches!(self.state, State::Sending(_)) {
            return;
        }
        let mut was_suspended = matches!(self.state, State::Suspended(_));
        self.state = loop {
            let failed = self.events.iter().map_while(|event| event.retry_at);
            let index = failed.clone().count();
            let next_round = failed.min();
            self.break_tie(index);
            if self.events.get(index).is_some_and(|event| event.retry_at.is_some()) {
                continue;
            }
            let mut next_round = match (self.events.get(index), next_round) {
                (None, None) => break State::Idle,
                (Some(event), None) => {
                    let until = event.stored_for(hold);
                    let may_wait = now < until && event.failure.is_none();
                    let waits = may_wait && self.missing().is_some_and(|kind| history.expects(&kind));
                    break if waits { State::Waiting(until) } else { State::Ready(self.ready(0)) };
                }
                (_, Some(at)) => at,
            };
            if let Some(event) = self.events.get(index) {
                let failures = self.events.range(..index).filter_map(|event| event.failure);
                let refused_for_long = failures.map(|failure| failure.first + hold).max();
                let deadline = Some(event.stored_for(hold)).max(refused_for_long).max(handler.recovered);
                if self.round < deadline {
                    next_round = deadline.map_or(next_round, |deadline| deadline.min(next_round));
                } else if !was_suspended && handler.allows_passing(now) {
                    break State::Ready(self.ready(index));
                } else if now < next_round {
                    break State::Suspended(next_round);
                }
            }
            if now < next_round {
                break State::Waiting(next_round);
            }
            self.events.iter_mut().for_each(|event| event.retry_at = None);
            was_suspended = false;
        };
    }

    fn has_untried(&self) -> bool {
        self.events.iter().rev().any(|event| event.failure.is_none())
    }

    fn missing(&self) -> Option<String> {
        let waiting = self.events.iter().skip(1).take(MAX_TIES).map(|event| event.facts.position);
        self.events.front()?.facts.missing(self.latest, waiting)
    }

    /// Of the events from `index` on that share its moment and stage, puts there the first to arrive that can be next.
    fn break_tie(&mut self, index: usize) {
        let position = |index: usize| self.events.get(index).map(|event| event.facts.position);
        let Some(first) = position(index) else { return };
        let before = index.checked_sub(1).map_or(self.latest, position);
        let ties = (index..index + MAX_TIES).map_while(position).take_while(|tie| tie.rank() == first.rank());
        let is_next = |tie: Position| !tie.is_change() || before.is_some_and(|before| tie.follows(before));
        let follows_none = |tie: Position| !ties.clone().any(|other| tie.follows(other));
        let found = ties.clone().position(is_next).or_else(|| ties.clone().position(follows_none)).map(|at| index + at);
        if let Some(found) = found.filter(|found| *found > index)
            && let Some(event) = self.events.remove(found)
        {
            self.events.insert(index, event);
        }
    }

    fn ready(&self, index: usize) -> Ready {
        let event = &self.events[index];
        let tie = match &*event.facts.kind {
            "customer.created" => Tie::MakesCustomer,
            _ if event.has_released => Tie::HasReleased,
            _ => Tie::Other,
        };
        let rank = match event.failure.filter(|failure| failure.is_own && index == 0 && !self.has_untried()) {
            Some(failure) => Rank::Refused(failure.number),
            None => Rank::Oldest(event.facts.position.created, tie, event.number),
        };
        let is_repeat = event.failure.is_some() || event.source == Source::Replayed;
        Ready { index, customer: event.facts.customer, rank, is_repeat }
    }
}

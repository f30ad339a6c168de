//! What goes into the policy, and what comes out.

use std::time::Duration;

use tokio::time::Instant;

use super::customer::Company;
use super::handler::Signal;
use super::object::Rank;
use super::queue::Source;
use super::retry::Retry;
use crate::stripe::order::{Facts, Key, Position};

#[derive(Clone, Copy)]
pub struct Limits {
    pub concurrency: usize,
    /// The least time between two attempts.
    pub spacing: Duration,
    /// None where events are sent in no order.
    pub hold: Option<Duration>,
    pub retry: Retry,
    /// The age at which a routed event must leave its stream.
    pub max_age: Option<Duration>,
    pub handlers: Handlers,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Handlers {
    /// One that is down is expected back.
    Lasting,
    /// Most of those that are down are gone for good, so they are probed ever more rarely.
    Transient,
    /// Each says when it is there, and gets one event at a time.
    Listeners,
}

pub struct Arrival<T> {
    pub item: T,
    pub account: String,
    /// Empty without `by`.
    pub tag: String,
    /// Its route takes several accounts, or the destination several tags.
    pub shared: bool,
    pub source: Source,
    pub facts: Facts,
    /// The newest delivered event of its object, if the policy had forgotten it.
    pub latest: Option<Position>,
    /// How long it has been stored.
    pub age: Duration,
    pub company: Company,
    /// What is left of its wait, if the handler refused it under an earlier worker.
    pub retry_in: Option<Duration>,
}

pub enum Action<T> {
    /// It ends with `Policy::finish`.
    Send(T, Attempt),
    /// With the cause.
    GiveUp(T, String),
    /// These are to be read again, and given to `Policy::loaded`.
    Load(Vec<T>, Refill),
}

pub struct Attempt {
    /// It is older than an event of its object that was delivered.
    pub is_stale: bool,
    /// The newest delivered event of its object now, and once this one is delivered. None without `order`.
    pub latest: Option<Position>,
    pub latest_after: Option<Position>,
    pub(super) account: Key,
    pub(super) customer: Key,
    pub(super) object: Key,
    pub(super) event: u64,
    pub(super) rank: Rank,
    pub(super) is_repeat: bool,
    pub(super) started: Instant,
}

pub enum Outcome<T> {
    Delivered,
    /// Nothing is left to send: it was skipped, erased or given up on.
    Gone,
    Failed(Failed<T>),
}

pub struct Failed<T> {
    /// It replaces the event's item.
    pub item: T,
    pub signal: Signal,
    pub cause: String,
    /// With this one.
    pub attempts: u32,
    /// The answer's `Retry-After`.
    pub asked: Option<Duration>,
    /// The time until the event's deadline.
    pub left: Duration,
}

/// What becomes of a failed event.
pub struct Verdict {
    /// None if it is to be given up on.
    pub wait: Option<Duration>,
    /// The event is the cause, and not the handler.
    pub is_own: bool,
    pub is_down: bool,
}

/// The queue whose overflow is being read again: an account's, or one of its customers'.
#[derive(Clone, Copy)]
pub struct Refill {
    pub(super) account: Key,
    pub(super) customer: Option<Key>,
    pub(super) source: Source,
}

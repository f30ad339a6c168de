//! What surrounds the policy.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::time::Instant;

use super::super::retry::Retry;
use super::super::{
    Action, Arrival, Attempt, BATCH, Company, Failed, Handlers, Limits, Mode, Outcome, Policy, Refill, Signal, Source,
};
use crate::stripe::order::tests::facts;
use crate::stripe::order::{Facts, Key, Position};

pub const MS: Duration = Duration::from_millis(1);
pub const SECOND: Duration = Duration::from_secs(1);
pub const HOLD: Duration = Duration::from_secs(3);
/// What reading a batch from JetStream takes.
const READ: Duration = Duration::from_millis(5);

/// How long an attempt takes, and how it fails, if it does.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Handling(pub Duration, pub Option<Signal>);

pub const GOOD: Handling = Handling(Duration::from_millis(5), None);
pub const CRAWLS: Handling = Handling(SECOND, None);
pub const ERROR: Handling = Handling(Duration::from_millis(20), Some(Signal::Refused));
pub const BAD_GATEWAY: Handling = Handling(MS, Some(Signal::Unanswered));
pub const HANGS: Handling = Handling(Duration::from_secs(30), Some(Signal::Unanswered));
pub const REFUSED: Handling = Handling(MS, Some(Signal::Unreachable));

#[derive(Clone, Debug, PartialEq)]
pub enum End {
    Delivered(Instant),
    Skipped,
    Dead(String),
}

pub struct Event {
    pub account: String,
    pub facts: Facts,
    pub source: Source,
    pub company: Company,
    pub stored: Instant,
    pub handling: Handling,
    /// After so many attempts it is handled well.
    pub mended_after: u32,
    pub attempts: u32,
    first: Option<Instant>,
    retry_at: Option<Instant>,
    pub end: Option<End>,
}

pub struct Request {
    pub event: usize,
    pub span: Range<Instant>,
    pub failure: Option<Signal>,
    pub is_stale: bool,
}

pub struct World {
    pub policy: Policy<usize>,
    pub limits: Limits,
    pub mode: Mode,
    pub now: Instant,
    pub shared: bool,
    pub skips_stale: bool,
    /// While this is set, the handler treats every event so.
    pub outage: Option<Handling>,
    pub events: Vec<Event>,
    pub requests: Vec<Request>,
    pub reads: usize,
    pub most_in_flight: usize,
    unread: [VecDeque<usize>; 2],
    read_at: Instant,
    loads: VecDeque<(Instant, Vec<usize>, Refill)>,
    /// By their end and their place among the requests.
    in_flight: BTreeMap<(Instant, usize), Attempt>,
    latest: BTreeMap<Key, Position>,
    newest: i64,
}

pub fn limits() -> Limits {
    Limits {
        concurrency: 16,
        spacing: Duration::ZERO,
        hold: Some(HOLD),
        retry: Retry::default(),
        max_age: None,
        handlers: Handlers::Lasting,
    }
}

impl World {
    pub fn new(limits: Limits, shared: bool) -> Self {
        fastrand::seed(1);
        let now = Instant::now();
        Self {
            policy: Policy::new(limits, now),
            limits,
            mode: Mode::Sending,
            now,
            shared,
            skips_stale: false,
            outage: None,
            events: Vec::new(),
            requests: Vec::new(),
            reads: 0,
            most_in_flight: 0,
            unread: Default::default(),
            read_at: now,
            loads: VecDeque::new(),
            in_flight: BTreeMap::new(),
            latest: BTreeMap::new(),
            newest: 0,
        }
    }

    pub fn store_event(&mut self, account: &str, facts: Facts, handling: Handling, source: Source) -> usize {
        self.newest = self.newest.max(facts.position.created);
        self.unread[source as usize].push_back(self.events.len());
        self.events.push(Event {
            account: account.into(),
            facts,
            source,
            company: Company::Alone,
            stored: self.now,
            handling,
            mended_after: u32::MAX,
            attempts: 0,
            first: None,
            retry_at: None,
            end: None,
        });
        self.events.len() - 1
    }

    /// An event about `object` of the customer `cus_1`.
    pub fn post(&mut self, kind: &str, created: i64, mut object: Value, previous: Value, handling: Handling) -> usize {
        object["customer"] = object.get("customer").cloned().unwrap_or(json!("cus_1"));
        self.store_event("default", facts("default", kind, created, &object, &previous), handling, Source::Routed)
    }

    /// Each is of a customer of its own.
    pub fn store(&mut self, account: &str, count: usize, handling: Handling) -> Range<usize> {
        self.store_from(Source::Routed, account, count, handling)
    }

    pub fn store_from(&mut self, source: Source, account: &str, count: usize, handling: Handling) -> Range<usize> {
        let new = self.events.len()..self.events.len() + count;
        for id in new.clone() {
            self.store_event(account, Facts::alone(account, &id.to_string()), handling, source);
        }
        new
    }

    pub fn mend(&mut self) {
        self.events.iter_mut().for_each(|event| event.handling = GOOD);
    }

    /// The process dies with its connections. The next knows only what is stored.
    pub fn change_owner(&mut self) {
        for (_, request) in std::mem::take(&mut self.in_flight).into_keys() {
            self.requests[request].span.end = self.now;
            self.requests[request].failure = Some(Signal::NotSent);
        }
        let types: Vec<String> = self.policy.expected().map(Into::into).collect();
        self.policy = Policy::new(self.limits, self.now);
        self.policy.resume(self.newest, types);
        self.loads.clear();
        let open =
            |source| (0..).zip(&self.events).filter(move |(_, event)| event.source == source && event.end.is_none());
        self.unread = Source::ALL.map(|source| open(source).map(|(id, _)| id).collect());
    }

    fn arrival(&mut self, id: usize) -> Arrival<usize> {
        self.reads += 1;
        let Event { account, facts, source, company, stored, retry_at, .. } = &self.events[id];
        Arrival {
            tag: String::new(),
            item: id,
            account: account.clone(),
            shared: self.shared,
            source: *source,
            facts: facts.clone(),
            latest: self.latest.get(&facts.object).copied().filter(|_| self.policy.needs_latest(account, "", facts)),
            age: self.now - *stored,
            company: *company,
            retry_in: retry_at.map(|at| at - self.now),
        }
    }

    fn can_read(&self, source: Source) -> bool {
        !self.unread[source as usize].is_empty() && self.policy.wants(source, self.now)
    }

    fn read(&mut self) {
        while let Some((_, ids, refill)) = self.loads.pop_front_if(|(at, ..)| *at <= self.now) {
            let arrivals = ids.into_iter().map(|id| self.arrival(id)).collect();
            self.policy.loaded(refill, arrivals, self.now);
        }
        for source in Source::ALL {
            if self.now >= self.read_at && self.can_read(source) {
                let unread = &mut self.unread[source as usize];
                let batch: Vec<usize> = unread.drain(..BATCH.min(unread.len())).collect();
                self.read_at = self.now + READ * batch.len() as u32 / BATCH as u32;
                for id in batch {
                    let arrival = self.arrival(id);
                    self.policy.push(arrival, self.now);
                }
            }
        }
    }

    fn start(&mut self, id: usize, attempt: Attempt) {
        let event = &mut self.events[id];
        if attempt.is_stale && self.skips_stale {
            event.end = Some(End::Skipped);
            self.policy.finish(attempt, Outcome::Gone, self.now);
            return;
        }
        let own = if event.attempts < event.mended_after { event.handling } else { GOOD };
        let Handling(takes, failure) = self.outage.unwrap_or(own);
        event.attempts += 1;
        event.first.get_or_insert(self.now);
        self.requests.push(Request {
            event: id,
            span: self.now..self.now + takes,
            failure,
            is_stale: attempt.is_stale,
        });
        self.in_flight.insert((self.now + takes, self.requests.len() - 1), attempt);
        self.most_in_flight = self.most_in_flight.max(self.in_flight.len());
    }

    fn finish(&mut self, request: usize, attempt: Attempt) {
        let Request { event: id, failure, .. } = self.requests[request];
        let event = &mut self.events[id];
        let Some(signal) = failure else {
            assert_eq!(event.end.replace(End::Delivered(self.now)), None);
            self.latest.extend(attempt.latest_after.map(|latest| (event.facts.object, latest)));
            self.policy.finish(attempt, Outcome::Delivered, self.now);
            return;
        };
        let left = self.limits.retry.give_up_after.saturating_sub(self.now - event.first.unwrap());
        let failed =
            Failed { item: id, signal, cause: "the cause".into(), attempts: event.attempts, asked: None, left };
        let verdict = self.policy.finish(attempt, Outcome::Failed(failed), self.now).unwrap();
        event.retry_at = verdict.wait.filter(|_| verdict.is_own).map(|wait| self.now + wait);
        event.end = verdict.wait.is_none().then(|| End::Dead("the cause".into()));
    }

    pub fn run(&mut self, span: Duration) {
        let end = self.now + span;
        while self.now < end {
            while let Some(entry) = self.in_flight.first_entry().filter(|entry| entry.key().0 <= self.now) {
                let ((_, request), attempt) = entry.remove_entry();
                self.finish(request, attempt);
            }
            self.policy.set_mode(self.mode, self.now);
            self.read();
            let actions = self.policy.step(self.now);
            let has_acted = !actions.is_empty();
            for action in actions {
                match action {
                    Action::Send(id, attempt) => self.start(id, attempt),
                    Action::GiveUp(id, cause) => assert_eq!(self.events[id].end.replace(End::Dead(cause)), None),
                    Action::Load(ids, refill) => self.loads.push_back((self.now + READ, ids, refill)),
                }
            }
            let times = [
                has_acted.then_some(self.now),
                Source::ALL.iter().any(|source| self.can_read(*source)).then_some(self.read_at),
                self.policy.wake_at(self.now),
                self.in_flight.keys().next().map(|(at, _)| *at),
                self.loads.front().map(|(at, ..)| *at),
            ];
            self.now = times.into_iter().flatten().min().unwrap_or(end).clamp(self.now, end);
        }
    }

    /// The longest that any of these events waited. Fails unless all were delivered.
    #[track_caller]
    pub fn slowest(&self, events: Range<usize>) -> Duration {
        let waited =
            |event: &Event| if let Some(End::Delivered(at)) = event.end { Some(at - event.stored) } else { None };
        let missing = self.events[events.clone()].iter().filter(|event| waited(event).is_none()).count();
        assert_eq!(missing, 0, "events are not delivered");
        self.events[events].iter().filter_map(waited).max().unwrap()
    }

    pub fn dead(&self) -> usize {
        self.events.iter().filter(|event| matches!(event.end, Some(End::Dead(_)))).count()
    }

    pub fn sent(&self) -> Vec<usize> {
        self.requests.iter().map(|request| request.event).collect()
    }

    pub fn accepted(&self) -> Vec<usize> {
        self.requests.iter().filter(|request| request.failure.is_none()).map(|request| request.event).collect()
    }
}

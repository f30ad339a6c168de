//! The queue of one account, or with `by` of one tag of one account: its customers take turns, behind the breakers of its handler.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use smart_default::SmartDefault;
use tokio::time::Instant;

use super::breaker::{Breaker, SLOWEST_PROBE};
use super::customer::{Company, Customer, Stall};
use super::handler::{Handler, Outage, Signal};
use super::history::History;
use super::object::{Event, Failure, Object, Ready, State};
use super::queue::{Backlog, Queue, Source};
use super::terms::{Action, Arrival, Attempt, Failed, Handlers, Limits, Outcome, Refill, Verdict};
use crate::stripe::order::Key;

/// A breaker opens after `concurrency` failures in a row, but at least so many; and just so many among several accounts.
const MIN_THRESHOLD: usize = 8;
/// For a transient handler.
const TRANSIENT_THRESHOLD: usize = 2;
const RAREST_PROBE: Duration = Duration::from_mins(5);
/// An event that has just come gets a moment for an attempt, however old it is.
const LAST_CHANCE: Duration = Duration::from_millis(200);

/// What all accounts of a destination have in common.
pub struct Common<T> {
    pub now: Instant,
    pub limits: Limits,
    pub history: History,
    /// Several accounts feed the destination.
    pub shared: bool,
    /// The tags that have a listener.
    pub present: BTreeSet<String>,
    pub actions: Vec<Action<T>>,
    last_number: u64,
}

impl<T> Common<T> {
    pub fn new(limits: Limits, now: Instant) -> Self {
        let history = History::default();
        Self { now, limits, history, shared: false, present: BTreeSet::new(), actions: Vec::new(), last_number: 0 }
    }

    pub fn number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    fn hold(&self) -> Duration {
        self.limits.hold.unwrap_or_default()
    }
}

/// First attempts have one, and retries and replays another, so that events that always fail hold up no new ones.
#[derive(Default)]
pub struct Lane {
    customers: Queue<u64>,
    pub breaker: Breaker,
    pub in_flight: usize,
    /// The turns before this one go newest first, as the least like those that opened the breaker.
    newest_first: u64,
}

impl Lane {
    pub fn is_ready(&self, now: Instant) -> bool {
        self.customers.first().is_some() && self.breaker.allows(now)
    }

    fn next(&self) -> Option<Key> {
        let passing = self.customers.first().filter(|(turn, _)| *turn == 0);
        let (_, customer) = passing.or(self.customers.last_before(self.newest_first)).or(self.customers.first())?;
        Some(customer)
    }
}

#[derive(SmartDefault)]
pub struct Account<T> {
    pub name: String,
    pub tag: String,
    is_absent: bool,
    #[default(Key::MIN)]
    key: Key,
    pub handler: Handler,
    /// By whether the event is a repeat.
    pub lanes: [Lane; 2],
    pub is_repeats_turn: bool,
    pub backlogs: [Backlog<T>; 2],
    /// How many events of each source are in its customers' overflows.
    pub customer_overflows: [usize; 2],
    /// Its places in the destination's turns and timers.
    pub turn: Option<u64>,
    pub timer: Option<Instant>,
    customers: BTreeMap<Key, Customer<T>>,
    objects: BTreeMap<Key, Object<T>>,
    customer_timers: Queue<Instant>,
    object_timers: Queue<Instant>,
    /// The objects to try again as soon as the handler has recovered.
    interrupted: BTreeSet<Key>,
}

impl<T: Clone> Account<T> {
    pub fn new(name: &str, tag: &str, key: Key) -> Self {
        Self { name: name.to_owned(), tag: tag.to_owned(), key, ..Self::default() }
    }

    pub fn in_flight(&self) -> usize {
        self.lanes.iter().map(|lane| lane.in_flight).sum()
    }

    pub fn has_object(&self, object: Key) -> bool {
        self.objects.contains_key(&object)
    }

    pub fn is_empty(&self) -> bool {
        self.customers.is_empty() && self.backlogs.iter().all(Backlog::is_empty)
    }

    pub fn wake_at(&self, now: Instant) -> Option<Instant> {
        let probes = self.lanes.iter().filter_map(|lane| lane.customers.first().and(lane.breaker.probe_at()));
        let timers = [self.customer_timers.first(), self.object_timers.first()];
        probes.filter(|at| now < *at).chain(timers.into_iter().flatten().map(|(at, _)| at)).min()
    }

    pub fn on_timer(&mut self, common: &mut Common<T>) {
        while let Some((_, object)) = self.object_timers.first().filter(|(at, _)| *at <= common.now) {
            self.change_object(object, common, |_| {});
        }
        while let Some((_, customer)) = self.customer_timers.first().filter(|(at, _)| *at <= common.now) {
            self.place_customer(customer, common);
        }
    }

    /// Its time has stood still, and the handler may have been mended.
    pub fn on_resume(&mut self, now: Instant) {
        self.lanes.iter_mut().for_each(|lane| lane.breaker = Breaker::default());
        self.handler.outage.iter_mut().for_each(|outage| outage.since = now);
    }

    /// Keeps its breakers open for just as long as it has no listener.
    pub fn follow_listener(&mut self, common: &mut Common<T>) {
        let is_absent = common.limits.handlers == Handlers::Listeners && !common.present.contains(&self.tag);
        if is_absent {
            self.lanes.iter_mut().for_each(|lane| lane.breaker = Breaker::ForcedOpen);
            self.handler
                .outage
                .get_or_insert_with(|| Outage { since: common.now, cause: "no listener was connected".into() });
        } else if self.is_absent {
            self.on_presence(true, None, common);
        }
        self.is_absent = is_absent;
    }

    /// Whoever has made a new event is probably there again.
    pub fn on_news(&mut self, now: Instant) {
        self.lanes.iter_mut().for_each(|lane| lane.breaker.probe_by(now + SLOWEST_PROBE / 16));
    }

    /// With `is_full`, an event beyond its customer's share of the window joins that customer's overflow.
    pub fn push(&mut self, arrival: Arrival<T>, is_full: bool, common: &mut Common<T>) {
        let queues = self.customers.len();
        let source = arrival.source as usize;
        let backlog = self.customers.get_mut(&arrival.facts.customer).map(|customer| &mut customer.backlogs[source]);
        match backlog.filter(|backlog| backlog.overflows() || is_full && backlog.room(queues) == 0) {
            Some(backlog) => {
                backlog.overflow.push_back(arrival.item);
                self.customer_overflows[source] += 1;
            }
            None => self.insert(arrival, common),
        }
    }

    pub fn loaded(&mut self, refill: Refill, arrivals: Vec<Arrival<T>>, common: &mut Common<T>) {
        let source = refill.source as usize;
        let Some(key) = refill.customer else {
            self.backlogs[source].loading = 0;
            return arrivals.into_iter().for_each(|arrival| self.push(arrival, false, common));
        };
        arrivals.into_iter().for_each(|arrival| self.insert(arrival, common));
        if let Some(customer) = self.customers.get_mut(&key) {
            self.customer_overflows[source] -= std::mem::take(&mut customer.backlogs[source].loading);
            self.place_customer(key, common);
        }
    }

    fn insert(&mut self, arrival: Arrival<T>, common: &mut Common<T>) {
        let Arrival { item, source, facts, latest, age, company, retry_in, .. } = arrival;
        let now = common.now;
        let number = common.number();
        let failure = retry_in.map(|_| Failure { first: now, last: now, number, is_own: true });
        let key = facts.customer;
        let object = facts.object;
        let customer = self.customers.entry(key).or_default();
        customer.on_arrival(company, age, common.hold(), now);
        *customer.backlogs[source as usize].count(failure.is_some()) += 1;
        *self.backlogs[source as usize].count(failure.is_some()) += 1;
        self.objects.entry(object).or_insert_with(|| Object::new(common.history.take(object).or(latest)));
        let has_released = matches!(company, Company::Releases(_));
        let retry_at = retry_in.map(|wait| now + wait);
        let event = Event { item, number, facts, source, arrived: now, age, has_released, failure, retry_at };
        self.change_object(object, common, |object| object.insert(event));
        self.retry_stalled(key, common);
        self.place_customer(key, common);
    }

    /// Starts the lane's next event. It gives none if a second look shows that this may not go after all.
    pub fn start(&mut self, is_repeat: bool, common: &mut Common<T>) -> Option<(T, Attempt)> {
        let now = common.now;
        let lane = &mut self.lanes[usize::from(is_repeat)];
        if !lane.breaker.is_closed() {
            lane.newest_first = common.number();
        }
        let customer = lane.next()?;
        let key = self.customers.get(&customer)?.next(now)?;
        let ready = self.objects.get(&key)?.state.ready()?;
        if ready.index > 0 {
            self.change_object(key, common, |_| {});
            self.objects.get(&key).filter(|object| object.state == State::Ready(ready))?;
            self.handler.on_pass(now);
        }
        let object = self.objects.get_mut(&key)?;
        let latest = object.latest;
        let (event, missed) = object.start(ready, now);
        let position = event.facts.position;
        let attempt = Attempt {
            is_stale: latest.is_some_and(|latest| position.is_older_than(latest)),
            latest,
            latest_after: common.limits.hold.map(|_| position.or_newer(latest)),
            account: self.key,
            customer,
            object: key,
            event: event.number,
            rank: ready.rank,
            is_repeat,
            started: now,
        };
        let item = event.item.clone();
        if let Some(kind) = missed.filter(|kind| common.history.expects(kind)) {
            common.history.on_wait_in_vain(&kind);
        }
        let queue = self.customers.get_mut(&customer)?;
        queue.objects.remove(key, ready.rank);
        queue.is_sending = true;
        self.place_customer(customer, common);
        let lane = &mut self.lanes[usize::from(is_repeat)];
        lane.in_flight += 1;
        lane.breaker.on_start();
        Some((item, attempt))
    }

    pub fn finish(&mut self, attempt: &Attempt, outcome: Outcome<T>, common: &mut Common<T>) -> Option<Verdict> {
        self.lanes[usize::from(attempt.is_repeat)].in_flight -= 1;
        let object = self.objects.get_mut(&attempt.object)?;
        object.state = State::Idle;
        let verdict = match outcome {
            Outcome::Delivered => {
                object.latest = attempt.latest_after;
                self.on_answer(attempt, true, common);
                None
            }
            Outcome::Gone => {
                self.lanes[usize::from(attempt.is_repeat)].breaker.on_cancel(common.now);
                None
            }
            Outcome::Failed(failed) => self.on_failure(attempt, failed, common),
        };
        if verdict.as_ref().is_none_or(|verdict| verdict.wait.is_none()) {
            let event = self.objects.get_mut(&attempt.object)?.remove(attempt.event)?;
            self.forget(&event);
        }
        self.customers.get_mut(&attempt.customer)?.is_sending = false;
        self.change_object(attempt.object, common, |_| {});
        self.place_customer(attempt.customer, common);
        verdict
    }

    /// The handler is there. `answered` is the object that it has answered for.
    fn on_presence(&mut self, is_accepted: bool, answered: Option<Key>, common: &mut Common<T>) {
        let now = common.now;
        self.lanes.iter_mut().for_each(|lane| lane.breaker = Breaker::default());
        if self.handler.on_answer(is_accepted, now) {
            for object in std::mem::take(&mut self.interrupted).into_iter().filter(|key| Some(*key) != answered) {
                self.change_object(object, common, |object| object.retry_by(now));
            }
        }
    }

    fn on_answer(&mut self, attempt: &Attempt, is_accepted: bool, common: &mut Common<T>) {
        self.on_presence(is_accepted, Some(attempt.object), common);
        if let Some(customer) = self.customers.get_mut(&attempt.customer) {
            // The stalled event has its answer, or one that passed it has.
            customer.stall.take_if(|stall| stall.rank <= attempt.rank);
        }
    }

    fn on_failure(&mut self, attempt: &Attempt, failed: Failed<T>, common: &mut Common<T>) -> Option<Verdict> {
        let Failed { item, signal, cause, attempts, asked, left } = failed;
        let now = common.now;
        let before = self.objects.get_mut(&attempt.object)?.get(attempt.event)?.failure;
        let is_own = match signal {
            Signal::Unanswered => {
                before.is_some_and(|before| before.is_own || self.handler.was_up(before.last, attempt.started))
            }
            other => other != Signal::Unreachable,
        };
        match signal {
            Signal::Refused => self.on_answer(attempt, false, common),
            Signal::NotSent => self.lanes[usize::from(attempt.is_repeat)].breaker.on_cancel(now),
            Signal::Unanswered | Signal::Unreachable => self.on_silence(attempt, signal, &cause, is_own, common),
        }
        let is_down = self.handler.is_down();
        let wait = common.limits.retry.wait(attempts, asked, is_down && !is_own, left);
        let first = before.map_or(now, |before| before.first);
        let event = self.objects.get_mut(&attempt.object)?.get(attempt.event)?;
        event.item = item;
        event.failure = Some(Failure { first, last: now, number: common.number(), is_own });
        event.retry_at = wait.map(|wait| now + wait);
        let customer = self.customers.get_mut(&attempt.customer)?;
        for backlogs in [&mut self.backlogs, &mut customer.backlogs].into_iter().filter(|_| before.is_none()) {
            backlogs[event.source as usize].untried -= 1;
            backlogs[event.source as usize].failing += 1;
        }
        if is_own {
            customer.stall.take_if(|stall| stall.event == attempt.event);
        } else if customer.stall.is_none_or(|stall| attempt.rank <= stall.rank || stall.event == attempt.event) {
            let has_waited = now >= first + common.hold();
            let lets_one_pass = has_waited && !is_down && customer.objects.first().is_some();
            let Attempt { event, object, rank, .. } = *attempt;
            customer.stall = Some(Stall { event, object, rank, since: first, lets_one_pass });
            if !has_waited && customer.objects.first().is_some() && asked.is_none() {
                self.retry_stalled(attempt.customer, common);
            }
        } else if let Some(stall) = &mut customer.stall {
            stall.lets_one_pass = false;
        }
        if !is_own && asked.is_none() {
            self.interrupted.insert(attempt.object);
        }
        Some(Verdict { wait, is_own, is_down })
    }

    fn on_silence(&mut self, attempt: &Attempt, signal: Signal, cause: &str, is_own: bool, common: &Common<T>) {
        let now = common.now;
        if !is_own {
            self.handler.on_silence(attempt.event, attempt.customer, signal, cause, now);
        }
        let is_unreachable = signal == Signal::Unreachable;
        let threshold = match () {
            () if !is_unreachable && (self.handler.has_just_answered(now) || !is_own && !self.handler.is_down()) => {
                usize::MAX
            }
            () if common.limits.handlers != Handlers::Lasting => TRANSIENT_THRESHOLD,
            () if common.shared => MIN_THRESHOLD,
            () => common.limits.concurrency.max(MIN_THRESHOLD),
        };
        let outage = self.handler.outage.as_ref().filter(|_| common.limits.handlers == Handlers::Transient);
        let slowest =
            outage.map_or(SLOWEST_PROBE, |outage| ((now - outage.since) / 2).clamp(SLOWEST_PROBE, RAREST_PROBE));
        for (lane, is_repeat) in self.lanes.iter_mut().zip([false, true]) {
            if is_unreachable || is_repeat == attempt.is_repeat {
                lane.breaker.on_failure(threshold, slowest, now);
            }
        }
    }

    /// Events wait behind the customer's stalled one, so that is tried again once it has failed for `hold`.
    fn retry_stalled(&mut self, customer: Key, common: &mut Common<T>) {
        let stall = self.customers.get(&customer).and_then(|customer| customer.stall);
        if let Some(stall) = stall.filter(|stall| !stall.lets_one_pass && !self.handler.is_down()) {
            let at = stall.since + common.hold();
            self.change_object(stall.object, common, |object| object.retry_by(at));
        }
    }

    /// Gives up on the events that have run out of time. Behind an open breaker it runs as though they had been tried.
    pub fn sweep(&mut self, is_paused: bool, common: &mut Common<T>) {
        let now = common.now;
        let Limits { max_age, retry, .. } = common.limits;
        let is_open = !is_paused && self.lanes.iter().any(|lane| !lane.breaker.is_closed());
        let outage = self.handler.outage.as_ref().filter(|_| is_open);
        let is_long = outage.is_some_and(|outage| now - outage.since >= retry.give_up_after);
        if max_age.is_none() && !is_long {
            return;
        }
        let cause = match outage {
            Some(outage) => format!("not tried, as the destination was down: {}", outage.cause),
            None => "not tried before the stream's age limit: it was paused, or far behind".into(),
        };
        self.give_up(&cause, common, |event| {
            let is_expiring = event.source == Source::Routed && max_age.is_some_and(|max| event.age(now) >= max);
            now - event.arrived >= LAST_CHANCE && (is_expiring || is_long && event.age(now) >= retry.give_up_after)
        });
    }

    /// Gives up on all that is not being sent or read.
    pub fn abandon(&mut self, cause: &str, common: &mut Common<T>) {
        for source in Source::ALL.map(|source| source as usize) {
            let theirs = self.customers.values_mut().flat_map(|customer| customer.backlogs[source].overflow.drain(..));
            let mut items: Vec<T> = theirs.collect();
            self.customer_overflows[source] -= items.len();
            items.extend(self.backlogs[source].overflow.drain(..));
            common.actions.extend(items.into_iter().map(|item| Action::GiveUp(item, cause.to_owned())));
        }
        self.give_up(cause, common, |_| true);
    }

    fn give_up(&mut self, cause: &str, common: &mut Common<T>, is_chosen: impl Fn(&Event<T>) -> bool) {
        let mut events: Vec<_> = self.objects.values_mut().flat_map(|object| object.extract(&is_chosen)).collect();
        events.sort_by_key(|event| event.number);
        events.iter().for_each(|event| self.forget(event));
        events.iter().for_each(|event| self.change_object(event.facts.object, common, |_| {}));
        for event in events {
            self.place_customer(event.facts.customer, common);
            common.actions.push(Action::GiveUp(event.item, cause.to_owned()));
        }
    }

    /// For an event that has left its object.
    fn forget(&mut self, event: &Event<T>) {
        *self.backlogs[event.source as usize].count(event.failure.is_some()) -= 1;
        if let Some(customer) = self.customers.get_mut(&event.facts.customer) {
            *customer.backlogs[event.source as usize].count(event.failure.is_some()) -= 1;
            customer.stall.take_if(|stall| stall.event == event.number);
        }
    }

    /// Changes an object, and then puts it in the queue or among the timers, as its new state says.
    fn change_object(&mut self, key: Key, common: &mut Common<T>, change: impl FnOnce(&mut Object<T>)) {
        let Some(object) = self.objects.get_mut(&key) else { return };
        let old = object.state;
        change(object);
        object.review(common.hold(), &self.handler, &common.history, common.now);
        let new = object.state;
        self.object_timers.place(key, &mut old.timer(), new.timer());
        if let State::Suspended(_) = new {
            self.interrupted.insert(key);
        }
        if object.events().next().is_none() {
            object.latest.inspect(|latest| common.history.keep(key, *latest));
            self.objects.remove(&key);
            self.interrupted.remove(&key);
        }
        let [old, new] = [old, new].map(State::ready);
        if old == new {
            return;
        }
        if let Some((ready, customer)) = old.and_then(|ready| Some((ready, self.customers.get_mut(&ready.customer)?))) {
            customer.objects.remove(key, ready.rank);
        }
        if let Some((ready, customer)) = new.and_then(|ready| Some((ready, self.customers.get_mut(&ready.customer)?))) {
            customer.objects.insert(key, ready.rank);
        }
        for Ready { customer, .. } in [old, new].into_iter().flatten() {
            self.place_customer(customer, common);
        }
    }

    /// Puts a customer in the lane of its next event, and asks for its overflow when there is room for that.
    fn place_customer(&mut self, key: Key, common: &mut Common<T>) {
        let queues = self.customers.len();
        let Some(customer) = self.customers.get_mut(&key) else { return };
        let ready = customer.next(common.now).and_then(|object| self.objects.get(&object)?.state.ready());
        for ((lane, turn), is_repeat) in self.lanes.iter_mut().zip(&mut customer.turns).zip([false, true]) {
            let ready = ready.filter(|ready| ready.customer == key && ready.is_repeat == is_repeat);
            // One that passes events that have just failed goes first, before that is old news.
            let rank = ready.map(|ready| if ready.index > 0 { 0 } else { turn.unwrap_or_else(|| common.number()) });
            lane.customers.place(key, turn, rank);
        }
        let timer = customer.batch_ends(common.now).filter(|_| !customer.is_empty());
        self.customer_timers.place(key, &mut customer.timer, timer);
        for source in Source::ALL {
            let refill = Refill { account: self.key, customer: Some(key), source };
            let items = customer.backlogs[source as usize].refill(queues);
            common.actions.extend(items.map(|items| Action::Load(items, refill)));
        }
        if customer.is_empty() && !customer.is_sending {
            self.customers.remove(&key);
        }
    }
}

//! The policy between a model of JetStream and model handlers, on a clock that moves only when the test moves it.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, VecDeque};
use std::time::Duration;

use tokio::time::Instant;

use super::breaker::Breaker;
use super::retry::Retry;
use super::{Action, Kind, Limits, Policy, Signal, Slot, Waiting};

const MS: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);
/// What reading one message from JetStream takes.
const READ: Duration = Duration::from_micros(100);

/// How a handler treats an event.
#[derive(Clone, Copy)]
struct Handling(Duration, Signal, bool);

const GOOD: Handling = Handling(Duration::from_millis(5), Signal::Answered, true);
const CRAWLS: Handling = Handling(SECOND, Signal::Answered, true);
const ERROR: Handling = Handling(MS, Signal::Answered, false);
const BAD_GATEWAY: Handling = Handling(MS, Signal::Unanswered, false);
const HANGS: Handling = Handling(Duration::from_secs(15), Signal::Unanswered, false);
const REFUSED: Handling = Handling(MS, Signal::Unreachable, false);

struct Event {
    account: String,
    handling: Handling,
    stored: Instant,
    attempts: u32,
    delivered: Option<Instant>,
    dead: Option<String>,
}

struct World {
    policy: Policy<usize>,
    now: Instant,
    shared: bool,
    events: Vec<Event>,
    unread: VecDeque<usize>,
    replayed: VecDeque<usize>,
    returning: BinaryHeap<Reverse<(Instant, usize)>>,
    in_flight: BTreeMap<(Instant, usize), Slot>,
    starts: Vec<Instant>,
    reads: usize,
    most_held: usize,
}

fn limits() -> Limits {
    Limits { concurrency: 16, spacing: Duration::ZERO, give_up_after: Duration::from_hours(72), max_age: None }
}

impl World {
    fn new(limits: Limits, shared: bool) -> Self {
        fastrand::seed(1);
        let now = Instant::now();
        Self {
            policy: Policy::new(limits, now),
            now,
            shared,
            events: Vec::new(),
            unread: VecDeque::new(),
            replayed: VecDeque::new(),
            returning: BinaryHeap::new(),
            in_flight: BTreeMap::new(),
            starts: Vec::new(),
            reads: 0,
            most_held: 0,
        }
    }

    fn store(&mut self, account: &str, count: usize, handling: Handling) -> std::ops::Range<usize> {
        let new = self.events.len()..self.events.len() + count;
        let event =
            |_| Event { account: account.into(), handling, stored: self.now, attempts: 0, delivered: None, dead: None };
        self.events.extend(new.clone().map(event));
        self.unread.extend(new.clone());
        new
    }

    fn mend(&mut self) {
        self.events.iter_mut().for_each(|event| event.handling = GOOD);
    }

    /// Like JetStream, hands out returning events first.
    fn read(&mut self) -> bool {
        let has_room = self.policy.has_room(Kind::New, self.now);
        let is_due = self.returning.peek().is_some_and(|Reverse((at, _))| *at <= self.now);
        let next = match () {
            () if has_room && is_due => self.returning.pop().map(|Reverse((_, id))| (id, Kind::Returned)),
            () if has_room && !self.unread.is_empty() => self.unread.pop_front().map(|id| (id, Kind::New)),
            () if self.policy.has_room(Kind::Replayed, self.now) => {
                self.replayed.pop_front().map(|id| (id, Kind::Replayed))
            }
            () => None,
        };
        let Some((id, kind)) = next else { return false };
        let Event { account, stored, .. } = &self.events[id];
        let waiting = Waiting { item: id, seq: id as u64, arrived: self.now, age: self.now - *stored, expires: true };
        self.policy.push(account, self.shared, kind, waiting);
        self.reads += 1;
        true
    }

    fn run(&mut self, span: Duration) {
        let end = self.now + span;
        while self.now < end {
            while let Some(entry) = self.in_flight.first_entry().filter(|entry| entry.key().0 <= self.now) {
                let ((_, id), slot) = entry.remove_entry();
                let event = &mut self.events[id];
                let Handling(_, signal, success) = event.handling;
                let down = self.policy.finish(slot, signal, "the cause", self.now);
                let left = self.policy.limits.give_up_after.saturating_sub(self.now - event.stored);
                if success {
                    assert!(event.delivered.replace(self.now).is_none());
                } else if let Some(wait) = Retry::default().wait(event.attempts, None, down, left) {
                    self.returning.push(Reverse((self.now + wait, id)));
                } else {
                    event.dead = Some("the cause".into());
                }
            }
            let has_read = self.read();
            for action in self.policy.step(self.now) {
                match action {
                    Action::Send(id, slot) => {
                        self.events[id].attempts += 1;
                        self.starts.push(self.now);
                        self.in_flight.insert((self.now + self.events[id].handling.0, id), slot);
                    }
                    Action::Postpone(id, delay) => self.returning.push(Reverse((self.now + delay, id))),
                    Action::GiveUp(id, cause) => self.events[id].dead = Some(cause),
                }
            }
            assert!(self.in_flight.len() <= self.policy.limits.concurrency);
            self.most_held = self.most_held.max(self.policy.waiting().count());
            let can_read = has_read || self.policy.has_room(Kind::New, self.now) && !self.unread.is_empty();
            let times = [
                can_read.then_some(self.now),
                self.policy.wake_at(self.now),
                self.in_flight.keys().next().map(|(at, _)| *at),
                self.returning.peek().map(|Reverse((at, _))| *at).filter(|_| self.policy.has_room(Kind::New, self.now)),
            ];
            self.now = times.into_iter().flatten().min().unwrap_or(end).min(end).max(self.now + READ);
        }
    }

    /// The longest that any of these events waited. Fails unless all were delivered.
    #[track_caller]
    fn slowest(&self, events: std::ops::Range<usize>) -> Duration {
        let missing = self.events[events.clone()].iter().filter(|event| event.delivered.is_none()).count();
        assert_eq!(missing, 0, "events are not delivered");
        self.events[events].iter().filter_map(|event| Some(event.delivered? - event.stored)).max().unwrap()
    }

    fn dead(&self) -> usize {
        self.events.iter().filter(|event| event.dead.is_some()).count()
    }
}

#[test]
fn a_breaker_opens_probes_ever_more_slowly_and_closes_at_an_answer() {
    let (mut breaker, mut now) = (Breaker::new(false), Instant::now());
    for _ in 0..8 {
        assert!(breaker.allows(now));
        breaker.on_failure(8, now);
    }
    for interval in [250, 500, 1000, 2000, 4000, 4000].map(Duration::from_millis) {
        assert!(!breaker.allows(now + interval * 7 / 10) && breaker.allows(now + interval), "{breaker:?}");
        now += interval;
        breaker.on_start();
        assert!(matches!(breaker, Breaker::HalfOpen { .. }) && !breaker.allows(now + 100 * SECOND));
        breaker.on_failure(8, now);
    }
    breaker.on_answer();
    assert_eq!(breaker, Breaker::Closed { failures: 0 });
}

#[test]
fn no_late_result_ends_a_pause() {
    let (mut breaker, now) = (Breaker::new(true), Instant::now());
    breaker.on_answer();
    breaker.on_failure(1, now);
    breaker.on_cancel(now);
    assert!(breaker == Breaker::Paused && !breaker.allows(now));
}

#[test]
fn the_last_retry_comes_at_the_deadline_unless_the_handler_asked_for_longer() {
    let retry = Retry::default();
    assert_eq!(retry.wait(20, None, false, 5 * SECOND), Some(5 * SECOND));
    assert_eq!(retry.wait(20, Some(6 * SECOND), false, 5 * SECOND), None);
    assert_eq!(retry.wait(1, None, false, Duration::ZERO), None);
    assert!(retry.wait(20, None, true, Duration::MAX) <= Some(8 * SECOND));
}

#[test]
fn a_healthy_tenant_waits_under_two_seconds_behind_tenants_that_hang_crawl_or_fail() {
    let slow = Handling(50 * MS, Signal::Answered, true);
    let mixes: [&[Handling]; 5] = [
        &[HANGS],
        &[CRAWLS],
        &[HANGS; 8],
        &[CRAWLS; 6],
        &[HANGS, HANGS, CRAWLS, CRAWLS, slow, ERROR, BAD_GATEWAY, REFUSED],
    ];
    for (index, mix) in mixes.into_iter().enumerate() {
        let mut world = World::new(limits(), true);
        for (tenant, handling) in mix.iter().enumerate() {
            world.store(&format!("tenant{tenant}"), 1500, *handling);
        }
        for round in 0..10 {
            let healthy = world.store("healthy", 30, GOOD);
            world.run(4 * SECOND);
            let waited = world.slowest(healthy);
            assert!(waited < 2 * SECOND, "mix {index}, round {round}: {waited:?}");
        }
        assert!(world.most_held < 150, "{} events were in memory", world.most_held);
    }
}

#[test]
fn tenants_that_begin_to_hang_in_mid_flow_leave_a_slot_free() {
    let mut world = World::new(limits(), true);
    for _ in 0..1000 {
        for tenant in 0..5 {
            world.store(&format!("tenant{tenant}"), 1, Handling(100 * MS, Signal::Answered, true));
        }
    }
    world.run(3 * SECOND);
    world.events.iter_mut().filter(|event| event.attempts == 0).for_each(|event| event.handling = HANGS);
    world.run(SECOND);
    let healthy = world.store("healthy", 30, GOOD);
    world.run(2 * SECOND);
    world.slowest(healthy);
}

#[test]
fn once_more_tenants_than_slots_are_known_to_hang_they_leave_half_the_slots() {
    let mut world = World::new(limits(), true);
    for tenant in 0..40 {
        world.store(&format!("tenant{tenant}"), 50, HANGS);
    }
    world.run(65 * SECOND);
    let healthy = world.store("healthy", 30, GOOD);
    world.run(2 * SECOND);
    world.slowest(healthy);
}

#[test]
fn a_crawling_tenant_keeps_moving_and_postponed_events_cost_a_bounded_rate_of_reads() {
    let mut world = World::new(limits(), true);
    let crawling = world.store("crawling", 600, CRAWLS);
    for tenant in 0..3 {
        world.store(&format!("tenant{tenant}"), 5000, HANGS);
    }
    world.run(20 * SECOND);
    let before = world.reads;
    world.run(180 * SECOND);
    world.slowest(crawling);
    assert!((world.reads - before) / 180 <= 600, "{} reads a second", (world.reads - before) / 180);
}

#[test]
fn thousands_of_events_that_always_fail_do_not_hold_up_good_ones_of_their_account() {
    for (handling, limit) in [(ERROR, SECOND), (BAD_GATEWAY, 5 * SECOND), (HANGS, 50 * SECOND)] {
        let mut world = World::new(limits(), false);
        world.store("default", 3000, handling);
        for _ in 0..3 {
            let good = world.store("default", 40, GOOD);
            world.run(60 * SECOND);
            let waited = world.slowest(good);
            assert!(waited < limit, "{:?}: {waited:?}", handling.1);
        }
    }
}

#[test]
fn a_destination_that_is_down_is_only_probed_and_drains_when_it_is_back() {
    for handling in [REFUSED, BAD_GATEWAY] {
        let mut world = World::new(limits(), false);
        let all = world.store("default", 2000, handling);
        world.run(60 * SECOND);
        assert!(world.starts.len() < 100, "{} attempts", world.starts.len());
        assert_eq!(world.reads < 200, handling.1 == Signal::Unreachable, "{} reads", world.reads);
        world.mend();
        world.run(20 * SECOND);
        world.slowest(all);
    }
}

#[test]
fn one_healthy_account_has_every_slot_and_its_events_start_in_order() {
    let mut world = World::new(limits(), false);
    let all = world.store("default", 1600, CRAWLS);
    world.run(101 * SECOND);
    world.slowest(all);
    assert_eq!(world.reads, 1600);
    assert!(world.events.is_sorted_by_key(|event| event.delivered));
}

#[test]
fn the_backlog_of_many_healthy_accounts_is_read_about_once() {
    let mut world = World::new(limits(), true);
    for index in 0..30_000 {
        world.store(&format!("tenant{}", index % 100), 1, GOOD);
    }
    world.run(12 * SECOND);
    world.slowest(0..30_000);
    assert!(world.reads < 32_000, "{} reads", world.reads);
}

#[test]
fn a_resend_leaves_half_the_slots_to_new_events() {
    let mut world = World::new(limits(), false);
    world.store("default", 100_000, CRAWLS);
    world.replayed = std::mem::take(&mut world.unread);
    world.run(5 * SECOND);
    let new = world.store("default", 8, GOOD);
    world.run(SECOND);
    assert!(world.slowest(new) < 10 * MS);
    assert!(world.most_held < 40 && world.in_flight.len() == 8);
}

#[test]
fn no_second_has_more_attempts_than_the_rate_and_accounts_share_it() {
    let mut world = World::new(Limits { spacing: 50 * MS, ..limits() }, true);
    world.store("large", 1000, GOOD);
    world.store("failing", 100, ERROR);
    let small = world.store("small", 10, GOOD);
    world.run(20 * SECOND);
    assert!(world.starts.windows(21).all(|run| run[20] - run[0] >= SECOND - 2 * MS));
    assert!(world.starts.len() >= 395 && world.slowest(small) < 2 * SECOND);
}

#[test]
fn behind_an_open_breaker_only_that_accounts_events_run_out_of_time() {
    let mut world = World::new(Limits { give_up_after: 30 * SECOND, ..limits() }, true);
    world.store("gone", 300, REFUSED);
    world.store("crawling", 1000, CRAWLS);
    world.run(29 * SECOND);
    assert_eq!(world.dead(), 0);
    world.run(20 * SECOND);
    assert_eq!(world.dead(), 300);
    assert!(world.events[..300].iter().all(|event| event.dead.as_ref().is_some_and(|why| why.ends_with("the cause"))));
}

#[test]
fn a_pause_sends_nothing_and_gives_up_only_at_the_streams_age_limit() {
    let mut world = World::new(Limits { give_up_after: 5 * SECOND, max_age: Some(60 * SECOND), ..limits() }, false);
    world.store("default", 50, REFUSED);
    world.run(2 * SECOND);
    world.policy.set_paused(true);
    let attempts = world.starts.len();
    world.run(50 * SECOND);
    assert_eq!(world.dead(), 0);
    let later = world.store("default", 50, GOOD);
    world.run(20 * SECOND);
    assert_eq!((world.dead(), world.starts.len()), (50, attempts));
    world.policy.set_paused(false);
    world.run(2 * SECOND);
    world.slowest(later);
}

#[test]
fn one_bad_gateway_does_not_put_a_tenant_behind_those_that_hang() {
    let mut world = World::new(limits(), true);
    for tenant in 0..8 {
        world.store(&tenant.to_string(), 5, HANGS);
    }
    world.run(20 * SECOND);
    world.store("good", 1, BAD_GATEWAY);
    world.run(10 * MS);
    let next = world.store("good", 1, GOOD);
    world.run(20 * SECOND);
    assert!(world.slowest(next) < 2 * SECOND);
}

#[test]
fn eight_tenants_that_earn_slots_and_then_hang_one_after_the_other_leave_one_free() {
    let mut world = World::new(limits(), true);
    for tenant in 0..8 {
        world.store(&tenant.to_string(), 16, GOOD);
        world.store(&tenant.to_string(), 16, HANGS);
        world.run(600 * MS);
    }
    let healthy = world.store("good", 1, GOOD);
    world.run(20 * SECOND);
    assert!(world.slowest(healthy) < 2 * SECOND);
}

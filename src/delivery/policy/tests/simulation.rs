//! Seeded runs with shuffles, stragglers, refusals, hangs, outages and changes of owner. The checks work from the
//! scenario and the handler's log alone. `SEED=n` runs one seed and prints that log.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;
use serde_json::{Value, json};

use super::super::retry::Retry;
use super::super::{Limits, Signal, Source};
use super::world::*;
use crate::stripe::order::Facts;
use crate::stripe::order::tests::facts;

const GIVE_UP: Duration = Duration::from_secs(600);

/// An event as Stripe made it.
#[derive(Clone)]
struct Made {
    account: String,
    customer: String,
    object: String,
    /// Its place among its object's.
    place: usize,
    facts: Facts,
    is_straggler: bool,
    handling: Handling,
    mended_after: u32,
}

enum Step {
    Store(Made),
    Outage(Option<Handling>),
    ChangeOwner,
}

/// Each object's events, each with its type, the object and its previous attributes.
fn sign_up(rng: &mut Rng, customer: &str, created: u64) -> Vec<Vec<(String, Value, Value)>> {
    let object = |prefix: &str, status: &str, step: usize| {
        let id = format!("{prefix}_{customer}");
        json!({"id": id, "customer": customer, "created": created, "status": status, "metadata": {"step": step}})
    };
    let plain = |kind: &str, prefix, status| (kind.to_owned(), object(prefix, status, 0), Value::Null);
    let mut subscription = vec![plain("customer.subscription.created", "sub", "incomplete")];
    let mut status = "incomplete";
    for step in 1..=rng.usize(1..=4) {
        let previous = json!({"status": status, "metadata": {"step": step - 1}});
        status = ["active", "past_due"][rng.usize(..2)];
        subscription.push(("customer.subscription.updated".into(), object("sub", status, step), previous));
    }
    subscription.extend(rng.bool().then(|| plain("customer.subscription.deleted", "sub", "canceled")));
    let invoice = [("invoice.created", "draft"), ("invoice.finalized", "open"), ("invoice.paid", "paid")];
    let payment = [("payment_intent.created", "processing"), ("payment_intent.succeeded", "succeeded")];
    vec![
        subscription,
        invoice.map(|(kind, status)| plain(kind, "in", status)).into(),
        payment.map(|(kind, status)| plain(kind, "pi", status)).into(),
    ]
}

/// In milliseconds from the start. A first sign-up in true order shows the destination which types it gets.
fn scenario(rng: &mut Rng, accounts: usize) -> Vec<(u64, Step)> {
    let mut steps = Vec::new();
    let faults = [0, 0, 10, 40][rng.usize(..4)];
    for index in 0..rng.usize(3..12) {
        let account = format!("account{}", rng.usize(..accounts));
        let customer = format!("cus{index}");
        let start = if index == 0 { 0 } else { rng.u64(5000..25_000) };
        for events in sign_up(rng, &customer, start / 1000) {
            let mut made_at = start;
            for (place, (kind, object, previous)) in events.into_iter().enumerate() {
                made_at += rng.u64(1..400);
                let is_straggler = index > 0 && rng.u8(..25) == 0;
                let late = if is_straggler { rng.u64(6000..40_000) } else { rng.u64(..2000) * u64::from(index > 0) };
                let handling = match rng.u8(..100) < faults && index > 0 {
                    true => [ERROR, ERROR, BAD_GATEWAY, HANGS][rng.usize(..4)],
                    false => Handling(rng.u32(20..80) * MS, None),
                };
                let made = Made {
                    facts: facts(&account, &kind, (made_at / 1000).cast_signed(), &object, &previous),
                    account: account.clone(),
                    customer: customer.clone(),
                    object: object["id"].to_string(),
                    mended_after: [1, 2, 5, u32::MAX][rng.usize(..4)],
                    place,
                    is_straggler,
                    handling,
                };
                steps.push((made_at + late, Step::Store(made)));
            }
        }
    }
    for _ in 0..rng.usize(..3) {
        let start = rng.u64(4000..30_000);
        steps.push((start, Step::Outage(Some([REFUSED, BAD_GATEWAY, HANGS, ERROR][rng.usize(..4)]))));
        steps.push((start + rng.u64(500..25_000), Step::Outage(None)));
    }
    steps.extend(Vec::from_iter((0..rng.usize(..3)).map(|_| (rng.u64(4000..60_000), Step::ChangeOwner))));
    steps.sort_by_key(|(at, _)| *at);
    steps
}

fn run(seed: u64, is_shown: bool) -> World {
    let mut rng = Rng::with_seed(seed);
    let accounts = rng.usize(1..=3);
    let retry = Retry { give_up_after: GIVE_UP, ..Retry::default() };
    let mut world = World::new(Limits { concurrency: [1, 4, 16][rng.usize(..3)], retry, ..limits() }, accounts > 1);
    world.skips_stale = rng.bool();
    let began = world.now;
    let mut made = Vec::new();
    for (at, step) in scenario(&mut rng, accounts) {
        world.run(began + Duration::from_millis(at) - world.now);
        match step {
            Step::Store(event) => {
                let id = world.store_event(&event.account, event.facts.clone(), event.handling, Source::Routed);
                world.events[id].mended_after = event.mended_after;
                made.push(event);
            }
            Step::Outage(outage) => world.outage = outage,
            Step::ChangeOwner => world.change_owner(),
        }
    }
    for _ in 0..100 {
        world.run(GIVE_UP);
    }
    for Request { event, span, failure, is_stale } in world.requests.iter().filter(|_| is_shown) {
        let Made { object, place, .. } = &made[*event];
        let stored = world.events[*event].stored - began;
        println!(
            "{:?} to {:?}: {object} #{place} of {stored:?}, {failure:?}, {is_stale}",
            span.start - began,
            span.end - began
        );
    }
    assert!(
        world.events.iter().all(|event| event.end.is_some()) && world.policy.held() == 0,
        "seed {seed}: an event is left"
    );
    assert!(accounts > 1 || world.most_in_flight <= world.limits.concurrency, "seed {seed}");
    check_one_at_a_time(seed, &world, &made);
    check_order(seed, &world, &made);
    world
}

fn check_one_at_a_time(seed: u64, world: &World, made: &[Made]) {
    let mut ends = BTreeMap::new();
    for Request { event, span, .. } in &world.requests {
        let customer = &made[*event].customer;
        assert!(
            ends.insert(customer, span.end) <= Some(span.start),
            "seed {seed}: {customer} has two attempts at once"
        );
    }
}

/// An event comes after a later one of its object only if it came late itself, or the handler was reached and had not
/// taken it for `hold`. Only such an event is stale.
fn check_order(seed: u64, world: &World, made: &[Made]) {
    for (id, early) in made.iter().enumerate() {
        let requests = || world.requests.iter().filter(move |request| request.event == id);
        let is_later =
            |request: &&Request| made[request.event].object == early.object && made[request.event].place > early.place;
        let passing = world.requests.iter().filter(is_later).find(|request| request.failure.is_none());
        let what = format!("seed {seed}: {} #{}", early.object, early.place);
        let last = requests().next_back().filter(|request| request.failure.is_none());
        let Some(passing) = passing.filter(|passing| last.is_none_or(|last| passing.span.start < last.span.start))
        else {
            assert!(
                requests().all(|request| !request.is_stale) && world.events[id].end != Some(End::Skipped),
                "{what} is not stale"
            );
            continue;
        };
        let is_older = made[passing.event].facts.position.rank() > early.facts.position.rank();
        assert!(!is_older || last.is_none_or(|last| last.is_stale), "{what} is stale");
        // After a straggler, nothing shows which of one second's updates is next.
        let is_unknowable = made.iter().any(|other| other.is_straggler && other.object == early.object) && !is_older;
        let has_come_late = early.is_straggler || is_unknowable;
        let is_refusal = |request: &Request| matches!(request.failure, Some(Signal::Refused | Signal::Unanswered));
        let before = || requests().filter(|request| request.span.end <= passing.span.start);
        let was_refused = before().any(is_refusal) && before().any(|first| first.span.end + HOLD <= passing.span.start);
        let is_dead = matches!(world.events[id].end, Some(End::Dead(_)));
        assert!(has_come_late || was_refused || is_dead, "{what} was passed");
    }
}

#[test]
fn simulation_keeps_each_customer_to_one_attempt_and_each_object_in_order_and_ends_every_event() {
    let number = |name: &str| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    if let Some(seed) = number("SEED") {
        run(seed, true);
        return;
    }
    let mut ends = [0; 3];
    for seed in 0..number("SIMULATION_RUNS").unwrap_or(300) {
        for event in run(seed, false).events {
            ends[match event.end.unwrap() {
                End::Delivered(_) => 0,
                End::Skipped => 1,
                End::Dead(_) => 2,
            }] += 1;
        }
    }
    assert!(ends.iter().all(|count| *count > 0), "{ends:?}");
}

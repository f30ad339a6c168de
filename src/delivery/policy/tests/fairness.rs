//! Breakers, slots, the rate and the window.

use std::time::Duration;

use serde_json::{Value, json};
use tokio::time::Instant;

use super::super::breaker::{Breaker, SLOWEST_PROBE};
use super::super::retry::Retry;
use super::super::{Limits, Mode, Source, WINDOW};
use super::world::*;

fn giving_up_after(span: Duration) -> Limits {
    Limits { retry: Retry { give_up_after: span, ..Retry::default() }, ..limits() }
}

#[test]
fn a_breaker_opens_and_then_probes_ever_more_slowly() {
    let mut breaker = Breaker::default();
    let mut now = Instant::now();
    for _ in 0..8 {
        assert!(breaker.allows(now));
        breaker.on_failure(8, SLOWEST_PROBE, now);
    }
    for interval in [250, 500, 1000, 2000, 4000, 4000].map(Duration::from_millis) {
        assert!(!breaker.allows(now + interval * 7 / 10) && breaker.allows(now + interval), "{breaker:?}");
        now += interval;
        breaker.on_start();
        assert!(matches!(breaker, Breaker::HalfOpen { .. }) && !breaker.allows(now + 100 * SECOND));
        breaker.on_failure(8, SLOWEST_PROBE, now);
    }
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
    let slow = Handling(50 * MS, None);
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
    }
}

#[test]
fn however_many_tenants_begin_to_hang_together_a_healthy_one_waits_under_two_seconds_and_each_costs_a_socket() {
    for tenants in [2, 16, 40, 100, 500] {
        let mut world = World::new(limits(), true);
        for tenant in 0..tenants {
            world.store(&format!("tenant{tenant}"), 20, HANGS);
        }
        for _ in 0..100 {
            let healthy = world.store("healthy", 5, GOOD);
            world.run(1900 * MS);
            world.slowest(healthy);
        }
        assert!(world.most_in_flight <= tenants + 2 * 16, "{} sockets for {tenants}", world.most_in_flight);
    }
}

#[test]
fn tenants_that_begin_to_hang_one_after_the_other_delay_a_healthy_one_no_longer() {
    let mut world = World::new(limits(), true);
    for tenant in 0..40 {
        world.store(&tenant.to_string(), 16, GOOD);
        world.store(&tenant.to_string(), 16, HANGS);
        world.store("healthy", 1, GOOD);
        world.run(100 * MS);
    }
    world.run(2 * SECOND);
    let healthy = (0..world.events.len()).filter(|id| world.events[*id].account == "healthy");
    assert!(healthy.map(|id| world.slowest(id..id + 1)).max() < Some(2 * SECOND));
}

#[test]
fn healthy_tenants_together_keep_to_concurrency_and_their_backlog_is_read_about_once() {
    let mut world = World::new(limits(), true);
    for index in 0..30_000 {
        world.store(&format!("tenant{}", index % 100), 1, GOOD);
    }
    world.run(12 * SECOND);
    world.slowest(0..30_000);
    assert!(world.reads < 32_000, "{} reads", world.reads);
    assert_eq!(world.most_in_flight, 16);
}

#[test]
fn no_event_behind_stalled_tenants_is_read_more_than_twice() {
    let mut world = World::new(limits(), true);
    for tenant in 0..3 {
        world.store(&format!("tenant{tenant}"), 5000, HANGS);
    }
    let crawling = world.store("crawling", 600, CRAWLS);
    world.run(200 * SECOND);
    world.slowest(crawling);
    world.mend();
    world.run(60 * SECOND);
    world.slowest(0..15_000);
    assert!((15_601..=2 * 15_600).contains(&world.reads), "{} reads", world.reads);
}

#[test]
fn one_customers_long_backlog_holds_up_no_other_customer_and_keeps_its_order() {
    let mut world = World::new(limits(), false);
    for index in 0..6000 {
        world.post(
            "charge.succeeded",
            index,
            json!({"id": format!("ch_{index}")}),
            Value::Null,
            Handling(50 * MS, None),
        );
    }
    let others = world.store("default", 30, GOOD);
    world.run(310 * SECOND);
    assert!(world.slowest(others) < SECOND);
    assert!(world.accepted().into_iter().filter(|id| *id < 6000).eq(0..6000));
}

#[test]
fn thousands_of_events_that_always_fail_do_not_hold_up_good_ones_of_their_account() {
    for (handling, limit) in [(Handling(MS, ERROR.1), SECOND), (BAD_GATEWAY, 5 * SECOND), (HANGS, 100 * SECOND)] {
        let mut world = World::new(limits(), false);
        world.store("default", 3000, handling);
        for _ in 0..3 {
            let good = world.store("default", 40, GOOD);
            world.run(120 * SECOND);
            let waited = world.slowest(good);
            assert!(waited < limit, "{:?}: {waited:?}", handling.1);
        }
    }
}

#[test]
fn a_destination_that_is_down_is_only_probed_and_drains_when_it_is_back() {
    for handling in [REFUSED, BAD_GATEWAY] {
        let mut world = World::new(limits(), false);
        let all = world.store("default", 10_000, handling);
        world.run(70 * SECOND);
        assert!(world.requests.len() < 90, "{} attempts", world.requests.len());
        assert!(world.reads < WINDOW + 100, "{} reads", world.reads);
        world.mend();
        world.run(8 * SECOND);
        world.slowest(all);
    }
}

#[test]
fn one_healthy_account_has_every_slot_and_its_events_start_in_order() {
    let mut world = World::new(limits(), false);
    world.store("default", 6400, CRAWLS);
    world.run(401 * SECOND);
    assert!(world.accepted().into_iter().eq(0..6400));
    assert_eq!((world.reads, world.most_in_flight), (6400, 16));
}

#[test]
fn a_resend_leaves_half_the_slots_to_new_events() {
    let mut world = World::new(limits(), false);
    world.store_from(Source::Replayed, "default", 20_000, CRAWLS);
    world.run(5 * SECOND);
    assert_eq!(world.most_in_flight, 8);
    let new = world.store("default", 8, GOOD);
    world.run(SECOND);
    assert!(world.slowest(new) < 10 * MS);
    assert!(world.reads < WINDOW + 100, "{} reads", world.reads);
}

#[test]
fn no_second_has_more_attempts_than_the_rate_and_accounts_share_it() {
    let mut world = World::new(Limits { spacing: 50 * MS, ..limits() }, true);
    world.store("large", 1000, GOOD);
    world.store("failing", 100, ERROR);
    let small = world.store("small", 10, GOOD);
    world.run(20 * SECOND);
    assert!(world.requests.windows(21).all(|run| run[20].span.start - run[0].span.start >= SECOND - 2 * MS));
    assert!(world.requests.len() >= 395 && world.slowest(small) < 2 * SECOND);
}

#[test]
fn behind_an_open_breaker_only_that_accounts_events_run_out_of_time() {
    let mut world = World::new(giving_up_after(30 * SECOND), true);
    world.store("gone", 6000, REFUSED);
    world.store("crawling", 1000, CRAWLS);
    world.run(29 * SECOND);
    assert_eq!(world.dead(), 0);
    world.run(20 * SECOND);
    assert_eq!(world.dead(), 6000);
    assert!(
        world.events[..6000]
            .iter()
            .all(|event| matches!(&event.end, Some(End::Dead(why)) if why.ends_with("the cause")))
    );
}

#[test]
fn a_pause_sends_nothing_and_gives_up_only_at_the_streams_age_limit() {
    let mut world = World::new(Limits { max_age: Some(60 * SECOND), ..giving_up_after(5 * SECOND) }, false);
    world.store("default", 50, REFUSED);
    world.run(2 * SECOND);
    world.mode = Mode::Paused;
    let attempts = world.requests.len();
    world.run(50 * SECOND);
    assert_eq!(world.dead(), 0);
    let later = world.store("default", 50, GOOD);
    world.run(20 * SECOND);
    assert_eq!((world.dead(), world.requests.len()), (50, attempts));
    world.mode = Mode::Sending;
    world.run(2 * SECOND);
    world.slowest(later);
}

#[test]
fn a_removed_accounts_events_are_given_up_on_wherever_they_wait() {
    let mut world = World::new(limits(), true);
    world.store("gone", 6000, REFUSED);
    let kept = world.store("kept", 10, CRAWLS);
    world.run(SECOND);
    world.policy.abandon(|account| account == "gone", "removed", world.now);
    world.run(5 * SECOND);
    world.slowest(kept);
    assert_eq!((world.dead(), world.policy.held()), (6000, 0));
}

#[test]
fn a_new_event_does_not_pass_those_that_wait_beyond_the_window() {
    let mut world = World::new(limits(), true);
    let post = |world: &mut World| {
        let charge = json!({"id": format!("ch_{}", world.events.len()), "object": "charge"});
        world.post("charge.succeeded", 1, charge, Value::Null, GOOD)
    };
    for _ in 0..WINDOW + 1000 {
        post(&mut world);
    }
    for _ in 0..20 {
        world.run(100 * MS);
        post(&mut world);
    }
    world.run(60 * SECOND);
    assert!(world.accepted() == Vec::from_iter(0..world.events.len()));
}

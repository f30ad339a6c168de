//! Previews and laptops.

use std::time::Duration;

use super::super::retry::Retry;
use super::super::{Handlers, Limits};
use super::world::*;

const HOUR: Duration = Duration::from_hours(1);

#[test]
fn previews_that_are_gone_are_probed_rarely_and_a_new_event_brings_one_back() {
    let mut world = World::new(Limits { handlers: Handlers::Transient, ..limits() }, true);
    for preview in 0..20 {
        world.store(&preview.to_string(), 5, if preview % 2 == 0 { REFUSED } else { BAD_GATEWAY });
    }
    world.run(HOUR / 4);
    let before = world.requests.len();
    world.run(HOUR / 4);
    let per_second = (world.requests.len() - before) as f64 / 900.0;
    assert!(per_second < 20.0 / 100.0, "{per_second}");

    world.mend();
    world.store("1", 1, GOOD);
    world.run(SECOND);
    let delivered = world.events.iter().filter(|event| matches!(event.end, Some(End::Delivered(_))));
    assert_eq!(delivered.filter(|event| event.account == "1").count(), 6);
}

#[test]
fn nothing_is_tried_without_a_listener_and_then_one_event_at_a_time_in_the_order_of_arrival() {
    let retry = Retry { give_up_after: HOUR, ..Retry::default() };
    let mut world = World::new(Limits { handlers: Handlers::Listeners, retry, ..limits() }, true);
    world.store("default", 1, GOOD);
    world.run(HOUR / 2);
    let waiting = world.store("default", 50, GOOD);
    world.run(HOUR / 2 + SECOND);
    assert!(world.requests.is_empty() && matches!(world.events[0].end, Some(End::Dead(_))));

    world.policy.set_present([String::new()].into(), world.now);
    world.run(SECOND);
    assert_eq!(Vec::from_iter(world.requests.iter().map(|request| request.event)), Vec::from_iter(waiting));
    assert_eq!(world.most_in_flight, 1);
}

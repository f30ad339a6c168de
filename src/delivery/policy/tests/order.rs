//! Each rule of the order, by itself.

use serde_json::{Value, json};

use super::super::{Company, Mode};
use super::world::*;

fn created(world: &mut World, id: &str, handling: Handling) -> usize {
    let object = json!({"id": id, "created": 0, "status": "incomplete"});
    world.post("customer.subscription.created", 0, object, Value::Null, handling)
}

fn activated(world: &mut World, id: &str) -> usize {
    let object = json!({"id": id, "created": 0, "status": "active"});
    world.post("customer.subscription.updated", 0, object, json!({"status": "incomplete"}), GOOD)
}

fn charge(world: &mut World, created: i64, handling: Handling) -> usize {
    world.post("charge.succeeded", created, json!({"id": format!("ch_{created}")}), Value::Null, handling)
}

/// Its destination has had one sign-up.
fn warm() -> World {
    let mut world = World::new(limits(), false);
    created(&mut world, "sub_0", GOOD);
    activated(&mut world, "sub_0");
    world.run(SECOND);
    assert!(world.slowest(0..2) <= 10 * MS);
    world.requests.clear();
    world
}

#[test]
fn an_update_waits_for_its_objects_creation_and_holds_up_no_other_object() {
    let mut world = warm();
    let update = activated(&mut world, "sub_1");
    let other = charge(&mut world, 1, GOOD);
    world.run(2 * SECOND);
    let creation = created(&mut world, "sub_1", GOOD);
    world.run(20 * MS);
    assert_eq!(world.accepted(), [other, creation, update]);
}

#[test]
fn after_hold_an_event_goes_alone_and_the_straggler_is_stale_even_for_the_next_owner() {
    let mut world = warm();
    let update = activated(&mut world, "sub_1");
    world.run(10 * SECOND);
    assert_eq!(world.slowest(update..update + 1), HOLD + GOOD.0);
    world.change_owner();
    created(&mut world, "sub_1", GOOD);
    world.run(SECOND);
    assert_eq!(Vec::from_iter(world.requests.iter().map(|request| request.is_stale)), [false, true]);
}

#[test]
fn a_destination_waits_only_for_types_that_it_has_been_getting() {
    let mut one_type = World::new(limits(), false);
    activated(&mut one_type, "sub_1");
    one_type.run(10 * MS);
    one_type.slowest(0..1);

    let mut deselected = warm();
    for index in 1..=30 {
        activated(&mut deselected, &format!("sub_{index}"));
        deselected.run(4 * SECOND);
    }
    assert!(deselected.slowest(2..22) > HOLD && deselected.slowest(22..32) == GOOD.0);
}

#[test]
fn a_refused_event_is_tried_again_before_the_next_of_its_object_which_waits_for_hold_at_most() {
    let mut world = warm();
    let refused = created(&mut world, "sub_1", ERROR);
    world.run(100 * SECOND);
    world.requests.clear();
    let update = activated(&mut world, "sub_1");
    let other = charge(&mut world, 1, GOOD);
    world.run(4 * SECOND);
    assert_eq!(world.sent(), [refused, other, refused, update]);
    assert!(world.slowest(other..other + 1) < 30 * MS && world.slowest(update..update + 1) < HOLD + 30 * MS);
}

#[test]
fn an_event_that_always_hangs_or_gets_503_blocks_neither_its_customer_nor_its_object() {
    for (handling, limit) in [(BAD_GATEWAY, 8 * SECOND), (HANGS, 100 * SECOND)] {
        let mut world = warm();
        created(&mut world, "sub_1", handling);
        let update = activated(&mut world, "sub_1");
        charge(&mut world, 1, GOOD);
        world.run(limit);
        world.slowest(update..update + 2);
    }
}

#[test]
fn during_an_outage_only_a_customers_oldest_event_is_tried_and_afterwards_all_come_in_order() {
    for outage in [REFUSED, BAD_GATEWAY, HANGS] {
        let mut world = World::new(limits(), false);
        world.outage = Some(outage);
        for (index, created) in (0..200).map(|index| (index, 9 - index / 20)) {
            let object = json!({"id": format!("ch_{index}"), "customer": format!("cus_{}", index % 20)});
            world.post("charge.succeeded", created, object, Value::Null, GOOD);
        }
        world.run(100 * SECOND);
        assert!(world.sent().iter().all(|id| *id >= 180), "{outage:?}: {:?}", world.sent());
        world.outage = None;
        world.run(40 * SECOND);
        for customer in 0..20 {
            let own = world.accepted().into_iter().filter(|id| id % 20 == customer);
            assert!(own.eq((0..10).rev().map(|turn| 20 * turn + customer)), "{outage:?}");
        }
    }
}

#[test]
fn a_handler_that_refuses_everything_for_a_while_gets_nearly_every_object_in_order() {
    let mut swaps = 0;
    for end in 0..20 {
        let mut world = warm();
        world.outage = Some(ERROR);
        for index in 1..=200 + end {
            let id = format!("sub_{index}");
            let object = |status| json!({"id": id, "created": 0, "status": status, "customer": format!("cus_{index}")});
            world.post("customer.subscription.created", 0, object("incomplete"), Value::Null, GOOD);
            world.post("customer.subscription.updated", 0, object("active"), json!({"status": "incomplete"}), GOOD);
            world.run(97 * MS);
        }
        world.outage = None;
        world.run(60 * SECOND);
        world.slowest(0..world.events.len());
        swaps += world.requests.iter().filter(|request| request.is_stale).count();
    }
    assert!(swaps <= 2, "{swaps} swaps in 20 outages");
}

#[test]
fn an_event_goes_after_the_older_ones_that_its_tag_releases() {
    let mut world = World::new(limits(), false);
    let session = world.post("checkout.session.completed", 2, json!({"id": "cs_1"}), Value::Null, GOOD);
    world.events[session].company = Company::Releases(2);
    for created in [2, 1] {
        world.run(100 * MS);
        let released = charge(&mut world, created, GOOD);
        world.events[released].company = Company::Released;
    }
    world.run(20 * MS);
    assert_eq!(world.accepted(), [2, 1, session]);
}

#[test]
fn a_backlog_of_one_seconds_updates_goes_by_their_previous_attributes() {
    let mut world = warm();
    world.mode = Mode::Paused;
    for step in [3, 1, 4, 2] {
        let object =
            json!({"id": "sub_1", "created": 0, "status": "incomplete", "metadata": {"step": step.to_string()}});
        let before = if step == 1 { Value::Null } else { json!((step - 1).to_string()) };
        world.post("customer.subscription.updated", 0, object, json!({"metadata": {"step": before}}), GOOD);
    }
    created(&mut world, "sub_1", GOOD);
    world.run(10 * SECOND);
    world.mode = Mode::Sending;
    world.run(30 * MS);
    assert_eq!(world.accepted(), [6, 3, 5, 2, 4]);
}

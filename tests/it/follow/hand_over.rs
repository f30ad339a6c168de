//! `untagged` routes beside `follow`.

use serde_json::json;

use super::objects::*;
use super::*;

const WITH_FALLBACK: &str = "
stripe.a: {sites: [a.example], follow: true}
stripe.legacy: {sites: [legacy.example], untagged: true}
";

#[tokio::test]
async fn an_event_with_no_owner_is_handed_over_after_the_wait_and_for_good() {
    let nats = Nats::start().await;
    let router = waiting(&nats, WITH_FALLBACK, "1s").await;
    let orphans = [charge("ch_1", "pi_1"), Event::new("balance.available", json!({"object": "balance"}))];
    let posted = std::time::Instant::now();
    for (orphan, reason) in orphans.iter().zip(["awaiting_owner", "shared_object"]) {
        assert_eq!(router.post(orphan).await.filtered(), reason);
    }
    eventually("one is handed over", async || nats.count("stripe.legacy").await > 0).await;
    assert!(posted.elapsed().as_millis() >= 990);
    settled(&nats).await;
    assert_eq!(sorted_ids(&nats, "stripe.legacy").await, ids_of(&orphans));

    let owner = payment("pi_1").site("a.example");
    let other_router = router.setup().clone().serve().await;
    other_router.post(&owner).await;
    assert_eq!(other_router.post(&orphans[0]).await.subjects(), ["stripe.legacy"]);
    settled(&nats).await;
    assert_eq!((nats.ids("stripe.a").await, nats.count("stripe.legacy").await), (ids_of([&owner]), 2));
}

#[tokio::test]
async fn an_owner_found_during_the_wait_gets_the_event_instead() {
    let nats = Nats::start().await;
    let router = waiting(&nats, WITH_FALLBACK, "1h").await;
    let early = charge("ch_1", "pi_1");
    router.post(&early).await;
    assert_eq!(
        router.run(&["replay", "--parked", "--json"]).await.json()["replayed"],
        0,
        "replay does not cut the wait short"
    );
    router.post(payment("pi_1").site("a.example")).await;
    eventually("it is released", async || nats.ids("stripe.a").await.contains(&early.id().to_owned())).await;
    assert_eq!(nats.count("stripe.legacy").await, 0);
}

#[tokio::test]
async fn an_event_that_is_someone_elses_or_in_conflict_is_never_handed_over() {
    let nats = Nats::start().await;
    let router = waiting(&nats, WITH_FALLBACK, "1s").await;
    router.post(payment("pi_1").site("unrouted.example")).await;
    router.post(payment("pi_2").site("a.example")).await;
    let theirs = charge("ch_1", "pi_1");
    router.post(charge("ch_2", "pi_2").site("unrouted.example")).await;
    let torn = refund("re_1", json!({"charge": "ch_2", "payment_intent": "pi_2"}));
    assert_eq!(router.post(&theirs).await.filtered(), "unknown_site");
    assert_eq!(router.post(&torn).await.filtered(), "owner_conflict");
    settled(&nats).await;
    assert_eq!(router.run(&["replay", "--parked", "--json"]).await.json()["replayed"], 0);
    assert_eq!(nats.count("stripe.legacy").await, 0);
}

#[tokio::test]
async fn an_untagged_route_that_does_not_follow_still_gets_its_own_sites_events() {
    let nats = Nats::start().await;
    let router = waiting(&nats, WITH_FALLBACK, "1s").await;
    let events = [payment("pi_1").site("legacy.example"), charge("ch_1", "pi_1")];
    for event in &events {
        router.post(event).await;
    }
    settled(&nats).await;
    assert_eq!(sorted_ids(&nats, "stripe.legacy").await, ids_of(&events));
}

#[tokio::test]
async fn the_wait_ends_though_the_router_that_began_it_is_gone() {
    let nats = Nats::start().await;
    let mut router = waiting(&nats, WITH_FALLBACK, "2s").await;
    let orphan = charge("ch_1", "pi_1");
    router.post(&orphan).await;
    router.restart().await;
    settled(&nats).await;
    assert_eq!(nats.ids("stripe.legacy").await, [orphan.id()]);
}

#[tokio::test]
async fn an_audit_route_gets_the_event_at_once_and_does_not_stop_it_waiting() {
    let nats = Nats::start().await;
    let router = waiting(&nats, &format!("{ROUTES}audit: {{types: ['*']}}"), "1h").await;
    let (early, owner) = (charge("ch_1", "pi_1"), payment("pi_1").site("a.example"));
    assert_eq!(router.post(&early).await.subjects(), ["audit"]);
    router.post(&owner).await;
    settled(&nats).await;
    for subject in ["audit", "stripe.a"] {
        assert_eq!(sorted_ids(&nats, subject).await, ids_of([&early, &owner]));
    }
    assert_eq!(router.post(&early).await.subjects(), ["audit", "stripe.a"]);
}

#[tokio::test]
async fn an_event_routed_by_one_key_does_not_stay_parked_for_another() {
    let nats = Nats::start().await;
    for follow in [false, true] {
        let routes = format!("{ROUTES}staging: {{metadata: {{environment: staging}}, follow: {follow}}}");
        let router = waiting(&nats, &routes, "1s").await;
        let event = payment(&fresh_id("pi")).with("data.object.metadata.environment", "staging");
        assert_eq!(router.post(&event).await.subjects(), ["staging"]);
        settled(&nats).await;
        assert_eq!(parked_for(&router, &event).await, None);
    }
}

#[tokio::test]
async fn replay_learns_from_events_parked_before_follow_was_on_before_it_hands_any_over() {
    let nats = Nats::start().await;
    let before = Router::with(&nats).routes("other: [other.example]").serve().await;
    let events = [charge("ch_1", "pi_1"), payment("pi_1").site("a.example")];
    for event in &events {
        before.post(event).await.filtered();
    }
    before.terminate().await;
    let after = before.setup().clone().routes(WITH_FALLBACK).env("FOLLOW_WAIT", "0s");
    after.run(&["replay", "--parked"]).await.succeeded();
    assert_eq!((sorted_ids(&nats, "stripe.a").await, nats.count("stripe.legacy").await), (ids_of(&events), 0));
}

#[tokio::test]
async fn replaying_one_event_parked_before_follow_was_on_finds_its_parked_owner_too() {
    let nats = Nats::start().await;
    let before = Router::with(&nats).routes("other: [other.example]").serve().await;
    let early = charge("ch_1", "pi_1");
    before.post(&early).await.filtered();
    before.post(payment("pi_1").site("a.example")).await.filtered();
    before.terminate().await;
    let after = before.setup().clone().routes(WITH_FALLBACK).env("FOLLOW_WAIT", "0s");
    after.run(&["replay", "--id", early.id()]).await.succeeded();
    assert_eq!((nats.ids("stripe.a").await, nats.count("stripe.legacy").await), (ids_of([&early]), 0));
}

#[tokio::test]
async fn replay_counts_an_event_sent_by_its_own_tag_though_it_still_waits_for_another_key() {
    let nats = Nats::start().await;
    let before = Router::with(&nats).routes("other: [other.example]").serve().await;
    let event = payment("pi_1").site("a.example");
    before.post(&event).await.filtered();
    before.terminate().await;
    let routes = format!("{ROUTES}staging: {{metadata: {{environment: staging}}, follow: true}}");
    let after = before.setup().clone().routes(routes).env("FOLLOW_WAIT", "1h");
    let tally = after.run(&["replay", "--id", event.id(), "--json"]).await.succeeded().json();
    assert_eq!((&tally["to"], nats.ids("stripe.a").await), (&json!({"stripe.a": 1}), ids_of([&event])));
}

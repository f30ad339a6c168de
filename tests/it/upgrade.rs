//! This version takes over what each release stored. `make test-upgrade` names their programs in `RELEASE_1` and `RELEASE_2`.

use serde_json::{Value, json};

use crate::follow::objects::*;
use crate::follow::{parked_for, settled};
use crate::support::*;

const FOLLOWING: &str = "
stripe.shop: {sites: [shop], follow: true}
stripe.dead: [dead]
stripe.legacy: {untagged: true, types: [payout.*]}
stripe.audit: {types: [charge.*]}
";

/// The release that wrote this format.
fn released(setup: &Setup, format: u8) -> Setup {
    setup.clone().program(std::env::var_os(format!("RELEASE_{format}")).expect("run `make test-upgrade`"))
}

async fn rows(setup: &Setup, flag: &str) -> Vec<Value> {
    let rows = setup.run(&["events", flag, "--json"]).await.succeeded().json_lines();
    rows.iter()
        .map(|row| json!([row["id"], row["state"], row["subject"], row["reason"], row["time"], row["inherited"]]))
        .collect()
}

async fn has(nats: &Nats, subject: &str, event: &Event) -> usize {
    nats.ids(subject).await.iter().filter(|id| *id == event.id()).count()
}

#[tokio::test]
#[ignore = "needs the released binaries: run `make test-upgrade`"]
async fn everything_in_format_1_is_listed_and_carried_on_with() {
    carry_on_from(1).await;
}

#[tokio::test]
#[ignore = "needs the released binaries: run `make test-upgrade`"]
async fn everything_in_format_2_is_listed_and_carried_on_with() {
    carry_on_from(2).await;
}

async fn carry_on_from(format: u8) {
    let (nats, receiver) = (Nats::start().await, Receiver::answering(|_| Answer::status(500)).await);
    let destination =
        |name: &str, retry: &str| format!("subject: stripe.{name}\nurl: {}\nretry: {retry}", receiver.url("/"));
    let setup = Router::with(&nats)
        .routes(FOLLOWING)
        .env("HAND_OVER", "after-wait")
        .env("FOLLOW_WAIT", "4s")
        .destination("shop", destination("shop", "{first: 200ms, max: 500ms}"))
        .destination("dead", destination("dead", "{give_up_after: 0s}"));
    let old = released(&setup, format).serve().await;
    let payout = || about("payout.paid", "payout", &fresh_id("po"), json!({}));
    let (routed, followed) = (session("cs_1", json!({"payment_intent": "pi_1"})).site("shop"), charge("ch_1", "pi_1"));
    let (handed_over, timed) = (payout(), payout());
    let (parked, dead) = (payment("pi_2").site("new"), payment("pi_3").site("dead"));
    let waiting = [charge("ch_4", "pi_4"), refund("re_4", json!({"charge": "ch_4"})), invoice("in_5", "sub_5")];
    for event in [&routed, &followed, &handed_over, &parked, &dead].into_iter().chain(&waiting) {
        assert_eq!(old.post(event).await.status, 200);
    }
    old.post(invoice("in_6", "sub_6").site("shop")).await;
    eventually("one is handed over", async || nats.count("stripe.legacy").await == 1).await;
    eventually("one is dead", async || rows(old.setup(), "--dead").await.len() == 1).await;
    old.post(&timed).await.filtered();
    old.terminate().await;

    for (flag, count) in [("--routed", 7), ("--parked", 5), ("--dead", 1)] {
        let listed = rows(&setup, flag).await;
        assert_eq!((listed.len(), &listed), (count, &rows(old.setup(), flag).await), "{flag}");
    }
    let trace = async |event: &Event| setup.run(&["trace", event.id(), "--json"]).await.succeeded().json();
    assert_eq!(trace(&routed).await["deliveries"][0]["state"], "pending");

    receiver.answer(|_| Answer::ok());
    receiver.forget();
    let moved = FOLLOWING.replace("stripe.shop", "stripe.moved") + "stripe.new: [new]";
    let new = setup.clone().routes(moved).serve().await;
    assert_eq!(new.post(&routed).await.subjects(), ["stripe.shop"]);
    assert_eq!(new.post(&followed).await.subjects(), ["stripe.audit", "stripe.shop"]);
    assert_eq!(new.post(&handed_over).await.subjects(), ["stripe.legacy"]);
    assert_eq!(trace(&followed).await["inherited"], json!({"site": "shop"}));
    for event in [&routed, &followed] {
        receiver.wait_for_event(event.id()).await;
    }
    let delivery = eventually("its delivery is recorded", async || {
        Some(trace(&routed).await["deliveries"][0].take()).filter(|delivery| delivery["state"] == "delivered")
    })
    .await;
    assert!(delivery["attempts"].as_u64() > Some(1), "the release's failed attempts count: {delivery}");

    // Owners that it had learnt, and events that were waiting for theirs.
    for heir in [refund("re_1", json!({"charge": "ch_1"})), invoice("in_7", "sub_6")] {
        assert_eq!(new.post(heir).await.subjects(), ["stripe.moved"]);
    }
    new.post(session("cs_4", json!({"payment_intent": "pi_4"})).site("shop")).await;
    new.post(subscription("sub_5").site("shop")).await;
    settled(&nats).await;
    for event in &waiting {
        assert_eq!((has(&nats, "stripe.moved", event).await, parked_for(&new, event).await), (1, None));
    }
    assert_eq!((has(&nats, "stripe.audit", &waiting[0]).await, has(&nats, "stripe.legacy", &timed).await), (1, 1));

    assert_eq!(new.run(&["replay", "--parked", "--json"]).await.json()["to"], json!({"stripe.new": 1}));
    new.run(&["replay", "--dead"]).await.succeeded();
    receiver.wait_for_event(dead.id()).await;
    assert_eq!((nats.count("stripe.shop").await, nats.count("stripe.legacy").await), (3, 2));
}

#[tokio::test]
#[ignore = "needs the released binaries: run `make test-upgrade`"]
async fn what_format_1_left_parked_by_mistake_is_put_right() {
    let nats = Nats::start().await;
    let setup = Router::with(&nats).routes("stripe.a: {sites: [a], follow: true}");
    let old = released(&setup, 1).serve().await;
    // It forgets all but the last thousand events that wait on an object.
    for n in 0..1010 {
        old.post(invoice(&format!("in_{n}"), "sub_1")).await.filtered();
    }
    let twice = Event::for_site("shop.example.com");
    old.post(&twice).await.filtered();
    old.terminate().await;
    let setup = setup.routes(format!("{ROUTES}stripe.a: {{sites: [a], follow: true}}"));
    let old = released(&setup, 1).serve().await;
    old.post(&twice).await.subjects();
    old.terminate().await;

    let new = setup.serve().await;
    new.post(subscription("sub_1").site("a")).await;
    eventually("nothing is parked", async || nats.count("stripe-router._internal.parked.>").await == 0).await;
    assert_eq!((nats.count("stripe.a").await, nats.count("stripe.shop").await), (1011, 1));
}

#[tokio::test]
#[ignore = "needs the released binaries: run `make test-upgrade`"]
async fn an_owner_that_only_a_verdict_of_format_1_records_is_kept() {
    let nats = Nats::start().await;
    let setup = Router::with(&nats).routes("stripe.shop: {sites: [shop], follow: true}");
    let old = released(&setup, 1).serve().await;
    old.post(payment("pi_1").site("shop")).await;
    let events: Vec<Event> = (0..100).map(|n| charge(&format!("ch_{n}"), "pi_1").with("created", 1)).collect();
    for event in &events {
        assert_eq!(old.post(event).await.subjects(), ["stripe.shop"]);
    }
    old.terminate().await;
    nats.api("STREAM.PURGE.stripe-router-events", Value::Null).await;

    let new = setup.routes("stripe.moved: {sites: [shop], follow: true}").serve().await;
    for event in &events {
        assert_eq!(new.post(event).await.subjects(), ["stripe.shop"]);
    }
    assert!(!nats.stream_names().await.contains(&"stripe-router-verdicts".to_owned()));
}

#[tokio::test]
#[ignore = "needs the released binaries: run `make test-upgrade`"]
async fn a_waiting_event_still_finds_its_owner_after_its_audit_route_is_removed() {
    let nats = Nats::start().await;
    let setup = Router::with(&nats).routes(FOLLOWING);
    let (old, waiting) = (released(&setup, 1).serve().await, charge("ch_1", "pi_1"));
    assert_eq!(old.post(&waiting).await.subjects(), ["stripe.audit"]);
    old.terminate().await;
    let new = setup.routes("stripe.shop: {sites: [shop], follow: true}").serve().await;
    new.post(payment("pi_1").site("shop").with("created", 1)).await;
    eventually("it is released", async || has(&nats, "stripe.shop", &waiting).await == 1).await;
}

#[tokio::test]
#[ignore = "needs the released binaries: run `make test-upgrade`"]
async fn a_live_event_that_a_release_stored_keeps_test_events_off_its_subject() {
    for format in [1, 2] {
        let nats = Nats::start().await;
        let setup = Router::with(&nats).routes("stripe.shop: [shop]\nstripe.staging: [staging]");
        let old = released(&setup, format).serve().await;
        for event in
            [Event::for_site("shop").with("livemode", true), Event::for_site("shop"), Event::for_site("staging")]
        {
            old.post(event).await.subjects();
        }
        old.terminate().await;
        let new = setup.serve().await;
        assert_eq!(new.post(Event::for_site("shop")).await.filtered(), "wrong_mode", "format {format}");
        assert_eq!(new.post(Event::for_site("staging")).await.subjects(), ["stripe.staging"]);
    }
}

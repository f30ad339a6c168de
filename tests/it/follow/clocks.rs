//! A hand-over cannot come early.

use std::time::{Duration, Instant};

use serde_json::json;

use super::objects::*;
use super::*;

const SESSION: &str = "cs_test_a1Zx9QwErTyUiOpAsDfGhJkLzXcVbNm";

/// Posts an event with no owner and waits for its hand-over, by when every earlier wait would have ended too.
async fn outwait(nats: &Nats, router: &Router) -> Event {
    let orphan = payment(&fresh_id("pi"));
    router.post(&orphan).await.filtered();
    eventually("it is handed over", async || nats.ids("stripe.legacy").await.iter().any(|id| id == orphan.id())).await;
    orphan
}

#[tokio::test]
async fn the_wait_starts_anew_after_an_outage() {
    let mut nats = Nats::start().await;
    let router = waiting(&nats, WITH_LEGACY, "3s").await;
    let (early, orphan) = (charge("ch_1", "pi_1"), payment("pi_2"));
    let owner = session("cs_1", json!({"payment_intent": "pi_1"})).site("a.example");
    router.post(&early).await.filtered();
    router.post(&orphan).await.filtered();
    nats.stop().await;
    router.post(&owner).await.refused(500, "publish_failed");
    // The length of the outage.
    tokio::time::sleep(Duration::from_secs(4)).await;
    let restarted = Instant::now();
    nats.restart().await;
    eventually("Stripe's retry gets 200", async || router.post(&owner).await.status == 200).await;
    eventually("the orphan is handed over", async || nats.count("stripe.legacy").await > 0).await;
    assert!(restarted.elapsed() >= Duration::from_secs(3));
    settled(&nats).await;
    assert_eq!(
        (sorted_ids(&nats, "stripe.a").await, nats.ids("stripe.legacy").await),
        (ids_of([&early, &owner]), ids_of([&orphan]))
    );
}

#[tokio::test]
#[ignore = "needs libfaketime: run `make test-all`"]
async fn a_router_whose_clock_is_ahead_hands_nothing_over_early() {
    let nats = Nats::start().await;
    let router = waiting(&nats, WITH_LEGACY, "60s").await;
    let ahead = router
        .setup()
        .clone()
        .env("LD_PRELOAD", crate::support::libfaketime())
        .env("FAKETIME", "+90s")
        .env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    let ahead = ahead.serve().await;
    let time_of = |router: &Router| humantime::parse_rfc3339(router.logs(&[])[0]["time"].as_str().unwrap()).unwrap();
    assert!(time_of(&ahead).duration_since(time_of(&router)).unwrap().as_secs() >= 89);
    for n in 0..20 {
        [&router, &ahead][n % 2].post(charge(&fresh_id("ch"), "pi_1")).await.filtered();
    }
    eventually("the routers have taken every timer", async || {
        nats.consumers("stripe-router-jobs").await[0]["num_pending"] == 0
    })
    .await;
    assert_eq!(ahead.run(&["replay", "--parked", "--json"]).await.json()["replayed"], 0);
    router.post(payment("pi_1").site("a.example")).await;
    eventually("all are released", async || nats.count("stripe.a").await == 21).await;
    assert_eq!(nats.count("stripe.legacy").await, 0);
}

#[tokio::test]
async fn a_declined_payment_waits_for_the_session_that_it_names() {
    for reference in [SESSION, &SESSION[..25]] {
        let nats = Nats::start().await;
        let router = waiting(&nats, WITH_LEGACY, "1s").await;
        let events = [referring("pi_1", reference), charge("ch_1", "pi_1")];
        for event in &events {
            router.post(event).await.filtered();
        }
        let orphan = outwait(&nats, &router).await;
        // It is paid by another PaymentIntent, so only the reference ties the two.
        let owner = session(SESSION, json!({"payment_intent": "pi_2"})).site("a.example");
        router.post(&owner).await;
        eventually("they are released", async || nats.count("stripe.a").await == 3).await;
        assert_eq!(nats.ids("stripe.legacy").await, [orphan.id()]);
    }
}

#[tokio::test]
async fn a_payment_is_handed_over_once_its_session_has_ended_with_no_tag() {
    let nats = Nats::start().await;
    let router = waiting(&nats, WITH_LEGACY, "1s").await;
    let declined = referring("pi_1", &SESSION[..25]);
    router.post(&declined).await.filtered();
    outwait(&nats, &router).await;
    assert_eq!(parked_for(&router, &declined).await.unwrap(), "awaiting_owner");
    router.post(about("checkout.session.expired", "checkout.session", SESSION, json!({}))).await;
    eventually("it is handed over", async || nats.ids("stripe.legacy").await.iter().any(|id| id == declined.id()))
        .await;
}

#[tokio::test]
async fn a_handler_can_tell_a_hand_over_from_a_known_owner() {
    let nats = Nats::start().await;
    let router = waiting(&nats, WITH_LEGACY, "1s").await;
    outwait(&nats, &router).await;
    router.post(payment("pi_1").site("a.example")).await;
    router.post(charge("ch_1", "pi_1")).await;
    let messages = nats.messages("stripe.>").await;
    let vias: Vec<_> = messages.iter().map(|message| message.header("Stripe-Router-Via")).collect();
    assert_eq!(vias, [Some("hand-over"), None, Some("follow")]);
}

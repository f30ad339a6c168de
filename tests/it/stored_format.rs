//! Records of format 1, written out here by hand as the first release stored them. Every later version must open
//! them, so the records in these tests never change.

use serde_json::json;

use crate::support::*;

const FORMAT: (&str, &str) = ("Stripe-Router-Format", "1");
const ACCOUNT: (&str, &str) = ("Stripe-Router-Account", "default");
const RECEIVED: (&str, &str) = ("Stripe-Router-Received", "2026-12-01T10:00:00.000Z");
const FOLLOWING: &str = "stripe.shop: {sites: [shop.example.com], follow: true}\nstripe.other: [other.example.com]";

fn refund(id: &str, payment: &str) -> Event {
    Event::new("refund.created", json!({"id": fresh_id("re"), "object": "refund", "payment_intent": payment}))
        .with("id", id)
}

#[tokio::test]
async fn owners_verdicts_parked_events_and_jobs_of_format_1_open() {
    let nats = Nats::start().await;
    let put =
        async |key: &str, body: &str| nats.publish(&format!("stripe-router._internal.{key}"), &[FORMAT], body).await;
    nats.create_stream(json!({"name": "stripe-router-verdicts", "subjects": ["stripe-router._internal.verdicts.>"]}))
        .await;
    put("verdicts.default.evt_2", r#"{"subjects":["stripe.other"],"inherited":{},"handed_over":true}"#).await;
    let router = Router::with(&nats).routes(FOLLOWING).serve().await;
    let own = r#""own":{"tags":{"site":"shop.example.com"},"created":1796119200,"events":["evt_0"]}"#;
    let written = r#""written":"2026-12-01T10:00:00.000Z""#;
    put("owners.default.=.test.cs_1", &format!(r#"{{{own},"links":["pi_1"],"changed_by":"evt_0",{written}}}"#)).await;
    put(
        "owners.default.=.test.pi_1",
        &format!(r#"{{"links":["cs_1"],"waiters":[["evt.1","2026-12-01T10:00:00.000Z"]],{written}}}"#),
    )
    .await;
    assert_eq!(router.post(refund("evt_2", "pi_1").with("created", 1)).await.subjects(), ["stripe.other"]);
    assert!(!nats.stream_names().await.contains(&"stripe-router-verdicts".to_owned()));

    let headers =
        [FORMAT, ACCOUNT, RECEIVED, ("Stripe-Router-Reason", "awaiting_owner"), ("Stripe-Router-Learnt", "true")];
    nats.publish("stripe-router._internal.parked.default.evt=2E1", &headers, refund("evt.1", "pi_1")).await;
    let row = router.run(&["events", "--parked", "--json"]).await.json();
    assert_eq!(json!([row["id"], row["reason"], row["time"]]), json!(["evt.1", "awaiting_owner", RECEIVED.1]));
    eventually("the queue exists", async || nats.stream_names().await.contains(&"stripe-router-jobs".to_owned())).await;
    put("jobs.review", r#"{"account":"default","event":"evt.1","due":null}"#).await;
    eventually("it is released", async || nats.ids("stripe.shop").await == ["evt.1"]).await;
}

#[tokio::test]
async fn routed_events_consumers_and_dead_letters_of_format_1_open() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let router = Router::with(&nats)
        .destination("shop", format!("subject: stripe.shop\nurl: {}", receiver.url("/")))
        .serve()
        .await;
    let event = Event::for_site("shop.example.com").with("id", "evt_1");
    nats.publish("stripe.shop", &[FORMAT, ACCOUNT, ("Nats-Msg-Id", "default stripe.shop evt_1")], &event).await;
    router.post(&event).await.subjects();
    assert_eq!(nats.count("stripe.shop").await, 1);
    receiver.wait_for_event("evt_1").await;
    let consumers = nats.consumers("stripe-router-events").await;
    assert_eq!(consumers[0]["name"], "stripe-router__shop__78c6a2f99e0a");

    nats.create_stream(json!({"name": "stripe-router-dead", "subjects": ["stripe-router._internal.dead.>"]})).await;
    let headers = [
        FORMAT,
        ACCOUNT,
        RECEIVED,
        ("Stripe-Router-Inherited", "site=shop.example.com"),
        ("Stripe-Router-Destination", "shop"),
        ("Stripe-Router-Subject", "stripe.shop"),
        ("Stripe-Router-Attempts", "7"),
        ("Stripe-Router-Error", "HTTP 500"),
    ];
    nats.publish("stripe-router._internal.dead.shop.default.evt_2", &headers, refund("evt_2", "pi_1")).await;
    let row = router.run(&["events", "--dead", "--json"]).await.json();
    assert_eq!(
        json!([row["id"], row["destination"], row["attempts"], row["last_error"]]),
        json!(["evt_2", "shop", 7, "HTTP 500"])
    );
    router.run(&["replay", "--dead", "--id", "evt_2"]).await.succeeded();
    assert_eq!(receiver.wait_for_event("evt_2").await.json()["inherited"], json!({"site": "shop.example.com"}));
}

#[tokio::test]
async fn a_record_of_a_later_format_is_refused_and_left_as_it_is() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).routes(FOLLOWING).serve().await;
    let subject = "stripe-router._internal.owners.default.=.test.pi_1";
    nats.publish(subject, &[("Stripe-Router-Format", "99")], "{}").await;
    router.post(refund("evt_1", "pi_1")).await.refused(500, "publish_failed");
    router.wait_for_log(&["format 99", "upgrade"]).await;
    assert_eq!(nats.messages(subject).await[0].body, b"{}");
}

//! `events` and `trace` on routed and parked events.

use serde_json::{Value, json};

use crate::support::*;

#[tokio::test]
async fn events_lists_each_state_and_takes_filters() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    let list = async |flags: &[&str]| -> Vec<Value> {
        let rows = router.run(&[&["events", "--json"], flags].concat()).await.succeeded().json_lines();
        rows.iter().map(|row| json!([row["id"], row["type"], row["state"]])).collect()
    };
    assert!(list(&[]).await.is_empty());
    let (routed, parked) = (Event::for_site("shop.example.com"), Event::untagged().with("type", "refund.created"));
    router.post(&routed).await;
    router.post(&parked).await;
    let rows =
        [json!([routed.id(), "payment_intent.succeeded", "routed"]), json!([parked.id(), "refund.created", "parked"])];
    assert_eq!(list(&["--since", "1h"]).await, rows);
    assert_eq!(list(&["--routed"]).await, rows[..1]);
    assert_eq!(list(&["--parked"]).await, rows[1..]);
    assert_eq!(list(&["--type", "refund.*"]).await, rows[1..]);
    assert_eq!(list(&["--site", "shop.example.com"]).await, rows[..1]);
    assert!(list(&["--dead"]).await.is_empty() && list(&["--since", "2200-01-01"]).await.is_empty());
    router.run(&["events"]).await.succeeded().says(&[
        routed.id(),
        "stripe.shop",
        "missing_site",
        "1 routed event, 1 parked event",
    ]);
    router.run(&["events", "--since", "soon"]).await.failed().says(&["--since", "duration"]);
}

#[tokio::test]
async fn events_and_trace_read_a_shared_stream_and_pass_over_what_is_not_an_event() {
    let nats = Nats::start().await;
    nats.create_stream(json!({"name": "SHARED", "subjects": ["stripe.>", "orders.>"]})).await;
    let theirs = Event::for_site("shop.example.com");
    nats.publish("orders.new", &[], r#"{"id":"order_1"}"#).await;
    nats.publish("stripe.shop", &[], &theirs).await;
    for setup in [Router::with(&nats), Router::with(&nats).env("NATS_STREAM", "SHARED").env("ROUTES_FILE", "none")] {
        let rows = setup.run(&["events", "--json"]).await.succeeded().json_lines();
        assert_eq!(rows.iter().map(|row| &row["id"]).collect::<Vec<_>>(), [theirs.id()]);
        assert_eq!(setup.run(&["trace", theirs.id(), "--json"]).await.succeeded().json()["state"], "routed");
    }
    assert_eq!(nats.stream_names().await, ["SHARED"], "reading creates nothing");
}

#[tokio::test]
async fn large_events_and_long_streams_are_listed_whole_and_the_oldest_is_traced() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).routes("one: [shop.example.com]\nall: {types: [twice]}").serve().await;
    let oldest = Event::for_site("shop.example.com").with("type", "twice");
    router.post(&oldest).await;
    for size in [900_000; 12].into_iter().chain([1000; 1200]) {
        router.post(Event::for_site("shop.example.com").padded_to(size)).await.subjects();
    }
    assert_eq!(router.run(&["events", "--json"]).await.succeeded().json_lines().len(), 1214);
    assert_eq!(
        router.run(&["trace", oldest.id(), "--json"]).await.succeeded().json()["subjects"],
        json!(["all", "one"])
    );
}

#[tokio::test]
async fn trace_tells_why_an_event_is_parked_and_then_whose_it_became() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).routes("stripe.shop: {sites: [shop.example.com], follow: true}").serve().await;
    let early = Event::untagged().with("data.object.id", "pi_1");
    router.post(&early).await;
    let trace = async || router.run(&["trace", early.id(), "--json"]).await.succeeded().json();
    let story = trace().await;
    assert_eq!((&story["state"], &story["parked"]["reason"]), (&json!("parked"), &json!("awaiting_owner")));

    router.post(Event::for_site("shop.example.com").with("data.object.id", "pi_1")).await;
    router.wait_for_log(&["released", early.id()]).await;
    let story = trace().await;
    assert_eq!(json!([story["state"], story["parked"], story["stored"][0]["via"]]), json!(["routed", null, "follow"]));
    router.run(&["trace", early.id()]).await.succeeded().says(&["site=shop.example.com, inherited", "to stripe.shop"]);
}

#[tokio::test]
async fn trace_says_unknown_for_an_id_that_is_not_stored_or_not_within_since() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    let event = Event::for_site("shop.example.com");
    router.post(&event).await;
    assert_eq!(router.run(&["trace", "evt_never", "--json"]).await.failed().json()["state"], "unknown");
    router.run(&["trace", "*"]).await.failed();
    router.run(&["trace", event.id(), "--since", "2200-01-01"]).await.failed().says(&["since 2200-01-01"]);
}

#[tokio::test]
async fn a_tenant_that_reuses_an_event_id_does_not_hide_the_real_event() {
    let nats = Nats::start().await;
    let routes = format!("{ROUTES}tenants: {{accounts: ['*']}}");
    let router = Router::with(&nats).routes(routes).account("acme", "whsec_acme").serve().await;
    let event = Event::for_site("shop.example.com");
    router.post(&event).await;
    for _ in 0..300 {
        router.post(Event::for_site("shop.example.com")).await;
    }
    router.post_as("acme", "whsec_acme", event.clone().with("created", now() + 86_400)).await;
    let story = router.run(&["trace", event.id(), "--json"]).await.succeeded().json();
    assert_eq!(json!([story["subjects"], story["other_accounts"]]), json!([["stripe.shop"], ["acme"]]));
    router.run(&["replay", "--id", event.id()]).await.failed().says(&["--account"]);
}

#[tokio::test]
async fn a_command_names_the_server_that_it_cannot_reach() {
    Setup::new().run(&["events"]).await.failed().says(&["NATS_URL", "127.0.0.1", "not connected"]);
}

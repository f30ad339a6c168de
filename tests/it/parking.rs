//! Unroutable events are kept, listed, traced and replayed.

use serde_json::{Value, json};

use crate::metrics::reaches;
use crate::support::*;

const PARKED: &str = "stripe-router-parked";
const WITH_NEW_SITE: &str = "stripe.shop: [shop.example.com]\nstripe.new: [new.example.com]\n";

async fn parked(router: &Router) -> Vec<Value> {
    router.run(&["events", "--parked", "--json"]).await.succeeded().json_lines()
}

async fn replay(setup: &Setup, flags: &[&str]) -> Value {
    setup.run(&[&["replay", "--parked", "--json"], flags].concat()).await.succeeded().json()
}

#[tokio::test]
async fn an_unroutable_event_is_kept_whole_and_once_with_its_account_and_reason() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).account("acme", "whsec_acme").serve().await;
    let (unknown, bare) = (Event::for_site("new.example.com"), Event::untagged());
    for event in [&unknown, &unknown, &bare] {
        router.post(event).await.filtered();
    }
    router.post_as("acme", "whsec_acme", &bare).await.filtered();
    let rows: Vec<Value> = parked(&router)
        .await
        .iter()
        .map(|row| json!([row["id"], row["state"], row["account"], row["reason"]]))
        .collect();
    let expected = [
        json!([unknown.id(), "parked", "default", "unknown_site"]),
        json!([bare.id(), "parked", "default", "missing_site"]),
        json!([bare.id(), "parked", "acme", "no_route"]),
    ];
    assert_eq!(rows, expected);
    assert_eq!(nats.stream_messages(PARKED, ">").await[0].body, unknown.bytes());
    assert_eq!(nats.count("stripe.>").await, 0);
}

#[tokio::test]
async fn parked_events_expire_after_park_for_and_zero_keeps_none() {
    let nats = Nats::start().await;
    let none = Router::with(&nats).env("PARK_FOR", "0").serve().await;
    none.post(Event::untagged()).await.filtered();
    assert!(!nats.stream_names().await.contains(&PARKED.to_owned()));

    let brief = Router::with(&nats).env("PARK_FOR", "2s").serve().await;
    brief.post(Event::untagged()).await.filtered();
    assert_eq!(nats.stream_info(PARKED).await["state"]["last_seq"], 1);
    eventually("it expires", async || parked(&brief).await.is_empty()).await;
}

#[tokio::test]
async fn a_command_with_other_settings_does_not_shorten_what_the_router_keeps() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    router.post(Event::untagged()).await;
    replay(&router.setup().clone().routes("stripe.shop: {types: [other]}").env("PARK_FOR", "1s"), &[]).await;
    assert_eq!(nats.stream_info(PARKED).await["config"]["max_age"], 30 * 86_400 * 1_000_000_000_u64);
}

#[tokio::test]
async fn a_flood_of_unroutable_events_leaves_room_for_routed_ones_and_evicts_none() {
    let nats = Nats::start_with("jetstream { max_file_store: 8MB }").await;
    let router = Router::with(&nats).serve().await;
    let first = Event::untagged();
    router.post(&first).await;
    for _ in 0..100 {
        router.post(Event::untagged().padded_to(100_000)).await;
    }
    router.post(Event::untagged().padded_to(100_000)).await.refused(500, "publish_failed");
    assert_eq!(parked(&router).await[0]["id"], first.id());
    for _ in 0..30 {
        assert_eq!(
            router.post(Event::for_site("shop.example.com").padded_to(100_000)).await.subjects(),
            ["stripe.shop"]
        );
    }
    assert_eq!(router.health().await, 200);
}

#[tokio::test]
async fn an_event_that_cannot_be_parked_gets_500_and_health_says_why() {
    let mut nats = Nats::start().await;
    nats.create_stream(json!({"name": "IN_THE_WAY", "subjects": ["stripe-router._internal.parked.other"]})).await;
    let router = Router::with(&nats).start(&["serve"]).await;
    router.wait_for_log(&["unable to store", "parking needs", PARKED]).await;
    let event = Event::untagged();
    router.post(&event).await.refused(500, "publish_failed");
    nats.delete_stream("IN_THE_WAY").await;
    router.wait_healthy().await;
    assert_eq!(router.post(&event).await.filtered(), "missing_site");
    nats.stop().await;
    router.post(Event::untagged()).await.refused(500, "publish_failed");
}

#[tokio::test]
async fn when_parking_is_full_each_event_is_kept_or_refused_and_routed_ones_get_in() {
    for routes in [ROUTES, "stripe.shop: {sites: [shop.example.com], follow: true}"] {
        let nats = Nats::start().await;
        let router = Router::with(&nats).routes(routes).env("PARK_MAX_BYTES", "1MiB").serve().await;
        let mut accepted = Vec::new();
        for event in (0..80).map(|_| Event::untagged().padded_to(20_000)) {
            match router.post(&event).await.status {
                200 => accepted.push(json!(event.id())),
                status => assert_eq!(status, 500),
            }
        }
        assert!((40..60).contains(&accepted.len()), "{}", accepted.len());
        assert_eq!(Vec::from_iter(parked(&router).await.iter().map(|row| row["id"].clone())), accepted);
        assert_eq!(router.post(Event::for_site("shop.example.com")).await.subjects(), ["stripe.shop"]);
        // Its first health check comes after the stream has filled.
        router.setup().clone().serve().await;
        router.run(&["doctor"]).await.says(&["stream stripe-router-parked is", "full"]);
        reaches(&router, "park_failures_total", (80 - accepted.len()) as f64).await;
    }
}

#[tokio::test]
async fn a_new_route_releases_nothing_until_replay_which_sends_each_event_once() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    let events = [Event::for_site("new.example.com"), Event::for_site("new.example.com"), Event::untagged()];
    for event in &events {
        router.post(event).await.filtered();
    }
    router.setup().write("routes.yml", WITH_NEW_SITE);
    router.wait_for_log(&["2 parked events now have a route", "stripe-router replay --parked"]).await;

    let counts = |dry_run| json!({"dry_run": dry_run, "matched": 3, "replayed": 2, "left": 1, "to": {"stripe.new": 2}});
    assert_eq!(replay(router.setup(), &["--dry-run"]).await, counts(true));
    assert_eq!(nats.count("stripe.new").await, 0);
    assert_eq!(replay(router.setup(), &[]).await, counts(false));
    assert_eq!(replay(router.setup(), &[]).await["replayed"], 0);
    let stored: Vec<Vec<u8>> = nats.messages("stripe.new").await.into_iter().map(|message| message.body).collect();
    assert_eq!(stored, [events[0].bytes(), events[1].bytes()]);
    assert_eq!(parked(&router).await.len(), 1);
}

#[tokio::test]
async fn filters_choose_which_parked_events_are_replayed() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    let [one, two] = [(); 2].map(|()| Event::for_site("new.example.com"));
    let two = two.with("type", "charge.refunded");
    for event in [&one, &two, &Event::for_site("other.example.com")] {
        router.post(event).await;
    }
    let setup = router.setup().clone().file("next.yml", "stripe.new: ['*']").env("ROUTES_FILE", "next.yml");
    let object = one.json()["data"]["object"]["id"].as_str().unwrap();
    let cases: [(&[&str], u64); 8] = [
        (&["--type", "charge.*"], 1),
        (&["--site", "NEW.*"], 2),
        (&["--object", object], 1),
        (&["--reason", "missing_site"], 0),
        (&["--account", "acme"], 0),
        (&["--since", "1h"], 3),
        (&["--since", "2200-01-01"], 0),
        (&["--until", "1h"], 0),
    ];
    for (flags, expected) in cases {
        assert_eq!(replay(&setup, &[flags, &["--dry-run"]].concat()).await["replayed"], expected, "{flags:?}");
    }
    setup.run(&["replay", "--id", two.id()]).await.succeeded();
    assert_eq!(nats.ids("stripe.new").await, [two.id()]);
    setup.run(&["replay", "--id", "evt_never"]).await.failed().says(&["evt_never"]);
}

#[tokio::test]
async fn an_interrupted_replay_doubles_and_loses_nothing() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    let events: Vec<Event> = (0..400).map(|_| Event::for_site("new.example.com")).collect();
    for event in &events {
        router.post(event).await;
    }
    let setup = router.setup().clone().file("next.yml", WITH_NEW_SITE).env("ROUTES_FILE", "next.yml");
    let mut published = nats.client().await.subscribe("stripe.new").await.unwrap();
    for _ in 0..4 {
        let process = setup.spawn(&["replay", "--parked"]);
        let _ = tokio::time::timeout(std::time::Duration::from_secs(5), async {
            for _ in 0..40 {
                futures_util::StreamExt::next(&mut published).await;
            }
        })
        .await;
        process.kill();
    }
    tokio::join!(replay(&setup, &[]), replay(&setup, &[]));
    assert_eq!(nats.ids("stripe.new").await, events.iter().map(Event::id).collect::<Vec<_>>());
    assert!(parked(&router).await.is_empty());
}

#[tokio::test]
async fn replay_does_not_repeat_a_copy_that_de_duplication_has_forgotten() {
    let nats = Nats::start().await;
    nats.create_stream(json!({"name": "SHORT", "subjects": ["stripe.>"], "duplicate_window": 100_000_000})).await;
    let routes = "stripe.audit: {types: ['*']}\nstripe.shop: {sites: [shop.example.com], follow: true}";
    let router = Router::with(&nats).routes(routes).serve().await;
    let waiting = Event::untagged();
    assert_eq!(router.post(&waiting).await.subjects(), ["stripe.audit"]);
    eventually("the window has passed", async || {
        nats.publish("stripe.clock", &[("Nats-Msg-Id", "tick")], "").await;
        nats.count("stripe.clock").await > 2
    })
    .await;
    replay(router.setup(), &[]).await;
    assert_eq!(nats.ids("stripe.audit").await, [waiting.id()]);
}

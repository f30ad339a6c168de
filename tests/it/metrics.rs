//! `/metrics`, and the alerts and docs that name them.

use std::collections::BTreeSet;

use serde_json::json;

use crate::support::{Answer, Event, Nats, RawConnection, Receiver, Router, eventually, now};

const PREFIX: &str = "stripe_router_";

/// Each series without the prefix, and its value.
async fn scrape(router: &Router) -> Vec<(String, f64)> {
    let text = router.admin_get("/metrics").await.text;
    let samples = text.lines().filter_map(|line| line.strip_prefix(PREFIX)?.rsplit_once(' '));
    samples.map(|(series, value)| (series.to_owned(), value.parse().unwrap())).collect()
}

pub async fn value(router: &Router, series: &str) -> Option<f64> {
    scrape(router).await.into_iter().find(|(name, _)| name == series).map(|(_, value)| value)
}

pub async fn reaches(router: &Router, series: &str, expected: f64) {
    eventually(&format!("{series} is {expected}"), async || value(router, series).await == Some(expected)).await;
}

pub async fn rises(router: &Router, series: &str) {
    eventually(&format!("{series} is above 0"), async || value(router, series).await > Some(0.0)).await;
}

fn destination(receiver: &Receiver, retry: &str) -> String {
    format!("subject: stripe.shop\nurl: {}\nbearer: b\nretry: {retry}\n", receiver.url("/"))
}

#[tokio::test]
async fn each_webhook_is_counted_by_its_outcome_from_zero() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).env("MAX_BODY_BYTES", "2KiB").serve().await;
    let outcomes = ["stored", "duplicate", "invalid_signature", "invalid_event", "too_large"];
    let series = |outcome| format!(r#"webhooks_total{{outcome="{outcome}"}}"#);
    for outcome in outcomes {
        assert_eq!(value(&router, &series(outcome)).await, Some(0.0), "{outcome}");
    }
    let event = Event::for_site("shop.example.com");
    router.post(&event).await;
    router.post(&event).await;
    router.sender().secret("whsec_wrong").post(&event).await;
    router.post("[]").await;
    router.post(event.padded_to(3000)).await;
    router.post(Event::for_site("other.test")).await;
    router.post(Event::untagged()).await;
    for outcome in outcomes {
        assert_eq!(value(&router, &series(outcome)).await, Some(1.0), "{outcome}");
    }
    for (series, expected) in [
        (r#"webhooks_total{outcome="filtered"}"#, 2.0),
        (r#"unrouted_total{reason="unknown_site"}"#, 1.0),
        (r#"unrouted_total{reason="missing_site"}"#, 1.0),
        ("publish_duration_seconds_count", 2.0),
        ("parked_events", 2.0),
        (concat!(r#"build_info{version=""#, env!("CARGO_PKG_VERSION"), r#""}"#), 1.0),
    ] {
        reaches(&router, series, expected).await;
    }
}

#[tokio::test]
async fn no_request_adds_a_series() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    let names = async || BTreeSet::from_iter(scrape(&router).await.into_iter().map(|(name, _)| name));
    let before = names().await;
    router.post(Event::for_site("stranger.test").with("type", "stranger.made")).await.filtered();
    router.post(Event::for_site("shop.example.com").with("type", "stranger.made")).await.subjects();
    router.post_as("stranger", "whsec_stranger", Event::untagged()).await;
    router.get("/stranger").await;
    router.admin_get("/stranger").await;
    assert_eq!(names().await, before);
}

#[tokio::test]
async fn an_outage_of_nats_shows_and_ends() {
    let mut nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    reaches(&router, "nats_connected", 1.0).await;
    nats.kill();
    reaches(&router, "nats_connected", 0.0).await;
    reaches(&router, "healthy", 0.0).await;
    router.post(Event::for_site("shop.example.com")).await;
    router.post(Event::for_site("other.test")).await;
    reaches(&router, r#"webhooks_total{outcome="publish_failed"}"#, 2.0).await;
    reaches(&router, "park_failures_total", 1.0).await;
    nats.restart().await;
    reaches(&router, "nats_connected", 1.0).await;
    reaches(&router, "healthy", 1.0).await;
}

#[tokio::test]
async fn a_backlog_grows_old_drains_and_goes_with_its_destination() {
    let (nats, receiver) = (Nats::start().await, Receiver::answering(|_| Answer::status(500)).await);
    let router = Router::with(&nats).destination("shop", destination(&receiver, "{first: 50ms, max: 50ms}")).serve();
    let router = router.await;
    let (backlog, age) = (r#"backlog_events{destination="shop"}"#, r#"backlog_oldest_age_seconds{destination="shop"}"#);
    router.post(Event::for_site("shop.example.com")).await;
    reaches(&router, r#"destination_running{destination="shop"}"#, 1.0).await;
    reaches(&router, backlog, 1.0).await;
    rises(&router, age).await;
    rises(&router, r#"deliveries_total{destination="shop",outcome="failed"}"#).await;
    receiver.answer(|_| Answer::ok());
    reaches(&router, r#"deliveries_total{destination="shop",outcome="delivered"}"#, 1.0).await;
    reaches(&router, r#"delivery_duration_seconds_count{destination="shop"}"#, receiver.count() as f64).await;
    reaches(&router, backlog, 0.0).await;
    reaches(&router, age, 0.0).await;
    router.setup().remove("config.d/shop.yml");
    eventually("its gauges are gone", async || value(&router, age).await.is_none()).await;
}

#[tokio::test]
async fn dead_letters_are_counted_until_they_are_replayed() {
    let (nats, receiver) = (Nats::start().await, Receiver::answering(|_| Answer::status(500)).await);
    let impatient = destination(&receiver, "{first: 10ms, give_up_after: 20ms}");
    let router = Router::with(&nats).destination("shop", impatient).serve().await;
    router.post(Event::for_site("shop.example.com")).await;
    reaches(&router, r#"deliveries_total{destination="shop",outcome="dead"}"#, 1.0).await;
    reaches(&router, "dead_letters", 1.0).await;
    receiver.answer(|_| Answer::ok());
    router.run(&["replay", "--dead"]).await.succeeded();
    reaches(&router, "dead_letters", 0.0).await;
}

#[tokio::test]
async fn a_destination_that_is_off_is_not_running() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    nats.create_stream(json!({"name": "THEIRS", "subjects": ["stripe.shop"]})).await;
    let consumer = json!({"stream_name": "THEIRS", "config": {"durable_name": "old", "ack_policy": "explicit"}});
    nats.api("CONSUMER.DURABLE.CREATE.THEIRS.old", consumer).await;
    let router = Router::with(&nats).destination("shop", destination(&receiver, "{first: 1s}")).serve().await;
    router.wait_for_log(&["destination is off"]).await;
    reaches(&router, r#"destination_running{destination="shop"}"#, 0.0).await;
}

#[tokio::test]
async fn a_reload_of_each_kind_of_file_shows_whether_it_worked() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let (started, shop) = (now() as f64, destination(&receiver, "{first: 1s}"));
    let router = Router::with(&nats).destination("shop", &shop).account("acme", "whsec_a").serve().await;
    for (config, file, bad, good) in [
        ("routes", "routes.yml", "[", "stripe.a: [a.test]"),
        ("destinations", "config.d/shop.yml", "[", shop.as_str()),
        ("accounts", "accounts/acme", "\n", "whsec_b"),
    ] {
        let worked = format!(r#"last_reload_successful{{config="{config}"}}"#);
        reaches(&router, &worked, 1.0).await;
        router.setup().replace(file, bad);
        reaches(&router, &worked, 0.0).await;
        router.setup().replace(file, good);
        reaches(&router, &worked, 1.0).await;
        let time = value(&router, &format!(r#"last_reload_timestamp_seconds{{config="{config}"}}"#)).await.unwrap();
        assert!((started..=now() as f64).contains(&time));
    }
}

#[tokio::test]
async fn a_released_event_is_counted_and_no_longer_parked() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).routes("stripe.shop: {sites: [shop.example.com], follow: true}").serve().await;
    router
        .post(Event::new("refund.created", json!({"id": "re_1", "object": "refund", "payment_intent": "pi_1"})))
        .await;
    reaches(&router, "parked_events", 1.0).await;
    router.post(Event::for_site("shop.example.com").with("data.object.id", "pi_1")).await;
    reaches(&router, "released_total", 1.0).await;
    reaches(&router, "parked_events", 0.0).await;
}

#[tokio::test]
async fn evicted_connections_and_dropped_log_lines_are_counted() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).env("MAX_CONNECTIONS", "2").serve().await;
    let mut idle = Vec::new();
    for _ in 0..3 {
        idle.push(RawConnection::open(router.addr()).await);
    }
    rises(&router, "connections_evicted_total").await;

    router.process().read_logs(false);
    let wordy = Event::for_site("shop.example.com").with("type", "x".repeat(2000));
    eventually("lines are dropped", async || {
        for _ in 0..200 {
            router.post(&wordy).await;
        }
        value(&router, "log_lines_dropped_total").await > Some(0.0)
    })
    .await;
}

#[tokio::test]
async fn the_alerts_name_only_real_series_and_the_docs_name_every_metric_and_alert() {
    let (alerts, docs) = (include_str!("../../deploy/alerts.yml"), include_str!("../../docs/monitoring.md"));
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let router = Router::with(&nats).destination("shop", destination(&receiver, "{first: 1s}")).serve().await;
    reaches(&router, r#"destination_running{destination="shop"}"#, 1.0).await;
    let all = scrape(&router).await;
    let name = |series: &str| series.split('{').next().unwrap().to_owned();
    let selectors: Vec<&str> =
        alerts.split(PREFIX).skip(1).filter_map(|rest| rest.split([' ', '[', ')', '{', '\n']).next()).collect();
    assert!(!selectors.is_empty());
    for selector in selectors {
        assert!(all.iter().any(|(series, _)| name(series) == selector), "{selector}");
    }
    for (series, _) in &all {
        let name = name(series);
        let family = ["_bucket", "_count", "_sum"].iter().find_map(|end| name.strip_suffix(end)).unwrap_or(&name);
        assert!(docs.contains(&format!("`{family}`")), "{family} is not in the docs");
    }
    for alert in alerts.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")) {
        assert!(docs.contains(alert), "{alert} is not in the docs");
    }
}

//! Each recipe in docs/routes.md does what its text says.

use serde_json::{Value, json};

use crate::follow::objects::{charge, session};
use crate::support::*;

/// The first YAML block under the heading that starts with `title`.
fn recipe(title: &str) -> &'static str {
    let (_, section) = include_str!("../../docs/routes.md").split_once(&format!("# {title}")).unwrap();
    section.split("```yaml").nth(1).unwrap().split("```").next().unwrap()
}

/// Each case is an account, an event and its subjects.
async fn assert_routes(title: &str, cases: &[(&str, Event, &[&str])]) {
    let nats = Nats::start().await;
    let router = Router::with(&nats)
        .routes(recipe(title))
        .env("HAND_OVER", "after-wait")
        .account("acme", "whsec_acme")
        .serve()
        .await;
    assert_eq!(router.run(&["check", "--json"]).await.succeeded().json()["warnings"], json!([]));
    for (account, event, subjects) in cases {
        let answer = match *account {
            "default" => router.post(event).await,
            named => router.post_as(named, "whsec_acme", event).await,
        };
        assert_eq!(answer.subjects(), *subjects, "{account}: {}", event.json());
    }
}

fn own(metadata: Value, subjects: &'static [&'static str]) -> (&'static str, Event, &'static [&'static str]) {
    ("default", Event::tagged(metadata), subjects)
}

#[tokio::test]
async fn the_opening_example_routes_both_forms() {
    let tickets = Event::for_site("tickets.example.com");
    let cases = [
        own(json!({"site": "pr-7.preview.example.com"}), &["stripe.shop"]),
        ("default", tickets.clone(), &[]),
        ("default", tickets.with("livemode", true), &["stripe.tickets"]),
    ];
    assert_routes("Routes", &cases).await;
}

#[tokio::test]
async fn each_developer_gets_only_their_own_events() {
    let cases = [
        own(json!({"siteOrigin": "https://one.dev.example.com/"}), &["stripe.dev.one"]),
        own(json!({"siteOrigin": "https://two.dev.example.com"}), &["stripe.dev.two"]),
        own(json!({"siteOrigin": "https://three.dev.example.com"}), &[]),
    ];
    assert_routes("Developers' machines", &cases).await;
}

#[tokio::test]
async fn each_environment_gets_its_own_tagged_events() {
    let cases = [
        own(json!({"environment": "production"}), &["stripe.production"]),
        own(json!({"environment": "staging"}), &["stripe.staging"]),
        own(json!({"siteOrigin": "https://pr-7.preview.example.com"}), &["stripe.previews"]),
        own(json!({"siteOrigin": "http://localhost:3000"}), &[]),
        own(json!({"environment": "qa"}), &[]),
    ];
    assert_routes("Environments", &cases).await;
}

#[tokio::test]
async fn production_gets_untagged_purchases_and_no_part_of_stagings() {
    let nats = Nats::start().await;
    let router = Router::with(&nats)
        .routes(recipe("Environments"))
        .env("HAND_OVER", "after-wait")
        .env("FOLLOW_WAIT", "1s")
        .serve()
        .await;
    let staging = session("cs_1", json!({"payment_intent": "pi_1", "metadata": {"environment": "staging"}}));
    assert_eq!(router.post(staging).await.subjects(), ["stripe.staging"]);
    assert_eq!(router.post(charge("ch_1", "pi_1")).await.subjects(), ["stripe.staging"]);
    let old = Event::tagged(json!({"order": "17"}));
    router.post(&old).await;
    eventually("production has it", async || nats.ids("stripe.production").await == [old.id()]).await;
}

#[tokio::test]
async fn test_events_never_reach_the_live_subject() {
    let event = |livemode: Value| Event::for_site("shop.example.com").with("livemode", livemode);
    let cases: [(_, _, &[&str]); 3] = [
        ("default", event(json!(true)), &["stripe.live"]),
        ("default", event(json!(false)), &["stripe.test"]),
        ("default", event(json!(null)), &[]),
    ];
    assert_routes("Test events", &cases).await;
}

#[tokio::test]
async fn a_region_needs_both_of_its_keys() {
    let cases = [
        own(json!({"environment": "production", "region": "eu-west"}), &["stripe.eu"]),
        own(json!({"environment": "production", "region": "us-east"}), &["stripe.us"]),
        own(json!({"environment": "staging", "region": "eu-west"}), &[]),
        own(json!({"region": "eu-west"}), &[]),
    ];
    assert_routes("Regions", &cases).await;
}

#[tokio::test]
async fn a_platforms_events_and_its_tenants_never_mix() {
    let cases = [own(json!({}), &["stripe.billing"]), ("acme", Event::untagged(), &["stripe.tenants"])];
    assert_routes("A platform", &cases).await;
}

#[tokio::test]
async fn the_audit_trail_gets_every_event_of_the_default_account() {
    let cases = [
        own(json!({}), &["stripe.audit"]),
        ("default", Event::untagged().with("account", "acct_1"), &["stripe.audit", "stripe.sellers"]),
        ("acme", Event::untagged().with("account", "acct_1"), &[]),
    ];
    assert_routes("Connected accounts, and", &cases).await;
}

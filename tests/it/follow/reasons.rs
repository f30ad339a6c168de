//! The reason that a parked event is given is the true one.

use serde_json::json;

use super::objects::*;
use super::*;

#[tokio::test]
async fn another_accounts_key_causes_no_conflict() {
    let nats = Nats::start().await;
    let routes = format!("{ROUTES}gold: {{accounts: [acme], metadata: {{plan: [gold]}}}}");
    let router = Router::with(&nats).routes(routes).serve().await;
    let on_plan = |event: Event, plan: &str| event.site("a.example").with("data.object.metadata.plan", plan);
    router.post(on_plan(session("cs_1", json!({"payment_intent": "pi_1"})), "gold")).await;
    router.post(on_plan(charge("ch_1", "pi_1"), "silver")).await;
    assert_eq!(router.post(payment("pi_1")).await.subjects(), ["stripe.a"]);
}

#[tokio::test]
async fn a_mistyped_tag_is_an_unknown_site_even_while_it_waits_for_a_second_key() {
    let nats = Nats::start().await;
    let routes = format!("{ROUTES}staging: {{metadata: {{environment: staging}}, follow: true}}");
    let router = Router::with(&nats).routes(routes).serve().await;
    let typo = charge("ch_1", "pi_1").site("a.exmaple");
    assert_eq!(router.post(&typo).await.filtered(), "unknown_site");
    router.wait_for_log(&["WARN", typo.id()]).await;
    router.post(payment("pi_1").with("data.object.metadata.environment", "staging")).await;
    assert!(nats.ids("staging").await.iter().any(|id| id == typo.id()));
}

#[tokio::test]
async fn an_object_of_no_purchase_is_shared_and_can_still_inherit_its_own_tag() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).routes(ROUTES).account("acme", "whsec_acme").serve().await;
    let product = || about("product.updated", "product", "prod_1", json!({}));
    let early = product();
    for event in [
        &early,
        &about("payout.paid", "payout", "po_1", json!({})),
        &about("transfer.created", "transfer", "tr_1", json!({})),
    ] {
        assert_eq!(router.post(event).await.filtered(), "shared_object");
    }
    assert_eq!(router.post_as("acme", "whsec_acme", payment("pi_1").site("a.example")).await.filtered(), "no_route");
    router.post(product().site("a.example")).await;
    assert!(nats.ids("stripe.a").await.iter().any(|id| id == early.id()));
}

#[tokio::test]
async fn a_followed_event_that_comes_again_after_follow_is_turned_off_keeps_its_site() {
    let nats = Nats::start().await;
    let router = waiting(&nats, WITH_LEGACY, "1h").await;
    let followed = charge("ch_1", "pi_1");
    router.post(payment("pi_1").site("a.example")).await;
    router.post(&followed).await;
    let without = router.setup().clone().routes(WITH_LEGACY.replace("follow: true", "follow: false")).serve().await;
    assert_eq!(without.post(&followed).await.subjects(), ["stripe.a"]);
    assert_eq!((nats.count("stripe.a").await, nats.count("stripe.legacy").await), (2, 0));
}

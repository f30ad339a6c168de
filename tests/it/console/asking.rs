//! Look-ups and reconciling, as the console and `replay` tell of them.

use serde_json::json;

use super::*;
use crate::asking::business::{Business, YEARS};
use crate::support::{Nats, StripeApi, now};

/// The event of a refund, whose purchase only Stripe knows.
fn old_refund(api: &StripeApi, site: &str) -> Event {
    let mut business = Business::new(api.platform());
    let old = business.before(YEARS, |past| past.buy(site));
    business.refund(&old);
    business.events().into_iter().find(|event| event.json()["type"] == "refund.created").unwrap()
}

#[tokio::test]
async fn the_overview_says_how_far_reconciling_has_come_and_a_story_what_it_recovered() {
    let (nats, api) = (Nats::start().await, StripeApi::start().await);
    let router = api.serving(Router::with(&nats)).env("RECONCILE_EVERY", "1s").env("RECONCILE_LAG", "1s").serve().await;
    open_when(&router, "/", "0 recovered").await;
    let missed = [(); 3].map(|()| Event::for_site("shop.example.com").with("created", now() + 1));
    api.platform().list(&missed);
    let page = open_when(&router, "/", "3 recovered").await.says(&["Asking Stripe", "checked up to 20"]);
    assert!(!page.has("Reconciling is failing"));
    open(&router, &format!("/event?id={}", missed[0].id())).await.says(&["by reconcile, from Stripe's list"]);
    api.trouble(|_| Some(Answer::status(401)));
    open_when(&router, "/", "Reconciling is failing").await;
}

#[tokio::test]
async fn a_replay_counts_its_look_ups_and_fails_if_one_does() {
    let (nats, api) = (Nats::start().await, StripeApi::start().await);
    let refund = old_refund(&api, "shop.example.com");
    let router = api.serving(Router::with(&nats)).routes(FOLLOWING).serve().await;
    assert_eq!(router.post(&refund).await.filtered(), "awaiting_owner");
    router.terminate().await;
    let setup = router.setup().clone().env("STRIPE_LOOKUPS", "true").env("LOOKUP_AFTER", "1h").env("FOLLOW_WAIT", "2h");
    let router = setup.serve().await;
    assert_eq!(json_of(&router, &["replay", "--parked", "--dry-run"]).await[0]["to_look_up"], 1);
    assert!(api.lookups().is_empty());

    api.trouble(|_| Some(Answer::status(404)));
    let output = router.run(&["replay", "--parked", "--json"]).await.failed().says(&["look-up failed for 1 event"]);
    assert_eq!(json!([output.json()["left"], output.json()["lookups_failed"]]), json!([1, 1]));
    open_when(&router, "/", "Look-ups are failing").await;

    api.recover();
    let count = open(&router, "/replay?state=parked").await.says(&["1 to be looked up", "and look up 1"]);
    count.replay(&router).await.says(&["1 to stripe.shop"]);
    open(&router, &format!("/event?id={}", refund.id())).await.says(&["which a look-up at Stripe showed", "by lookup"]);
}

#[tokio::test]
async fn a_purchase_that_stripe_shows_to_have_no_tag_needs_attention_at_once_and_can_be_tagged_and_replayed() {
    let (nats, api) = (Nats::start().await, StripeApi::start().await);
    let payment = Event::untagged();
    api.platform().put(payment.json()["data"]["object"].clone());
    let setup = api.serving(Router::with(&nats)).routes(FOLLOWING).env("STRIPE_LOOKUPS", "true");
    let router = setup.env("LOOKUP_AFTER", "50ms").env("FOLLOW_WAIT", "100ms").serve().await;
    router.post(&payment).await.filtered();
    open_when(&router, "/parked", "Needs attention 1 event no_owner").await.says(&["Tag the purchase in Stripe"]);

    let mut tagged = payment.json()["data"]["object"].clone();
    tagged["metadata"] = json!({"site": "shop.example.com"});
    api.platform().put(tagged);
    let count = open(&router, &format!("/replay?state=parked&id={}", payment.id())).await.says(&["1 to be looked up"]);
    count.replay(&router).await.says(&["1 to stripe.shop"]);
}

//! The links that make up a purchase, and which way each passes a tag.

use serde_json::{Value, json};

use super::objects::*;
use super::*;

const INVOICE: &str = "in_1QZk8mLkdIwHu7ix0aB1cD2e";

fn event(kind: &str, id: &str, fields: Value) -> Event {
    about(&format!("{kind}.updated"), kind, id, fields)
}

#[tokio::test]
async fn every_part_of_a_subscription_inherits_its_owner_whichever_comes_first() {
    let parts = || {
        [
            event("subscription", "sub_1", json!({"pending_setup_intent": "seti_1", "schedule": "sched_1"})),
            event("setup_intent", "seti_1", json!({})),
            event("subscription_schedule", "sched_1", json!({})),
            event("subscription_schedule", "sched_2", json!({"released_subscription": "sub_1"})),
            event("quote", "qt_1", json!({"subscription_schedule": "sched_2"})),
            invoice("in_1", "sub_1"),
            event(
                "invoice",
                "in_2",
                json!({"from_invoice": {"invoice": "in_1"}, "parent": {"quote_details": {"quote": "qt_2"}}}),
            ),
            event("quote", "qt_2", json!({})),
            event("invoiceitem", "ii_1", json!({"invoice": "in_2"})),
            event("invoiceitem", "ii_2", json!({"parent": {"subscription_details": {"subscription": "sub_1"}}})),
            event("discount", "di_1", json!({"checkout_session": "cs_1"})),
            event("charge", "ch_1", json!({"invoice": "in_1"})),
            event("transfer", "tr_1", json!({"source_transaction": "ch_1"})),
            event("application_fee", "fee_1", json!({"originating_transaction": "ch_1"})),
            event("fee_refund", "fr_1", json!({"fee": "fee_1"})),
            session("cs_1", json!({"subscription": "sub_1"})).site("a.example"),
        ]
    };
    for reversed in [false, true] {
        let nats = Nats::start().await;
        let (router, mut events) = (following(&nats).await, parts());
        if reversed {
            events.reverse();
        }
        for event in &events {
            router.post(event).await;
        }
        settled(&nats).await;
        assert_eq!(sorted_ids(&nats, "stripe.a").await, ids_of(&events));
    }
}

#[tokio::test]
async fn an_object_that_only_inherits_passes_its_tag_to_nothing() {
    let nats = Nats::start().await;
    let router = following(&nats).await;
    let tagged = [
        event("invoiceitem", "ii_1", json!({"invoice": "in_1"})),
        event("discount", "di_1", json!({"subscription": "sub_1"})),
        event("transfer", "tr_1", json!({"source_transaction": "ch_1"})),
        event("application_fee", "fee_1", json!({"originating_transaction": "ch_1"})),
        referring("pi_9", "in_1"),
    ];
    for event in tagged {
        router.post(event.site("b.example")).await.subjects();
    }
    for event in [invoice("in_1", "sub_1"), charge("ch_1", "pi_1")] {
        assert_eq!(router.post(event).await.filtered(), "awaiting_owner");
    }
}

#[tokio::test]
async fn a_failed_renewal_reaches_its_subscriptions_site_by_its_order_reference() {
    for reference in [INVOICE, &INVOICE[..25]] {
        let nats = Nats::start().await;
        let router = waiting(&nats, WITH_LEGACY, "1h").await;
        let [failed_charge, _] = decline("pi_1");
        let events = [
            subscription("sub_1").site("a.example"),
            failed_charge,
            referring("pi_1", reference),
            invoice(INVOICE, "sub_1"),
        ];
        for event in &events {
            router.post(event).await;
        }
        eventually("all are released", async || sorted_ids(&nats, "stripe.a").await == ids_of(&events)).await;
    }
}

#[tokio::test]
async fn an_order_reference_gives_way_to_stripes_own_links_and_never_names_a_product() {
    let nats = Nats::start().await;
    let router = following(&nats).await;
    router.post(invoice("in_other", "sub_2").site("b.example")).await;
    router.post(subscription("sub_1").site("a.example")).await;
    router.post(invoice("in_1", "sub_1").with("data.object.payment_intent", "pi_1")).await;
    assert_eq!(router.post(referring("pi_1", "in_other")).await.subjects(), ["stripe.a"]);

    router.post(event("product", "prod_1", json!({})).site("b.example")).await;
    assert_eq!(router.post(referring("pi_2", "prod_1")).await.filtered(), "awaiting_owner");
}

#[tokio::test]
async fn the_nearer_of_two_owners_gets_the_event() {
    let nats = Nats::start().await;
    let router = following(&nats).await;
    router.post(session("cs_1", json!({"payment_intent": "pi_1"})).site("b.example")).await;
    router.post(charge("ch_1", "pi_1").site("a.example")).await;
    let near_both = refund("re_1", json!({"charge": "ch_1", "payment_intent": "pi_1"}));
    assert_eq!(router.post(near_both).await.subjects(), ["stripe.a"]);
}

#[tokio::test]
async fn a_tag_of_over_500_characters_is_no_owner() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).routes("any: {sites: ['*'], follow: true}").serve().await;
    for (tag, is_owner) in [("é".repeat(500), true), ("x".repeat(501), false), ("x".repeat(500_000), false)] {
        let pi = fresh_id("pi");
        assert_eq!(router.post(payment(&pi).site(&tag)).await.subjects(), ["any"]);
        let heir = router.post(charge(&fresh_id("ch"), &pi)).await;
        assert_eq!((heir.status, heir.json()["subjects"] == json!(["any"])), (200, is_owner));
    }
    assert!(nats.stream_info("stripe-router-owners").await["state"]["bytes"].as_u64().unwrap() < 10_000);
}

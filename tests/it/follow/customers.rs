//! `customers: true`.

use serde_json::json;

use super::objects::*;
use super::*;

const WITH_CUSTOMERS: &str = "
stripe.a: {sites: [a.example], follow: true, customers: true}
stripe.b: {sites: [b.example], follow: true}
";

fn customer(id: &str) -> Event {
    about("customer.updated", "customer", id, json!({}))
}

fn of(customer: &str, kind: &str) -> Event {
    about(&format!("{kind}.updated"), kind, &fresh_id("obj"), json!({"customer": customer}))
}

#[tokio::test]
async fn a_customer_and_its_details_inherit_the_owner_of_its_purchases() {
    let nats = Nats::start().await;
    let router = waiting(&nats, WITH_CUSTOMERS, "1s").await;
    let details = || ["payment_method", "source", "tax_id", "discount", "setup_intent"].map(|kind| of("cus_1", kind));
    let mut events =
        vec![customer("cus_1"), about("tax_id.created", "tax_id", "txi_1", json!({"customer_account": "cus_1"}))];
    events.extend(details());
    // The session names no customer, so the charge must tell once it has inherited.
    events.push(charge("ch_1", "pi_1").with("data.object.customer", "cus_1"));
    events.push(session("cs_1", json!({"payment_intent": "pi_1"})).site("a.example"));
    events.extend(details());
    for event in &events {
        router.post(event).await;
    }
    settled(&nats).await;
    assert_eq!(sorted_ids(&nats, "stripe.a").await, ids_of(&events));
}

#[tokio::test]
async fn a_customer_of_another_site_or_of_two_inherits_nothing() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).routes(WITH_CUSTOMERS).serve().await;
    for (customer, site) in [("cus_b", "b.example"), ("cus_both", "a.example"), ("cus_both", "b.example")] {
        router.post(of(customer, "payment_intent").site(site)).await.subjects();
    }
    for id in ["cus_b", "cus_both"] {
        assert_eq!(router.post(customer(id)).await.filtered(), "shared_object");
        assert_eq!(router.post(of(id, "payment_method")).await.filtered(), "shared_object");
    }
}

#[tokio::test]
async fn after_the_wait_a_purchase_inherits_its_customers_own_tag_but_not_an_inherited_one() {
    let nats = Nats::start().await;
    let router = waiting(&nats, &format!("{WITH_CUSTOMERS}stripe.legacy: {{untagged: true}}"), "2s").await;
    let known = [customer("cus_tagged").site("a.example"), of("cus_inherited", "payment_intent").site("a.example")];
    let paid = charge("ch_1", "pi_1").with("data.object.customer", "cus_tagged");
    let (refunded, stranger) = (refund("re_1", json!({"charge": "ch_1"})), of("cus_inherited", "payment_intent"));
    let elsewhere = charge("ch_2", "pi_2").with("data.object.customer", "cus_tagged");
    for event in &known {
        router.post(event).await.subjects();
    }
    for event in [&paid, &refunded, &stranger, &elsewhere] {
        assert_eq!(router.post(event).await.filtered(), "awaiting_owner");
    }
    router.post(payment("pi_2").site("b.example")).await;
    settled(&nats).await;
    assert_eq!(sorted_ids(&nats, "stripe.a").await, ids_of(known.iter().chain([&paid, &refunded])));
    assert_eq!((nats.ids("stripe.legacy").await, nats.count("stripe.b").await), (ids_of([&stranger]), 2));
}

#[tokio::test]
async fn customers_needs_follow_and_is_still_a_valid_subject() {
    let check = async |routes: &str| Setup::new().routes(routes).run(&["check"]).await;
    check("shop: {sites: [a], customers: true}").await.failed().says(&["`customers`", "follow: true"]);
    check("shop: {sites: [a], follow: true}\ncustomers: true").await.failed().says(&["indent"]);
    check("customers: {types: [customer.*]}").await.succeeded();
}

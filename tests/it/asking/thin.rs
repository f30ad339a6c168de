//! Thin events reach `thin: true` routes by the owner of their object.

use super::business::thin;
use super::*;

const THIN: &str = "
stripe.a: {sites: [a.example], follow: true, thin: true}
stripe.b: {sites: [b.example], thin: true}
snapshots.a: {sites: [a.example], follow: true}
";

fn thin_events(business: &mut Business) -> Vec<Event> {
    business.events().iter().map(thin).collect()
}

#[tokio::test]
async fn a_thin_event_arrives_unchanged_and_only_at_thin_routes() {
    let mut rig = Rig::start().await;
    // A thin event has no linking event to wait for.
    let router = rig.looking_up().routes(THIN).env("LOOKUP_AFTER", "1h").serve().await;
    rig.business.buy("a.example");
    let events = thin_events(&mut rig.business);
    post_all(&router, &events).await;
    rig.holds("stripe.a", &events).await;
    for message in rig.nats.messages("stripe.a").await {
        assert!(events.iter().any(|event| event.bytes() == message.body));
        assert_eq!(message.header("Stripe-Router-Inherited"), Some("site=a.example"));
    }
    assert_eq!(rig.nats.count("snapshots.a").await, 0);
}

#[tokio::test]
async fn an_owner_that_snapshot_events_showed_needs_no_key() {
    let mut rig = Rig::start().await;
    let router = Router::with(&rig.nats).routes(THIN).serve().await;
    rig.business.buy("b.example");
    for event in rig.post(&router).await {
        assert_eq!(router.post(thin(&event)).await.subjects(), ["stripe.b"]);
    }
}

#[tokio::test]
async fn an_update_that_moves_an_object_goes_to_its_new_owner() {
    let mut rig = Rig::start().await;
    let router = rig.looking_up().routes(THIN).serve().await;
    let old = rig.business.before(YEARS, |past| past.subscribe("a.example"));
    rig.business.emit(&old.subscription, &["customer.subscription.paused"]);
    rig.business.emit(&old.invoice, &["invoice.paid"]);
    let payment = rig.business.create("pi", "payment_intent", json!({"metadata": {"site": "a.example"}}));
    rig.business.emit(&payment, &["payment_intent.created"]);
    let before = thin_events(&mut rig.business);
    post_all(&router, &before).await;
    rig.holds("stripe.a", &before).await;

    // Stripe dates events in whole seconds.
    let second = now();
    eventually("a later second begins", async || now() > second + 1).await;
    let moves = [(&old.invoice, "invoice.updated"), (&payment, "payment_intent.succeeded")];
    for (id, kind) in moves.into_iter().chain([(&old.subscription, "customer.subscription.updated")]) {
        rig.business.change(id, json!({"metadata": {"site": "b.example"}}), &[kind]);
    }
    let after = thin_events(&mut rig.business);
    post_all(&router, &after).await;
    rig.holds("stripe.b", &after).await;
    rig.holds("stripe.a", &before).await;
}

#[tokio::test]
async fn a_ping_is_acknowledged_quietly() {
    let rig = Rig::start().await;
    let router = rig.looking_up().routes(THIN).serve().await;
    let related = json!({"id": "ed_1", "type": "v2.core.event_destination", "url": "/v2/core/event_destinations/ed_1"});
    let ping = Event::thin("v2.core.event_destination.ping").with("related_object", related);
    assert_eq!(router.post(&ping).await.status, 200);
    router.wait_for_log(&["ping", ping.id()]).await;
    assert_eq!(router.logs(&["WARN", ping.id()]).len(), 0);
    assert_eq!((parked_for(&router, &ping).await, rig.api.requests().len()), (None, 0));
}

#[tokio::test]
async fn an_event_with_no_object_is_parked_and_nothing_is_asked() {
    let rig = Rig::start().await;
    let router = rig.looking_up().routes(THIN).serve().await;
    for related in [json!(null), json!({"type": "balance", "url": "/v1/balance"})] {
        let event = Event::thin("v1.balance.available").with("related_object", related);
        assert_eq!(router.post(&event).await.status, 200);
        assert!(parked_for(&router, &event).await.is_some());
    }
    settled(&rig.nats).await;
    assert_eq!(rig.api.requests().len(), 0);
}

#[tokio::test]
async fn an_events_url_leads_no_request_out_of_the_api() {
    let (rig, elsewhere) = (Rig::start().await, Receiver::start().await);
    let router = rig.looking_up().routes(THIN).serve().await;
    let urls = [
        elsewhere.url("/v1/charges/ch_1"),
        format!("//{}/v1/charges/ch_1", elsewhere.addr()),
        format!("@{}/v1/charges/ch_1", elsewhere.addr()),
        "/v1/../admin".into(),
        "/v1/%2e%2e/admin".into(),
        "/v1/charges/ch_1\r\nHost: other".into(),
    ];
    for url in &urls {
        let related = json!({"id": fresh_id("ch"), "type": "charge", "url": url});
        let event = Event::thin("v1.charge.succeeded").with("related_object", related);
        let refused = async || value(&router, r#"lookups_total{outcome="failed"}"#).await.unwrap_or_default();
        let before = refused().await;
        assert_eq!(router.post(&event).await.status, 200);
        eventually("its look-up is refused", async || refused().await > before).await;
    }
    router.wait_for_log(&["look-up failed", "not a path in its API"]).await;
    assert_eq!((elsewhere.connections(), rig.api.requests().len()), (0, 0));
}

#[tokio::test]
async fn a_url_that_shows_another_object_gives_no_owner() {
    let mut rig = Rig::start().await;
    let router = rig.looking_up().routes(THIN).serve().await;
    let other = rig.business.buy("b.example");
    let url = format!("/v1/checkout/sessions/{}", other.session);
    let event =
        Event::thin("v1.charge.succeeded").with("related_object", json!({"id": "ch_1", "type": "charge", "url": url}));
    router.post(&event).await;
    router.wait_for_log(&["look-up failed", "not the object that was asked for"]).await;
    assert_eq!(rig.nats.count("stripe.>").await, 0);
}

#[tokio::test]
async fn a_context_is_sent_to_stripe_and_chooses_the_route() {
    let rig = Rig::start().await;
    let key = "sk_org_test_members";
    rig.api.key(key, "org_1", &[]);
    let routes = "one: {sites: [a.example], thin: true, context: [acct_1]}\n\
                  two: {sites: [a.example], thin: true, context: [acct_2]}";
    let router = rig.looking_up().routes(routes).env("STRIPE_API_KEY", key).serve().await;
    for (subject, context) in [("one", "acct_1"), ("two", "acct_2")] {
        let mut member = Business::new(rig.api.account(context, false));
        member.buy("a.example");
        let events: Vec<Event> =
            thin_events(&mut member).into_iter().map(|event| event.with("context", context)).collect();
        post_all(&router, &events).await;
        rig.holds(subject, &events).await;
    }
}

//! Look-ups cover each kind of object that `follow` does, from an event that comes alone.

use serde_json::Value;

use super::business::thin;
use super::*;

/// One event for each kind, each of another purchase from years ago.
fn lone_events(business: &mut Business) -> Vec<Event> {
    type Links = fn(&business::Purchase) -> Value;
    let kinds: [(&str, &str, &str, Links); 8] = [
        ("re", "refund", "refund.created", |of| json!({"charge": of.charge})),
        ("dp", "dispute", "charge.dispute.created", |of| json!({"charge": of.charge, "payment_intent": of.payment})),
        ("prv", "review", "review.opened", |of| json!({"charge": of.charge})),
        ("issfr", "radar.early_fraud_warning", "radar.early_fraud_warning.created", |of| json!({"charge": of.charge})),
        ("cn", "credit_note", "credit_note.created", |of| json!({"invoice": of.invoice})),
        ("ii", "invoiceitem", "invoiceitem.created", |of| json!({"invoice": of.invoice})),
        ("tr", "transfer", "transfer.created", |of| json!({"source_transaction": of.charge})),
        (
            "sub_sched",
            "subscription_schedule",
            "subscription_schedule.updated",
            |of| json!({"subscription": of.subscription}),
        ),
    ];
    let renewed = |business: &Business| {
        business.before(YEARS, |past| {
            let mut purchase = past.subscribe("a.example");
            past.renew(&mut purchase, true);
            purchase
        })
    };
    for (prefix, kind, event_type, links) in kinds {
        let id = business.create(prefix, kind, links(&renewed(business)));
        business.emit(&id, &[event_type]);
    }
    business.emit(&renewed(business).subscription, &["customer.subscription.deleted"]);
    business.emit(&renewed(business).invoice, &["invoice.marked_uncollectible"]);
    business.emit(&renewed(business).payment, &["payment_intent.succeeded"]);
    business.emit(&renewed(business).charge, &["charge.updated"]);

    let setup = business.checkout("a.example", "setup");
    let intent = business.create("seti", "setup_intent", json!({"customer": setup.customer}));
    business.change(&setup.session, json!({"setup_intent": intent}), &[]);
    business.emit(&intent, &["setup_intent.setup_failed"]);

    // Here the only tag is on the schedule that made the subscription.
    let scheduled = business.before(YEARS, |past| past.subscribe(""));
    let fields = json!({"subscription": scheduled.subscription, "metadata": {"site": "a.example"}});
    let schedule = business.create("sub_sched", "subscription_schedule", fields);
    business.change(&scheduled.subscription, json!({"schedule": schedule}), &[]);
    business.emit(&scheduled.invoice, &["invoice.paid"]);
    business.events()
}

#[tokio::test]
async fn a_lone_event_of_each_kind_finds_its_owner() {
    let mut rig = Rig::start().await;
    let router = rig.looking_up().serve().await;
    let events = lone_events(&mut rig.business);
    post_all(&router, &events).await;
    rig.holds("stripe.a", &events).await;
}

#[tokio::test]
async fn so_does_a_thin_one() {
    let mut rig = Rig::start().await;
    let router = rig.looking_up().routes("stripe.a: {sites: [a.example], thin: true}").serve().await;
    let events: Vec<Event> = lone_events(&mut rig.business).iter().map(thin).collect();
    post_all(&router, &events).await;
    rig.holds("stripe.a", &events).await;
}

#[tokio::test]
async fn a_customers_events_follow_its_old_purchases_where_the_route_allows() {
    let mut rig = Rig::start().await;
    let router = rig.looking_up().routes("stripe.a: {sites: [a.example], follow: true, customers: true}").serve().await;
    let [first, second] = [(); 2].map(|()| rig.business.before(YEARS, |past| past.subscribe("a.example")));
    rig.business.emit(&first.customer, &["customer.updated"]);
    let card = rig.business.create("pm", "payment_method", json!({"customer": second.customer}));
    rig.business.emit(&card, &["payment_method.attached"]);
    let events = rig.post(&router).await;
    rig.holds("stripe.a", &events).await;
}

#[tokio::test]
async fn a_tag_in_an_unusual_place_is_found_before_any_hand_over() {
    let mut rig = Rig::start().await;
    let router = rig.looking_up().serve().await;
    let (business, tag) = (&mut rig.business, json!({"metadata": {"site": "a.example"}}));
    // Microdeposits take days.
    let intent = business.before(3 * 86_400, |past| {
        let setup = past.checkout("a.example", "setup");
        let intent = past.create("seti", "setup_intent", json!({"customer": setup.customer}));
        past.change(&setup.session, json!({"setup_intent": intent}), &[]);
        intent
    });
    business.emit(&intent, &["setup_intent.succeeded"]);

    let [first, second] = [(); 2].map(|()| business.before(YEARS, |past| past.subscribe("")));
    business.change(&first.payment, tag.clone(), &[]);
    business.emit(&first.invoice, &["invoice.paid"]);
    business.change(&second.invoice, tag.clone(), &[]);
    business.emit(&second.subscription, &["customer.subscription.updated"]);

    // The tagged invoice is on the list's second page.
    let (first_invoice, renewed) = business.before(YEARS, |past| {
        let mut purchase = past.subscribe("");
        let first_invoice = purchase.invoice.clone();
        (0..120).for_each(|_| past.renew(&mut purchase, true));
        (first_invoice, purchase)
    });
    business.change(&first_invoice, tag, &[]);
    business.dispute(&renewed);

    let free_invoice = business.before(YEARS, |past| {
        let free = past.checkout("a.example", "payment");
        let invoice = past.create("in", "invoice", json!({"customer": free.customer}));
        past.change(&free.session, json!({"invoice": invoice}), &[]);
        invoice
    });
    business.emit(&free_invoice, &["invoice.paid"]);
    let events = rig.post(&router).await;
    rig.holds("stripe.a", &events).await;
}

#[tokio::test]
async fn an_order_reference_that_is_no_id_of_stripes_is_not_asked_for() {
    let mut rig = Rig::start().await;
    let router = rig.looking_up().serve().await;
    let old = rig.business.before(YEARS, |past| past.buy(""));
    let fields = json!({"payment_details": {"order_reference": "in_store_1042"}});
    rig.business.change(&old.payment, fields, &["payment_intent.succeeded"]);
    let events = rig.post(&router).await;
    rig.holds("stripe.legacy", &events).await;
}

#[tokio::test]
async fn a_shared_object_is_not_asked_about() {
    let mut rig = Rig::start().await;
    let router = rig.looking_up().env("FOLLOW_WAIT", "200ms").serve().await;
    let payout = rig.business.create("po", "payout", json!({}));
    rig.business.emit(&payout, &["payout.paid"]);
    let events = rig.post(&router).await;
    rig.holds("stripe.legacy", &events).await;
    assert_eq!(rig.lookup_paths(), [""; 0]);
}

/// `RECORDED` is described in `follow/recorded.rs`. The tag's own event never comes.
#[tokio::test]
#[ignore = "needs the folder that RECORDED names: run `make test-all`"]
async fn recorded_objects_lead_to_their_tag() {
    let (rig, all) = (Rig::start().await, crate::follow::recorded::purchases());
    let object = |event: &Event| event.json()["data"]["object"].clone();
    let all: Vec<_> = all.into_iter().filter(|(_, event)| event.json()["account"].is_null()).collect();
    all.iter().for_each(|(_, event)| rig.business.account.put_recorded(object(event)));
    let sites: BTreeSet<&String> = all.iter().map(|(site, _)| site).collect();
    let routes: String =
        sites.iter().map(|site| format!("stripe.{site}: {{sites: [{site}], follow: true}}\n")).collect();
    let router = rig.looking_up().routes(routes).serve().await;
    let is_sent = |event: &Event| {
        let object = object(event);
        object["metadata"]["site"].is_null()
            && ["charge", "refund", "invoice"].iter().any(|kind| object["object"] == *kind)
    };
    for site in sites {
        let events: Vec<Event> =
            all.iter().filter(|(its, event)| its == site && is_sent(event)).map(|(_, event)| event.clone()).collect();
        post_all(&router, &events).await;
        rig.holds(&format!("stripe.{site}"), &events).await;
    }
    assert!(rig.nats.count("stripe.>").await >= 20);
}

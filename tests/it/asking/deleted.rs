//! Objects that are deleted, hidden or of an unknown kind. None of them counts as having no tag.

use serde_json::Value;

use super::business::thin;
use super::*;
use crate::follow::objects::{Tag, about, charge};

const THIN: &str = "
stripe.a: {sites: [a.example], follow: true, thin: true, customers: true}
stripe.legacy: {untagged: true, thin: true}
";

async fn impatient(rig: &Rig) -> Router {
    rig.looking_up().routes(THIN).env("FOLLOW_WAIT", "100ms").serve().await
}

fn without_id(kind: &str, related: Value) -> Event {
    Event::thin(kind).with("related_object", related)
}

/// It stays parked for that reason, with no timer left and no alert.
async fn ends_as(rig: &Rig, router: &Router, event: &Event, reason: &str) {
    router.post(event).await;
    settled(&rig.nats).await;
    assert_eq!(parked_for(router, event).await.as_deref(), Some(reason), "{}", event.json());
    reaches(router, FAILING, 0.0).await;
}

#[tokio::test]
async fn a_thin_event_with_no_object_id_is_looked_up_by_what_it_does_name() {
    let rig = Rig::start().await;
    let router = impatient(&rig).await;
    let [ours, nobodys] = ["a.example", ""].map(|site| rig.business.before(YEARS, |past| past.subscribe(site)));
    let [upcoming, untagged] = [&ours, &nobodys].map(|purchase| {
        let event = without_id("v1.invoice.upcoming", json!(null));
        let data = json!({"customer": purchase.customer, "subscription": purchase.subscription});
        rig.business.account.list([&event.clone().with("data", data)]);
        event
    });
    let url = format!("/v1/subscriptions/{}/discount", ours.subscription);
    let discount = without_id("v1.customer.discount.created", json!({"type": "discount", "url": url}));
    let shown = json!({"id": "di_1", "object": "discount", "subscription": ours.subscription}).to_string();
    rig.api.trouble(move |request| (request.path == url).then(|| Answer::ok().body(shown.clone())));
    let balance = without_id("v1.balance.available", json!({"type": "balance", "url": "/v1/balance"}));
    let events = [upcoming, discount, untagged, balance];
    post_all(&router, &events).await;
    rig.holds("stripe.a", &events[..2]).await;
    rig.holds("stripe.legacy", &events[2..]).await;
}

#[tokio::test]
async fn an_event_whose_owner_cannot_be_asked_for_is_never_handed_over() {
    let rig = Rig::start().await;
    let router = impatient(&rig).await;
    let customer = about("customer.deleted", "customer", "cus_gone", json!({}));
    rig.business.account.put(json!({"id": "cus_gone", "object": "customer", "deleted": true}));
    rig.business.account.put(json!({"id": "cus_also", "object": "customer", "deleted": true}));
    let cases = [
        (thin(&customer), "object_missing"),
        (about("payment_method.detached", "payment_method", "pm_1", json!({"customer": "cus_also"})), "object_missing"),
        (without_id("v1.customer.source.verified", json!(null)), "cannot_ask"),
        (without_id("v1.payment_attempt_record_entry.failed", json!(null)), "cannot_ask"),
        (about("voucher.redeemed", "voucher", "vch_1", json!({"charge": "ch_1"})), "unknown_type"),
    ];
    for (event, reason) in &cases {
        ends_as(&rig, &router, event, reason).await;
    }
    router.run(&["replay", "--parked"]).await.succeeded();
    assert_eq!(rig.nats.count("stripe.>").await, 0);
    let tagged = about("voucher.updated", "voucher", "vch_1", json!({})).site("a.example");
    router.post(&tagged).await;
    rig.holds("stripe.a", &[tagged, cases[4].0.clone()]).await;
}

#[tokio::test]
async fn a_deleted_drafts_events_are_decided_from_their_own_links() {
    let mut rig = Rig::start().await;
    let router = impatient(&rig).await;
    let old = rig.business.before(YEARS, |past| past.subscribe("a.example"));
    let of_subscription = json!({"parent": {"subscription_details": {"subscription": old.subscription}}});
    for (fields, subject) in [(json!({}), "stripe.legacy"), (of_subscription, "stripe.a")] {
        let draft = rig.business.create("in", "invoice", fields);
        let item = rig.business.create("ii", "invoiceitem", json!({"invoice": draft}));
        rig.business.emit(&draft, &["invoice.created"]);
        rig.business.emit(&item, &["invoiceitem.deleted"]);
        rig.business.emit(&draft, &["invoice.deleted"]);
        [draft, item].iter().for_each(|id| rig.business.account.delete(id));
        let events = rig.business.events();
        post_all(&router, &events[..2]).await;
        router.wait_for_log(&["look-up failed", "HTTP 404"]).await;
        router.post(&events[2]).await;
        rig.holds(subject, &events).await;
    }
    reaches(&router, FAILING, 0.0).await;
}

#[tokio::test]
async fn after_a_day_a_missing_or_forbidden_object_ends_the_look_up_and_a_replay_tries_again() {
    let mut rig = Rig::start().await;
    let router = impatient(&rig).await;
    let yesterday = |event: Event| event.with("created", now() - 86_500);
    ends_as(&rig, &router, &yesterday(charge("ch_1", "pi_1")), "object_missing").await;

    let old = rig.business.before(YEARS, |past| past.buy("a.example"));
    rig.business.refund(&old);
    let refund = yesterday(rig.business.events().remove(0));
    rig.api.key(API_KEY, "acct_platform", &["checkout_session_read"]);
    ends_as(&rig, &router, &refund, "object_forbidden").await;
    router.run(&["replay", "--parked"]).await.failed().says(&["look-up failed for 2 events"]);
    rig.api.key(API_KEY, "acct_platform", &[]);
    router.run(&["replay", "--parked"]).await.failed().says(&["look-up failed for 1 event"]);
    rig.holds("stripe.a", &[refund]).await;
    assert_eq!(rig.nats.count("stripe.legacy").await, 0);
}

#[tokio::test]
async fn all_that_a_customer_holds_goes_to_its_site() {
    let rig = Rig::start().await;
    let router = Router::with(&rig.nats).routes("stripe.a: {sites: [a.example], follow: true}").serve().await;
    let held = json!({"customer": "cus_1"});
    let events = [
        Event::new("cash_balance.funds_available", json!({"object": "cash_balance", "customer": "cus_1"})),
        about(
            "billing.credit_balance_transaction.created",
            "billing.credit_balance_transaction",
            "cbtxn_1",
            json!({"credit_grant": "credgr_1"}),
        ),
        about("billing.credit_grant.created", "billing.credit_grant", "credgr_1", held.clone()),
        about("billing_portal.session.created", "billing_portal.session", "bps_1", held.clone()),
        about(
            "identity.verification_session.verified",
            "identity.verification_session",
            "vs_1",
            json!({"related_customer": "cus_1"}),
        ),
        about("mandate.updated", "mandate", "mandate_1", json!({"payment_method": "pm_1"})),
        about("payment_method.attached", "payment_method", "pm_1", held),
        about("customer.created", "customer", "cus_1", json!({})).site("a.example"),
    ];
    post_all(&router, &events).await;
    rig.holds("stripe.a", &events).await;
}

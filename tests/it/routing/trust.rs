//! With no settings, a route trusts no seller's tag, mixes no modes, and takes nothing on a guess.

use serde_json::json;

use crate::asking::business::{Business, YEARS};
use crate::follow::objects::{Tag, charge, payment, refund, session};
use crate::follow::{parked_for, settled};
use crate::metrics::reaches;
use crate::support::*;

const SHOP: &str = "shop.example.com";
const BESIDE_LEGACY: &str = "stripe.staging: [staging]\nstripe.production: {untagged: true}";

fn live(event: Event) -> Event {
    event.with("livemode", true)
}

fn of_seller(event: Event, seller: &str) -> Event {
    event.with("account", seller)
}

#[tokio::test]
async fn a_sellers_event_with_our_tag_is_parked_until_the_route_lists_the_seller() {
    let nats = Nats::start().await;
    let routes = "stripe.shop: {sites: [shop.example.com], follow: true, thin: true}\nstripe.rest: {untagged: true}";
    let router = Router::with(&nats).routes(routes).env("HAND_OVER", "after-wait").serve().await;
    let [tagged, other] = ["acct_1", "acct_2"].map(|seller| of_seller(payment("pi_1").site(SHOP), seller));
    let untagged = of_seller(charge("ch_1", "pi_1"), "acct_1");
    let related = json!({"id": "pi_1", "type": "payment_intent", "url": "/v1/payment_intents/pi_1"});
    let thin = Event::thin("v1.payment_intent.succeeded").with("related_object", related).with("context", "acct_1");
    for event in [&tagged, &other, &untagged, &thin] {
        assert_eq!(router.post(event).await.filtered(), "connected_account");
    }
    reaches(&router, r#"parked_attention_events{reason="connected_account"}"#, 4.0).await;
    router.setup().run_with_input(&["explain", "-"], &tagged).await.says(&["connect: [self, acct_1]"]);

    let listed = router.setup().clone().env("ROUTES_YAML", routes.replacen('}', ", connect: [self, acct_1]}", 1));
    listed.run(&["replay", "--parked"]).await.succeeded();
    assert_eq!(nats.ids("stripe.shop").await, [tagged.id(), untagged.id(), thin.id()]);
    assert_eq!(parked_for(&router, &other).await.unwrap(), "connected_account");
}

#[tokio::test]
async fn no_pattern_stands_for_self_and_an_audit_route_does_not_hide_a_refused_seller() {
    let routes = "
stripe.shop: [shop.example.com]
stripe.own: {sites: [own], connect: self}
stripe.market: {sites: [market], connect: '*'}
stripe.audit: {types: '*'}
";
    let nats = Nats::start().await;
    let router = Router::with(&nats).routes(routes).serve().await;
    let cases = [
        (Event::for_site("market"), None, None),
        (of_seller(Event::for_site("market"), "acct_1"), Some("stripe.market"), None),
        (of_seller(Event::for_site("own"), "self"), None, None),
        (Event::for_site("own"), Some("stripe.own"), None),
        (of_seller(Event::for_site(SHOP), "acct_1"), None, Some("connected_account")),
    ];
    for (event, owner, reason) in cases {
        assert_eq!(router.post(&event).await.subjects(), Vec::from_iter(["stripe.audit"].into_iter().chain(owner)));
        assert_eq!(parked_for(&router, &event).await.as_deref(), reason);
    }
}

#[tokio::test]
async fn after_a_live_event_no_router_gives_its_subject_a_test_event_of_that_account() {
    let nats = Nats::start().await;
    let routes =
        "stripe.shop: {sites: [shop.example.com], follow: true, accounts: [default, acme]}\nstripe.staging: [staging]";
    let setup = Router::with(&nats).routes(routes).account("acme", "whsec_acme");
    let (one, two) = (setup.clone().serve().await, setup.clone().serve().await);
    let (early, waiting) = (payment("pi_1").site(SHOP), charge("ch_2", "pi_2"));
    assert_eq!(two.post(&waiting).await.filtered(), "awaiting_owner");
    assert_eq!(two.post(&early).await.subjects(), ["stripe.shop"]);
    assert_eq!(one.post(live(Event::for_site(SHOP))).await.subjects(), ["stripe.shop"]);

    let late = payment("pi_2").site(SHOP);
    for event in [&late, &charge("ch_1", "pi_1")] {
        assert_eq!(two.post(event).await.filtered(), "wrong_mode");
    }
    assert_eq!(parked_for(&one, &waiting).await.unwrap(), "wrong_mode");
    reaches(&one, r#"parked_attention_events{reason="wrong_mode"}"#, 3.0).await;
    assert!(one.admin_get(&format!("/event?id={}", late.id())).await.text.contains("its subject has had live events"));
    assert_eq!(two.post(&early).await.subjects(), ["stripe.shop"], "a repeat keeps its subject");
    assert_eq!(two.post(Event::for_site("staging")).await.subjects(), ["stripe.staging"]);
    assert_eq!(two.post_as("acme", "whsec_acme", Event::for_site(SHOP)).await.subjects(), ["stripe.shop"]);

    nats.api("STREAM.PURGE.stripe-router-events", json!(null)).await;
    assert_eq!(setup.clone().serve().await.post(Event::for_site(SHOP)).await.filtered(), "wrong_mode");
    assert_eq!(setup.run(&["replay", "--parked", "--json"]).await.json()["replayed"], 0);
    let mixed = setup.env("ROUTES_YAML", routes.replace("follow", "livemode: any, follow"));
    assert_eq!(mixed.run(&["replay", "--parked", "--json"]).await.json()["to"], json!({"stripe.shop": 4}));
}

#[tokio::test]
async fn a_test_event_that_a_live_subject_refuses_goes_to_no_other_owner_but_its_own() {
    let routes = "
stripe.shop: [shop.example.com, both]
stripe.test: {sites: [both], livemode: false}
stripe.rest: {untagged: true}
stripe.audit: {types: ['payment_intent.*', 'payout.*']}
";
    let nats = Nats::start().await;
    let router =
        Router::with(&nats).routes(routes).env("HAND_OVER", "after-wait").env("FOLLOW_WAIT", "0").serve().await;
    assert_eq!(router.post(live(Event::for_site(SHOP))).await.subjects(), ["stripe.audit", "stripe.shop"]);
    let own = Event::for_site("both");
    assert_eq!(router.post(&own).await.subjects(), ["stripe.test"]);
    assert_eq!(router.post(Event::for_site(SHOP)).await.filtered(), "wrong_mode");
    router.post(live(Event::untagged())).await;
    settled(&nats).await;
    let untagged = Event::untagged();
    router.post(&untagged).await;
    settled(&nats).await;
    assert_eq!((parked_for(&router, &own).await, nats.count("stripe.rest").await), (None, 1));
    assert_eq!(parked_for(&router, &untagged).await.unwrap(), "wrong_mode");
}

#[tokio::test]
async fn live_events_that_another_router_stored_count() {
    let nats = Nats::start().await;
    nats.create_stream(json!({"name": "THEIRS", "subjects": ["stripe.>"]})).await;
    nats.publish("stripe.shop", &[], live(Event::for_site(SHOP))).await;
    let router = Router::with(&nats).routes("stripe.shop: [shop.example.com]\nstripe.b: [b]").serve().await;
    assert_eq!(router.post(Event::for_site(SHOP)).await.filtered(), "wrong_mode");
    nats.publish("stripe.b", &[], live(Event::for_site("b"))).await;
    eventually("the scan finds it", async || router.post(Event::for_site("b")).await.subjects().is_empty()).await;
}

#[tokio::test]
async fn untagged_never_takes_the_refund_of_a_purchase_whose_route_does_not_follow() {
    let nats = Nats::start().await;
    let router =
        Router::with(&nats).routes(BESIDE_LEGACY).env("HAND_OVER", "after-wait").env("FOLLOW_WAIT", "1h").serve().await;
    let [before, after] = ["re_1", "re_2"].map(|id| refund(id, json!({"payment_intent": "pi_1"})));
    assert_eq!(router.post(&before).await.filtered(), "awaiting_owner");
    router.post(session("cs_1", json!({"payment_intent": "pi_1"})).site("staging")).await;
    assert_eq!(router.post(&after).await.filtered(), "no_route");
    assert_eq!(parked_for(&router, &before).await.unwrap(), "no_route");
    let nobodys = Event::untagged();
    router.post(&nobodys).await;
    router.setup().clone().env("FOLLOW_WAIT", "0").run(&["replay", "--parked"]).await.succeeded();
    assert_eq!(nats.ids("stripe.production").await, [nobodys.id()]);
}

#[tokio::test]
async fn an_untagged_route_needs_a_key_or_leave_to_guess() {
    let setup = Setup::new().routes(BESIDE_LEGACY);
    let unasked = setup.clone().env("STRIPE_API_KEY", API_KEY).env("STRIPE_LOOKUPS", "false");
    for (setup, command) in [(&setup, "check"), (&setup, "serve"), (&unasked, "check")] {
        setup.run(&[command]).await.failed().says(&["stripe.production", "STRIPE_API_KEY", "HAND_OVER=after-wait"]);
    }
    setup.clone().env("STRIPE_API_KEY", API_KEY).run(&["check"]).await.succeeded();
    setup.clone().env("HAND_OVER", "after-wait").run(&["check"]).await.succeeded();
    setup.env("HAND_OVER", "soon").run(&["serve"]).await.failed().says(&["after-lookup or after-wait"]);
}

#[tokio::test]
async fn a_key_alone_turns_look_ups_on_and_a_tenant_without_one_gets_no_guess() {
    let (nats, api) = (Nats::start().await, StripeApi::start().await);
    let routes = "stripe.staging: [staging]\nstripe.rest: {untagged: true, accounts: [default, acme]}";
    let setup = api.serving(Router::with(&nats)).routes(routes).account("acme", "whsec_acme");
    let router = setup.env("LOOKUP_AFTER", "50ms").env("FOLLOW_WAIT", "0").serve().await;
    let mut business = Business::new(api.platform());
    let tenants = Event::untagged();
    router.post_as("acme", "whsec_acme", &tenants).await;
    let [stagings, nobodys] = ["staging", ""].map(|site| {
        let old = business.before(YEARS, |past| past.buy(site));
        business.refund(&old);
        business.events().remove(0)
    });
    router.post(&stagings).await;
    router.post(&nobodys).await;
    settled(&nats).await;
    router.run(&["replay", "--parked"]).await.succeeded();
    assert_eq!(nats.ids("stripe.rest").await, [nobodys.id()]);
    assert_eq!(parked_for(&router, &stagings).await.unwrap(), "no_route");
    assert_eq!(parked_for(&router, &tenants).await.unwrap(), "awaiting_owner");
}

#[tokio::test]
async fn a_key_and_an_endpoint_turn_reconciling_on_unless_it_is_turned_off() {
    let api = StripeApi::start().await;
    api.platform().endpoint("we_1", &["*"], json!({}));
    let cases = [
        ("RECONCILE_EVERY", "", true),
        ("RECONCILE_EVERY", "off", false),
        ("REMEMBER_FOR", "0", false),
        ("STRIPE_ENDPOINT", "", false),
    ];
    for (name, value, is_on) in cases {
        let nats = Nats::start().await;
        let router = api.serving(Router::with(&nats)).env("STRIPE_ENDPOINT", "we_1").env(name, value).serve().await;
        assert_eq!(router.admin_get("/").await.text.contains("Asking Stripe"), is_on, "{name}={value}");
        if is_on {
            assert_eq!(router.wait_for_log(&["reconciling is on"]).await["every"], "15m");
            eventually("a pass has begun", async || {
                nats.count("stripe-router._internal.state.stripe.default.reconciled").await == 1
            })
            .await;
        }
    }
}

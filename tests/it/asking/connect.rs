//! Purchases that span a platform and its sellers.

use super::business::thin;
use super::*;
use crate::follow::objects::{Tag, about, charge, payment};

const SELLER: &str = "acct_1";
const MARKET: &str = "
stripe.a: {sites: [a.example], follow: true, thin: true, connect: [self, acct_1]}
stripe.b: {sites: [b.example], follow: true, thin: true}
stripe.legacy: {untagged: true, thin: true, connect: [self, 'acct_*']}
";

fn of(seller: &str, events: Vec<Event>) -> Vec<Event> {
    events.into_iter().map(|event| event.with("account", seller)).collect()
}

/// The platform's events, and then the seller's.
pub fn destination_charge(api: &StripeApi, seller: &str, site: &str) -> [Vec<Event>; 2] {
    let mut platform = Business::new(api.platform());
    let mut sellers = Business::new(api.account(seller, false));
    let purchase = platform.buy(site);
    let transfer = platform.create("tr", "transfer", json!({"source_transaction": purchase.charge}));
    let share = sellers.create("py", "charge", json!({"source_transfer": transfer}));
    let fields = json!({"account": seller, "charge": share, "originating_transaction": purchase.charge});
    let fee = platform.create("fee", "application_fee", fields);
    platform.emit(&transfer, &["transfer.created"]);
    platform.emit(&fee, &["application_fee.created"]);
    sellers.emit(&share, &["payment.created"]);
    [platform.events(), of(seller, sellers.events())]
}

/// The same. The platform has only its fee.
pub fn direct_charge(api: &StripeApi, seller: &str, site: &str) -> [Vec<Event>; 2] {
    let mut platform = Business::new(api.platform());
    let mut sellers = Business::new(api.account(seller, false));
    let purchase = sellers.buy(site);
    let fee = platform.create("fee", "application_fee", json!({"account": seller, "charge": purchase.charge}));
    platform.emit(&fee, &["application_fee.created"]);
    [platform.events(), of(seller, sellers.events())]
}

#[tokio::test]
async fn both_halves_of_a_purchase_reach_its_site_in_either_order_with_no_key() {
    let rig = Rig::start().await;
    let router = Router::with(&rig.nats).routes(MARKET).env("HAND_OVER", "after-wait").serve().await;
    let mut all = Vec::new();
    for is_reversed in [false, true] {
        for purchase in [destination_charge, direct_charge] {
            let mut events = purchase(&rig.api, SELLER, "a.example").concat();
            if is_reversed {
                events.reverse();
            }
            post_all(&router, &events).await;
            all.extend(events);
        }
    }
    rig.holds("stripe.a", &all).await;
}

#[tokio::test]
async fn one_half_alone_is_looked_up_in_the_other_account_snapshot_or_thin() {
    let rig = Rig::start().await;
    let router = rig.looking_up().routes(MARKET).serve().await;
    let share = || destination_charge(&rig.api, SELLER, "a.example")[1].remove(0);
    let fee = || direct_charge(&rig.api, SELLER, "a.example")[0].remove(0);
    let events = [share(), fee(), thin(&share()).with("context", SELLER), thin(&fee())];
    post_all(&router, &events).await;
    rig.holds("stripe.a", &events).await;
}

#[tokio::test]
async fn what_a_seller_writes_decides_nothing_for_a_route_that_does_not_list_it() {
    let rig = Rig::start().await;
    let router = rig.looking_up().routes(MARKET).env("FOLLOW_WAIT", "100ms").serve().await;
    for (seller, site) in [("acct_2", "a.example"), (SELLER, "b.example")] {
        let [fee, sellers] = direct_charge(&rig.api, seller, site);
        post_all(&router, &sellers).await;
        assert_eq!(router.post(&fee[0]).await.filtered(), "connected_account");
        assert!(router.admin_get(&format!("/event?id={}", fee[0].id())).await.text.contains("its tag comes from"));
    }

    // A listed seller tags its share of another site's purchase, and names a product after the platform's payment.
    let [platforms, share] = destination_charge(&rig.api, SELLER, "b.example");
    let id = platforms[0].json()["data"]["object"]["id"].as_str().unwrap();
    let product = about("product.created", "product", &format!("{id}@"), json!({}));
    let forged =
        of(SELLER, vec![share[0].clone().site("a.example"), product.site("a.example"), payment(id).site("a.example")]);
    post_all(&router, &forged).await;
    post_all(&router, &platforms).await;
    settled(&rig.nats).await;
    rig.holds("stripe.b", &platforms).await;
    rig.holds("stripe.a", &forged).await;
    assert_eq!(rig.nats.count("stripe.legacy").await, 0);
}

#[tokio::test]
async fn what_describes_a_seller_goes_to_the_site_of_its_account() {
    let rig = Rig::start().await;
    let routes = MARKET.replace("thin: true}", "thin: true, connect: 'acct_*'}");
    let router = rig.looking_up().routes(routes).serve().await;
    let details = |seller: &str| {
        let snapshots = vec![
            about("capability.updated", "capability", "card_payments", json!({"account": seller})),
            about("person.created", "person", &fresh_id("person"), json!({"account": seller})),
            about("account.external_account.created", "bank_account", &fresh_id("ba"), json!({"account": seller})),
            about("account.application.deauthorized", "application", "ca_1", json!({})),
        ];
        let thin = Event::thin("v1.account.application.deauthorized").with("related_object", json!(null));
        [of(seller, snapshots), vec![thin.with("context", seller)]].concat()
    };
    // One account shows its tag in an event, and the other only when Stripe is asked.
    let mut first = of(SELLER, vec![about("account.updated", "account", SELLER, json!({})).site("a.example")]);
    first.extend(details(SELLER));
    rig.api.platform().put(json!({"id": "acct_2", "object": "account", "metadata": {"site": "b.example"}}));
    let second = details("acct_2");
    post_all(&router, &[&first[..], &second[..]].concat()).await;
    rig.holds("stripe.a", &first).await;
    rig.holds("stripe.b", &second).await;
    assert_eq!(rig.lookup_paths(), ["/v1/accounts/acct_2"]);
}

#[tokio::test]
async fn a_seller_that_has_disconnected_is_named() {
    let rig = Rig::start().await;
    rig.api.trouble(|request| request.header("stripe-account").map(|_| Answer::status(403)));
    let router = rig.looking_up().routes(MARKET).serve().await;
    let event = charge("ch_1", "pi_1").with("account", "acct_9");
    router.post(&event).await;
    router.wait_for_log(&["look-up failed", "acct_9", "may have disconnected"]).await;
    reaches(&router, FAILING, 1.0).await;
    let doctor = router.run(&["doctor"]).await.failed();
    doctor.says(&["of acct_9 (HTTP 403)", "look-ups cannot read /v1/charges", "of acct_1 (HTTP 403)"]);
}

#[tokio::test]
async fn an_account_that_is_itself_a_seller_does_not_ask_for_its_platforms_transfer() {
    let mut rig = Rig::start().await;
    let router = rig.looking_up().env("FOLLOW_WAIT", "100ms").serve().await;
    let share = rig.business.create("py", "charge", json!({"source_transfer": "tr_theirs"}));
    rig.business.emit(&share, &["payment.created"]);
    let events = rig.post(&router).await;
    rig.holds("stripe.legacy", &events).await;
}

//! Look-ups find the owner that events have not shown, and ask no more than they must.

use super::*;

#[tokio::test]
async fn an_old_subscription_is_asked_for_once_and_its_next_renewal_not_at_all() {
    let mut rig = Rig::start().await;
    let mut old = rig.business.before(YEARS, |past| past.subscribe("a.example"));
    let router = rig.looking_up().env("LOOKUP_AFTER", "1s").serve().await;
    rig.business.renew(&mut old, true);
    let mut events = rig.post(&router).await;
    rig.holds("stripe.a", &events).await;
    assert!(rig.vias("stripe.a").await.contains("lookup"));
    let asked = rig.lookup_paths();
    assert!(asked.len() <= 3, "{asked:?}");

    rig.business.renew(&mut old, true);
    rig.business.refund(&old);
    events.extend(rig.post(&router).await);
    rig.holds("stripe.a", &events).await;
    assert_eq!(rig.nats.count("stripe.>").await, events.len() as u64);
    let subscription = format!("subscription={}", old.subscription);
    assert_eq!(rig.lookup_paths().iter().filter(|path| path.contains(&subscription)).count(), 1);
}

#[tokio::test]
async fn a_failed_renewals_payment_is_found_through_its_invoice() {
    let mut rig = Rig::start().await;
    let mut old = rig.business.before(YEARS, |past| past.subscribe("b.example"));
    let router = rig.looking_up().serve().await;
    rig.business.renew(&mut old, false);
    let events = of_type(rig.business.events(), "charge.failed");
    post_all(&router, &events).await;
    rig.holds("stripe.b", &events).await;
    assert!(rig.lookup_paths().len() <= 5, "{:?}", rig.lookup_paths());
}

#[tokio::test]
async fn a_declined_payment_finds_its_open_session() {
    let mut rig = Rig::start().await;
    let router = rig.looking_up().serve().await;
    let mut purchase = rig.business.checkout("a.example", "payment");
    rig.business.pay(&mut purchase, false);
    let events = rig.post(&router).await;
    rig.holds("stripe.a", &events).await;
    assert_eq!(rig.lookup_paths().len(), 1, "{:?}", rig.lookup_paths());
}

#[tokio::test]
async fn a_declined_payment_that_its_session_does_not_name_is_found_by_its_order_reference() {
    for length in [25, usize::MAX] {
        let mut rig = Rig::start().await;
        let router = rig.looking_up().serve().await;
        let mut purchase = rig.business.checkout("a.example", "subscription");
        rig.business.checkout("b.example", "subscription");
        rig.business.attempt(&mut purchase, false);
        rig.business.events();
        let reference: String = purchase.session.chars().take(length).collect();
        let fields = json!({"payment_details": {"order_reference": reference}});
        rig.business.change(&purchase.payment, fields, &["payment_intent.payment_failed"]);
        let events = rig.post(&router).await;
        rig.holds("stripe.a", &events).await;
    }
}

#[tokio::test]
async fn nothing_is_asked_when_the_linking_event_comes_in_time() {
    let mut rig = Rig::start().await;
    let router = rig.looking_up().env("LOOKUP_AFTER", "10m").serve().await;
    rig.business.buy("a.example");
    rig.business.subscribe("a.example");
    let events = rig.post(&router).await;
    rig.holds("stripe.a", &events).await;
    assert_eq!(rig.lookup_paths(), [""; 0]);
}

#[tokio::test]
async fn one_request_serves_all_that_wait_on_a_purchase_across_routers() {
    let mut rig = Rig::start().await;
    let old = rig.business.before(YEARS, |past| past.buy("a.example"));
    let routers = [rig.looking_up().serve().await, rig.looking_up().serve().await];
    rig.business.emit(&old.payment, &["payment_intent.succeeded"; 20]);
    let events = rig.business.events();
    futures_util::future::join_all(events.iter().enumerate().map(|(n, event)| routers[n % 2].post(event))).await;
    rig.holds("stripe.a", &events).await;
    assert_eq!(rig.lookup_paths().len(), 1, "{:?}", rig.lookup_paths());
}

#[tokio::test]
async fn an_untagged_route_gets_a_purchase_once_stripe_shows_no_tag_and_its_next_renewal_at_once() {
    let mut rig = Rig::start().await;
    let mut old = rig.business.before(YEARS, |past| past.subscribe(""));
    let router = rig.looking_up().serve().await;
    rig.business.renew(&mut old, true);
    let events = of_type(rig.business.events(), "invoice.");
    post_all(&router, &events).await;
    rig.holds("stripe.legacy", &events).await;

    let asked = rig.lookup_paths();
    rig.business.emit(&old.subscription, &["customer.subscription.updated"]);
    assert_eq!(router.post(&rig.business.events()[0]).await.subjects(), ["stripe.legacy"]);
    assert_eq!(rig.lookup_paths(), asked);
}

#[tokio::test]
async fn with_no_untagged_route_a_purchase_with_no_tag_is_parked_as_having_no_owner() {
    let mut rig = Rig::start().await;
    let old = rig.business.before(YEARS, |past| past.buy(""));
    let router = rig.looking_up().routes("stripe.a: {sites: [a.example], follow: true}").serve().await;
    rig.business.refund(&old);
    let mut events = rig.post(&router).await;
    for event in &events {
        eventually("it has no owner", async || parked_for(&router, event).await.as_deref() == Some("no_owner")).await;
    }
    // Tagging it is the remedy.
    rig.business.change(&old.payment, json!({"metadata": {"site": "a.example"}}), &["payment_intent.succeeded"]);
    events.extend(rig.post(&router).await);
    rig.holds("stripe.a", &events).await;
}

#[tokio::test]
async fn replaying_one_event_finds_a_new_tag_on_its_payment_and_replaying_all_asks_nothing_again() {
    let mut rig = Rig::start().await;
    let old = rig.business.before(YEARS, |past| past.buy(""));
    let router = rig.looking_up().routes("stripe.a: {sites: [a.example], follow: true}").serve().await;
    rig.business.emit(&old.payment, &["payment_intent.succeeded"]);
    rig.business.refund(&old);
    let events = rig.post(&router).await;
    for event in &events {
        eventually("it has no owner", async || parked_for(&router, event).await.as_deref() == Some("no_owner")).await;
    }
    // A timer that is left would see the payment marked for fetching, and fetch it too.
    settled(&rig.nats).await;
    let asked = rig.lookup_paths();
    router.run(&["replay", "--parked"]).await.succeeded();
    assert_eq!(rig.lookup_paths(), asked);
    router.run(&["replay", "--id", events[0].id()]).await;
    assert_eq!(parked_for(&router, &events[0]).await.as_deref(), Some("no_owner"));
    assert_eq!(rig.lookup_paths().len(), asked.len() + 1);

    // Stripe sends no event for this.
    rig.business.change(&old.payment, json!({"metadata": {"site": "a.example"}}), &[]);
    router.run(&["replay", "--id", events[0].id()]).await.succeeded();
    rig.holds("stripe.a", &events).await;
}

#[tokio::test]
async fn a_payment_that_cannot_be_fetched_again_is_not_handed_over_by_the_replay_or_later() {
    let mut rig = Rig::start().await;
    let old = rig.business.before(YEARS, |past| past.buy(""));
    let audit = "audit: {types: ['*']}";
    let router =
        rig.looking_up().routes(format!("stripe.a: {{sites: [a.example], follow: true}}\n{audit}")).serve().await;
    rig.business.refund(&old);
    let events = rig.post(&router).await;
    for event in &events {
        eventually("it has no owner", async || parked_for(&router, event).await.as_deref() == Some("no_owner")).await;
    }
    // The next router would finish a job that this one had left, and rightly hand its event over.
    settled(&rig.nats).await;
    router.terminate().await;
    let router = router.setup().clone().routes(format!("{ROUTES}{audit}")).serve().await;
    rig.business.change(&old.payment, json!({"metadata": {"site": "a.example"}}), &[]);
    rig.api.trouble(|_| Some(Answer::status(500).header("stripe-should-retry", "false")));
    let by_id = ["replay", "--id", events[0].id()];
    assert_eq!(router.run(&[&by_id[..], &["--dry-run", "--json"]].concat()).await.json()["to_look_up"], 1);
    router.run(&by_id).await.failed().says(&["look-up failed"]);
    router.run(&["replay", "--parked"]).await.failed().says(&["look-up failed for 2 events"]);
    reaches(&router, FAILING, 1.0).await;
    rig.api.recover();
    rig.holds("stripe.a", &events).await;
    rig.holds("audit", &events).await;
    assert_eq!(rig.nats.count("stripe.legacy").await, 0);
}

#[tokio::test]
async fn correcting_a_payments_tag_and_replaying_ends_a_conflict_or_an_unknown_site() {
    for (charge_tag, reason) in [(json!({"site": "a.example"}), "owner_conflict"), (json!({}), "unknown_site")] {
        let mut rig = Rig::start().await;
        let old = rig.business.before(YEARS, |past| past.buy(""));
        let router = rig.looking_up().env("LOOKUP_AFTER", "1h").serve().await;
        rig.business.change(&old.payment, json!({"metadata": {"site": "typo.example"}}), &["payment_intent.succeeded"]);
        rig.business.change(&old.charge, json!({"metadata": charge_tag}), &["charge.succeeded"]);
        rig.post(&router).await;
        rig.business.refund(&old);
        let refund = of_type(rig.business.events(), "refund.").remove(0);
        assert_eq!(router.post(&refund).await.filtered(), reason);

        rig.business.change(&old.payment, json!({"metadata": {"site": "a.example"}}), &[]);
        let keyless = router.setup().clone().without("STRIPE_API_KEY").env("STRIPE_LOOKUPS", "true");
        keyless.run(&["replay", "--parked", "--id", refund.id()]).await.failed().says(&["look-up failed"]);
        assert_eq!(parked_for(&router, &refund).await.as_deref(), Some(reason));
        router.run(&["replay", "--parked", "--id", refund.id()]).await.succeeded().says(&["1 event to stripe.a"]);
    }
}

#[tokio::test]
async fn a_list_that_lags_behind_a_young_session_hands_nothing_over() {
    let mut rig = Rig::start().await;
    let router = rig.looking_up().env("FOLLOW_WAIT", "6s").serve().await;
    let mut purchase = rig.business.checkout("a.example", "payment");
    rig.business.account.set_listed(&purchase.session, false);
    rig.business.pay(&mut purchase, false);
    let events = rig.post(&router).await;
    eventually("its sessions are listed", async || rig.lookup_paths().iter().any(|path| path.contains("sessions")))
        .await;
    rig.business.account.set_listed(&purchase.session, true);
    rig.holds("stripe.a", &events).await;
    assert_eq!(rig.nats.count("stripe.legacy").await, 0);
}

#[tokio::test]
async fn replay_asks_for_events_that_were_parked_before_look_ups_were_on() {
    let mut rig = Rig::start().await;
    let old = rig.business.before(YEARS, |past| past.subscribe("a.example"));
    let router =
        rig.setup().routes("stripe.a: {sites: [a.example], follow: true}").env("STRIPE_LOOKUPS", "false").serve().await;
    rig.business.dispute(&old);
    let events = rig.post(&router).await;
    settled(&rig.nats).await;
    assert_eq!(rig.lookup_paths(), [""; 0]);

    let asking = router.setup().clone().without("STRIPE_LOOKUPS");
    asking.run(&["replay", "--parked"]).await.succeeded();
    rig.holds("stripe.a", &events).await;
}

#[tokio::test]
async fn each_event_is_looked_up_with_the_key_of_its_own_account_and_mode() {
    let rig = Rig::start().await;
    let (live_key, tenant_key) = ("rk_live_platform", "rk_test_tenant");
    rig.api.key(live_key, "acct_platform", &[]);
    rig.api.key(tenant_key, "acct_tenant", &[]);
    let routes =
        "all: {accounts: ['*', default], sites: [a.example], follow: true, connect: [self, '*'], livemode: any}";
    let setup = rig.looking_up().routes(routes).env("STRIPE_API_KEY", format!("{live_key}, {API_KEY}"));
    let router = setup.account("acme", format!("whsec_acme\n{tenant_key}\n")).serve().await;
    let refund = |account: &str, livemode: bool| {
        let mut business = Business::new(rig.api.account(account, livemode));
        let old = business.before(YEARS, |past| past.buy("a.example"));
        business.refund(&old);
        business.events().remove(0)
    };
    let events = [
        refund("acct_platform", false),
        refund("acct_platform", true),
        refund("acct_connected", true).with("account", "acct_connected"),
        refund("acct_member", false).with("context", "acct_member"),
        refund("acct_tenant", false),
    ];
    post_all(&router, &events[..4]).await;
    assert_eq!(router.post_as("acme", "whsec_acme", &events[4]).await.status, 200);
    rig.holds("all", &events).await;
    let header =
        |name| rig.api.requests().iter().filter_map(|request| Some(request.header(name)?.to_owned())).collect();
    let headers: [BTreeSet<String>; 2] = ["stripe-account", "stripe-context"].map(header);
    assert_eq!(headers, [["acct_connected".to_owned()].into(), ["acct_member".to_owned()].into()]);
}

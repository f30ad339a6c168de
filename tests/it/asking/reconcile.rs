//! Reconciling recovers, once, what no webhook brought.

use super::business::thin;
use super::*;

const RECOVERED: &str = r#"reconcile_recovered_total{accounts="default"}"#;
const LISTS_FAILING: &str = r#"reconcile_failing{accounts="default"}"#;
const CHECKED: &str = r#"reconcile_checked_timestamp_seconds{accounts="default"}"#;

pub fn reconciling(setup: Setup) -> Setup {
    setup.env("RECONCILE_EVERY", "1s").env("RECONCILE_LAG", "1s")
}

/// Waits until all that Stripe lists by now has been checked.
pub async fn checked(router: &Router) {
    let second = now() as f64;
    eventually("reconciling has come this far", async || value(router, CHECKED).await > Some(second)).await;
}

/// Events from now on are reconciling's business.
pub async fn started(setup: Setup) -> Router {
    let router = reconciling(setup).serve().await;
    let second = now();
    eventually("a later second begins", async || now() > second).await;
    router
}

fn payments(count: usize) -> Vec<Event> {
    (0..count).map(|_| Event::for_site("a.example")).collect()
}

#[tokio::test]
async fn what_never_came_is_recovered_once_by_one_of_two_routers() {
    let rig = Rig::start().await;
    rig.business.account.list([&Event::for_site("a.example").with("created", now() - 60)]);
    let setup = reconciling(rig.setup()).env("RECONCILE_LAG", "4s");
    let routers = [setup.clone().serve().await, setup.serve().await];
    let second = now();
    eventually("a later second begins", async || now() > second).await;
    let events = payments(230);
    post_all(&routers[0], &events[..10]).await;
    rig.business.account.list(&events);
    rig.holds("stripe.a", &events).await;
    assert_eq!(rig.vias("stripe.a").await, ["reconcile".to_owned()].into());

    // Stripe goes on retrying an event that was taken from its list.
    post_all(&routers[1], &events[200..]).await;
    checked(&routers[0]).await;
    rig.holds("stripe.a", &events).await;
    assert_eq!(value(&routers[0], RECOVERED).await.unwrap() + value(&routers[1], RECOVERED).await.unwrap(), 220.0);
    routers[1].run(&["doctor"]).await.says(&["checked up to", "220 recovered"]);
}

#[tokio::test]
async fn the_newest_events_are_left_to_the_webhook() {
    let rig = Rig::start().await;
    let router = reconciling(rig.setup()).env("RECONCILE_LAG", "3s").serve().await;
    checked(&router).await;
    for request in rig.api.requests() {
        let until: i64 = request.path.rsplit_once("lte%5D=").unwrap().1.parse().unwrap();
        assert!(until <= now() - request.at.elapsed().as_secs().cast_signed() - 2, "{}", request.path);
    }
}

#[tokio::test]
async fn it_resumes_after_a_gap_and_finds_what_the_list_showed_late() {
    let rig = Rig::start().await;
    let mut router = started(rig.setup()).await;
    let mut events = payments(1);
    checked(&router).await;
    router.terminate().await;
    events.extend(payments(2));
    rig.business.account.list(&events);
    let second = now();
    eventually("the gap has passed", async || now() > second + 1).await;
    router.restart().await;
    rig.holds("stripe.a", &events).await;
}

#[tokio::test]
async fn an_event_refused_for_a_wrong_secret_is_recovered_and_followed() {
    let mut rig = Rig::start().await;
    let router = started(rig.setup().env("STRIPE_WEBHOOK_SECRET", "whsec_wrong")).await;
    let purchase = rig.business.subscribe("b.example");
    rig.business.refund(&purchase);
    let events = rig.business.events();
    assert_eq!(router.post(&events[0]).await.status, 400);
    rig.business.account.list(&events);
    rig.holds("stripe.b", &events).await;
}

#[tokio::test]
async fn an_event_that_could_not_be_parked_is_recovered() {
    let rig = Rig::start().await;
    let setup = rig.setup().routes("stripe.a: [a.example]");
    let dropping = started(setup.clone().env("PARK_FOR", "0")).await;
    let event = Event::for_site("c.example");
    post_all(&dropping, std::slice::from_ref(&event)).await;
    rig.business.account.list([&event]);
    checked(&dropping).await;
    dropping.terminate().await;

    let router = reconciling(setup).serve().await;
    reaches(&router, RECOVERED, 1.0).await;
    assert_eq!(parked_for(&router, &event).await.as_deref(), Some("unknown_site"));
}

#[tokio::test]
async fn types_that_the_endpoint_does_not_select_are_only_learnt_from() {
    let mut rig = Rig::start().await;
    rig.business.account.endpoint("we_ours", &["refund.created"], json!({"api_version": "2024-06-20"}));
    rig.business.account.endpoint("we_theirs", &["*"], json!({}));
    let router = started(rig.setup().env("STRIPE_ENDPOINT", "we_ours")).await;
    let purchase = rig.business.buy("a.example");
    rig.business.refund(&purchase);
    let events = rig.business.events();
    rig.business.account.list(&events);
    checked(&router).await;
    rig.holds("stripe.a", &of_type(events, "refund.")).await;
    let line = router.wait_for_log(&["recovered"]).await;
    assert_eq!([&line["api_version"], &line["endpoint_api_version"]], ["2025-03-31.basil", "2024-06-20"]);
}

#[tokio::test]
async fn thin_events_are_reconciled_only_where_a_route_takes_them() {
    let mut rig = Rig::start().await;
    let router = started(rig.looking_up()).await;
    checked(&router).await;
    assert!(rig.api.requests().iter().all(|request| request.path.starts_with("/v1/events?")));

    router.setup().replace("routes.yml", "stripe.a: {sites: [a.example], thin: true}");
    eventually("thin events are listed", async || {
        rig.api.requests().iter().any(|request| request.path.starts_with("/v2/"))
    })
    .await;
    checked(&router).await;
    let purchase = rig.business.buy("a.example");
    rig.business.emit(&purchase.payment, &["payment_intent.succeeded"; 120]);
    let events: Vec<Event> = rig.business.events().iter().map(thin).collect();
    rig.business.account.list(&events);
    rig.holds("stripe.a", &events).await;
}

#[tokio::test]
async fn each_account_with_a_key_and_each_named_connected_account_is_reconciled() {
    let rig = Rig::start().await;
    rig.api.key("rk_live_tenant", "acct_tenant", &[]);
    let routes = "own: {sites: [a.example]}\nconnected: {connect: [acct_1]}\ntenants: {accounts: ['*']}";
    let setup =
        rig.setup().routes(routes).account("acme", "whsec_acme\nrk_live_tenant").account("keyless", "whsec_keyless");
    let _router = started(setup).await;
    let connected = [Event::untagged()];
    let tenants = [Event::untagged().with("livemode", true)];
    rig.api.account("acct_1", false).list(&connected);
    rig.api.account("acct_tenant", true).list(&tenants);
    rig.holds("connected", &connected).await;
    rig.holds("tenants", &tenants).await;
}

#[tokio::test]
async fn a_failing_list_is_shown_and_skips_nothing() {
    let rig = Rig::start().await;
    let router = started(rig.setup()).await;
    rig.api.key(API_KEY, "acct_platform", &["event_read"]);
    reaches(&router, LISTS_FAILING, 1.0).await;
    let events = payments(3);
    rig.business.account.list(&events);
    rises(&router, r#"reconcile_behind_seconds{accounts="default"}"#).await;
    router.wait_for_log(&["reconciling failed", "event_read"]).await;
    assert_no_key(&[router.process().stdout(), router.process().stderr()].concat());

    rig.api.key(API_KEY, "acct_platform", &[]);
    rig.holds("stripe.a", &events).await;
    reaches(&router, LISTS_FAILING, 0.0).await;
}

#[tokio::test]
async fn another_router_takes_over_from_one_that_died_in_a_pass() {
    let rig = Rig::start().await;
    rig.api.trouble(|_| Some(Answer::hang()));
    let dying = started(rig.setup()).await;
    eventually("its pass has begun", async || !rig.api.requests().is_empty()).await;
    let events = payments(2);
    rig.business.account.list(&events);
    dying.kill();
    rig.api.recover();
    let _router = reconciling(rig.setup()).serve().await;
    rig.holds("stripe.a", &events).await;
}

#[tokio::test]
async fn it_is_refused_without_the_ledger_and_warns_of_a_short_interval() {
    let rig = Rig::start().await;
    reconciling(rig.setup())
        .env("REMEMBER_FOR", "0")
        .run(&["serve"])
        .await
        .failed()
        .says(&["RECONCILE_EVERY", "ledger"]);
    reconciling(rig.setup()).serve().await.wait_for_log(&["WARN", "RECONCILE_EVERY is under 15m"]).await;
}

#[tokio::test]
async fn an_endpoint_that_stripe_does_not_list_stops_the_pass_and_loses_nothing() {
    let rig = Rig::start().await;
    rig.business.account.endpoint("we_first", &["refund.created"], json!({}));
    let router = started(rig.setup().env("STRIPE_ENDPOINT", "we_first,we_second")).await;
    let events = payments(1);
    rig.business.account.list(&events);
    router.wait_for_log(&["reconciling failed", "we_second"]).await;
    reaches(&router, LISTS_FAILING, 1.0).await;
    rig.business.account.endpoint("we_second", &["*"], json!({}));
    rig.holds("stripe.a", &events).await;
}

#[tokio::test]
async fn a_connected_accounts_recovered_event_goes_where_its_webhook_would_have() {
    let rig = Rig::start().await;
    let routes = "by.account: {connect: [acct_1]}\nby.context: {sites: [a.example], context: [acct_1], thin: true}";
    let router = started(rig.setup().routes(routes)).await;
    let events = payments(1);
    rig.api.account("acct_1", false).list(&events);
    checked(&router).await;
    rig.holds("by.account", &events).await;
    rig.holds("by.context", &[]).await;
}

#[tokio::test]
async fn an_organizations_key_reads_its_endpoints_in_the_context_that_a_route_names() {
    let rig = Rig::start().await;
    let (key, member) = ("sk_org_test_members", rig.api.account("acct_1", false));
    rig.api.key(key, "org_1", &[]);
    member.endpoint("we_1", &["*"], json!({}));
    let setup = reconciling(rig.setup()).routes("stripe.a: {sites: [a.example], context: [acct_1]}");
    let router = setup.env("STRIPE_API_KEY", key).env("STRIPE_ENDPOINT", "we_1").serve().await;
    router.wait_for_log(&["reconciling is on"]).await;
    let missed = Event::for_site("a.example").with("created", now() + 1);
    member.list([&missed]);
    rig.holds("stripe.a", &[missed]).await;
    router.run(&["doctor"]).await.succeeded();
}

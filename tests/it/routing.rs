//! Which routes take which events. The handler and `explain` must give the same answer.

mod trust;
mod versions;

use serde_json::json;

use crate::support::*;

/// Each case is an event and its subjects, in order of name and without the `stripe.` prefix.
async fn assert_routes(routes: &str, cases: &[(Event, &[&str])]) {
    let nats = Nats::start().await;
    let router =
        Router::with(&nats).routes(routes).env("HAND_OVER", "after-wait").env("FOLLOW_WAIT", "1h").serve().await;
    let mut stored = 0;
    for (event, names) in cases {
        let expected: Vec<_> = names.iter().map(|name| format!("stripe.{name}")).collect();
        assert_eq!(router.post(event).await.subjects(), expected, "{}", event.json());
        assert_eq!(router.setup().explain(event).await, expected, "{}", event.json());
        stored += expected.len() as u64;
    }
    assert_eq!(nats.count("stripe.>").await, stored);
}

fn site(site: &str) -> Event {
    Event::for_site(site)
}

fn live(event: Event) -> Event {
    event.with("livemode", true)
}

#[tokio::test]
async fn a_site_matches_whole_but_for_case_spaces_and_a_trailing_slash() {
    let cases: &[(_, &[_])] = &[
        (site("shop.example.com"), &["shop"]),
        (site(" Shop.Example.COM/ "), &["shop"]),
        (site("www.shop.example.com"), &[]),
        (site("shop.example.com.evil.test"), &[]),
        (site("shop.example"), &[]),
        (site("https://shop.example.com"), &[]),
        (site("*"), &[]),
        (Event::tagged(json!({"Site": "shop.example.com"})), &[]),
    ];
    assert_routes(ROUTES, cases).await;
}

#[tokio::test]
async fn a_star_stands_for_any_run_of_characters_and_nothing_else_is_special() {
    let routes = r#"stripe.preview: ["*.preview.test", "pr-*-*.test", "a?[b].test"]"#;
    let cases: &[(_, &[_])] = &[
        (site("a.b.PREVIEW.test"), &["preview"]),
        (site(".preview.test"), &["preview"]),
        (site("pr-1-web.test/"), &["preview"]),
        (site("a?[b].test"), &["preview"]),
        (site("preview.test"), &[]),
        (site("a.preview.test.evil"), &[]),
        (site("pr-1.test"), &[]),
        (site("axb.test"), &[]),
    ];
    assert_routes(routes, cases).await;
}

#[tokio::test]
async fn a_pattern_of_many_stars_does_not_hang_on_a_long_value() {
    let routes = format!("stripe.a: ['{}b*']", "*a".repeat(30));
    let long = "a".repeat(100_000);
    assert_routes(&routes, &[(site(&long), &[]), (site(&(long + "b")), &["a"])]).await;
}

#[tokio::test]
async fn every_condition_of_a_route_must_hold() {
    let routes = "
stripe.tickets:
  sites: [api.test]
  metadata: {region: [eu, uk]}
  types: ['payment_intent.*', charge.refunded]
  livemode: true
";
    let good = || live(Event::tagged(json!({"site": "api.test", "region": "UK"})));
    let cases: &[(_, &[_])] = &[
        (good(), &["tickets"]),
        (good().with("type", "charge.refunded"), &["tickets"]),
        (good().with("type", "charge.succeeded"), &[]),
        (good().with("type", "Charge.Refunded"), &[]),
        (good().with("livemode", false), &[]),
        (good().with("livemode", json!(null)), &[]),
        (good().with("data.object.metadata.region", "us"), &[]),
        (good().with("data.object.metadata.site", "other.test"), &[]),
        (live(site("api.test")), &[]),
    ];
    assert_routes(routes, cases).await;
}

#[tokio::test]
async fn an_event_goes_to_every_route_that_takes_it() {
    let routes = "
stripe.shop: [shop.test]
stripe.mail: {sites: [shop.test, tickets.test], types: 'payment_intent.*'}
stripe.audit: {types: '*'}
";
    let cases: &[(_, &[_])] = &[
        (site("shop.test"), &["audit", "mail", "shop"]),
        (site("tickets.test"), &["audit", "mail"]),
        (Event::untagged(), &["audit"]),
    ];
    assert_routes(routes, cases).await;
}

#[tokio::test]
async fn commenting_out_the_last_value_never_makes_a_catch_all() {
    let routes = "
stripe.shop: [shop.test]
stripe.a:
  # - a.test
stripe.b: []
stripe.c: {}
stripe.d:
  livemode: false
  sites:
    # - d.test
stripe.e:
  livemode: false
  metadata:
    # site: [e.test]
stripe.f: {livemode: false, metadata: {site: []}}
stripe.g: {sites: [shop.test], types: []}
stripe.h: {sites: [shop.test], accounts: []}
stripe.i: {sites: [shop.test], connect: []}
stripe.j: {untagged: false}
stripe.k: {untagged: []}
";
    assert_routes(routes, &[(site("shop.test"), &["shop"]), (Event::untagged(), &[])]).await;
}

#[tokio::test]
async fn developers_staging_and_production_share_one_account() {
    let routes = "
stripe.dev1:
  metadata: {siteOrigin: 'https://dev1.dev.test'}
  livemode: false
stripe.staging:
  metadata: {environment: staging}
  livemode: false
stripe.production:
  metadata: {environment: production}
  livemode: true
  untagged: [environment, siteOrigin]
";
    let tagged = |key: &str, value: &str| Event::tagged(json!({key: value}));
    let cases: &[(_, &[_])] = &[
        (tagged("siteOrigin", "https://dev1.dev.test/"), &["dev1"]),
        (tagged("environment", "staging"), &["staging"]),
        (live(tagged("environment", "production")), &["production"]),
        (live(tagged("siteOrigin", "https://dev2.dev.test")), &[]),
        (live(tagged("environment", "staging")), &[]),
        (tagged("environment", "production"), &[]),
        (Event::untagged(), &[]),
    ];
    assert_routes(routes, cases).await;
}

#[tokio::test]
async fn untagged_takes_what_has_none_of_the_routes_keys_or_of_those_that_it_names() {
    let routes = "
stripe.production: {metadata: {environment: production}, untagged: true}
stripe.shop: [shop.test]
stripe.rest: {untagged: [site]}
stripe.tenants: {metadata: {order: '*'}, accounts: '*'}
";
    let nats = Nats::start().await;
    let router =
        Router::with(&nats).routes(routes).env("HAND_OVER", "after-wait").env("FOLLOW_WAIT", "0").serve().await;
    let cases: &[(_, &[_])] = &[
        (Event::untagged(), &["stripe.production", "stripe.rest"]),
        (Event::tagged(json!({"order": "17"})), &["stripe.production", "stripe.rest"]),
        (site("shop.test"), &["stripe.shop"]),
        (site("unknown.test"), &[]),
        (Event::tagged(json!({"environment": "staging"})), &["stripe.rest"]),
        (Event::tagged(json!({"environment": "production"})), &["stripe.production"]),
    ];
    for (event, _) in cases {
        router.post(event).await;
    }
    crate::follow::settled(&nats).await;
    for (event, expected) in cases {
        assert_eq!(router.post(event).await.subjects(), *expected, "{}", event.json());
    }
}

#[tokio::test]
async fn an_invoice_falls_back_on_its_subscriptions_tags_in_both_api_shapes() {
    let routes = "stripe.shop: [shop.test]\nstripe.tickets: [tickets.test]";
    for details in ["parent.subscription_details", "subscription_details"] {
        let invoice = |own| {
            Event::new("invoice.paid", json!({"object": "invoice", "metadata": own}))
                .with(&format!("data.object.{details}.metadata.site"), "shop.test")
        };
        let cases: &[(_, &[_])] = &[
            (invoice(json!({})), &["shop"]),
            (invoice(json!(null)), &["shop"]),
            (invoice(json!({"order": "17", "site": ""})), &["shop"]),
            (invoice(json!({"site": "tickets.test"})), &["tickets"]),
            (invoice(json!({"site": "unknown.test"})), &[]),
        ];
        assert_routes(routes, cases).await;
    }
}

#[tokio::test]
async fn connect_matches_the_events_own_account() {
    let routes = "stripe.seller: {connect: [acct_1A]}\nstripe.sellers: {connect: '*'}";
    let cases: &[(_, &[_])] = &[
        (Event::untagged().with("account", "acct_1A"), &["seller", "sellers"]),
        (Event::untagged().with("account", "acct_1a"), &["sellers"]),
        (Event::untagged().with("data.object.account", "acct_1A"), &[]),
    ];
    assert_routes(routes, cases).await;
}

#[tokio::test]
async fn a_thin_event_is_routed_by_type_or_else_draws_advice_to_choose_snapshots() {
    let nats = Nats::start().await;
    let routes = format!("{ROUTES}stripe.meters: {{types: 'v1.billing.*', livemode: false}}");
    let router = Router::with(&nats).routes(routes).serve().await;

    let routed = Event::thin("v1.billing.meter.no_meter_found");
    assert_eq!(router.post(&routed).await.subjects(), ["stripe.meters"]);
    let unrouted = Event::thin("v2.core.account.updated");
    router.post(&unrouted).await.filtered();

    router.wait_for_log(&["WARN", "snapshot", unrouted.id()]).await;
    assert_eq!(router.logs(&["WARN", "snapshot"]).len(), 1);
    assert_eq!(nats.messages("stripe.meters").await[0].body, routed.bytes());
}

#[tokio::test]
async fn a_file_of_100_000_sites_routes_each_to_its_own_subject() {
    let mut routes = String::new();
    for n in 0..100_000 {
        if n % 1000 == 0 {
            routes += &format!("stripe.s{}:\n", n / 1000);
        }
        routes += &format!("  - site{n}.test\n");
    }
    let setup = Setup::new().routes(routes);
    assert_eq!(setup.explain(site("site99999.test")).await, ["stripe.s99"]);
}

#[tokio::test]
async fn a_key_with_half_a_surrogate_pair_hides_no_tag() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    let metadata = r#"{"\ud83d": "\ud83d", "site": "shop.example.com"}"#;
    let objects = [
        format!(r#"{{"\ud83d": 1, "metadata": {metadata}}}"#),
        format!(r#"{{"object": "invoice", "subscription_details": {{"\udc00": 1, "metadata": {metadata}}}}}"#),
    ];
    for object in objects {
        let body = format!(r#"{{"\ud83d": 1, "id": "{}", "data": {{"object": {object}}}}}"#, fresh_id("evt"));
        assert_eq!(router.post(body).await.subjects(), ["stripe.shop"]);
    }
}

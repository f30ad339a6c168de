//! One event in two API versions, as while an old endpoint and a new one both point at the router.

use serde_json::{Value, json};

use crate::follow::objects::{Tag, charge, invoice, payment, subscription};
use crate::follow::{parked_for, settled};
use crate::support::*;

const OLD: &str = "2025-03-31.basil";
const NEW: &str = "2026-12-16.endive";
const PARKED: &str = "stripe-router._internal.parked.>";
const BOTH: &str = "
stripe.old: {sites: [shop], follow: true, api_version: '*.basil'}
stripe.new: {sites: [shop], follow: true, api_version: '*.endive'}
";
const OTHERS: &str = "
other.old: {sites: [other], follow: true, api_version: '*.basil'}
other.new: {sites: [other], follow: true, api_version: '*.endive'}
rest.old: {untagged: true, api_version: '*.basil'}
rest.new: {untagged: true, api_version: '*.endive'}
";

fn newer(event: &Event) -> Event {
    event.clone().with("api_version", NEW)
}

/// In either order by turns.
async fn post_both(router: &Router, events: &[Event]) {
    for (n, event) in events.iter().enumerate() {
        let versions = [event.clone(), newer(event)];
        for version in [n % 2, (n + 1) % 2, n % 2] {
            assert_eq!(router.post(&versions[version]).await.status, 200);
        }
    }
}

/// Each message's id and version, in order of id.
async fn held(nats: &Nats, subject: &str) -> Vec<Value> {
    let mut events: Vec<Value> = nats.messages(subject).await.iter().map(|message| message.json()).collect();
    events.sort_by_key(|event| event["id"].to_string());
    events.iter().map(|event| json!([event["id"], event["api_version"]])).collect()
}

fn all_in(version: &str, events: &[Event]) -> Vec<Value> {
    events.iter().map(|event| json!([event.id(), version])).collect()
}

#[tokio::test]
async fn each_subject_gets_its_version_once_even_of_events_that_wait() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).routes(format!("{BOTH}audit: {{types: '*', api_version: '*'}}")).serve().await;
    let events = [charge("ch_1", "pi_1"), charge("ch_2", "pi_1"), payment("pi_1").site("shop"), charge("ch_3", "pi_1")];
    post_both(&router, &events).await;
    settled(&nats).await;
    assert_eq!(held(&nats, "stripe.old").await, all_in(OLD, &events));
    assert_eq!(held(&nats, "stripe.new").await, all_in(NEW, &events));
    assert_eq!((nats.count("audit").await, nats.count(PARKED).await), (4, 0));
    let trace = router.run(&["trace", events[0].id(), "--json"]).await.succeeded().json();
    assert_eq!(json!([trace["subjects"], trace["missing"]]), json!([["audit", "stripe.new", "stripe.old"], []]));
    router.run(&["doctor"]).await.succeeded();
}

#[tokio::test]
async fn all_versions_have_the_owner_of_the_first() {
    let nats = Nats::start().await;
    let setup = Router::with(&nats).routes(format!("{BOTH}{OTHERS}"));
    let router = setup.env("HAND_OVER", "after-wait").env("FOLLOW_WAIT", "0").serve().await;
    let (moved, handed_over) = (invoice("in_1", "sub_1"), invoice("in_2", "sub_2"));
    router.post(subscription("sub_1").site("shop")).await;
    assert_eq!(router.post(&moved).await.subjects(), ["stripe.old"]);
    router.post(&handed_over).await;
    eventually("it is handed over", async || nats.count("rest.old").await == 1).await;
    for id in ["sub_1", "sub_2"] {
        router.post(subscription(id).site("other")).await;
    }
    assert_eq!(router.post(newer(&moved)).await.subjects(), ["stripe.new"]);
    assert_eq!(router.post(newer(&handed_over)).await.subjects(), ["rest.new"]);

    // Only the newer version of an invoice shows its subscription's tag.
    let bare = invoice("in_3", "sub_3");
    let tagged = newer(&bare).with("data.object.parent.subscription_details.metadata.site", "shop");
    assert_eq!(router.post(tagged).await.subjects(), ["stripe.new"]);
    assert_eq!(router.post(bare).await.subjects(), ["stripe.old"]);
    assert_eq!(nats.count("other.new").await, 0);
}

#[tokio::test]
async fn a_version_that_no_route_asks_for_is_kept_only_until_the_right_one_comes() {
    for route in ["sites: [shop]", "sites: [shop], follow: true", "types: '*'"] {
        let nats = Nats::start().await;
        let routes = |version: &str| format!("stripe.shop: {{{route}, api_version: {version}}}");
        let router = Router::with(&nats).routes(routes(OLD)).serve().await;
        let events = [(); 4].map(|()| Event::for_site("shop"));
        post_both(&router, &events).await;
        assert_eq!((held(&nats, "stripe.shop").await, nats.count(PARKED).await), (all_in(OLD, &events), 0), "{route}");

        let alone = newer(&Event::for_site("shop"));
        assert_eq!(router.post(&alone).await.filtered(), "wrong_version");
        let switched = router.setup().clone().env("ROUTES_YAML", routes(NEW)).serve().await;
        assert_eq!(switched.post(newer(&events[0])).await.subjects(), ["stripe.shop"]);
        switched.run(&["replay", "--parked"]).await.succeeded();
        assert_eq!((nats.count("stripe.shop").await, parked_for(&router, &alone).await), (5, None), "{route}");
    }
}

#[tokio::test]
async fn replaying_discarding_and_erasing_reach_every_version() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).routes(BOTH).serve().await;
    let events = ["typo", "junk", "junk"].map(Event::for_site);
    let events = [events[0].clone(), events[1].clone(), events[2].clone().with("data.object.customer", "cus_1")];
    post_both(&router, &events).await;
    assert_eq!(nats.count(PARKED).await, 6);
    router.run(&["erase", "--customer", "cus_1", "--yes"]).await.succeeded();
    router.run(&["discard", "--parked", "--id", events[1].id(), "--yes"]).await.succeeded();
    let mended = router.setup().clone().env("ROUTES_YAML", BOTH.replace("[shop]", "'*'")).serve().await;
    mended.run(&["replay", "--parked"]).await.succeeded();
    post_both(&mended, &events).await;
    assert_eq!(held(&nats, "stripe.old").await, all_in(OLD, &events[..1]));
    assert_eq!((held(&nats, "stripe.new").await, nats.count(PARKED).await), (all_in(NEW, &events[..1]), 0));
}

#[tokio::test]
async fn two_versions_on_a_route_that_chooses_none_are_a_fault_until_it_does() {
    for others in ["", OTHERS.split("rest").next().unwrap()] {
        let nats = Nats::start().await;
        let router = Router::with(&nats).routes(format!("stripe.shop: [shop]\n{others}")).serve().await;
        post_both(&router, &[(); 6].map(|()| Event::for_site("shop"))).await;
        assert_eq!(nats.count("stripe.shop").await, 6);
        let words = ["stripe.shop gets whichever comes first", OLD, NEW, "api_version"];
        router.run(&["doctor"]).await.failed().says(&words);
        let page = router.admin_get("/").await.text;
        assert!(words.iter().all(|word| page.contains(word)), "{page}");
        let pinned = format!("stripe.shop: {{sites: [shop], api_version: {OLD}}}");
        router.setup().clone().env("ROUTES_YAML", pinned).run(&["doctor"]).await.succeeded();
    }
}

#[tokio::test]
async fn a_listed_event_in_a_third_version_is_no_repeat_to_keep_and_no_fault() {
    let (nats, api) = (Nats::start().await, StripeApi::start().await);
    let router = api.serving(Router::with(&nats)).routes(BOTH).serve().await;
    let (came, missed) = (payment("pi_1").site("shop"), payment("pi_2").site("shop"));
    router.post(&came).await;
    api.platform().list(&[came, missed.clone()].map(|event| event.with("api_version", "2020-08-27")));
    let report = router.run(&["backfill", "--since", "1h", "--json"]).await.succeeded().json();
    assert_eq!(json!([report["routed"], report["parked"], report["skipped"]]), json!([0, 1, 1]));
    assert_eq!(parked_for(&router, &missed).await.unwrap(), "wrong_version");
    assert_eq!(router.post(&missed).await.subjects(), ["stripe.old"]);
    assert_eq!(nats.count(PARKED).await, 0);
}

#[tokio::test]
async fn a_release_name_alone_is_no_version() {
    let setup = Setup::new().routes("stripe.shop: {sites: [shop], api_version: basil}");
    setup.run(&["check"]).await.failed().says(&["`basil` is no API version", "*.basil"]);
}

//! `backfill`, against the stand-in for Stripe's API.

use serde_json::{Value, json};

use crate::follow::objects::{Tag, payment, refund};
use crate::support::*;

/// `events` are oldest first.
async fn stripe(events: &[Event]) -> StripeApi {
    let api = StripeApi::start().await;
    api.platform().list(events);
    api
}

fn against(setup: &Setup, stripe: &StripeApi) -> Setup {
    stripe.serving(setup.clone())
}

async fn backfill(setup: &Setup, flags: &[&str]) -> Value {
    let report = setup.run(&[&["backfill", "--since", "1d", "--json"], flags].concat()).await.succeeded().json();
    json!([report["fetched"], report["routed"], report["parked"], report["skipped"]])
}

fn shop_events(count: usize) -> Vec<Event> {
    (0..count).map(|_| Event::for_site("shop.example.com")).collect()
}

#[tokio::test]
async fn missing_events_are_routed_oldest_first_and_a_second_run_adds_none() {
    let nats = Nats::start().await;
    let too_old = Event::for_site("shop.example.com").with("created", now() - 2 * 86_400);
    let missed = shop_events(250);
    let api = stripe(&[&[too_old], &missed[..], &[Event::untagged()]].concat()).await;
    let setup = against(&Router::with(&nats), &api);
    assert_eq!(backfill(&setup, &["--dry-run"]).await, json!([251, 250, 1, 0]));
    assert!(nats.stream_names().await.is_empty());

    assert_eq!(backfill(&setup, &[]).await, json!([251, 250, 1, 0]));
    assert_eq!(backfill(&setup, &[]).await, json!([251, 0, 0, 251]));
    let stored: Vec<Vec<u8>> = nats.messages("stripe.shop").await.into_iter().map(|message| message.body).collect();
    let as_listed = |event: &Event| str::from_utf8(event.bytes()).unwrap().replace('\n', "\n    ").into_bytes();
    assert_eq!(stored, missed.iter().map(as_listed).collect::<Vec<_>>());
}

#[tokio::test]
async fn what_the_bus_holds_is_skipped_without_de_duplication_and_still_teaches_its_owner() {
    let nats = Nats::start().await;
    nats.create_stream(json!({"name": "OLD", "subjects": ["stripe.>"]})).await;
    let held = Event::for_site("shop.example.com").with("data.object.id", "pi_1");
    // With no message id, and on the subject that the site had then.
    nats.publish("stripe.former", &[], &held).await;
    let refund = Event::new("refund.created", json!({"id": "re_1", "object": "refund", "payment_intent": "pi_1"}));
    let api = stripe(&[held, refund.clone()]).await;
    let setup = against(&Router::with(&nats), &api).routes("stripe.shop: {sites: [shop.example.com], follow: true}");
    assert_eq!(backfill(&setup, &[]).await, json!([2, 1, 0, 1]));
    assert_eq!(nats.ids("stripe.shop").await, [refund.id()]);
}

#[tokio::test]
async fn an_event_that_reached_only_one_of_its_subjects_is_completed() {
    let nats = Nats::start().await;
    let mut config = json!({"name": "SMALL", "subjects": ["second"], "max_bytes": 10, "discard": "new"});
    nats.create_stream(config.clone()).await;
    let routes = "first: {sites: [shop.example.com]}\nsecond: {sites: [shop.example.com]}";
    let router = Router::with(&nats).routes(routes).start(&["serve"]).await;
    let events = shop_events(1);
    eventually("one subject has it", async || {
        router.post(&events[0]).await.status == 500 && nats.count("first").await == 1
    })
    .await;
    config["max_bytes"] = json!(-1);
    nats.api("STREAM.UPDATE.SMALL", config).await;
    let api = stripe(&events).await;
    assert_eq!(backfill(&against(router.setup(), &api), &[]).await, json!([1, 1, 0, 0]));
    assert_eq!((nats.count("first").await, nats.count("second").await), (1, 1));
}

#[tokio::test]
async fn an_event_on_several_subjects_is_not_sent_to_where_its_site_has_moved_since() {
    let nats = Nats::start().await;
    let audit = "audit: {types: ['*']}";
    let before = format!("old: [shop.example.com]\nlegacy: {{untagged: true}}\n{audit}");
    let router =
        Router::with(&nats).routes(before).env("HAND_OVER", "after-wait").env("FOLLOW_WAIT", "0").serve().await;
    let payment = Event::for_site("shop.example.com").with("data.object.id", "pi_1");
    let refund = Event::new("refund.created", json!({"id": "re_1", "object": "refund", "payment_intent": "pi_2"}));
    assert_eq!(router.post(&payment).await.subjects(), ["audit", "old"]);
    router.post(&refund).await;
    eventually("it is handed over", async || nats.count("legacy").await == 1).await;
    router.terminate().await;

    let missed = Event::for_site("shop.example.com");
    let api = stripe(&[payment, refund, missed.clone()]).await;
    let after = format!("new: {{sites: [shop.example.com], follow: true}}\nlegacy: {{untagged: true}}\n{audit}");
    let setup = against(router.setup(), &api).routes(after);
    for flags in [&["--dry-run"][..], &[]] {
        assert_eq!(backfill(&setup, flags).await, json!([3, 1, 0, 2]));
    }
    assert_eq!(nats.ids("new").await, [missed.id()]);
}

#[tokio::test]
async fn a_named_accounts_events_take_that_accounts_routes() {
    let nats = Nats::start().await;
    let events = shop_events(2);
    let router = Router::with(&nats).routes(format!("{ROUTES}tenants: {{accounts: ['*']}}")).serve().await;
    router.post(&events[0]).await;
    let api = stripe(&[]).await;
    api.account("acct_1", false).list(&events);
    let flags = ["--account", "acme", "--connect", "acct_1"];
    assert_eq!(backfill(&against(router.setup(), &api), &flags).await, json!([2, 2, 0, 0]));
    assert_eq!((nats.count("stripe.shop").await, nats.count("tenants").await), (1, 2));
    assert_eq!(api.requests()[0].header("stripe-account"), Some("acct_1"));
}

#[tokio::test]
async fn a_connected_accounts_events_are_its_own_even_if_the_list_does_not_say_so() {
    let nats = Nats::start().await;
    let (api, events) = (stripe(&[]).await, [Event::untagged(), Event::untagged().with("account", "acct_1")]);
    api.account("acct_1", false).list(&events);
    let setup = against(&Router::with(&nats), &api).routes("connected: {connect: [acct_1]}");
    assert_eq!(backfill(&setup, &["--connect", "acct_1"]).await, json!([2, 2, 0, 0]));
    let messages = nats.messages("connected").await;
    assert!(messages.len() == 2 && messages.iter().all(|message| message.json()["account"] == "acct_1"));
}

#[tokio::test]
async fn learn_only_stores_owners_and_routes_nothing_that_it_fetches() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).routes("stripe.shop: {sites: [shop.example.com], follow: true}").serve().await;
    let [waiting, later] = ["re_1", "re_2"].map(|id| refund(id, json!({"payment_intent": "pi_1"})));
    router.post(&waiting).await;
    let api = stripe(&[payment("pi_1").site("shop.example.com"), Event::untagged()]).await;
    assert_eq!(backfill(&against(router.setup(), &api), &["--learn-only"]).await, json!([2, 0, 0, 0]));
    eventually("the waiting event is released", async || nats.count("stripe.shop").await == 1).await;
    assert_eq!(router.post(&later).await.subjects(), ["stripe.shop"]);
    assert_eq!(nats.ids("stripe.shop").await, [waiting.id(), later.id()]);
}

#[tokio::test]
async fn it_backs_off_on_429_and_5xx() {
    let nats = Nats::start().await;
    let api = stripe(&shop_events(1)).await;
    let mut statuses = vec![503, 429];
    api.trouble(move |_| statuses.pop().map(Answer::status));
    assert_eq!(backfill(&against(&Router::with(&nats), &api), &[]).await, json!([1, 1, 0, 0]));
    let requests = api.requests();
    let pauses: Vec<u128> = requests.windows(2).map(|pair| (pair[1].at - pair[0].at).as_millis()).collect();
    assert!(pauses.len() == 2 && pauses[0] >= 250 && pauses[1] >= 500, "{pauses:?}");
}

#[tokio::test]
async fn a_bad_or_missing_key_is_named_and_never_printed() {
    let nats = Nats::start().await;
    let api = stripe(&[]).await;
    let setup = against(&Router::with(&nats), &api).env("STRIPE_API_KEY", "rk_test_wrong_key").env("RUST_LOG", "trace");
    let output = setup.run(&["backfill", "--since", "1d"]).await.failed().says(&["STRIPE_API_KEY", "401"]);
    assert!(!output.text().contains("wrong_key"));
    assert_eq!(api.requests().len(), 1);
    setup
        .without("STRIPE_API_KEY")
        .run(&["backfill", "--since", "1d"])
        .await
        .failed()
        .says(&["STRIPE_API_KEY is not set"]);
}

#[tokio::test]
async fn it_says_when_since_is_beyond_stripes_30_days() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    let api = stripe(&shop_events(1)).await;
    let setup = against(router.setup(), &api);
    setup.run(&["backfill", "--since", "45d"]).await.succeeded().says(&["30 days", "1 routed"]);
    assert!(!setup.run(&["backfill", "--since", "30d"]).await.succeeded().text().contains("30 days"));
}

#[tokio::test]
async fn it_reaches_beyond_what_the_stream_remembers_only_with_force() {
    let forgetful = [
        (json!({"max_age": 3_600_000_000_000_u64}), "age limit"),
        (json!({"retention": "interest"}), "once they are delivered"),
        (json!({"max_msgs": 1}), "discarded"),
    ];
    for (mut config, cause) in forgetful {
        let nats = Nats::start().await;
        (config["name"], config["subjects"]) = (json!("OLD"), json!(["stripe.>"]));
        nats.create_stream(config).await;
        for event in shop_events(2) {
            nats.publish("stripe.shop", &[], event).await;
        }
        let api = stripe(&shop_events(1)).await;
        let setup = against(&Router::with(&nats), &api);
        setup.run(&["backfill", "--since", "1d"]).await.failed().says(&[cause, "--force"]);
        assert_eq!(api.requests().len(), 0);
        assert_eq!(backfill(&setup, &["--force"]).await, json!([1, 1, 0, 0]));
    }
}

#[tokio::test]
async fn an_event_too_large_for_nats_is_named_and_does_not_stop_the_rest() {
    let nats = Nats::start().await;
    let events = [Event::for_site("shop.example.com").padded_to(1_100_000), Event::for_site("shop.example.com")];
    let api = stripe(&events).await;
    let output = against(&Router::with(&nats), &api).run(&["backfill", "--since", "1d"]).await;
    output.failed().says(&[events[0].id(), "max_payload"]);
    assert_eq!(nats.ids("stripe.shop").await, [events[1].id()]);
}

#[tokio::test]
async fn it_routes_only_the_types_that_the_endpoint_selects_and_learns_from_the_rest() {
    let nats = Nats::start().await;
    let wanted = refund("re_1", json!({"payment_intent": "pi_1"}));
    let api = stripe(&[payment("pi_1").site("shop.example.com"), wanted.clone()]).await;
    api.platform().endpoint("we_1", &["refund.created"], json!({}));
    let setup = against(&Router::with(&nats), &api).routes("stripe.shop: {sites: [shop.example.com], follow: true}");
    let since = ["backfill", "--since", "1d"];
    setup.clone().env("STRIPE_ENDPOINT", "we_2").run(&since).await.failed().says(&["does not list the endpoint we_2"]);
    setup.env("STRIPE_ENDPOINT", "we_1").run(&since).await.succeeded().says(&["1 routed", "1 left out"]);
    assert_eq!(nats.ids("stripe.shop").await, [wanted.id()]);
}

#[tokio::test]
async fn the_routers_own_key_is_not_taken_for_a_tenants() {
    let nats = Nats::start().await;
    let events = shop_events(2);
    let api = stripe(&events).await;
    let router =
        against(&Router::with(&nats), &api).routes(format!("{ROUTES}tenants: {{accounts: ['*']}}")).serve().await;
    router.post(&events[0]).await;
    router.run(&["backfill", "--since", "1d", "--account", "acme"]).await.failed().says(&["the default account's"]);
    assert_eq!(nats.count("tenants").await, 0);
}

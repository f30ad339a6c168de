//! An event's subjects are claimed once, whatever the routes and the streams do afterwards.

use serde_json::{Value, json};

use crate::follow::parked_for;
use crate::support::*;

const MOVED: &str = "stripe.moved: [shop.example.com]";
const LEDGER: &str = "stripe-router-ledger";
const EVENTS: &str = "stripe-router-events";

fn shop_event() -> Event {
    Event::for_site("shop.example.com")
}

/// The same deployment with other routes.
fn with_routes(router: &Router, routes: &str) -> Setup {
    let file = fresh_id("routes");
    router.setup().clone().file(&file, routes).env("ROUTES_FILE", file)
}

async fn counts<const N: usize>(nats: &Nats, subjects: [&str; N]) -> [u64; N] {
    let mut counts = [0; N];
    for (count, subject) in counts.iter_mut().zip(subjects) {
        *count = nats.count(subject).await;
    }
    counts
}

async fn json(setup: &Setup, args: &[&str]) -> Value {
    setup.run(&[args, &["--json"]].concat()).await.succeeded().json()
}

async fn entered(nats: &Nats, event: &Event) {
    let subject = format!("stripe-router._internal.ledger.{}.default", event.id());
    eventually("the ledger has it", async || nats.count(&subject).await == 1).await;
}

/// Needs a stream on `stripe.>` with a short window.
async fn outlast_de_duplication(nats: &Nats) {
    let before = nats.count("stripe.clock").await;
    eventually("the window has passed", async || {
        nats.publish("stripe.clock", &[("Nats-Msg-Id", "tick")], "").await;
        nats.count("stripe.clock").await > before + 2
    })
    .await;
}

#[tokio::test]
async fn a_repeat_goes_to_the_first_subject_alone_after_its_site_has_moved_or_gone() {
    let nats = Nats::start().await;
    let (router, event) = (Router::with(&nats).serve().await, shop_event());
    router.post(&event).await;
    for routes in [MOVED, "stripe.other: [other.example.com]"] {
        assert_eq!(with_routes(&router, routes).serve().await.post(&event).await.subjects(), ["stripe.shop"]);
    }
    assert_eq!(
        (counts(&nats, ["stripe.shop", "stripe.moved"]).await, parked_for(&router, &event).await),
        ([1, 0], None)
    );
}

#[tokio::test]
async fn a_repeat_completes_the_claimed_subjects_and_until_then_trace_says_what_is_missing() {
    let nats = Nats::start().await;
    let mut config =
        json!({"name": "SMALL", "subjects": ["second"], "max_msg_size": -1, "max_bytes": 10, "discard": "new"});
    nats.create_stream(config.clone()).await;
    let routes = "first: {sites: [shop.example.com]}\nsecond: {sites: [shop.example.com]}";
    let (router, event) = (Router::with(&nats).routes(routes).start(&["serve"]).await, shop_event());
    eventually("one subject has it", async || {
        router.post(&event).await.status == 500 && nats.count("first").await == 1
    })
    .await;
    let trace = json(router.setup(), &["trace", event.id()]).await;
    assert_eq!(json!([trace["subjects"], trace["missing"]]), json!([["first"], ["second"]]));

    let moved = with_routes(&router, MOVED).serve().await;
    moved.post(&event).await.refused(500, "publish_failed");
    config["max_bytes"] = json!(-1);
    nats.api("STREAM.UPDATE.SMALL", config).await;
    assert_eq!(moved.post(&event).await.subjects(), ["first", "second"]);
    assert_eq!(counts(&nats, ["first", "second", "stripe.moved"]).await, [1, 1, 0]);
}

#[tokio::test]
async fn a_subject_that_no_stream_covers_is_not_claimed_so_mending_the_route_helps() {
    let nats = Nats::start().await;
    nats.create_stream(json!({"name": "THEIRS", "subjects": ["stripe.>"]})).await;
    let routes = format!("{ROUTES}stripe.audit: {{types: ['*']}}");
    for subject in ["stripe.shop", "stripe.audit"] {
        let setup = Router::with(&nats).routes(routes.replace(subject, "strpie.typo")).env("NATS_STREAM", "THEIRS");
        let (router, event) = (setup.serve().await, shop_event());
        router.post(&event).await.refused(500, "publish_failed");
        assert_eq!(
            with_routes(&router, &routes).serve().await.post(&event).await.subjects(),
            ["stripe.audit", "stripe.shop"]
        );
    }
}

#[tokio::test]
async fn an_audit_route_that_has_been_removed_is_not_taken_for_an_owner() {
    let nats = Nats::start().await;
    let setup =
        Router::with(&nats).routes("stripe.shop: [shpo]\nstripe.audit: {types: ['*']}").env("REMEMBER_FOR", "0");
    let (router, event) = (setup.serve().await, shop_event());
    router.post(&event).await;
    let mended = with_routes(&router, ROUTES).without("REMEMBER_FOR").serve().await;
    entered(&nats, &event).await;
    assert_eq!(json(mended.setup(), &["replay", "--parked"]).await["to"], json!({"stripe.shop": 1}));
}

#[tokio::test]
async fn a_site_that_moved_before_the_scan_keeps_its_events_in_a_stream_that_is_not_ours() {
    let nats = Nats::start().await;
    nats.create_stream(json!({"name": "THEIRS", "subjects": ["stripe.>"]})).await;
    let (before, event) =
        (Router::with(&nats).env("NATS_STREAM", "THEIRS").env("REMEMBER_FOR", "0").serve().await, shop_event());
    before.post(&event).await;
    let moved = with_routes(&before, MOVED).without("REMEMBER_FOR").serve().await;
    assert_eq!(moved.post(&event).await.subjects(), ["stripe.shop"]);
}

#[tokio::test]
async fn a_stream_that_evicts_gets_a_repeat_again_after_a_purge_but_not_after_an_eviction() {
    let nats = Nats::start().await;
    nats.create_stream(json!({"name": "SMALL", "subjects": ["stripe.>"], "max_msgs": 4})).await;
    let (router, event) = (Router::with(&nats).serve().await, shop_event());
    router.post(&event).await;
    nats.api("STREAM.PURGE.SMALL", Value::Null).await;
    router.post(&event).await.subjects();
    assert_eq!(nats.ids("stripe.shop").await, [event.id()]);
    for _ in 0..4 {
        router.post(shop_event()).await;
    }
    router.setup().clone().serve().await.post(&event).await.subjects();
    assert_eq!(nats.stream_info("SMALL").await["state"]["last_seq"], 6);
}

#[tokio::test]
async fn a_parked_event_that_comes_again_gets_its_owner_once_and_leaves_the_parked_stream() {
    let nats = Nats::start().await;
    let (router, event) = (Router::with(&nats).routes("other: [other]").serve().await, shop_event());
    router.post(&event).await.filtered();
    assert_eq!(with_routes(&router, ROUTES).serve().await.post(&event).await.subjects(), ["stripe.shop"]);
    assert_eq!(parked_for(&router, &event).await, None);
    assert_eq!(json(&with_routes(&router, MOVED), &["replay", "--parked"]).await["matched"], 0);
    assert_eq!(counts(&nats, ["stripe.shop", "stripe.moved"]).await, [1, 0]);
}

#[tokio::test]
async fn an_audit_route_does_not_hide_a_typo() {
    for remember_for in ["30d", "0"] {
        let nats = Nats::start().await;
        nats.create_stream(json!({"name": "SHORT", "subjects": ["stripe.>"], "duplicate_window": 100_000_000})).await;
        let routes = |site: &str| format!("stripe.shop: [{site}]\nstripe.audit: {{types: ['*']}}");
        let router = Router::with(&nats).routes(routes("shpo")).env("REMEMBER_FOR", remember_for).serve().await;
        let (event, untagged) = (Event::for_site("shop"), Event::untagged());
        for event in [&event, &untagged] {
            assert_eq!(router.post(event).await.subjects(), ["stripe.audit"]);
        }
        assert_eq!(router.wait_for_log(&["WARN", event.id()]).await["reason"], "unknown_site");
        assert!(router.admin_get("/metrics").await.text.contains("unrouted_total{reason=\"unknown_site\"} 1\n"));
        assert_eq!(parked_for(&router, &untagged).await, None);
        assert_eq!(json(router.setup(), &["replay", "--parked"]).await["left"], 1);

        outlast_de_duplication(&nats).await;
        assert_eq!(
            json(&with_routes(&router, &routes("shop")), &["replay", "--parked"]).await["to"],
            json!({"stripe.shop": 1})
        );
        assert_eq!(
            (counts(&nats, ["stripe.shop", "stripe.audit"]).await, parked_for(&router, &event).await),
            ([1, 2], None)
        );
    }
}

#[tokio::test]
async fn replay_by_id_gives_a_mistyped_event_to_its_owner_and_not_to_the_audit_route_again() {
    let nats = Nats::start().await;
    let routes = |site: &str| format!("stripe.shop: [{site}]\nstripe.audit: {{types: ['*']}}");
    let (router, event) = (Router::with(&nats).routes(routes("shpo")).serve().await, Event::for_site("shop"));
    assert_eq!(router.post(&event).await.subjects(), ["stripe.audit"]);
    let replay = ["replay", "--id", event.id()];
    router.run(&replay).await.failed().says(&["no route"]);
    assert_eq!(json(&with_routes(&router, &routes("shop")), &replay).await["to"], json!({"stripe.shop": 1}));
    assert_eq!(counts(&nats, ["stripe.shop", "stripe.audit"]).await, [1, 1]);
}

#[tokio::test]
async fn a_repeat_is_not_stored_again_whatever_the_streams_window_or_retention() {
    for retention in ["limits", "workqueue", "interest"] {
        let nats = Nats::start().await;
        let config = json!({"name": "SHORT", "subjects": ["stripe.shop"], "duplicate_window": 100_000_000, "retention": retention});
        nats.create_stream(config).await;
        nats.create_stream(json!({"name": "CLOCK", "subjects": ["stripe.clock"], "duplicate_window": 200_000_000}))
            .await;
        let (router, events) = (Router::with(&nats).serve().await, [(); 5].map(|()| shop_event()));
        for _ in 0..3 {
            for event in &events {
                assert_eq!(router.post(event).await.subjects(), ["stripe.shop"]);
            }
            outlast_de_duplication(&nats).await;
        }
        assert_eq!(nats.stream_info("SHORT").await["state"]["last_seq"], 5, "{retention}");
    }
}

#[tokio::test]
async fn a_record_without_its_message_does_not_pass_for_stored() {
    let nats = Nats::start().await;
    let (router, event) = (Router::with(&nats).serve().await, shop_event());
    router.post(&event).await;
    for operation in ["PURGE", "PURGE", "DELETE"] {
        nats.api(&format!("STREAM.{operation}.{EVENTS}"), Value::Null).await;
        for _ in 0..2 {
            eventually("Stripe's retry gets 200", async || router.post(&event).await.status == 200).await;
            assert_eq!(nats.ids("stripe.shop").await, [event.id()], "{operation}");
        }
    }
}

#[tokio::test]
async fn records_expire_after_remember_for_and_zero_keeps_none() {
    let nats = Nats::start().await;
    let (none, event) = (Router::with(&nats).env("REMEMBER_FOR", "0").serve().await, shop_event());
    none.post(&event).await.subjects();
    assert!(!nats.stream_names().await.contains(&LEDGER.to_owned()));
    assert_eq!(json(none.setup(), &["trace", event.id()]).await["subjects"], json!(["stripe.shop"]));

    let (brief, event) = (Router::with(&nats).env("REMEMBER_FOR", "2s").serve().await, shop_event());
    brief.post(&event).await.subjects();
    let subject = format!("stripe-router._internal.ledger.{}.default", event.id());
    assert_eq!(nats.count(&subject).await, 1);
    eventually("it expires", async || nats.count(&subject).await == 0).await;
    assert_eq!(json(brief.setup(), &["trace", event.id()]).await["subjects"], json!(["stripe.shop"]));
    Setup::new().env("REMEMBER_FOR", "5ms").run(&["serve"]).await.failed().says(&["REMEMBER_FOR"]);
}

#[tokio::test]
async fn what_was_stored_without_a_record_is_entered_by_a_scan() {
    let nats = Nats::start().await;
    nats.create_stream(json!({"name": "SHARED", "subjects": ["stripe.>"]})).await;
    let before = Router::with(&nats).env("REMEMBER_FOR", "0").serve().await;
    let events: Vec<Event> = (0..200).map(|_| shop_event()).collect();
    for event in &events {
        before.post(event).await;
    }
    let router = before.setup().clone().without("REMEMBER_FOR").serve().await;
    let theirs = shop_event();
    nats.publish("stripe.shop", &[], &theirs).await;
    entered(&nats, &theirs).await;
    let moved = with_routes(&router, MOVED).serve().await;
    for event in [&events[0], &events[199]] {
        assert_eq!(moved.post(event).await.subjects(), ["stripe.shop"]);
    }
    assert_eq!(router.post(&theirs).await.subjects(), ["stripe.shop"]);
    assert_eq!(counts(&nats, ["stripe.shop", "stripe.moved"]).await, [201, 0]);
    assert_eq!(json(router.setup(), &["trace", theirs.id()]).await["stored"][0]["seq"], 201);
}

#[tokio::test]
async fn a_ledger_that_was_deleted_or_purged_is_filled_again_from_the_streams() {
    for operation in ["DELETE", "PURGE"] {
        let nats = Nats::start().await;
        let (router, event) = (Router::with(&nats).serve().await, shop_event());
        router.post(&event).await;
        router.terminate().await;
        nats.api(&format!("STREAM.{operation}.{LEDGER}"), Value::Null).await;
        assert_eq!(with_routes(&router, MOVED).serve().await.post(&event).await.subjects(), ["stripe.shop"]);
    }
}

#[tokio::test]
async fn two_deployments_that_share_a_stream_each_give_an_event_to_their_own_site() {
    let nats = Nats::start().await;
    nats.create_stream(json!({"name": "SHARED", "subjects": ["stripe.>"]})).await;
    let (one, event) = (Router::with(&nats).serve().await, shop_event());
    one.post(&event).await;
    let two = with_routes(&one, MOVED).env("NATS_NAMESPACE", "other").serve().await;
    assert_eq!(two.post(&event).await.subjects(), ["stripe.moved"]);

    let unrecorded = shop_event();
    one.setup().clone().env("REMEMBER_FOR", "0").serve().await.post(&unrecorded).await;
    assert_eq!(two.setup().clone().serve().await.post(&unrecorded).await.subjects(), ["stripe.moved"]);
}

#[tokio::test]
async fn where_nats_allows_no_ledger_events_get_500_and_health_says_why() {
    let denied = r#"no_auth_user: r, authorization { users: [{user: r, password: p,
        permissions: {publish: {deny: ["stripe-router._internal.ledger.>"]}}}] }"#;
    for config in ["", denied] {
        let nats = Nats::start_with(config).await;
        if config.is_empty() {
            nats.create_stream(json!({"name": "IN_THE_WAY", "subjects": ["stripe-router._internal.ledger.x"]})).await;
        }
        let (router, event) = (Router::with(&nats).start(&["serve"]).await, shop_event());
        router.wait_for_log(&["unable to store", LEDGER]).await;
        router.post(&event).await.refused(500, "publish_failed");
        assert_eq!((router.health().await, nats.count("stripe.shop").await), (503, 0));
        if config.is_empty() {
            nats.delete_stream("IN_THE_WAY").await;
            router.wait_healthy().await;
            eventually("Stripe's retry gets 200", async || router.post(&event).await.status == 200).await;
        } else {
            let without = router.setup().clone().env("REMEMBER_FOR", "0").serve().await;
            assert_eq!(without.post(&event).await.subjects(), ["stripe.shop"]);
        }
    }
}

#[tokio::test]
async fn the_plain_router_needs_only_the_right_to_publish() {
    let users = r#"no_auth_user: admin, authorization { users: [{user: admin, password: a},
        {user: r, password: p, permissions: {publish: "stripe.>", subscribe: "_INBOX.>"}}] }"#;
    let nats = Nats::start_with(users).await;
    nats.create_stream(json!({"name": "THEIRS", "subjects": ["stripe.>"]})).await;
    let setup = Setup::new().env("NATS_URL", format!("nats://r:p@{}", nats.addr())).env("NATS_STREAM", "THEIRS");
    let router = setup.env("PARK_FOR", "0").env("REMEMBER_FOR", "0").serve().await;
    for live in [false, true] {
        assert_eq!(router.post(shop_event().with("livemode", live)).await.subjects(), ["stripe.shop"]);
    }
    assert_eq!(router.post(Event::untagged()).await.filtered(), "missing_site");
    assert_eq!((nats.count("stripe.shop").await, nats.stream_names().await), (2, vec!["THEIRS".to_owned()]));
    assert_eq!((router.health().await, router.logs(&["ledger"])), (200, Vec::new()));
}

#[tokio::test]
async fn reroute_sends_an_owned_event_to_where_todays_routes_put_it_once() {
    let nats = Nats::start().await;
    let audit = "stripe.audit: {types: ['*']}";
    let (router, event) = (Router::with(&nats).routes(format!("{ROUTES}{audit}")).serve().await, shop_event());
    router.post(&event).await;
    let reroute = ["replay", "--reroute", "--id", event.id()];
    with_routes(&router, audit).run(&reroute).await.failed().says(&["no other subject"]);
    let moved = with_routes(&router, &format!("{MOVED}\n{audit}"));
    assert_eq!(json(&moved, &[&reroute[..], &["--dry-run"]].concat()).await["to"], json!({"stripe.moved": 1}));
    assert_eq!(nats.count("stripe.moved").await, 0);
    assert_eq!(json(&moved, &reroute).await["to"], json!({"stripe.moved": 1}));
    moved.run(&reroute).await.failed().says(&["no other subject"]);
    assert_eq!(router.post(&event).await.subjects(), ["stripe.audit", "stripe.moved"]);
    assert_eq!(counts(&nats, ["stripe.shop", "stripe.moved", "stripe.audit"]).await, [1, 1, 1]);

    assert_eq!(
        json(&moved, &["replay", "--id", event.id()]).await["to"],
        json!({"stripe.audit": 1, "stripe.moved": 1})
    );
    assert_eq!(json(router.setup(), &reroute).await["to"], json!({"stripe.shop": 1}));
    router.post(&event).await.subjects();
    assert_eq!(nats.count("stripe.shop").await, 2, "its consumers get it anew when it comes back");
    moved.run(&["replay", "--reroute", "--parked"]).await.failed().says(&["--reroute"]);
}

#[tokio::test]
async fn reroute_takes_dead_letters_to_their_sites_new_subject_and_keeps_the_others() {
    let (nats, receiver) = (Nats::start().await, Receiver::answering(|_| Answer::status(410)).await);
    let destination = format!("subject: stripe.shop\nurl: {}\nretry: {{give_up_after: 0s}}", receiver.url("/"));
    let router = Router::with(&nats)
        .routes("stripe.shop: [shop.example.com, stays]")
        .destination("shop", destination)
        .serve()
        .await;
    let (moves, stays) = (shop_event(), Event::for_site("stays"));
    router.post(&moves).await;
    router.post(&stays).await;
    eventually("both are dead", async || nats.count("stripe-router._internal.dead.>").await == 2).await;
    let tally =
        json(&with_routes(&router, &format!("{MOVED}\nstripe.shop: [stays]")), &["replay", "--dead", "--reroute"])
            .await;
    assert_eq!(json!([tally["replayed"], tally["left"]]), json!([1, 1]));
    assert_eq!((nats.ids("stripe.moved").await, nats.count("stripe.shop").await), (vec![moves.id().to_owned()], 2));
    assert_eq!(json(router.setup(), &["events", "--dead"]).await["id"], stays.id());
}

//! The router's own stream, and streams that others own.

use serde_json::{Value, json};

use crate::support::*;

const OWN: &str = "stripe-router-events";
const HOUR: u64 = 3600 * 1_000_000_000;
const TWO_ROUTES: &str = "stripe.shop: [shop.example.com]\nstripe.tickets: [tickets.example.com]\n";

/// A stream that weakens no promise.
fn sound_stream(subjects: &[&str]) -> Value {
    json!({"name": "SHARED", "subjects": subjects, "discard": "new", "duplicate_window": 96 * HOUR})
}

async fn config(nats: &Nats, stream: &str) -> Value {
    nats.stream_info(stream).await["config"].take()
}

#[tokio::test]
async fn the_routers_own_stream_keeps_events_on_disk_for_30_days() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    let own = config(&nats, OWN).await;
    assert_eq!(own["storage"], "file");
    assert_eq!(own["retention"], "limits");
    assert_eq!(own["discard"], "new");
    assert_eq!(own["max_age"], 30 * 24 * HOUR);
    assert!(own["duplicate_window"].as_u64().unwrap() >= 72 * HOUR);
    assert_eq!(nats.streams_with("stripe.>").await, [OWN]);
    assert!(router.logs(&["WARN"]).is_empty());
}

#[tokio::test]
async fn a_full_stream_refuses_new_events_and_keeps_the_old() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).env("STREAM_MAX_BYTES", "10000").serve().await;
    let events = [(); 3].map(|()| Event::for_site("shop.example.com").padded_to(4000));
    for event in &events[..2] {
        assert_eq!(router.post(event).await.subjects(), ["stripe.shop"]);
    }
    for _ in 0..2 {
        router.post(&events[2]).await.refused(500, "publish_failed");
    }
    assert_eq!(nats.ids("stripe.shop").await, [events[0].id(), events[1].id()]);
}

#[tokio::test]
async fn a_subject_stays_in_the_stream_when_its_route_goes() {
    let nats = Nats::start().await;
    let mut router = Router::with(&nats).serve().await;
    router.setup().write("routes.yml", "stripe.tickets: [tickets.example.com]");
    router.restart().await;
    router.wait_healthy().await;
    for subject in ["stripe.shop", "stripe.tickets"] {
        assert_eq!(nats.streams_with(subject).await, [OWN]);
    }
}

#[tokio::test]
async fn routers_that_start_together_with_different_routes_both_work() {
    let nats = Nats::start().await;
    let start = |n: usize| Router::with(&nats).routes(format!("stripe.s{n}: [s{n}]")).serve();
    let routers = futures_util::future::join_all((0..4).map(start)).await;
    for (n, router) in routers.iter().enumerate() {
        let event = Event::for_site(&format!("s{n}"));
        eventually("the event is taken", async || router.post(&event).await.status == 200).await;
        assert_eq!(nats.ids(&format!("stripe.s{n}")).await, [event.id()]);
    }
}

#[tokio::test]
async fn deployments_with_different_namespaces_share_no_stream() {
    let nats = Nats::start().await;
    let first = Router::with(&nats).serve().await;
    let setup = Router::with(&nats).env("NATS_NAMESPACE", "staging");
    let second = setup.routes("staging.shop: [shop.example.com]").serve().await;
    second.post(Event::for_site("shop.example.com")).await.subjects();
    second.post(Event::untagged()).await.filtered();

    assert_eq!(nats.stream_messages("staging-events", ">").await.len(), 1);
    for (router, has_events) in [(first, false), (second, true)] {
        for args in [&["events", "--json"][..], &["events", "--json", "--parked"]] {
            let listed = router.run(args).await.succeeded().json_lines();
            assert_eq!(!listed.is_empty(), has_events, "{args:?}");
        }
    }
}

#[tokio::test]
async fn an_existing_stream_gets_the_subjects_that_it_covers_and_is_not_changed() {
    let nats = Nats::start().await;
    nats.create_stream(sound_stream(&["stripe.shop", "orders.>"])).await;
    let before = config(&nats, "SHARED").await;
    let router = Router::with(&nats).routes(TWO_ROUTES).serve().await;

    for (site, stream) in [("shop.example.com", "SHARED"), ("tickets.example.com", OWN)] {
        let event = Event::for_site(site);
        router.post(&event).await.subjects();
        let stored = nats.stream_messages(stream, ">").await;
        assert_eq!(stored.iter().map(Stored::id).collect::<Vec<_>>(), [event.id()]);
    }
    assert_eq!(config(&nats, "SHARED").await, before);
    assert!(router.logs(&["WARN"]).is_empty());
}

#[tokio::test]
async fn nats_stream_is_waited_for_and_never_created() {
    let nats = Nats::start().await;
    let setup = Router::with(&nats).env("NATS_STREAM", "SHARED");
    let router = setup.start(&["serve"]).await;
    let event = Event::for_site("shop.example.com");
    router.wait_for_log(&["waiting", "SHARED"]).await;
    router.post(&event).await.refused(500, "publish_failed");
    assert_eq!(router.health().await, 503);
    assert!(nats.streams_with("stripe.>").await.is_empty());

    nats.create_stream(sound_stream(&["stripe.>"])).await;
    router.wait_healthy().await;
    assert_eq!(router.post(&event).await.subjects(), ["stripe.shop"]);
    assert_eq!(nats.ids("stripe.shop").await, [event.id()]);
}

#[tokio::test]
async fn a_subject_outside_nats_stream_gets_500_even_if_another_stream_covers_it() {
    let nats = Nats::start().await;
    nats.create_stream(sound_stream(&["stripe.shop"])).await;
    nats.create_stream(json!({"name": "OTHER", "subjects": ["stripe.other"]})).await;
    let before = config(&nats, "SHARED").await;
    let routes = format!("{TWO_ROUTES}stripe.other: [other.example.com]");
    let setup = Router::with(&nats).env("NATS_STREAM", "SHARED").routes(routes);
    let router = setup.start(&["serve"]).await;

    let covered = Event::for_site("shop.example.com");
    eventually("the covered subject works", async || router.post(&covered).await.status == 200).await;
    for site in ["tickets.example.com", "other.example.com"] {
        router.post(Event::for_site(site)).await.refused(500, "publish_failed");
    }
    router.wait_for_log(&["stripe.tickets", "SHARED"]).await;
    assert_eq!(nats.count("stripe.>").await, 1);
    assert_eq!(config(&nats, "SHARED").await, before);
}

#[tokio::test]
async fn a_shared_stream_that_weakens_a_promise_draws_a_warning() {
    let weaknesses = [
        (json!({"duplicate_window": HOUR}), "duplicat"),
        (json!({"discard": "old", "max_msgs": 1000}), "discard"),
        (json!({"retention": "interest"}), "interest"),
        (json!({"storage": "memory"}), "memory"),
    ];
    for (change, word) in weaknesses {
        let nats = Nats::start().await;
        let mut stream = sound_stream(&["stripe.>"]);
        stream.as_object_mut().unwrap().extend(change.as_object().unwrap().clone());
        nats.create_stream(stream).await;
        for named in ["SHARED", ""] {
            let router = Router::with(&nats).env("NATS_STREAM", named).start(&["serve"]).await;
            router.wait_for_log(&["WARN", "SHARED", word]).await;
        }
    }
}

#[tokio::test]
async fn a_cluster_gets_nats_replicas_and_a_warning_if_it_is_older_than_2_11() {
    let cluster = Cluster::start().await;
    let setup = Setup::new().env("NATS_URL", cluster.url());
    let router = setup.env("NATS_REPLICAS", "3").serve().await;
    let event = Event::for_site("shop.example.com");
    eventually("the event is taken", async || router.post(&event).await.status == 200).await;

    assert_eq!(config(cluster.any(), OWN).await["num_replicas"], 3);
    let warned = !router.logs(&["WARN", "2.11"]).is_empty();
    assert_eq!(warned, Nats::version() < (2, 11, 0));
}

#[tokio::test]
async fn a_retry_completes_an_event_that_reached_only_some_of_its_subjects() {
    let nats = Nats::start().await;
    let mut full = sound_stream(&["stripe.audit"]);
    full["max_msgs"] = json!(1);
    nats.create_stream(full).await;

    let routes = format!("{ROUTES}stripe.audit: {{types: '*'}}\nstripe.books: {{types: '*'}}");
    let router = Router::with(&nats).routes(routes).serve().await;
    let event = Event::for_site("shop.example.com");
    nats.publish("stripe.audit", &[], "filler").await;
    let subjects = ["stripe.audit", "stripe.books", "stripe.shop"];

    router.post(&event).await.refused(500, "publish_failed");
    nats.api("STREAM.PURGE.SHARED", Value::Null).await;
    assert_eq!(router.post(&event).await.subjects(), subjects);

    for subject in subjects {
        assert_eq!(nats.ids(subject).await, [event.id()], "{subject}");
    }
}

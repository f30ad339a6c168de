//! Streams and consumers with settings that the router would not choose.

use std::time::Duration;

use super::*;

const SECOND: u64 = 1_000_000_000;

async fn with_shared_stream(settings: Value) -> Nats {
    let (nats, mut config) = (Nats::start().await, json!({"name": "SHARED", "subjects": ["stripe.>"]}));
    config.as_object_mut().unwrap().extend(settings.as_object().unwrap().clone());
    nats.create_stream(config).await;
    nats
}

#[tokio::test]
async fn a_subject_transform_turns_off_the_destinations_that_it_affects_and_no_other() {
    let nats = with_shared_stream(json!({"subject_transform": {"src": "stripe.tickets", "dest": "old.tickets"}})).await;
    let receiver = Receiver::start().await;
    let setup = Router::with(&nats)
        .destination("shop", destination(&receiver))
        .destination("tickets", destination(&receiver).replace("stripe.shop", "stripe.tickets"));
    doctor_finds(&setup, "fault", &["tickets", "is off", "subject_transform"]).await;
    let router = setup.serve().await;
    router.wait_for_log(&["WARN", "SHARED", "subject_transform"]).await;
    let off = destination_that_is(router.setup(), "off").await;
    assert!(off["name"] == "tickets" && off.to_string().contains("subject_transform"), "{off}");
    deliver_one(&router, &receiver).await;
}

#[tokio::test]
async fn a_subject_mapping_turns_its_destination_off_until_it_is_removed() {
    let mut nats = Nats::start_with(r#"mappings { "stripe.shop": "stripe.other" }"#).await;
    nats.create_stream(json!({"name": "SHARED", "subjects": ["stripe.>"]})).await;
    let receiver = Receiver::start().await;
    let router = Router::with(&nats).destination("shop", destination(&receiver)).serve().await;
    router.post(event()).await.subjects();
    let off = destination_that_is(router.setup(), "off").await;
    assert!(off.to_string().contains("stripe.other"), "{off}");

    nats.configure("");
    nats.restart().await;
    deliver_one(&router, &receiver).await;
}

#[tokio::test]
async fn where_idle_consumers_expire_the_backlog_shows_and_delivery_resumes_where_it_was() {
    let nats =
        with_shared_stream(json!({"consumer_limits": {"inactive_threshold": SECOND, "max_ack_pending": 5}})).await;
    let receiver = Receiver::start().await;
    let setup = Router::with(&nats).destination("shop", destination(&receiver));
    let router = setup.clone().serve().await;
    router.wait_for_log(&["WARN", "SHARED", "consumer_limits"]).await;
    let first = deliver_one(&router, &receiver).await;
    eventually("the position is stored", async || {
        nats.messages("stripe-router._internal.state.position.>").await.iter().any(|at| at.json()["done"] == 1)
    })
    .await;
    router.terminate().await;
    eventually("the consumer has expired", async || nats.consumers("SHARED").await.is_empty()).await;

    let second = event();
    nats.publish("stripe.shop", &[], &second).await;
    assert_eq!(rows(&setup, &["events"]).await.len(), 2);
    assert_eq!(rows(&setup, &["destinations"]).await[0]["backlog"], 1);
    let _router = setup.serve().await;
    receiver.wait_for_event(second.id()).await;
    assert_eq!(receiver.ids(), [first.id(), second.id()]);
}

#[tokio::test]
async fn a_work_queue_is_listed_without_losing_anything_and_then_delivered() {
    let nats = with_shared_stream(json!({"retention": "workqueue"})).await;
    let (router, events) = (Router::with(&nats).serve().await, [(); 5].map(|()| event()));
    for event in &events {
        router.post(event).await.subjects();
    }
    let listed = rows(router.setup(), &["events"]).await;
    assert_eq!(listed.len(), 5);
    assert_eq!(rows(router.setup(), &["events", "--since", "1h"]).await, listed);
    assert_eq!(rows(router.setup(), &["events", "--since", "2100-01-01"]).await.len(), 0);
    router.run(&["trace", events[2].id()]).await.succeeded().says(&["stripe.shop"]);

    let receiver = Receiver::start().await;
    let _deliverer = router.setup().clone().destination("shop", destination(&receiver)).deliver().await;
    assert_eq!(receiver.wait_for(5).await.len(), 5);
}

#[tokio::test]
async fn limits_that_an_operator_gives_our_consumer_are_kept_to() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let mut router = Router::with(&nats).destination("shop", destination(&receiver)).serve().await;
    deliver_one(&router, &receiver).await;
    router.terminate().await;
    let consumers = nats.consumers(EVENTS).await;
    let mut config =
        consumers.iter().find(|info| info["config"]["durable_name"].is_string()).unwrap()["config"].clone();
    (config["max_batch"], config["max_expires"]) = (json!(2), json!(SECOND / 2));
    let endpoint = format!("CONSUMER.CREATE.{EVENTS}.{}", config["durable_name"].as_str().unwrap());
    nats.api(&endpoint, json!({"stream_name": EVENTS, "config": config})).await;
    router.restart().await;
    deliver_one(&router, &receiver).await;
}

#[tokio::test]
async fn a_router_starts_while_the_cluster_node_with_someone_elses_stream_is_down() {
    let (mut cluster, receiver) = (Cluster::start().await, Receiver::start().await);
    // Enough routes that they are looked up by one pattern, which the other stream matches.
    let others: String = (0..12).map(|n| format!("stripe.s{n}: [s{n}]\n")).collect();
    let setup = Setup::new().env("NATS_URL", cluster.url()).env("NATS_REPLICAS", "3");
    let setup = setup.destination("shop", destination(&receiver));
    let first = setup.clone().serve().await;
    deliver_one(&first, &receiver).await;
    eventually("every stream is there", async || cluster.any().stream_names().await.len() == 5).await;
    first.terminate().await;

    cluster.any().create_stream(json!({"name": "THEIRS", "subjects": ["stripe.theirs"]})).await;
    let holder = cluster.leader("THEIRS").await;
    cluster.nodes[holder].kill();
    let router = setup.routes(format!("{ROUTES}{others}")).serve().await;
    deliver_one(&router, &receiver).await;
    // The killed node may have led our streams too, and a request gets no answer while one elects a new leader.
    let other = Event::for_site("s7");
    eventually("the event gets 200", async || router.post(&other).await.status == 200).await;
    let listed = eventually("events are listed", async || {
        Some(router.run(&["events", "--json"]).await).filter(|output| output.status.success())
    });
    let listed = listed.await.json_lines();
    assert_eq!((listed.len(), listed.iter().filter(|row| row["subject"] == "stripe.s7").count()), (3, 1));
}

#[tokio::test]
#[ignore = "needs nats-server 2.11: run `make test-all`"]
async fn a_first_start_works_while_the_cluster_node_with_someone_elses_stream_is_down() {
    let (mut cluster, receiver) = (Cluster::start().await, Receiver::start().await);
    cluster.any().create_stream(json!({"name": "THEIRS", "subjects": ["theirs.>"]})).await;
    let holder = cluster.leader("THEIRS").await;
    cluster.nodes[holder].kill();
    let setup = Setup::new().env("NATS_URL", cluster.url()).destination("shop", destination(&receiver));
    let router = setup.clone().env("NATS_REPLICAS", "3").start(&["serve"]).await;
    eventually_within(Duration::from_secs(120), "/healthcheck is 200", async || router.health().await == 200).await;
    deliver_one(&router, &receiver).await;
    doctor_finds(&setup, "warning", &["NATS_REPLICAS"]).await;
}

#[tokio::test]
async fn limits_on_each_subject_and_on_a_messages_size_draw_warnings() {
    let nats = with_shared_stream(json!({"discard": "new", "max_msgs_per_subject": 2, "max_msg_size": 4096})).await;
    let router = Router::with(&nats).serve().await;
    for setting in ["max_msgs_per_subject", "max_msg_size"] {
        router.wait_for_log(&["WARN", "SHARED", setting]).await;
        doctor_finds(router.setup(), "warning", &["SHARED", setting]).await;
    }
}

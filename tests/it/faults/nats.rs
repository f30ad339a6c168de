//! One nats-server fails, or is tampered with.

use serde_json::{Value, json};

use super::audit::EVENTS;
use super::rig::{Plan, Rig, probe};
use super::rounds;
use super::traffic::PLACES;
use crate::support::{Nats, Proxy, Router, eventually};

#[tokio::test(flavor = "multi_thread")]
async fn killing_and_restarting_nats_loses_nothing() {
    let mut nats = Nats::start().await;
    let mut rig = Rig::on(&nats).await;
    for round in rounds(4) {
        match round % 4 {
            3 => nats.stop().await,
            _ => nats.kill(),
        }
        rig.refusals().await;
        rig.health(503).await;
        nats.restart().await;
        rig.health(200).await;
        rig.flow().await;
    }
    rig.finish(&nats).await;
}

/// Without `follow`, the publish is the only thing between a request and its 200.
#[tokio::test(flavor = "multi_thread")]
async fn freezing_nats_loses_nothing() {
    let mut nats = Nats::start().await;
    let mut rig = Rig::start(Router::with(&nats), Plan { follow: false, ..Plan::default() }).await;
    for round in rounds(2) {
        nats.freeze();
        rig.refusals().await;
        rig.health(503).await;
        if round % 2 == 0 {
            nats.thaw();
        } else {
            // What the frozen server had not read dies with it.
            nats.kill();
            nats.restart().await;
        }
        rig.health(200).await;
        rig.flow().await;
    }
    rig.finish(&nats).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn cutting_the_connection_loses_and_doubles_nothing() {
    let nats = Nats::start().await;
    let proxy = Proxy::start(nats.addr()).await;
    let mut rig = Rig::start(Router::with(&nats).env("NATS_URL", proxy.nats_url()), Plan::default()).await;
    for round in rounds(3) {
        match round % 3 {
            // Stored, and never confirmed.
            0 => proxy.hold_replies(),
            // Sent, and never stored.
            1 => proxy.stall(),
            _ => {}
        }
        rig.linger(100..400).await;
        proxy.cut();
        rig.refusals().await;
        proxy.restore();
        rig.flow().await;
    }
    rig.finish(&nats).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_stream_refuses_events_and_takes_their_retries_once_it_has_room() {
    let nats = Nats::start().await;
    let mut rig = Rig::start(Router::with(&nats).env("STREAM_MAX_BYTES", "2MB"), Plan::default()).await;
    // A consumer that reads nothing keeps delivered events from making room.
    let idle = json!({"stream_name": EVENTS, "config": {"durable_name": "idle", "ack_policy": "explicit"}});
    nats.api(&format!("CONSUMER.CREATE.{EVENTS}.idle"), idle).await;
    let resize = async |max_bytes: i64| {
        let mut config = nats.stream_info(EVENTS).await["config"].take();
        config["max_bytes"] = json!(max_bytes);
        nats.api(&format!("STREAM.UPDATE.{EVENTS}"), config).await;
    };
    let mut max_bytes = 2_000_000;
    for _ in rounds(2) {
        rig.refusals().await;
        rig.health(503).await;
        max_bytes += 1_000_000;
        resize(max_bytes).await;
        rig.accept(50).await;
    }
    resize(-1).await;
    rig.health(200).await;
    rig.flow().await;
    rig.finish(&nats).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_deleted_stream_is_made_again_and_takes_only_its_own_events_with_it() {
    let nats = Nats::start().await;
    let mut rig = Rig::start(Router::with(&nats), Plan { routers: 2, ..Plan::default() }).await;
    for _ in rounds(3) {
        nats.delete_stream(EVENTS).await;
        rig.forfeited = rig.journal.books().events.len();
        eventually("an event is stored again", async || probe(&rig.routers[0]).await == 200).await;
        rig.accept(300).await;
        rig.flow().await;
    }
    let report = rig.finish(&nats).await;
    assert!(report.events > rig.forfeited);
}

#[tokio::test(flavor = "multi_thread")]
async fn deleting_consumers_loses_nothing() {
    let nats = Nats::start().await;
    let mut rig = Rig::on(&nats).await;
    for _ in rounds(3) {
        // The destinations' consumers, and the one that releases waiting events.
        let consumers = eventually("every consumer is there", async || {
            let mut all = nats.consumers(EVENTS).await;
            all.extend(nats.consumers("stripe-router-jobs").await);
            all.retain(|consumer| consumer["config"]["durable_name"].is_string());
            (all.len() == PLACES.len() + 1).then_some(all)
        })
        .await;
        for consumer in consumers {
            let (stream, name) = (consumer["stream_name"].as_str().unwrap(), consumer["name"].as_str().unwrap());
            nats.api(&format!("CONSUMER.DELETE.{stream}.{name}"), Value::Null).await;
        }
        rig.flow().await;
    }
    rig.finish(&nats).await;
}

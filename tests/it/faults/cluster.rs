//! Two routers on three nats-servers.

use std::time::{Duration, Instant};

use super::audit::EVENTS;
use super::rig::{PATIENCE, Plan, Rig, probe};
use super::rounds;
use crate::support::{Cluster, Router, Setup, eventually_within};

const OLD_CLUSTER: [&str; 2] = ["WARN", "older than nats-server 2.11"];

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server 2.11: run `make test-all`"]
async fn a_cluster_loses_nothing_with_its_leader_or_its_quorum() {
    let mut cluster = Cluster::start().await;
    let setup = Setup::new().env("NATS_URL", cluster.url()).env("NATS_REPLICAS", "3");
    let mut rig = Rig::start(setup, Plan { routers: 2, ..Plan::default() }).await;
    assert_eq!(cluster.any().stream_info(EVENTS).await["config"]["num_replicas"], 3);
    assert!(rig.routers[0].logs(&OLD_CLUSTER).is_empty());
    for round in rounds(1) {
        let first = cluster.leader(EVENTS).await;
        cluster.nodes[first].kill();
        recover(&rig, "the leader was killed").await;
        rig.flow().await;

        // A leader that is left alone goes on answering for a while, which makes it the harder case.
        let leader = cluster.leader(EVENTS).await;
        let second = if round % 2 == 0 { 3 - first - leader } else { leader };
        cluster.nodes[second].kill();
        goes_down(&rig).await;

        // The node that missed the most comes back first.
        cluster.nodes[first].restart().await;
        recover(&rig, "a second node was back").await;
        cluster.nodes[second].restart().await;
        rig.flow().await;
    }
    rig.finish(cluster.any()).await;
}

/// The hardest case: the node that is cut off leads the stream of events, and the routers are connected to it.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nats-server 2.11: run `make test-all`"]
async fn a_network_partition_loses_nothing_and_the_routers_move_to_the_majority() {
    let cluster = Cluster::with_proxies().await;
    // The routers learn of the other nodes from this one.
    let setup = Router::with(&cluster.nodes[0]).env("NATS_REPLICAS", "3");
    let mut rig = Rig::start(setup, Plan { routers: 2, ..Plan::default() }).await;
    for round in rounds(1) {
        let node = round as usize % 3;
        cluster.make_leader(EVENTS, node).await;
        rig.flow().await;
        cluster.isolate(node);
        rig.refusals().await;
        recover(&rig, "a node was cut off").await;
        rig.flow().await;
        cluster.heal();
        recover(&rig, "the node was back").await;
        rig.flow().await;
    }
    for router in &rig.routers {
        router.wait_for_log(&["WARN", "cannot reach its cluster's leader"]).await;
    }
    // The audit reads from the node that was cut off, once that has caught up.
    cluster.make_leader(EVENTS, 0).await;
    rig.finish(cluster.any()).await;
}

/// Waits until each router stores a new event and calls itself healthy.
async fn recover(rig: &Rig, since: &str) {
    let start = Instant::now();
    for router in &rig.routers {
        eventually_within(PATIENCE, "a new event gets 200", async || probe(router).await == 200).await;
    }
    let stored = start.elapsed();
    rig.health(200).await;
    println!("events were stored {stored:.1?}, and /healthcheck was 200 {:.1?}, after {since}", start.elapsed());
}

/// No new event gets 200. Each `/healthcheck` turns 503, and stays so while a lone leader steps down.
async fn goes_down(rig: &Rig) {
    // Until then a 503 may come from a reconnection, and be followed by a 200 from before the loss.
    const NOTICE: Duration = Duration::from_secs(7);
    let lost = Instant::now();
    let health = async |router: &Router| {
        let (mut last_healthy, mut down) = (Duration::ZERO, false);
        eventually_within(PATIENCE, "/healthcheck is 503", async || {
            let asked = lost.elapsed();
            if router.health().await == 200 {
                assert!(!down, "healthy again without a quorum");
                last_healthy = asked;
            } else {
                down |= asked > NOTICE;
            }
            down && asked > 2 * NOTICE
        })
        .await;
        println!("/healthcheck was last 200 {last_healthy:.1?} after the quorum was lost");
    };
    let events = async {
        for router in &rig.routers {
            assert_eq!(probe(router).await, 500, "an event was accepted without a quorum");
        }
    };
    tokio::join!(events, health(&rig.routers[0]), health(&rig.routers[1]));
}

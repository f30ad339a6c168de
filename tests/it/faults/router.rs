//! The router's process ends.

use super::rig::{Plan, Rig};
use super::rounds;
use crate::support::{Nats, Router};

#[tokio::test(flavor = "multi_thread")]
async fn killing_the_router_loses_nothing() {
    let nats = Nats::start().await;
    let mut rig = Rig::on(&nats).await;
    for _ in rounds(6) {
        rig.routers[0].restart().await;
        rig.flow().await;
    }
    rig.finish(&nats).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn terminating_routers_in_turn_loses_nothing() {
    let nats = Nats::start().await;
    let mut rig = Rig::start(Router::with(&nats), Plan { routers: 2, ..Plan::default() }).await;
    for round in rounds(4) {
        let router = &mut rig.routers[round as usize % 2];
        assert!(router.terminate().await.success());
        assert_eq!(router.logs(&[r#""message":"stopped""#]).len(), 1, "it did not finish its work in flight");
        router.restart().await;
        rig.flow().await;
    }
    rig.finish(&nats).await;
}

//! Faults that could give an event a second owner, or the wrong one.

use super::rig::{Plan, Rig};
use super::rounds;
use super::traffic::MOVED;
use crate::support::{Nats, Proxy, Router};

#[tokio::test(flavor = "multi_thread")]
async fn a_site_that_moves_while_its_events_are_being_retried_gets_each_once() {
    let nats = Nats::start().await;
    let proxy = Proxy::start(nats.addr()).await;
    let plan = Plan { routers: 2, untagged: true, ..Plan::default() };
    let mut rig = Rig::start(Router::with(&nats).env("NATS_URL", proxy.nats_url()), plan).await;
    for round in rounds(4) {
        // Events are stored and get 500, so that their retries meet the new routes.
        proxy.hold_replies();
        rig.linger(100..400).await;
        proxy.cut();
        rig.move_shop(round % 2 == 0).await;
        proxy.restore();
        rig.flow().await;
    }
    rig.finish(&nats).await;
    for subject in ["stripe.shop", MOVED, "stripe.legacy"] {
        assert!(nats.count(subject).await > 0, "{subject}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn outages_and_crashes_hand_no_sites_event_to_the_untagged_route() {
    let mut nats = Nats::start().await;
    let mut rig = Rig::start(Router::with(&nats), Plan { routers: 2, untagged: true, ..Plan::default() }).await;
    for round in rounds(1) {
        rig.routers[round as usize % 2].restart().await;
        rig.flow().await;
        nats.kill();
        // Longer than FOLLOW_WAIT.
        rig.linger(8500..9000).await;
        nats.restart().await;
        rig.flow().await;
    }
    rig.finish(&nats).await;
    assert!(nats.count("stripe.legacy").await > 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn look_ups_for_several_accounts_survive_crashes_and_a_failing_stripe() {
    let mut nats = Nats::start().await;
    let plan = Plan { routers: 2, untagged: true, lookups: true, tenants: 3, ..Plan::default() };
    let mut rig = Rig::start(Router::with(&nats), plan).await;
    for round in rounds(2) {
        let asked = rig.api.count();
        rig.until("Stripe is asked", || rig.api.count() > asked).await;
        rig.routers[round as usize % 2].restart().await;
        rig.flow().await;
        nats.kill();
        nats.restart().await;
        rig.flow().await;
    }
    rig.finish(&nats).await;
    let messages = nats.messages("stripe.shop").await;
    assert!(messages.iter().any(|message| message.header("Stripe-Router-Via") == Some("lookup")));
    assert!(messages.iter().any(|message| message.header("Stripe-Router-Account") == Some("tenant0")));
}

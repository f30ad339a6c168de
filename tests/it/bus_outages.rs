//! NATS going away and coming back.

use crate::support::*;

async fn assert_refuses_until_nats_is_back(router: &Router, event: &Event) {
    router.wait_unhealthy().await;
    assert_eq!(router.get("/livez").await.status, 200);
    let (routed, unroutable) = tokio::join!(router.post(event), router.post(Event::untagged()));
    routed.refused(500, "publish_failed");
    unroutable.refused(500, "publish_failed");
}

async fn assert_recovers(router: &Router, event: &Event) {
    router.wait_healthy().await;
    assert_eq!(router.post(event).await.subjects(), ["stripe.shop"]);
}

#[tokio::test]
async fn the_router_starts_without_nats_and_works_once_it_is_there() {
    let mut nats = Nats::stopped("");
    let router = Router::with(&nats).start(&["serve"]).await;
    let event = Event::for_site("shop.example.com");
    router.wait_for_log(&["ERROR", "refused"]).await;
    assert_eq!(router.health().await, 503);
    assert_refuses_until_nats_is_back(&router, &event).await;

    nats.restart().await;
    assert_recovers(&router, &event).await;
    assert_eq!(nats.ids("stripe.shop").await, [event.id()]);
}

#[tokio::test]
async fn a_restart_of_nats_loses_and_doubles_nothing() {
    let mut nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    let [before, during] = ["shop.example.com"; 2].map(Event::for_site);
    assert_recovers(&router, &before).await;

    nats.stop().await;
    assert_refuses_until_nats_is_back(&router, &during).await;
    nats.restart().await;

    assert_recovers(&router, &during).await;
    assert_recovers(&router, &before).await;
    assert_eq!(nats.ids("stripe.shop").await, [before.id(), during.id()]);
}

#[tokio::test]
async fn an_event_whose_confirmation_is_lost_gets_500_and_its_retry_doubles_nothing() {
    let nats = Nats::start().await;
    let proxy = Proxy::start(nats.addr()).await;
    let router = Setup::new().env("NATS_URL", proxy.nats_url()).serve().await;
    let event = Event::for_site("shop.example.com");

    proxy.hold_replies();
    router.post(&event).await.refused(500, "publish_failed");
    router.wait_unhealthy().await;
    proxy.cut();
    proxy.restore();

    assert_recovers(&router, &event).await;
    assert_eq!(nats.ids("stripe.shop").await, [event.id()]);
}

#[tokio::test]
async fn a_nats_that_comes_back_empty_gets_its_streams_again() {
    let mut nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    nats.kill();
    router.wait_unhealthy().await;
    nats.wipe();
    nats.restart().await;

    let event = Event::for_site("shop.example.com");
    assert_recovers(&router, &event).await;
    assert_eq!(nats.ids("stripe.shop").await, [event.id()]);
}

#[tokio::test]
async fn a_server_without_jetstream_is_unhealthy_and_the_log_says_why() {
    let nats = Nats::start_with("accounts { A { users: [{user: a, password: pw}] }, B { jetstream: enabled } }").await;
    let setup = Setup::new().env("NATS_URL", format!("nats://a:pw@{}", nats.addr()));
    let router = setup.start(&["serve"]).await;
    eventually("the log names JetStream", async || {
        router.process().stderr().to_lowercase().contains("jetstream not enabled")
    })
    .await;
    assert_eq!(router.health().await, 503);
}

#[tokio::test]
async fn one_live_server_in_nats_url_is_enough() {
    let (down, up) = (Nats::stopped(""), Nats::start().await);
    let urls = format!("{}, {}", down.url(), up.url());
    let router = Setup::new().env("NATS_URL", urls).serve().await;
    assert_recovers(&router, &Event::for_site("shop.example.com")).await;
}

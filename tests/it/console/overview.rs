//! The overview's chart and banners.

use super::*;
use crate::support::Nats;

#[tokio::test]
async fn the_chart_counts_what_every_router_has_routed_parked_and_failed() {
    let (nats, receiver) = (Nats::start().await, failing().await);
    let router = Router::with(&nats).routes(TWO_SITES).destination("orders", impatient("stripe.shop", &receiver));
    let (router, other) = (router.serve().await, Router::with(&nats).routes(TWO_SITES).serve().await);
    assert!(!open(&router, "/").await.says(&["Routed 0 stored", "Failed 0"]).0.contains("banner"));
    post_all(&router, "shop.example.com", 1).await;
    post_all(&router, "other.test", 2).await;
    post_all(&other, "blog.example.com", 3).await;
    other.sender().secret("whsec_wrong").post(Event::untagged()).await.refused(400, "invalid_signature");
    other.terminate().await;
    let page = open_when(&router, "/", "Failed 2 refused").await;
    let page = page.says(&["Routed 4 stored", "Parked 2 and still there", "1 request got invalid_signature"]);
    assert!(page.0.matches("<rect").count() >= 3);
}

#[tokio::test]
async fn a_full_parked_stream_has_a_banner() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).env("PARK_MAX_BYTES", "16KiB").serve().await;
    while router.post(Event::for_site("other.test").padded_to(3000)).await.status == 200 {}
    let page = open(&router, "/").await.says(&["Events cannot be parked", "is full", "gets 500"]);
    assert!(!page.has("Healthy"));
}

#[tokio::test]
async fn a_dropped_event_has_a_banner_and_its_true_story() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).env("PARK_FOR", "0").serve().await;
    let event = Event::for_site("other.test");
    router.post(&event).await.filtered();
    open(&router, "/").await.says(&["got 200 and could not be kept", "PARK_FOR"]);
    let id = event.id();
    let page = open(&router, &format!("/event?id={id}")).await.says(&["dropped unknown_site", "could not be parked"]);
    let trace = router.run(&["trace", id, "--json"]).await.failed().says(&["it arrived"]);
    assert!(trace.json()["state"] == "dropped" && !page.has("never arrived"));
}

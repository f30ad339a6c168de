//! The answer to `checkout.session.completed` waits for the handlers.

use serde_json::json;

use super::*;

fn session() -> Event {
    Event::new("checkout.session.completed", json!({"id": fresh_id("cs"), "metadata": {"site": "shop.example.com"}}))
}

/// An answer that waited for the limit would fail the test.
fn patient(nats: &Nats) -> Setup {
    Router::with(nats).env("CHECKOUT_WAIT", "10m")
}

#[tokio::test]
async fn the_200_comes_after_each_destinations_first_attempt_in_whichever_process() {
    let takes = Duration::from_secs(1);
    let nats = Nats::start().await;
    let slow = Receiver::answering(move |_| Answer::ok().after(takes)).await;
    let refusing = failing().await;
    let router = Router::with(&nats).destination("refusing", file(&refusing, NO_RETRY)).serve().await;
    let _deliver = Router::with(&nats).destination("slow", file(&slow, "start: all")).deliver().await;
    for name in ["refusing", "slow"] {
        listed(router.setup(), name, "untried", 0).await;
    }
    let event = session();
    assert_eq!(router.post(&event).await.subjects(), ["stripe.shop"]);
    assert!(slow.requests()[0].at.elapsed() >= takes && refusing.count() == 1);
    assert_eq!(router.post(&event).await.subjects(), ["stripe.shop"]);
    assert!(router.logs(&["CHECKOUT_WAIT"]).is_empty());
}

#[tokio::test]
async fn it_waits_no_longer_than_the_limit_and_no_other_event_waits_at_all() {
    let (nats, receiver) = (Nats::start().await, Receiver::answering(|_| Answer::hang()).await);
    let setup = patient(&nats).destination("shop", file(&receiver, "timeout: 10m"));
    post(&setup.clone().serve().await).await;
    let off = setup.clone().env("CHECKOUT_WAIT", "0").serve().await;
    assert_eq!(off.post(session()).await.subjects(), ["stripe.shop"]);
    assert!(off.logs(&["CHECKOUT_WAIT"]).is_empty());

    let router = setup.env("CHECKOUT_WAIT", "300ms").serve().await;
    assert_eq!(router.post(session()).await.subjects(), ["stripe.shop"]);
    router.wait_for_log(&["WARN", "CHECKOUT_WAIT is over"]).await;
}

#[tokio::test]
async fn it_does_not_wait_for_a_destination_that_is_paused_down_or_has_lost_its_process() {
    let (nats, hanging, mut absent) =
        (Nats::start().await, Receiver::answering(|_| Answer::hang()).await, Receiver::start().await);
    absent.stop().await;
    let dead = Router::with(&nats).destination("dead", file(&hanging, "timeout: 10m")).deliver().await;
    statuses_stored(&nats, 1).await;
    dead.kill();
    let setup = patient(&nats).destination("paused", file(&hanging, "timeout: 10m"));
    let router = setup.destination("down", file(&absent, "rate: 1/h")).serve().await;
    router.run(&["pause", "paused"]).await.succeeded();
    post(&router).await;
    assert_eq!(router.post(session()).await.subjects(), ["stripe.shop"]);
}

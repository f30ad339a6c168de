//! "Delivered" means that a 2xx was seen.

use serde_json::json;

use super::*;

async fn fill(nats: &Nats, kind: &str) {
    let subjects = [format!("stripe-router._internal.{kind}.>")];
    let name = format!("stripe-router-{kind}");
    nats.create_stream(json!({"name": name, "subjects": subjects, "discard": "new", "max_bytes": 1})).await;
}

#[tokio::test]
async fn where_no_outcome_or_lease_can_be_stored_delivery_goes_on_and_nothing_refused_is_called_delivered() {
    for full in ["deliveries", "state"] {
        let (nats, receiver) = (Nats::start().await, failing().await);
        fill(&nats, full).await;
        let router = Router::with(&nats).destination("shop", file(&receiver, ONCE)).start(&["serve"]).await;
        drained(&nats, STREAM, 1).await;
        let [refused, accepted] = [event(), event()];
        let id = refused.id().to_owned();
        nats.publish("stripe.shop", &[], &refused).await;
        dead_letters(&nats, &router, 1).await;
        drained(&nats, STREAM, 1).await;
        let story = async || router.run(&["trace", &id]).await.succeeded().stdout;
        assert!(story().await.contains("dead") && !story().await.contains("delivered"), "{}", story().await);
        router.run(&["discard", "--dead", "--yes"]).await.succeeded();
        assert!(!story().await.contains("delivered"), "{}", story().await);

        receiver.answer(|_| Answer::ok());
        nats.publish("stripe.shop", &[], &accepted).await;
        receiver.wait_for_event(accepted.id()).await;
        if full == "deliveries" {
            let error = async || listed(router.setup(), "shop", "failing", 0).await["last_error"].to_string();
            eventually("it says why", async || error().await.contains("cannot be stored")).await;
        }
    }
}

#[tokio::test]
async fn a_dead_letter_that_a_resend_has_delivered_is_dead_no_more() {
    let (nats, receiver) = (Nats::start().await, failing().await);
    let router = serve(&nats, &receiver, ONCE).await;
    let ids = [post(&router).await, post(&router).await];
    dead_letters(&nats, &router, 2).await;
    statuses_stored(&nats, 1).await;
    receiver.answer(|_| Answer::ok());
    replay(&router, &["--routed", "--destination", "shop", "--since", "1h", "--id", &ids[0]]).await;
    replay(&router, &["--id", &ids[1]]).await;
    eventually("no letter is dead", async || nats.count(DEAD).await == 0).await;
    for id in &ids {
        traced(&router, id, "shop", |delivery| delivery["state"] == "delivered").await;
    }
    assert_eq!(replay(&router, &["--dead"]).await["matched"], 0);
}

#[tokio::test]
async fn a_first_success_has_its_time_and_a_lost_acknowledgement_sends_nothing_twice() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let mut router = serve(&nats, &receiver, NO_RETRY).await;
    receiver.answer(at_first(1, Answer::status(500)));
    let failing = post(&router).await;
    receiver.wait_for(1).await;
    let id = post(&router).await;
    let delivery = traced(&router, &id, "shop", |delivery| delivery["state"] == "delivered").await;
    assert!(delivery["attempts"] == 1 && delivery["last_attempt"].is_string(), "{delivery}");

    position_stored(&nats, 0).await;
    router.terminate().await;
    let consumer = durables(&nats, STREAM).await[0]["name"].clone();
    nats.api(&format!("CONSUMER.DELETE.{STREAM}.{}", text(&consumer)), Value::Null).await;
    router.restart().await;
    let later = post(&router).await;
    receiver.wait_for_event(&later).await;
    assert_eq!(receiver.ids(), [failing, id, later]);
}

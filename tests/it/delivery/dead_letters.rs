//! Giving up without losing anything.

use serde_json::json;

use super::*;

async fn their_stream(max_age: Duration) -> Nats {
    let nats = Nats::start().await;
    nats.create_stream(stream_config(max_age)).await;
    nats
}

fn stream_config(max_age: Duration) -> Value {
    let max_age = max_age.as_nanos() as u64;
    json!({"name": "THEIRS", "subjects": ["stripe.>"], "max_age": max_age, "duplicate_window": 1_000_000_000})
}

#[tokio::test]
async fn an_event_that_the_policy_gives_up_on_is_kept_whole_for_30_days() {
    let (nats, receiver) = (Nats::start().await, failing().await);
    let router = serve(&nats, &receiver, "retry: {first: 50ms, max: 200ms, give_up_after: 2s}").await;
    let event = event();
    router.post(&event).await;
    let row = dead_letters(&nats, &router, 1).await.remove(0);
    drained(&nats, STREAM, 1).await;

    assert!(receiver.count() > 1);
    assert_eq!(row["attempts"], receiver.count());
    let fields = ["id", "type", "state", "destination", "subject", "last_error"].map(|name| text(&row[name]));
    let error = "HTTP 500 Internal Server Error";
    assert_eq!(fields, [event.id(), "payment_intent.succeeded", "dead", "shop", "stripe.shop", error]);
    assert_eq!(nats.messages(DEAD).await[0].body, event.bytes());
    assert_eq!(nats.stream_info("stripe-router-dead").await["config"]["max_age"], 30 * 86_400 * 1_000_000_000_u64);
    router.wait_for_log(&["ERROR", "dead letter", event.id()]).await;
    router.run(&["events", "--dead"]).await.succeeded().says(&[event.id(), "shop after", error, "1 dead event"]);
}

#[tokio::test]
async fn the_backlog_of_a_destination_that_stays_down_becomes_dead_letters() {
    let (nats, mut receiver) = (Nats::start().await, Receiver::start().await);
    receiver.stop().await;
    let router = serve(&nats, &receiver, "retry: {first: 50ms, give_up_after: 1s}").await;
    let ids = post_all(&router, &events(100)).await;
    let rows = dead_letters(&nats, &router, 100).await;
    assert_eq!(sorted(rows.iter().map(|row| text(&row["id"]))), sorted(ids));
    assert!(rows.iter().all(|row| text(&row["last_error"]).contains("cannot connect")), "{rows:#?}");
}

#[tokio::test]
async fn an_event_becomes_a_dead_letter_before_the_streams_age_limit_removes_it() {
    let (nats, receiver) = (their_stream(Duration::from_secs(12)).await, failing().await);
    let mut absent = Receiver::start().await;
    absent.stop().await;
    let setup = Router::with(&nats).destination("failing", file(&receiver, NO_RETRY));
    let router = setup.destination("absent", file(&absent, NO_RETRY)).serve().await;
    post_all(&router, &events(40)).await;
    dead_letters(&nats, &router, 80).await;
}

#[tokio::test]
async fn an_age_limit_that_is_set_while_delivery_runs_counts_too() {
    let (nats, receiver) = (their_stream(Duration::ZERO).await, failing().await);
    let router = serve(&nats, &receiver, QUICK).await;
    drained(&nats, "THEIRS", 1).await;
    nats.api("STREAM.UPDATE.THEIRS", stream_config(Duration::from_secs(12))).await;
    let id = post(&router).await;
    assert_eq!(dead_letters(&nats, &router, 1).await[0]["id"], id);
}

#[tokio::test]
async fn a_message_that_is_no_event_is_a_dead_letter_at_once() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let router = serve(&nats, &receiver, NO_RETRY).await;
    let bodies: [&[u8]; 6] =
        [b"not JSON", b"", b"\xff\xfe", b"[1]", br#"{"id":"evt_1""#, br#"{"id":"evt_1"},"account":"other""#];
    for body in bodies {
        nats.publish("stripe.shop", &[], body).await;
    }
    nats.publish("stripe.shop", &[("Stripe-Router-Account", "../admin")], event()).await;
    let good = post(&router).await;

    let rows = dead_letters(&nats, &router, 7).await;
    drained(&nats, STREAM, 1).await;
    assert_eq!(receiver.ids(), [good]);
    assert!(rows.iter().all(|row| row["attempts"] == 0), "{rows:#?}");
    assert_eq!(rows.iter().filter(|row| text(&row["last_error"]).contains("not JSON")).count(), 5);
    let stored = nats.messages(DEAD).await;
    assert!(bodies.iter().all(|body| stored.iter().any(|letter| letter.body == *body)));
}

#[tokio::test]
async fn a_message_as_large_as_the_bus_allows_survives_as_a_dead_letter() {
    let (nats, receiver) = (Nats::start().await, failing().await);
    let router = serve(&nats, &receiver, &format!("format: stripe\nsigning_secret: whsec_shop\n{ONCE}")).await;
    let event = event().padded_to(nats.client().await.max_payload());
    nats.publish("stripe.shop", &[], &event).await;
    assert_eq!(dead_letters(&nats, &router, 1).await[0]["id"], event.id());
    drained(&nats, STREAM, 1).await;
    nats.api(&format!("STREAM.PURGE.{STREAM}"), Value::Null).await;

    receiver.answer(|_| Answer::ok());
    router.run(&["replay", "--dead"]).await.succeeded();
    assert!(receiver.wait_for(2).await[1].body == event.bytes());
}

#[tokio::test]
async fn the_original_stays_until_its_dead_letter_is_stored() {
    let (nats, receiver) = (Nats::start().await, failing().await);
    let full = json!({"name": "stripe-router-dead", "subjects": [DEAD], "discard": "new", "max_bytes": 1});
    nats.create_stream(full).await;
    let router = serve(&nats, &receiver, ONCE).await;
    let id = post(&router).await;
    router.wait_for_log(&["ERROR", "cannot store its dead letter"]).await;
    assert_eq!(durables(&nats, STREAM).await[0]["num_ack_pending"], 1);

    nats.delete_stream("stripe-router-dead").await;
    assert_eq!(dead_letters(&nats, &router, 1).await[0]["id"], id);
    drained(&nats, STREAM, 1).await;
}

#[tokio::test]
async fn events_that_aged_out_while_delivery_was_not_running_are_logged() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    nats.create_stream(stream_config(Duration::ZERO)).await;
    let mut deliver = Router::with(&nats).destination("shop", file(&receiver, "")).deliver().await;
    nats.publish("stripe.shop", &[], event()).await;
    position_stored(&nats, 1).await;
    deliver.terminate().await;
    assert!(deliver.logs(&["aged out"]).is_empty());

    for event in events(3) {
        nats.publish("stripe.shop", &[], event).await;
    }
    nats.api("STREAM.UPDATE.THEIRS", stream_config(Duration::from_secs(1))).await;
    eventually("they age out", async || nats.count("stripe.shop").await == 0).await;
    deliver.restart().await;
    let line = deliver.wait_for_log(&["WARN", "aged out"]).await;
    assert_eq!((&line["destination"], &line["up_to"]), (&json!("shop"), &json!(3)));
}

//! Where a destination starts, and what it remembers.

use serde_json::json;

use super::*;

#[tokio::test]
async fn a_new_destination_starts_at_the_oldest_event_unless_it_says_new() {
    let (nats, all, new) = (Nats::start().await, Receiver::start().await, Receiver::start().await);
    let router = Router::with(&nats).serve().await;
    let stored = post(&router).await;
    let setup = Router::with(&nats).destination("all", file(&all, "")).destination("new", file(&new, "start: new"));
    let mut deliver = setup.deliver().await;
    drained(&nats, STREAM, 2).await;
    deliver.terminate().await;

    // `start` counts once: what arrives while it is stopped is not skipped.
    let missed = post(&router).await;
    deliver.restart().await;
    drained(&nats, STREAM, 2).await;
    assert_eq!(all.ids(), [stored.as_str(), &missed]);
    assert_eq!(new.ids(), [missed]);
    traced(&router, &stored, "new", |delivery| delivery["state"] == "skipped").await;
}

#[tokio::test]
async fn beside_an_earlier_systems_consumer_a_destination_stays_off_until_start_says_where() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    nats.create_stream(json!({"name": "THEIRS", "subjects": ["stripe.>"]})).await;
    let config = json!({"durable_name": "legacy", "ack_policy": "explicit", "filter_subject": "stripe.*"});
    nats.api("CONSUMER.DURABLE.CREATE.THEIRS.legacy", json!({"stream_name": "THEIRS", "config": config})).await;
    let router = serve(&nats, &receiver, "").await;
    let id = post(&router).await;
    router.wait_for_log(&["ERROR", "destination is off", "legacy", "start: new"]).await;
    assert_eq!((durables(&nats, "THEIRS").await.len(), receiver.count()), (1, 0));

    router.setup().replace("config.d/shop.yml", file(&receiver, "start: all"));
    receiver.wait_for_event(&id).await;
}

#[tokio::test]
async fn a_consumer_of_another_subject_is_no_obstacle() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    nats.create_stream(json!({"name": "THEIRS", "subjects": ["stripe.>"]})).await;
    let config = json!({"durable_name": "legacy", "ack_policy": "explicit", "filter_subject": "stripe.blog"});
    nats.api("CONSUMER.DURABLE.CREATE.THEIRS.legacy", json!({"stream_name": "THEIRS", "config": config})).await;
    let router = serve(&nats, &receiver, "").await;
    receiver.wait_for_event(&post(&router).await).await;
}

#[tokio::test]
async fn a_deleted_consumer_is_made_again_where_it_had_got_to() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let router = serve(&nats, &receiver, "start: new\nretry: {first: 8s}").await;
    drained(&nats, STREAM, 1).await;
    let delivered = post(&router).await;
    position_stored(&nats, 1).await;
    receiver.answer(at_first(1, Answer::status(500)));
    let pending = post(&router).await;
    traced(&router, &pending, "shop", |delivery| delivery["attempts"] == 1).await;

    let name = durables(&nats, STREAM).await[0]["name"].clone();
    nats.api(&format!("CONSUMER.DELETE.{STREAM}.{}", text(&name)), Value::Null).await;
    let later = post(&router).await;
    router.wait_for_log(&["WARN", "the consumer was deleted"]).await;
    drained(&nats, STREAM, 1).await;
    assert_eq!(sorted(receiver.ids()), [delivered, pending.clone(), pending, later]);
}

#[tokio::test]
async fn a_stream_that_is_deleted_and_made_again_is_read_from_its_beginning() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let router = serve(&nats, &receiver, "start: new").await;
    drained(&nats, STREAM, 1).await;
    let mut ids = post_all(&router, &events(3)).await;
    position_stored(&nats, 3).await;
    nats.delete_stream(STREAM).await;
    ids.extend(post_all(&router, &events(5)).await);
    drained(&nats, STREAM, 1).await;
    assert_eq!(sorted(receiver.ids()), sorted(ids));
}

#[tokio::test]
async fn a_late_success_from_a_deleted_stream_does_not_pass_for_one_from_the_new() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let (old, new) = (event(), event());
    let old_id = old.id().to_owned();
    receiver.answer(move |request| match request.id() == old_id {
        true => Answer::ok().after(Duration::from_secs(6)),
        false => Answer::status(500),
    });
    let router = serve(&nats, &receiver, "timeout: 1m\nretry: {first: 500ms, max: 500ms}").await;
    router.post(&old).await;
    receiver.wait_for(1).await;
    nats.delete_stream(STREAM).await;
    // Both events have the sequence 1.
    post_all(&router, std::slice::from_ref(&new)).await;
    router.wait_for_log(&[old.id(), "delivered"]).await;
    receiver.wait_for(receiver.count() + 2).await;

    receiver.answer(|_| Answer::ok());
    router.wait_for_log(&[new.id(), "delivered"]).await;
}

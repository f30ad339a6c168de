//! Delivered events make room for new ones, and no other event ever does.

use futures_util::{FutureExt, StreamExt};
use serde_json::{Value, json};

use crate::support::*;

const EVENTS: &str = "stripe-router-events";
const TWO_SITES: &str = "stripe.shop: [shop.example.com]\nstripe.blog: [blog.example.com]\n";

fn destination(receiver: &Receiver) -> String {
    format!("subject: stripe.shop\nurl: {}\nbearer: token\nstart: all\n", receiver.url("/"))
}

fn of_100_kb(site: &str) -> Event {
    Event::for_site(site).padded_to(100_000)
}

async fn with_shop(nats: &Nats, receiver: &Receiver) -> Router {
    let setup = Router::with(nats).routes(TWO_SITES).env("STREAM_MAX_BYTES", "2MB");
    setup.destination("shop", destination(receiver)).serve().await
}

/// Each is delivered before the next is sent.
async fn deliver(router: &Router, receiver: &Receiver, count: usize) -> Vec<Event> {
    let events: Vec<Event> = (0..count).map(|_| of_100_kb("shop.example.com")).collect();
    for event in &events {
        assert_eq!(router.post(event).await.subjects(), ["stripe.shop"]);
        receiver.wait_for_event(event.id()).await;
    }
    events
}

fn ids(events: &[Event]) -> Vec<String> {
    events.iter().map(|event| event.id().to_owned()).collect()
}

async fn add_consumer(nats: &Nats, mut config: Value) {
    (config["durable_name"], config["ack_policy"]) = ("other".into(), "explicit".into());
    nats.api(&format!("CONSUMER.CREATE.{EVENTS}.other"), json!({"stream_name": EVENTS, "config": config})).await;
}

/// Takes the other consumer's next message and acknowledges it. Gives its event's id.
async fn consume(client: &async_nats::Client) -> String {
    let inbox = client.new_inbox();
    let mut messages = client.subscribe(inbox.clone()).await.unwrap();
    client.publish_with_reply(format!("$JS.API.CONSUMER.MSG.NEXT.{EVENTS}.other"), inbox, "1".into()).await.unwrap();
    let message = eventually("a message comes", async || messages.next().now_or_never().flatten()).await;
    client.request(message.reply.unwrap(), "+ACK".into()).await.unwrap();
    serde_json::from_slice::<Value>(&message.payload).unwrap()["id"].as_str().unwrap().to_owned()
}

#[tokio::test]
async fn the_oldest_delivered_events_make_room_and_a_subject_with_no_consumer_keeps_its_own() {
    let (nats, receiver) = tokio::join!(Nats::start(), Receiver::start());
    let router = with_shop(&nats, &receiver).await;
    let unread = [of_100_kb("blog.example.com"), of_100_kb("blog.example.com")];
    router.post(&unread[0]).await.subjects();
    let mut delivered = deliver(&router, &receiver, 12).await;
    router.post(&unread[1]).await.subjects();
    assert_eq!(nats.count("stripe.shop").await, 12, "nothing goes before the stream is nearly full");

    delivered.extend(deliver(&router, &receiver, 30).await);

    let bytes = async || nats.stream_info(EVENTS).await["state"]["bytes"].as_u64().unwrap();
    eventually("a fifth is free", async || bytes().await <= 1_600_000).await;
    let kept = nats.ids("stripe.shop").await;
    assert!(kept.len() >= 8 && ids(&delivered).ends_with(&kept), "{kept:?}");
    assert_eq!(nats.ids("stripe.blog").await, ids(&unread));
    router.wait_healthy().await;
    router.run(&["doctor"]).await.succeeded();
}

#[tokio::test]
async fn one_tenants_failing_event_stays_and_keeps_no_other_tenants_delivered_events_from_making_room() {
    let refuse_acme = |request: &Received| Answer::status(if request.path == "/acme" { 500 } else { 200 });
    let (nats, receiver) = tokio::join!(Nats::start(), Receiver::answering(refuse_acme));
    let setup = Router::with(&nats).routes("stripe.shop: {accounts: '*'}").env("STREAM_MAX_BYTES", "4MB");
    let file = format!("subject: stripe.shop\nurl: {}\nretry: {{max: 2s}}", receiver.url("/{account}"));
    let router = setup.account("acme", "whsec_a").account("zeta", "whsec_z").destination("shop", file).serve().await;
    let failing = of_100_kb("acme");
    assert_eq!(router.post_as("acme", "whsec_a", &failing).await.status, 200);
    for event in (0..50).map(|_| of_100_kb("zeta")) {
        // The quota learns of deliveries a moment after they are made.
        eventually("it is taken", async || router.post_as("zeta", "whsec_z", &event).await.status == 200).await;
    }
    assert_eq!(nats.ids("stripe.shop").await[0], failing.id());
    receiver.answer(|_| Answer::ok());
    router.wait_for_log(&[failing.id(), r#""delivered""#]).await;
}

#[tokio::test]
async fn delivered_events_make_room_on_a_small_server_and_in_a_small_nats_account() {
    let account = "accounts {A {jetstream {max_file: 3MB}, users [{user: a, password: a}]}}\nno_auth_user: a";
    for config in ["jetstream {max_file_store: 3MB}", account] {
        let (nats, receiver) = tokio::join!(Nats::start_with(config), Receiver::start());
        let router = Router::with(&nats).destination("shop", destination(&receiver)).serve().await;
        deliver(&router, &receiver, 45).await;
        router.wait_for_log(&["evicted delivered events"]).await;
    }
}

#[tokio::test]
async fn an_event_stays_until_the_slowest_consumer_of_its_subject_is_done_with_it() {
    for filter in [json!({"filter_subject": "stripe.shop"}), json!({"filter_subject": "stripe.*"}), json!({})] {
        let (nats, receiver) = tokio::join!(Nats::start(), Receiver::start());
        let router = with_shop(&nats, &receiver).await;
        add_consumer(&nats, filter).await;
        let stored = ids(&deliver(&router, &receiver, 19).await);
        let refused = of_100_kb("shop.example.com");
        router.post(&refused).await.refused(500, "publish_failed");
        assert_eq!(nats.ids("stripe.shop").await, stored);

        let client = nats.client().await;
        assert_eq!([consume(&client).await, consume(&client).await], stored[..2]);
        eventually("its retry gets 200", async || router.post(&refused).await.status == 200).await;
        eventually("both have gone", async || nats.count("stripe.shop").await == 18).await;
        assert_eq!(nats.ids("stripe.shop").await[..17], stored[2..]);
        assert_eq!(consume(&client).await, stored[2]);
    }
}

#[tokio::test]
async fn a_consumer_of_several_subjects_misses_nothing_when_one_of_them_makes_room() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).routes(TWO_SITES).env("STREAM_MAX_BYTES", "1MB").serve().await;
    add_consumer(&nats, json!({"filter_subjects": ["stripe.shop", "stripe.blog"]})).await;
    let events = [Event::for_site("shop.example.com").padded_to(850_000), Event::for_site("blog.example.com")];
    for event in events.iter().chain([&Event::for_site("shop.example.com")]) {
        router.post(event).await.subjects();
    }
    let client = nats.client().await;
    assert_eq!(consume(&client).await, events[0].id());
    eventually("it is evicted", async || nats.count("stripe.shop").await == 1).await;
    assert_eq!(consume(&client).await, events[1].id());
}

#[tokio::test]
async fn a_repeat_of_an_evicted_event_is_not_stored_again() {
    let (mut nats, receiver) = tokio::join!(Nats::start(), Receiver::start());
    let router = with_shop(&nats, &receiver).await;
    let events = deliver(&router, &receiver, 40).await;
    let last_seq = async |nats: &Nats| nats.stream_info(EVENTS).await["state"]["last_seq"].take();
    assert!(!nats.ids("stripe.shop").await.contains(&events[18].id().to_owned()));
    router.post(&events[0]).await.subjects();
    assert_eq!(last_seq(&nats).await, 40);

    // NATS then no longer knows the ids of evicted events.
    nats.restart().await;
    for event in [&events[0], &events[18]] {
        eventually("the repeat gets 200", async || router.post(event).await.status == 200).await;
    }
    assert_eq!(last_seq(&nats).await, 40);
}

#[tokio::test]
async fn a_stream_that_someone_else_owns_loses_no_event() {
    let (nats, receiver) = tokio::join!(Nats::start(), Receiver::start());
    let stream = json!({"name": "SHARED", "subjects": ["stripe.>"], "discard": "new", "max_bytes": 550_000});
    nats.create_stream(stream).await;
    let router = Router::with(&nats).destination("shop", destination(&receiver)).serve().await;
    let events = deliver(&router, &receiver, 5).await;
    router.post(of_100_kb("shop.example.com")).await.refused(500, "publish_failed");
    assert_eq!(nats.ids("stripe.shop").await, ids(&events));
}

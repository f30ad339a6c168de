//! What the console and `trace` say has become of an event.

use serde_json::json;

use super::*;
use crate::follow::objects::{Tag, charge, payment, session};
use crate::support::Nats;

#[tokio::test]
async fn a_replayed_or_followed_event_keeps_its_first_time_and_its_parked_step() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).routes(FOLLOWING).serve().await;
    let (followed, replayed) = (charge("ch_1", "pi_1"), Event::for_site("new.test"));
    let mut received = Vec::new();
    for event in [&followed, &replayed] {
        router.post(event).await.filtered();
        received.push(json_of(&router, &["trace", event.id()]).await[0]["received"].clone());
    }
    reload(&router, &format!("{FOLLOWING}\nstripe.new: [new.test]")).await;
    router.post(payment("pi_1").site("shop.example.com")).await.subjects();
    router.wait_for_log(&["released", followed.id()]).await;
    router.run(&["replay", "--parked"]).await.succeeded();
    router.run(&["replay", "--id", replayed.id()]).await.succeeded();

    let stories = [
        (&followed, ["parked awaiting_owner", "inherited from pi_1", "routed to stripe.shop , by follow"]),
        (&replayed, ["parked unknown_site", "routed to stripe.new , by replay", "resent to stripe.new"]),
    ];
    for ((event, steps), received) in stories.into_iter().zip(received) {
        let trace = json_of(&router, &["trace", event.id()]).await.remove(0);
        assert!(trace["received"] == received && trace["stored"][0]["time"].as_str() > received.as_str(), "{trace}");
        let page = open(&router, &format!("/event?id={}", event.id())).await.says(&steps).says(&["It stayed for"]);
        assert_eq!(page.values(r#"<time datetime=""#)[0], received);
        router.run(&["trace", event.id()]).await.succeeded().says(&["parked", "It stayed for"]);
    }
}

#[tokio::test]
async fn a_conflict_names_both_sides() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).routes(FOLLOWING).serve().await;
    router.post(session("cs_1", json!({"payment_intent": "pi_1"})).site("shop.example.com")).await;
    router.post(charge("ch_1", "pi_1").site("blog.example.com")).await;
    let torn = payment("pi_1");
    assert_eq!(router.post(&torn).await.filtered(), "owner_conflict");
    let sides = json!([
        {"object": "ch_1", "tags": {"site": "blog.example.com"}},
        {"object": "cs_1", "tags": {"site": "shop.example.com"}},
    ]);
    assert_eq!(json_of(&router, &["trace", torn.id()]).await[0]["conflict"], sides);
    let page = open(&router, &format!("/event?id={}", torn.id())).await;
    let page = page.says(&["ch_1 has site=blog.example.com", "cs_1 has site=shop.example.com"]);
    assert!(!page.text().to_lowercase().contains("waits"), "{}", page.text());
    open(&router, &page.link("/purchase")).await.says(&["Its objects have different tags"]);
}

#[tokio::test]
async fn behind_a_retrying_event_later_ones_read_delivered_and_the_destination_lists_what_it_lacks() {
    let (nats, stuck) = (Nats::start().await, Event::for_site("shop.example.com"));
    let (doomed, receiver) = (Event::for_site("shop.example.com"), failing().await);
    let file = |retry| format!("subject: stripe.shop\nurl: {}\nbearer: b\nretry: {retry}\n", receiver.url("/"));
    let router = Router::with(&nats).routes(TWO_SITES).destination("shop", file("{give_up_after: 0s}")).serve().await;
    router.post(&doomed).await;
    open_when(&router, "/", "Dead letters 1").await;
    router.setup().replace("config.d/shop.yml", file("{first: 1h, max: 1h}"));
    router.wait_for_log(&["destination changed"]).await;
    let stuck_id = stuck.id().to_owned();
    receiver.answer(move |request| if request.id() == stuck_id { Answer::status(500) } else { Answer::ok() });
    router.post(&stuck).await;
    let later = post_all(&router, "shop.example.com", 3).await;
    post_all(&router, "blog.example.com", 1).await;

    for id in &later {
        open_when(&router, &format!("/event?id={id}"), "delivered shop").await;
    }
    assert_eq!(listed(&router, &["--pending"]).await, [stuck.id()]);
    let all = [vec![doomed.id().to_owned(), stuck.id().to_owned()], later].concat();
    assert_eq!(listed(&router, &["--routed", "--destination", "shop"]).await, all);

    let path = open(&router, "/").await.link("/destination");
    let page = open_when(&router, &path, "pending shop after 1 attempt").await.says(&["dead shop"]);
    assert!(page.ids().ends_with(&[stuck.id().to_owned(), doomed.id().to_owned()]), "{:?}", page.ids());
    let list = open(&router, &page.link("/recent?destination=shop")).await;
    let list = list.says(&["delivered shop", "pending shop", "dead shop"]);
    assert!(list.ids().len() == 5 && !list.0.contains(">routed<"));
}

#[tokio::test]
async fn every_replay_and_resend_to_a_destination_is_a_step() {
    let (nats, receiver) = (Nats::start().await, failing().await);
    let router = Router::with(&nats).destination("orders", impatient("stripe.shop", &receiver)).serve().await;
    let id = post_all(&router, "shop.example.com", 1).await.remove(0);
    let path = format!("/event?id={id}");
    open_when(&router, "/", "Dead letters 1").await;
    receiver.answer(|_| Answer::ok());
    router.run(&["replay", "--dead"]).await.succeeded();
    open_when(&router, &path, "delivered orders; its dead letter was replayed").await;
    router.run(&["replay", "--routed", "--destination", "orders", "--since", "1h"]).await.succeeded();
    open_when(&router, &path, "delivered orders; sent again").await.says(&["dead orders", "letter was replayed"]);
    router.run(&["replay", "--id", &id]).await.succeeded();
    let again = ["replay", "--routed", "--destination", "orders", "--since", "1h", "--dry-run"];
    assert_eq!(json_of(&router, &again).await[0]["replayed"], 1, "it is on its subject twice, and is one event");
}

//! What `trace` tells of delivery.

use super::*;

#[tokio::test]
async fn trace_tells_each_destinations_own_story() {
    let (nats, good, bad) = (Nats::start().await, Receiver::start().await, failing().await);
    let flaky = Receiver::answering(at_first(2, Answer::status(503))).await;
    let setup = Router::with(&nats).destination("good", file(&good, "")).destination("flaky", file(&flaky, QUICK));
    let setup = setup.destination("waiting", file(&bad, NO_RETRY)).destination("gone", file(&bad, ONCE));
    let router = setup.serve().await;
    let id = post(&router).await;

    let good = traced(&router, &id, "good", |delivery| delivery["state"] == "delivered").await;
    assert!(good["last_error"].is_null());
    let flaky = traced(&router, &id, "flaky", |delivery| delivery["state"] == "delivered").await;
    assert_eq!(flaky["attempts"], 3);
    let waiting = traced(&router, &id, "waiting", |delivery| delivery["attempts"] == 1).await;
    assert_eq!(waiting["state"], "pending");
    assert!(text(&waiting["last_error"]).contains("HTTP 500"));
    assert!(text(&waiting["next_attempt"]) > text(&waiting["last_attempt"]));
    let gone = traced(&router, &id, "gone", |delivery| delivery["state"] == "dead").await;
    assert!(gone["attempts"] == 1 && text(&gone["last_error"]).contains("HTTP 500"), "{gone}");

    let lines = ["delivered  good", "pending    waiting; 1 attempt; last error: HTTP 500", "dead       gone"];
    router.run(&["trace", &id]).await.succeeded().says(&lines);
}

#[tokio::test]
async fn an_event_that_is_in_flight_or_not_yet_tried_is_never_called_delivered() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let setup = Router::with(&nats).routes("stripe.shop: [shop.example.com]\nstripe.other: [other.example.com]\n");
    let router = setup.destination("shop", file(&receiver, "timeout: 10m\nconcurrency: 1")).serve().await;
    let mut ids = vec![post(&router).await];
    drained(&nats, STREAM, 1).await;
    receiver.answer(|_| Answer::hang());
    for _ in 0..8 {
        router.post(Event::for_site("other.example.com")).await;
        ids.push(post(&router).await);
    }
    receiver.wait_for(2).await;
    let mut states = Vec::new();
    for id in &ids {
        states.push(text(&traced(&router, id, "shop", |_| true).await["state"]).to_owned());
    }
    assert_eq!([&states[0], &states[1], &states[8]], ["delivered", "pending", "pending"]);
    assert!(states[1..].iter().all(|state| state != "delivered"), "{states:?}");
}

#[tokio::test]
async fn trace_follows_a_dead_letter_through_its_replay() {
    let (nats, receiver) = (Nats::start().await, failing().await);
    let router = serve(&nats, &receiver, ONCE).await;
    let id = post(&router).await;
    dead_letters(&nats, &router, 1).await;
    assert_eq!(router.run(&["trace", &id, "--json"]).await.json()["state"], "dead");
    router.setup().replace("config.d/shop.yml", file(&receiver, QUICK));
    router.wait_for_log(&["destination changed"]).await;

    receiver.answer(|_| Answer::status(503));
    router.run(&["replay", "--dead"]).await.succeeded();
    let pending = traced(&router, &id, "shop", |delivery| delivery["last_error"].to_string().contains("503")).await;
    assert_eq!(pending["state"], "pending");
    receiver.answer(|_| Answer::ok());
    traced(&router, &id, "shop", |delivery| delivery["state"] == "delivered").await;
    assert_eq!(router.run(&["trace", &id, "--json"]).await.json()["state"], "routed");
}

#[tokio::test]
async fn an_events_text_cannot_drive_the_terminal() {
    let (nats, receiver) = (Nats::start().await, failing().await);
    let router = serve(&nats, &receiver, ONCE).await;
    let event = event().with("id", "evt_*.>").with("type", "x\u{1b}[2J\nforged line");
    router.post(&event).await;
    dead_letters(&nats, &router, 1).await;
    for args in [&["trace", event.id()][..], &["events", "--dead"]] {
        let output = router.run(args).await.succeeded().says(&["dead", "forged line"]);
        assert!(!output.stdout.contains('\u{1b}') && !output.stdout.contains("\nforged"), "{output:?}");
    }
}

//! Several destinations, several processes, and other systems' messages.

use serde_json::json;

use super::*;

#[tokio::test]
async fn each_destination_gets_every_event_of_its_subject_and_no_other() {
    let nats = Nats::start().await;
    let (first, second, blog) = (Receiver::start().await, Receiver::start().await, Receiver::start().await);
    let setup = Router::with(&nats).routes("stripe.shop: [shop.example.com]\nstripe.shop.blog: [blog.example.com]\n");
    // Names that NATS does not allow, and that must not be confused.
    let setup = setup.destination("shop.eu *", file(&first, "")).destination("shop_eu__", file(&second, ""));
    let router = setup.destination("blog", format!("subject: stripe.shop.blog\nurl: {}", blog.url("/"))).serve().await;
    let article = Event::for_site("blog.example.com");
    router.post(&article).await;
    let ids = post_all(&router, &events(30)).await;
    drained(&nats, STREAM, 3).await;
    assert_eq!(sorted(first.ids()), sorted(&ids));
    assert_eq!(sorted(second.ids()), sorted(&ids));
    assert_eq!(blog.ids(), [article.id()]);
}

#[tokio::test]
async fn deliver_runs_alone_with_no_secret_routes_or_public_port() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let setup = Router::with(&nats).destination("shop", file(&receiver, ""));
    setup.remove("routes.yml");
    let deliver = setup.deliver().await;
    deliver.wait_for_log(&["destination is off", "no stream holds stripe.shop"]).await;

    let router = Router::with(&nats).serve().await;
    receiver.wait_for_event(&post(&router).await).await;
    assert!(deliver.logs(&[r#""message":"listening""#]).is_empty());
    Router::with(&nats).run(&["deliver"]).await.failed().says(&["DESTINATIONS_DIR"]);
}

#[tokio::test]
async fn sigterm_finishes_what_is_in_flight_and_a_restart_sends_the_rest_once() {
    let nats = Nats::start().await;
    let receiver = Receiver::answering(|_| Answer::ok().after(Duration::from_millis(300))).await;
    let mut router = serve(&nats, &receiver, "concurrency: 2\ntimeout: 5s").await;
    let ids = post_all(&router, &events(100)).await;
    receiver.wait_for(2).await;
    assert!(router.terminate().await.success());
    assert!(receiver.count() < 100);

    receiver.answer(|_| Answer::ok());
    router.restart().await;
    drained(&nats, STREAM, 1).await;
    assert_eq!(sorted(receiver.ids()), sorted(ids));
}

#[tokio::test]
async fn what_a_killed_process_had_in_flight_is_sent_again() {
    let (nats, receiver) = (Nats::start().await, Receiver::answering(|_| Answer::hang()).await);
    let mut router = serve(&nats, &receiver, "concurrency: 4\ntimeout: 2s").await;
    let ids = post_all(&router, &events(30)).await;
    receiver.wait_for(4).await;
    router.kill();

    let unanswered = receiver.count();
    receiver.answer(|_| Answer::ok());
    router.restart().await;
    drained(&nats, STREAM, 1).await;
    assert_eq!(receiver.ids().into_iter().skip(unanswered).collect::<BTreeSet<_>>(), ids);
}

#[tokio::test]
async fn delivery_goes_on_after_nats_restarts() {
    let (mut nats, receiver) = (Nats::start().await, failing().await);
    let router = serve(&nats, &receiver, &format!("timeout: 1s\n{QUICK}")).await;
    let before = post(&router).await;
    receiver.wait_for(1).await;
    nats.stop().await;
    router.wait_unhealthy().await;
    receiver.answer(|_| Answer::ok());
    nats.restart().await;
    router.wait_healthy().await;
    for id in [post(&router).await, before] {
        router.wait_for_log(&[&id, "delivered"]).await;
    }
}

#[tokio::test]
async fn another_routers_messages_are_delivered_from_a_stream_that_stays_unchanged() {
    for (retention, named) in [("limits", true), ("limits", false), ("workqueue", true)] {
        let (nats, receiver) = (Nats::start().await, Receiver::start().await);
        nats.create_stream(json!({"name": "THEIRS", "subjects": ["stripe.>"], "retention": retention})).await;
        let config = nats.stream_info("THEIRS").await["config"].clone();
        let (earlier, later) = (event(), event());
        nats.publish("stripe.shop", &[], &earlier).await;
        nats.publish("stripe.other", &[], event()).await;
        let setup = Router::with(&nats).env("NATS_STREAM", if named { "THEIRS" } else { "" });
        let _deliver = setup.destination("shop", file(&receiver, "")).deliver().await;
        nats.publish("stripe.shop", &[("Nats-Msg-Id", later.id()), ("Authorization", "theirs")], &later).await;

        drained(&nats, "THEIRS", 1).await;
        assert_eq!(sorted(receiver.ids()), [earlier.id(), later.id()]);
        let request = receiver.wait_for_event(later.id()).await;
        assert_eq!(&request.json()["data"], later.json());
        assert_eq!(request.header("Stripe-Router-Account"), Some("default"));
        assert_eq!(request.header("Authorization"), None);
        assert_eq!(nats.stream_info("THEIRS").await["config"], config);
    }
}

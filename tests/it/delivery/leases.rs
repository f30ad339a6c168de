//! One process at a time delivers to a destination.

use rustix::process::Signal;

use super::*;

fn delivered_by(process: &Router) -> usize {
    process.logs(&[r#""message":"delivered""#]).len()
}

#[tokio::test]
async fn destinations_spread_over_the_processes_and_each_event_is_sent_once() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let router = Router::with(&nats).serve().await;
    let add = |setup: Setup, name| setup.destination(name, file_for(&receiver.url(&format!("/{name}")), ""));
    let setup = ["a", "b"].into_iter().fold(Router::with(&nats), add);
    let one = setup.clone().deliver().await;
    let two = setup.deliver().await;
    let mut ids = BTreeSet::new();
    eventually("both processes deliver", async || {
        ids.extend(post_all(&router, &events(5)).await);
        delivered_by(&one) > 0 && delivered_by(&two) > 0
    })
    .await;
    drained(&nats, STREAM, 2).await;
    assert_eq!(sorted(receiver.ids()), sorted(ids.iter().chain(&ids)));
}

#[tokio::test]
async fn concurrency_holds_for_the_deployment_and_a_dead_owners_events_go_on_in_order() {
    let (nats, receiver) = (Nats::start().await, Receiver::answering(|_| Answer::hang()).await);
    let router = Router::with(&nats).serve().await;
    let setup = Router::with(&nats).destination("shop", file(&receiver, "concurrency: 1\ntimeout: 10m"));
    let owner = setup.clone().deliver().await;
    statuses_stored(&nats, 1).await;
    let standby = setup.deliver().await;
    let now = crate::support::now();
    let events: Vec<Event> =
        (0..20).map(|age| event().with("data.object.customer", "cus_1").with("created", now - age)).collect();
    post_all(&router, &events).await;
    metric_is(&standby, "backlog_events", "shop", 20).await;
    assert_eq!(receiver.count(), 1);

    owner.kill();
    receiver.answer(|_| Answer::ok());
    drained(&nats, STREAM, 1).await;
    assert_eq!(receiver.ids()[1..], Vec::from_iter(events.iter().rev().map(Event::id)));
}

#[tokio::test]
async fn a_process_that_wakes_after_losing_its_lease_starts_no_attempt() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let router = Router::with(&nats).serve().await;
    let setup = Router::with(&nats).destination("shop", file(&receiver, "rate: 1/3s"));
    let frozen = setup.clone().deliver().await;
    let mut ids = post_all(&router, &events(3)).await;
    position_stored(&nats, 1).await;
    frozen.process().signal(Signal::STOP);
    let before = delivered_by(&frozen);
    // Its open request takes this one.
    ids.insert(post(&router).await);
    let successor = setup.clone().destination("shop", file(&receiver, "")).deliver().await;
    eventually("the successor has delivered the rest", async || delivered_by(&successor) + before >= 4).await;

    frozen.process().signal(Signal::CONT);
    frozen.wait_for_log(&["taken for dead"]).await;
    ids.insert(post(&router).await);
    drained(&nats, STREAM, 1).await;
    assert_eq!(delivered_by(&frozen), before);
    assert_eq!(BTreeSet::from_iter(receiver.ids()), ids);
}

#[tokio::test]
async fn processes_that_disagree_on_a_name_share_no_events_and_are_reported_until_one_leaves() {
    let (nats, first, second) = (Nats::start().await, Receiver::start().await, Receiver::start().await);
    let routes = "stripe.shop: [shop.example.com]\nstripe.blog: [blog.example.com]";
    let router = Router::with(&nats).routes(routes).destination("shop", file(&first, "")).serve().await;
    let mut ids = BTreeSet::new();
    for other in [file(&second, ""), file(&first, "").replace("stripe.shop", "stripe.blog")] {
        let rival = Router::with(&nats).destination("shop", other).deliver().await;
        ids.extend(post_all(&router, &events(20)).await);
        let row = listed(router.setup(), "shop", "conflict", 0).await;
        assert!(text(&row["conflict"]).contains("processes disagree"), "{row}");
        router.run(&["doctor"]).await.failed().says(&["shop", "processes disagree"]);
        rival.wait_for_log(&["ERROR", "destination is in conflict"]).await;
        metric_is(&router, "destination_running", "shop", 0).await;
        rival.terminate().await;
        listed(router.setup(), "shop", "ok", 0).await;
    }
    assert_eq!((sorted(first.ids()), second.count()), (sorted(ids), 0));
}

#[tokio::test]
async fn an_event_that_is_lost_on_its_way_to_an_idle_process_is_delivered_without_a_later_one() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let router = serve(&nats, &receiver, "").await;
    post(&router).await;
    drained(&nats, STREAM, 1).await;
    let next = format!("$JS.API.CONSUMER.MSG.NEXT.{STREAM}.{}", text(&nats.consumers(STREAM).await[0]["name"]));
    let client = nats.client().await;
    let mut requests = client.subscribe(next.clone()).await.unwrap();
    let mut lost = client.subscribe("lost").await.unwrap();
    client.publish_with_reply(next, "lost", "{\"batch\": 1}".into()).await.unwrap();
    // An idle process asks for 10 seconds or more, and now does so behind our request.
    while let Some(request) = requests.next().await
        && serde_json::from_slice::<Value>(&request.payload).unwrap()["expires"].as_u64() < Some(10_000_000_000)
    {}
    let id = post(&router).await;
    assert!(String::from_utf8_lossy(&lost.next().await.unwrap().payload).contains(&id));
    eventually_within(LONG, "it is recalled", async || receiver.ids().contains(&id)).await;
}

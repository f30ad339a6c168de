//! What fails holds up nothing else.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use super::*;

const MIB: u64 = 1 << 20;

fn bad_events(count: usize) -> Vec<Event> {
    (0..count).map(|_| event().with("type", "bad.event")).collect()
}

async fn choking_on_bad_events(answer: Answer) -> Receiver {
    Receiver::answering(move |request| match request.body.windows(9).any(|part| part == b"bad.event") {
        true => answer.clone(),
        false => Answer::ok(),
    })
    .await
}

async fn all_delivered(router: &Router, ids: &BTreeSet<String>) {
    eventually_within(LONG, "the good events are delivered", async || {
        let lines = router.logs(&[r#""message":"delivered""#]);
        lines.iter().map(|line| text(&line["id"]).to_owned()).collect::<BTreeSet<_>>().is_superset(ids)
    })
    .await;
}

#[tokio::test]
async fn a_hanging_or_absent_destination_delays_no_other_and_its_backlog_stays_on_the_bus() {
    let (nats, good, mut absent) = (Nats::start().await, Receiver::start().await, Receiver::start().await);
    absent.stop().await;
    let hanging = Receiver::answering(|_| Answer::hang()).await;
    let setup = Router::with(&nats).destination("good", file(&good, "concurrency: 2"));
    let setup = setup.destination("hanging", file(&hanging, "timeout: 10m\nconcurrency: 3"));
    let router = setup.destination("absent", file(&absent, "concurrency: 2")).serve().await;
    let before = router.process().rss();
    let large = event().padded_to(256 << 10);
    for index in 0..400 {
        let body = String::from_utf8_lossy(large.bytes()).replacen(large.id(), &format!("evt_large_{index}"), 1);
        let body = body.replacen("pi_0", &format!("pi_{index}_"), 1);
        assert_eq!(router.post(body).await.status, 200);
    }
    eventually_within(LONG, "the good destination has everything", async || good.count() >= 400).await;
    hanging.wait_for(3).await;
    assert_eq!(hanging.count(), 3, "no more requests at once than `concurrency`");
    let grown = router.process().rss().saturating_sub(before);
    assert!(grown < 60 * MIB, "two backlogs of 100 MiB grew the router by {} MiB", grown / MIB);
}

#[tokio::test]
async fn an_endless_reply_counts_by_its_status_and_is_not_read_to_its_end() {
    let nats = Nats::start().await;
    let receiver = Receiver::answering(|request| match request.header("Stripe-Router-Attempt") {
        Some("1") => Answer::status(500).endless(),
        _ => Answer::ok().endless(),
    })
    .await;
    let router = serve(&nats, &receiver, &format!("timeout: 10m\n{QUICK}")).await;
    let before = router.process().rss();
    post_all(&router, &events(40)).await;
    drained(&nats, STREAM, 1).await;
    assert_eq!(receiver.count(), 80);
    assert!(router.process().rss() < before + 40 * MIB);
}

#[tokio::test]
async fn thousands_of_events_that_get_503_do_not_hold_up_good_ones() {
    let (nats, receiver) = (Nats::start().await, choking_on_bad_events(Answer::status(503)).await);
    let router = serve(&nats, &receiver, "").await;
    post_all(&router, &bad_events(2000)).await;
    all_delivered(&router, &post_all(&router, &events(50)).await).await;
}

#[tokio::test]
async fn a_proxy_that_answers_502_or_503_to_everything_is_treated_as_down() {
    let (nats, mut statuses) = (Nats::start().await, [502, 503].into_iter().cycle());
    let receiver = Receiver::answering(move |_| Answer::status(statuses.next().unwrap())).await;
    let router = serve(&nats, &receiver, "retry: {first: 10ms, max: 20ms}").await;
    let ids = post_all(&router, &events(500)).await;
    eventually("all are read", async || durables(&nats, STREAM).await[0]["num_pending"] == 0).await;
    let attempts = receiver.wait_for(receiver.count() + 2).await.len();
    assert!(attempts < 100, "{attempts} attempts");
    let postponed = ids.iter().nth(250).unwrap();
    assert_eq!(traced(&router, postponed, "shop", |_| true).await["state"], "pending");

    receiver.answer(|_| Answer::ok());
    drained(&nats, STREAM, 1).await;
    assert_eq!(BTreeSet::from_iter(receiver.ids().split_off(attempts)), ids);
}

#[tokio::test]
async fn thousands_of_events_that_get_500_do_not_hold_up_good_ones() {
    let (nats, receiver) = (Nats::start().await, choking_on_bad_events(Answer::status(500)).await);
    let router = serve(&nats, &receiver, QUICK).await;
    post_all(&router, &bad_events(2000)).await;
    eventually_within(LONG, "retries are under way", async || receiver.count() > 2500).await;
    let good = post_all(&router, &events(50)).await;
    all_delivered(&router, &good).await;
    assert_eq!(nats.count(DEAD).await, 0);
}

/// In their order, these would take 2000 / 8 × 1 s to get through.
#[tokio::test]
async fn thousands_of_events_that_hang_do_not_hold_up_good_ones() {
    let (nats, receiver) = (Nats::start().await, choking_on_bad_events(Answer::hang()).await);
    let router = serve(&nats, &receiver, "timeout: 1s\nconcurrency: 8").await;
    post_all(&router, &bad_events(2000)).await;
    for _ in 0..2 {
        all_delivered(&router, &post_all(&router, &events(20)).await).await;
    }
    let tried: BTreeSet<String> = receiver.ids().into_iter().collect();
    assert!(tried.len() < 2000, "the good events waited for all the others");
}

#[tokio::test]
async fn an_event_that_passed_hanging_ones_is_not_sent_again_after_a_restart() {
    let (nats, receiver) = (Nats::start().await, choking_on_bad_events(Answer::hang()).await);
    let setup = Router::with(&nats).routes("stripe.shop: [shop.example.com]\nstripe.other: [other.example.com]\n");
    let mut router = setup.destination("shop", file(&receiver, &format!("timeout: 1s\n{QUICK}"))).serve().await;
    post_all(&router, &bad_events(600)).await;
    let mut good = BTreeSet::new();
    for _ in 0..5 {
        good.insert(post(&router).await);
        for _ in 0..3 {
            router.post(Event::for_site("other.example.com")).await;
        }
    }
    all_delivered(&router, &good).await;
    assert!(BTreeSet::from_iter(receiver.ids()).len() < 600, "they waited for their turn");

    router.terminate().await;
    receiver.answer(|_| Answer::ok());
    router.restart().await;
    drained(&nats, STREAM, 1).await;
    assert_eq!(receiver.ids().iter().filter(|id| good.contains(*id)).count(), 5);
    assert!(receiver.requests().iter().all(|request| request.json()["subject"] == "stripe.shop"));
}

#[tokio::test]
async fn hanging_retries_leave_room_for_first_attempts() {
    let nats = Nats::start().await;
    let receiver = Receiver::answering(|request| match request.header("Stripe-Router-Attempt") {
        Some("1") if request.json()["type"] == "bad.event" => Answer::status(500),
        Some("1") => Answer::ok(),
        _ => Answer::hang(),
    })
    .await;
    let router = serve(&nats, &receiver, &format!("timeout: 10m\n{QUICK}")).await;
    post_all(&router, &bad_events(200)).await;
    receiver.wait_for(208).await;
    all_delivered(&router, &post_all(&router, &events(50)).await).await;
    assert_eq!(receiver.count(), 258);
}

#[tokio::test]
async fn a_destination_that_does_not_answer_is_only_probed_and_drains_when_it_is_back() {
    let (nats, mut receiver) = (Nats::start().await, Receiver::start().await);
    receiver.stop().await;
    let (listener, calls) = (TcpListener::bind(receiver.addr()).await.unwrap(), Arc::new(AtomicUsize::new(0)));
    let counter = calls.clone();
    let hanging_up = AbortOnDropHandle::new(tokio::spawn(async move {
        while listener.accept().await.is_ok() {
            counter.fetch_add(1, Relaxed);
        }
    }));
    let router = serve(&nats, &receiver, "retry: {first: 10ms, max: 20ms}").await;
    let began = Instant::now();
    let ids = post_all(&router, &events(500)).await;
    eventually("it is called", async || calls.load(Relaxed) >= 16).await;
    tokio::time::sleep(Duration::from_secs(2)).await;
    let (calls, span) = (calls.load(Relaxed), began.elapsed());
    assert!(calls <= 100 + 2 * span.as_secs() as usize, "{calls} calls in {span:?}");

    hanging_up.abort();
    let _ = hanging_up.await;
    receiver.restart().await;
    drained(&nats, STREAM, 1).await;
    assert_eq!(sorted(receiver.ids()), sorted(ids));
}

#[tokio::test]
async fn a_backlog_uses_up_no_attempts_while_connections_are_refused() {
    let (nats, mut receiver) = (Nats::start().await, Receiver::start().await);
    receiver.stop().await;
    let router = serve(&nats, &receiver, "retry: {first: 10ms, max: 1h}").await;
    let ids = post_all(&router, &events(300)).await;
    router.wait_for_nth_log(16, &["cannot connect"]).await;
    tokio::time::sleep(Duration::from_secs(2)).await;
    receiver.restart().await;
    drained(&nats, STREAM, 1).await;
    assert_eq!(sorted(receiver.ids()), sorted(ids));
    let first_attempts = receiver.requests().into_iter().filter(|r| r.header("Stripe-Router-Attempt") == Some("1"));
    assert!(first_attempts.count() > 200, "the backlog used up attempts while nothing could connect");
}

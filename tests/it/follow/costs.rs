//! Many events on one purchase: what they cost, and that no limit changes their owner.

use futures_util::StreamExt;
use serde_json::json;

use super::objects::*;
use super::*;

/// The requests that NATS gets for the work of `during`, without the routers' periodic checks.
async fn requests(nats: &Nats, during: impl AsyncFnOnce()) -> usize {
    let client = nats.client().await;
    let mut all = client.subscribe(">").await.unwrap();
    client.request("$JS.API.INFO", "".into()).await.unwrap();
    during().await;
    client.request("$JS.API.INFO", "".into()).await.unwrap();
    all.drain().await.unwrap();
    let mut count = 0;
    while let Some(message) = all.next().await {
        let text = format!("{} {}", message.subject, String::from_utf8_lossy(&message.payload));
        let is_periodic = ["INFO", "STREAM.NAMES", "CONSUMER.", "_internal.state.", ".scan.cursor."]
            .iter()
            .any(|part| text.contains(part));
        count += usize::from(message.reply.is_some() && !message.subject.starts_with("_INBOX") && !is_periodic);
    }
    count
}

async fn post_all(router: &Router, events: &[Event]) {
    let post = async |event| assert_eq!(router.post(event).await.status, 200);
    futures_util::stream::iter(events).for_each_concurrent(16, post).await;
}

#[tokio::test]
async fn a_checkout_payment_takes_25_requests_at_most() {
    let nats = Nats::start().await;
    let router = following(&nats).await;
    let mut all = Vec::new();
    let mut counts = Vec::new();
    // The first also pays for the router's start, and a periodic task can add to any.
    for number in 0..5 {
        let pi = format!("pi_{number}");
        let ch = format!("ch_{number}");
        let paid = payment(&pi).with("data.object.latest_charge", ch.as_str());
        let completed = session(&format!("cs_test_a{number}Zx9QwErTyUiOpAsDfGhJkL"), json!({"payment_intent": pi}));
        let events = [charge(&ch, &pi), paid, completed.site("a.example"), charge(&ch, &pi)];
        let count = requests(&nats, async || {
            for event in &events {
                router.post(event).await;
            }
        });
        counts.push(count.await);
        all.extend(events);
    }
    assert_eq!(sorted_ids(&nats, "stripe.a").await, ids_of(&all));
    assert!((17..=25).contains(counts.iter().min().unwrap()), "{counts:?}");
}

#[tokio::test]
async fn each_decline_costs_40_requests_at_most_however_many_came_before() {
    let nats = Nats::start().await;
    let router = following(&nats).await;
    for pairs in [5, 30, 100] {
        let pi = fresh_id("pi");
        let mut events: Vec<Event> = (0..pairs).flat_map(|_| decline(&pi)).collect();
        events.push(session(&fresh_id("cs"), json!({"payment_intent": pi})).site("a.example"));
        let before = nats.count("stripe.a").await;
        let count = requests(&nats, async || {
            for event in &events {
                router.post(event).await;
            }
            settled(&nats).await;
        })
        .await;
        assert_eq!(nats.count("stripe.a").await - before, events.len() as u64);
        assert!((10 * pairs..=40 * pairs).contains(&count), "{count} for {pairs} pairs");
    }
}

#[tokio::test]
async fn hundreds_of_declines_do_not_hide_the_session_from_the_events_that_follow() {
    let nats = Nats::start().await;
    let router = waiting(&nats, WITH_LEGACY, "1h").await;
    post_all(&router, &Vec::from_iter((0..410).flat_map(|_| decline("pi_1")))).await;
    router.post(session("cs_1", json!({"payment_intent": "pi_1"})).site("a.example")).await;
    let dispute = about("charge.dispute.created", "dispute", "dp_1", json!({"charge": "ch_paid"}));
    for event in [payment("pi_1"), charge("ch_paid", "pi_1"), dispute] {
        assert_eq!(router.post(event).await.subjects(), ["stripe.a"]);
    }
    eventually("all are released", async || nats.count("stripe.a").await == 824).await;
    assert_eq!(nats.count("stripe.legacy").await, 0);
}

#[tokio::test]
async fn over_a_thousand_events_that_wait_on_one_subscription_are_all_released() {
    let nats = Nats::start().await;
    let router = following(&nats).await;
    let events: Vec<Event> = (0..1200).map(|n| invoice(&format!("in_{}", n % 300), "sub_1")).collect();
    post_all(&router, &events).await;
    router.post(session("cs_1", json!({"subscription": "sub_1"})).site("a.example")).await;
    settled(&nats).await;
    assert_eq!((nats.count("stripe.a").await, nats.count("stripe-router._internal.parked.>").await), (1201, 0));
}

#[tokio::test]
async fn events_released_together_are_stored_by_created_and_then_by_arrival() {
    let nats = Nats::start().await;
    let router = following(&nats).await;
    // A few are woken by the session's own request, and more by a job.
    for count in [2, 5, 40] {
        let sub = fresh_id("sub");
        // The ids run against the order of arrival.
        let event = |n: usize| subscription(&sub).with("id", format!("evt_{sub}_{}", 999 - n)).with("created", 200);
        let mut events: Vec<Event> = (0..count).map(event).collect();
        events.push(invoice(&fresh_id("in"), &sub).with("created", 100));
        for event in &events {
            router.post(event).await.filtered();
        }
        router.post(session(&fresh_id("cs"), json!({"subscription": sub})).site("a.example")).await;
        settled(&nats).await;
        events.rotate_right(1);
        let stored = nats.ids("stripe.a").await;
        assert_eq!(stored[stored.len() - events.len()..], events.iter().map(Event::id).collect::<Vec<_>>());
    }
}

#[tokio::test]
async fn a_duplicate_that_races_its_own_release_is_routed_and_not_left_parked() {
    let nats = Nats::start().await;
    let routers = [following(&nats).await, following(&nats).await];
    for _ in 0..60 {
        let pi = fresh_id("pi");
        let early = charge(&fresh_id("ch"), &pi);
        let answers = tokio::join!(
            routers[0].post(&early),
            routers[1].post(payment(&pi).site("a.example")),
            routers[1].post(&early)
        );
        assert_eq!([answers.0.status, answers.1.status, answers.2.status], [200; 3]);
    }
    settled(&nats).await;
    assert_eq!((nats.count("stripe.a").await, nats.count("stripe-router._internal.parked.>").await), (120, 0));
}

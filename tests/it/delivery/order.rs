//! Stripe's order, restored.

use serde_json::json;

use super::*;

const FOLLOWING: &str = "stripe.shop: {sites: [shop.example.com], follow: true}";
/// No event stops waiting within a test.
const PATIENT: &str = "hold: 10m";

/// The events of one sign-up, oldest first, over three seconds. Every object has the tag.
fn sign_up() -> Vec<Event> {
    let customer = fresh_id("cus");
    let start = crate::support::now();
    let event = |kind: &str, prefix: &str, second: i64, status: &str| {
        let id = if prefix == "cus" { customer.clone() } else { format!("{prefix}_{customer}") };
        let mut object = json!({"id": id, "created": start, "status": status, "customer": customer});
        object["metadata"] = json!({"site": "shop.example.com"});
        Event::new(kind, object).with("created", start + second)
    };
    let activated = event("customer.subscription.updated", "sub", 0, "active");
    vec![
        event("customer.created", "cus", 0, ""),
        event("customer.subscription.created", "sub", 0, "incomplete"),
        activated.with("data.previous_attributes", json!({"status": "incomplete"})),
        event("invoice.created", "in", 1, "draft"),
        event("invoice.finalized", "in", 1, "open"),
        event("invoice.paid", "in", 1, "paid"),
        event("checkout.session.completed", "cs", 2, "complete")
            .with("data.object.subscription", format!("sub_{customer}")),
    ]
}

/// A subscription's creation and its activation.
fn subscription() -> [Event; 2] {
    sign_up()[1..3].to_vec().try_into().unwrap()
}

fn ids(events: &[Event]) -> Vec<&str> {
    events.iter().map(Event::id).collect()
}

fn customer_of(request: &Received) -> String {
    text(&request.json()["data"]["data"]["object"]["customer"]).to_owned()
}

/// For each sign-up, the requests from the `skip`th on have its events once each and in order.
#[track_caller]
fn assert_in_order(receiver: &Receiver, skip: usize, sign_ups: &[Vec<Event>]) {
    let got = receiver.ids().split_off(skip);
    for events in sign_ups {
        assert_eq!(Vec::from_iter(got.iter().filter(|id| ids(events).contains(&id.as_str()))), ids(events));
    }
}

/// Newest first, and the sign-ups mixed.
async fn post_backwards(router: &Router, sign_ups: &[Vec<Event>]) {
    for index in (0..7).rev() {
        post_all(router, &Vec::from_iter(sign_ups.iter().map(|events| events[index].clone()))).await;
    }
}

async fn start(nats: &Nats, receiver: &Receiver, more: &str) -> Router {
    Router::with(nats).env("CHECKOUT_WAIT", "0").destination("shop", file(receiver, more)).serve().await
}

/// Its destination has had a subscription's two events.
async fn warm(nats: &Nats, receiver: &Receiver, more: &str) -> Router {
    let router = start(nats, receiver, more).await;
    for event in subscription() {
        router.post(&event).await;
        receiver.wait_for_event(event.id()).await;
    }
    router
}

#[tokio::test]
async fn a_backlog_goes_one_event_at_a_time_for_each_customer_and_oldest_first() {
    let takes = Duration::from_millis(30);
    let nats = Nats::start().await;
    let receiver = Receiver::answering(move |_| Answer::ok().after(takes)).await;
    let router = start(&nats, &receiver, PATIENT).await;
    router.run(&["pause", "shop"]).await.succeeded();
    let sign_ups: Vec<_> = (0..10).map(|_| sign_up()).collect();
    post_backwards(&router, &sign_ups).await;
    router.run(&["resume", "shop"]).await.succeeded();
    let requests = receiver.wait_for(70).await;
    assert_in_order(&receiver, 0, &sign_ups);
    for (index, request) in requests.iter().enumerate() {
        let next = requests[index + 1..].iter().find(|other| customer_of(other) == customer_of(request));
        assert!(next.is_none_or(|next| next.at - request.at >= takes), "two attempts for one customer overlap");
        assert_eq!(request.header("Stripe-Router-Stale"), None);
    }
}

#[tokio::test]
async fn with_order_none_one_customers_events_go_side_by_side() {
    let nats = Nats::start().await;
    let receiver = Receiver::answering(|_| Answer::hang()).await;
    let router = start(&nats, &receiver, "order: none\ntimeout: 10m").await;
    post_backwards(&router, &[sign_up()]).await;
    receiver.wait_for(7).await;
}

#[tokio::test]
async fn an_update_waits_for_its_subscriptions_creation_and_other_objects_do_not() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let router = warm(&nats, &receiver, PATIENT).await;
    let events = sign_up();
    for index in [2, 3] {
        router.post(&events[index]).await;
    }
    receiver.wait_for_event(events[3].id()).await;
    router.post(&events[1]).await;
    receiver.wait_for(5).await;
    assert_eq!(receiver.ids()[2..], [3, 1, 2].map(|index| events[index].id()));
}

#[tokio::test]
async fn an_endpoint_that_selects_one_type_waits_for_nothing() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let router = start(&nats, &receiver, PATIENT).await;
    for _ in 0..3 {
        let [_, update] = subscription();
        router.post(&update).await;
        receiver.wait_for_event(update.id()).await;
    }
}

#[tokio::test]
async fn a_straggler_past_hold_is_marked_or_skipped_also_after_a_restart() {
    let (nats, marking, skipping) = (Nats::start().await, Receiver::start().await, Receiver::start().await);
    let setup = Router::with(&nats).destination("marking", file(&marking, "hold: 100ms"));
    let mut router = setup.destination("skipping", file(&skipping, "hold: 100ms\nstale: skip")).serve().await;
    let [first, second] = [subscription(), subscription()];
    post_all(&router, &[first[1].clone(), second[1].clone()]).await;
    drained(&nats, STREAM, 2).await;
    for straggler in [&first[0], &second[0]] {
        post_all(&router, std::slice::from_ref(straggler)).await;
        assert_eq!(marking.wait_for_event(straggler.id()).await.header("Stripe-Router-Stale"), Some("true"));
        let marked = traced(&router, straggler.id(), "marking", |delivery| delivery["state"] == "delivered").await;
        let skipped = traced(&router, straggler.id(), "skipping", |delivery| delivery["state"] == "skipped").await;
        assert!(marked["stale"] == true && text(&skipped["note"]).contains("stale"), "{marked} {skipped}");
        router.terminate().await;
        router.restart().await;
    }
    assert_eq!(sorted(skipping.ids()), [first[1].id(), second[1].id()]);
    assert!(marking.requests()[..2].iter().all(|request| request.header("Stripe-Router-Stale").is_none()));
}

#[tokio::test]
async fn a_new_owner_waits_for_the_types_that_the_last_one_was_getting() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let mut router = warm(&nats, &receiver, PATIENT).await;
    eventually("the types are stored", async || {
        let statuses = nats.messages("stripe-router._internal.state.status.*").await;
        statuses.iter().any(|status| status.json()["expected"].as_array().unwrap().len() == 2)
    })
    .await;
    router.terminate().await;
    router.restart().await;
    let [created, updated] = subscription();
    post_all(&router, std::slice::from_ref(&updated)).await;
    receiver.wait_for_event(&post(&router).await).await;
    router.post(&created).await;
    receiver.wait_for(5).await;
    assert_eq!(receiver.ids()[3..], [created.id(), updated.id()]);
}

#[tokio::test]
async fn a_refused_event_is_tried_again_before_its_objects_next_and_delays_no_other_object() {
    let (nats, receiver) = (Nats::start().await, Receiver::answering(at_first(2, Answer::status(400))).await);
    let router = start(&nats, &receiver, &format!("hold: 2s\n{NO_RETRY}")).await;
    let events = sign_up();
    router.post(&events[1]).await;
    traced(&router, events[1].id(), "shop", |delivery| delivery["attempts"] == 1).await;
    router.post(&events[2]).await;
    receiver.wait_for(4).await;
    assert_eq!(receiver.ids(), [1, 1, 1, 2].map(|index| events[index].id()));

    let refused = events[3].id().to_owned();
    receiver.answer(move |request| Answer::status(if request.id() == refused { 400 } else { 200 }));
    for index in [3, 6, 4] {
        router.post(&events[index]).await;
    }
    receiver.wait_for_event(events[4].id()).await;
    assert_eq!(receiver.ids()[4..6], [events[3].id(), events[6].id()]);
    assert_eq!(receiver.ids().iter().rev().nth(1).unwrap(), events[3].id());
}

#[tokio::test]
async fn the_events_that_a_session_releases_come_before_it_and_in_order() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let router = Router::with(&nats).routes(FOLLOWING).destination("shop", file(&receiver, PATIENT)).serve().await;
    let mut events = sign_up().split_off(1);
    let session = events.pop().unwrap();
    let subscription = session.json()["data"]["object"]["subscription"].clone();
    let untagged = |event: Event| {
        event.with("data.object.metadata", json!({})).with("data.object.subscription", subscription.clone())
    };
    let mut events: Vec<Event> = events.into_iter().map(untagged).collect();
    for event in events.iter().rev() {
        assert_eq!(router.post(event).await.status, 200);
    }
    router.post(&session).await;
    events.push(session);
    receiver.wait_for(6).await;
    assert_eq!(receiver.ids(), ids(&events));
}

#[tokio::test]
async fn during_an_outage_each_probe_is_a_customers_oldest_event_and_then_the_rest_come_in_order() {
    for status in [502, 521, 530] {
        let (nats, receiver) = (Nats::start().await, Receiver::answering(move |_| Answer::status(status)).await);
        let router = start(&nats, &receiver, &format!("{PATIENT}\n{QUICK}")).await;
        let sign_ups: Vec<_> = (0..20).map(|_| sign_up()).collect();
        for index in 0..7 {
            post_all(&router, &Vec::from_iter(sign_ups.iter().map(|events| events[index].clone()))).await;
        }
        let began = receiver.wait_for(1).await[0].at;
        let attempts = receiver.wait_for(receiver.count().max(32) + 2).await.len();
        assert!(attempts < 64 + 2 * began.elapsed().as_secs() as usize, "{attempts} attempts got {status}");

        receiver.answer(|_| Answer::ok());
        let failed = receiver.count();
        drained(&nats, STREAM, 1).await;
        assert!(receiver.requests()[..failed].iter().all(|request| request.json()["type"] == "customer.created"));
        assert_in_order(&receiver, failed, &sign_ups);
    }
}

#[tokio::test]
async fn replays_and_resends_keep_the_order() {
    let (nats, receiver) = (Nats::start().await, failing().await);
    let router = start(&nats, &receiver, &format!("hold: 0s\n{ONCE}")).await;
    let sign_ups = [sign_up(), sign_up()];
    post_backwards(&router, &sign_ups).await;
    dead_letters(&nats, &router, 14).await;
    receiver.answer(|_| Answer::ok());
    for (args, before) in [(&["--dead"][..], 14), (&["--routed", "--destination", "shop", "--since", "1h"], 28)] {
        router.run(&["pause", "shop"]).await.succeeded();
        replay(&router, args).await;
        router.run(&["resume", "shop"]).await.succeeded();
        receiver.wait_for(before + 14).await;
        assert_in_order(&receiver, before, &sign_ups);
    }
}

#[tokio::test]
async fn several_subjects_are_one_order_and_an_event_on_two_of_them_comes_once() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let routes = "stripe.shop: {sites: [shop.example.com], types: ['customer.*', invoice.paid]}\n\
                  stripe.billing: {sites: [shop.example.com], types: ['invoice.*', 'checkout.*']}";
    let both = format!("subject: [stripe.shop, stripe.billing]\nurl: {}\n{PATIENT}", receiver.url("/"));
    let router = Router::with(&nats).routes(routes).destination("shop", both).serve().await;
    router.run(&["pause", "shop"]).await.succeeded();
    let sign_ups = [sign_up()];
    for event in sign_ups[0].iter().rev() {
        router.post(event).await;
    }
    assert_eq!(listed(router.setup(), "shop", "paused", 8).await["subject"], "stripe.billing stripe.shop");
    router.run(&["resume", "shop"]).await.succeeded();
    drained(&nats, STREAM, 2).await;
    assert_in_order(&receiver, 0, &sign_ups);
    let paid = sign_ups[0][5].id();
    let trace = router.run(&["trace", paid, "--json"]).await.json();
    assert!(
        trace["deliveries"].as_array().unwrap().len() == 1 && trace["deliveries"][0]["state"] == "delivered",
        "{trace}"
    );

    replay(&router, &["--id", paid]).await;
    drained(&nats, STREAM, 2).await;
    assert_eq!(replay(&router, &["--routed", "--destination", "shop", "--since", "1h"]).await["replayed"], 7);
    queue_is_empty(&nats).await;
    assert_eq!(receiver.count(), 15);
}

#[tokio::test]
async fn an_event_that_is_erased_while_it_waits_in_memory_is_not_sent() {
    let (nats, mut receiver) = (Nats::start().await, Receiver::start().await);
    receiver.stop().await;
    let router = start(&nats, &receiver, QUICK).await;
    let events = sign_up();
    post_all(&router, &events).await;
    router.wait_for_nth_log(17, &["cannot connect"]).await;
    router.run(&["pause", "shop"]).await.succeeded();
    let customer = text(&events[0].json()["data"]["object"]["id"]);
    router.run(&["erase", "--customer", customer, "--yes"]).await.succeeded();
    receiver.restart().await;
    router.run(&["resume", "shop"]).await.succeeded();
    let kept = post(&router).await;
    listed(router.setup(), "shop", "ok", 0).await;
    assert_eq!(receiver.ids(), [kept]);
}

#[tokio::test]
async fn check_names_each_mistake_in_the_keys_of_the_order() {
    let mistakes = [
        ("order: object", "`order`: expected customer or none"),
        ("hold: 3", "`hold`:"),
        ("hold: 2h", "the most is 1h"),
        ("stale: drop", "`stale`: expected send or skip"),
        ("order: none\nstale: skip", "`stale` is used only with `order: customer`"),
    ];
    for (lines, cause) in mistakes {
        Setup::new()
            .destination("shop", file_for("https://shop.example.com/", lines))
            .run(&["check"])
            .await
            .failed()
            .says(&[cause]);
    }
    let routes = "stripe.a: {accounts: [acme]}\nstripe.b: {accounts: [globex]}";
    let mixing =
        "subject: [stripe.a, stripe.b]\nurl: https://shop.example.com/\nformat: stripe\nsigning_secret: whsec_shop";
    Setup::new().routes(routes).destination("shop", mixing).run(&["check"]).await.failed().says(&["pass as another"]);
}

//! A whole purchase, from any of its ids.

use serde_json::json;

use super::*;
use crate::follow::objects::{Tag, about, charge, invoice, payment, refund, session};
use crate::follow::settled;
use crate::support::Nats;

/// Only the session is tagged.
fn purchase(name: &str) -> [Event; 5] {
    let id = |prefix: &str| format!("{prefix}_{name}");
    let links = json!({"charge": id("ch"), "payment_intent": id("pi"), "amount": 550, "currency": "eur"});
    let bought = json!({"payment_intent": id("pi"), "customer": "cus_1", "amount_total": 2000, "currency": "jpy"});
    let created = crate::support::now();
    [
        charge(&id("ch"), &id("pi")),
        payment(&id("pi")),
        session(&id("cs"), bought).site("shop.example.com"),
        refund(&id("re"), links),
        about("charge.dispute.created", "dispute", &id("dp"), json!({"charge": id("ch")})),
    ]
    .map(|event| event.with("created", created))
}

async fn post_each(router: &Router, events: &[Event]) -> Vec<String> {
    for event in events {
        assert_eq!(router.post(event).await.status, 200);
    }
    events.iter().map(|event| event.id().to_owned()).collect()
}

fn sorted(mut ids: Vec<String>) -> Vec<String> {
    ids.sort();
    ids
}

#[tokio::test]
async fn any_id_of_a_purchase_finds_all_its_events_and_where_the_owner_came_from() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let router = Router::with(&nats).routes(FOLLOWING).destination("orders", impatient("stripe.shop", &receiver));
    let router = router.serve().await;
    let ids = post_each(&router, &purchase("1")).await;
    post_each(&router, &purchase("2")).await;
    receiver.wait_for(10).await;
    settled(&nats).await;
    for id in ["cs_1", "re_1", "dp_1", "ch_1", "pi_1"] {
        let page = open_when(&router, &format!("/search?q={id}"), "2000 JPY delivered orders").await.says(&[
            "Tag site shop.example.com on cs_1",
            "5.50 EUR",
            "on stripe.shop parked for",
            "owner from cs_1",
            "checkout.session holds the tag cs_1",
        ]);
        assert_eq!(sorted(page.ids()), ids, "{id}");
        assert_eq!(sorted(listed(&router, &["--purchase", id]).await), ids, "{id}");
    }
    let event = open(&router, &format!("/event?id={}", ids[4])).await.says(&["inherited from cs_1"]);
    assert_eq!(open(&router, &event.link("/purchase")).await.ids(), ids);
    assert_eq!(json_of(&router, &["trace", &ids[4]]).await[0]["owner_from"], "cs_1");
    assert_eq!(open(&router, "/search?q=cus_1").await.says(&["name this customer"]).ids().len(), 2);
    router.run(&["events", "--purchase", "cus_1"]).await.failed().says(&["is a customer"]);
}

#[tokio::test]
async fn a_purchase_is_found_without_follow_and_never_across_accounts() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).account("acme", "whsec_acme").serve().await;
    let ids = post_each(&router, &purchase("1")).await;
    let theirs = refund("re_theirs", json!({"charge": "ch_1"}));
    router.post_as("acme", "whsec_acme", &theirs).await;
    assert_eq!(open(&router, "/purchase?id=ch_1").await.says(&["4 parked", "Same id in account acme"]).ids(), ids);
    assert_eq!(listed(&router, &["--purchase", "re_theirs"]).await, [theirs.id()]);
    assert_eq!(router.admin_get("/purchase?id=ch_none").await.status, 404);
}

#[tokio::test]
async fn a_long_subscription_is_paged_and_opens_at_the_event_that_was_asked_for() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).routes(FOLLOWING).serve().await;
    let mut events = vec![session("cs_1", json!({"subscription": "sub_1"})).site("shop.example.com")];
    events.extend((0..69).map(|month| invoice(&format!("in_{month}"), "sub_1")));
    let ids = post_each(&router, &events).await;
    let newest =
        open(&router, "/search?q=sub_1").await.says(&["Subscription", "Events 21 to 70 of 70", "holds the tag cs_1"]);
    assert_eq!(newest.ids(), ids[20..]);
    let older = open(&router, &newest.next().unwrap()).await;
    assert_eq!((older.ids(), older.next()), (ids[..20].to_vec(), None));
    assert_eq!(open(&router, "/search?q=in_3").await.ids(), ids[..20]);
}

#[tokio::test]
async fn the_index_spares_a_search_most_of_the_stream_and_changes_no_result() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).routes("stripe.shop: {types: ['*']}").env("REMEMBER_FOR", "0").serve().await;
    let (client, events) = (nats.client().await, purchase("1"));
    // The purchase lies in the first, the third and the last block, which is not full.
    for (part, others) in [(&events[..2], 1100), (&events[2..4], 1000), (&events[4..], 3)] {
        post_each(&router, part).await;
        for _ in 0..others {
            client.publish("stripe.shop", Event::untagged().bytes().to_vec().into()).await.unwrap();
        }
        client.request("stripe.shop", Event::untagged().bytes().to_vec().into()).await.unwrap();
    }
    let ids = events.each_ref().map(Event::id);
    assert_eq!(listed(&router, &["--purchase", "dp_1"]).await, ids);
    eventually("four blocks are indexed", async || nats.count("stripe-router._internal.state.index.>").await == 4)
        .await;
    assert_eq!(listed(&router, &["--purchase", "dp_1"]).await, ids);
    assert_eq!(json_of(&router, &["trace", ids[2]]).await[0]["state"], "routed");
    assert_eq!(open(&router, "/recent?q=cs_1&seconds=30").await.ids(), [ids[2]]);
    // An id that no block has is looked for in the last one alone.
    router.kill();
    let mut pulled = client.subscribe("$JS.API.CONSUMER.CREATE.stripe-router-events").await.unwrap();
    client.flush().await.unwrap();
    assert!(listed(&router, &["--routed", "--object", "pi_none"]).await.is_empty());
    let request = futures_util::StreamExt::next(&mut pulled).await.unwrap();
    assert_eq!(serde_json::from_slice::<Value>(&request.payload).unwrap()["config"]["opt_start_seq"], 2048);
}

#[tokio::test]
async fn a_replay_counts_the_events_that_it_will_release_too() {
    for (path, chosen) in [("/replay?state=parked&purchase=cs_1", 5), ("/replay?state=parked&q=cs_1", 1)] {
        let nats = Nats::start().await;
        let router = Router::with(&nats).routes("stripe.other: [other.test]").serve().await;
        let ids = post_each(&router, &purchase("1")).await;
        post_each(&router, &purchase("2")).await;
        reload(&router, FOLLOWING).await;
        let count = open(&router, path).await;
        let shown: usize =
            count.text().split_once(" would be replayed").unwrap().0.rsplit(' ').nth(1).unwrap().parse().unwrap();
        assert_eq!(nats.count("stripe.shop").await, 0);
        count
            .says(&[&format!("{chosen} to stripe.shop")])
            .replay(&router)
            .await
            .says(&[&format!("finished {shown} event")]);
        settled(&nats).await;
        let sent = nats.ids("stripe.shop").await;
        assert!(sent.len() == shown && sent.iter().all(|id| ids.contains(id)), "{path}: {shown} shown, {sent:?} sent");
    }
}

#[tokio::test]
async fn a_replay_of_one_event_says_which_waiting_events_it_releases() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).routes("stripe.other: [other.test]").serve().await;
    let [charge, payment, session, refund, dispute] = purchase("1");
    router.post(&session).await.filtered();
    reload(&router, FOLLOWING).await;
    post_each(&router, &[charge, payment, refund, dispute]).await;
    let dry = &json_of(&router, &["replay", "--parked", "--id", session.id(), "--dry-run"]).await[0];
    assert_eq!(json!([dry["replayed"], dry["released"]]), json!([1, 4]));
    let count = open(&router, &open(&router, &format!("/event?id={}", session.id())).await.link("/replay")).await;
    let count = count.says(&["Replay 5 events", "1 to stripe.shop", "4 more that were not chosen"]);
    assert_eq!(nats.count("stripe.shop").await, 0);
    count.replay(&router).await.says(&["5 events replayed"]);
    settled(&nats).await;
    assert_eq!(nats.count("stripe.shop").await, 5);
}

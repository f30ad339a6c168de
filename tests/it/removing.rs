//! `discard` and `erase`.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::follow::objects::{Tag, about, charge, referring, refund, session};
use crate::support::*;

const PARKED: &str = "stripe-router._internal.parked.>";
const DEAD: &str = "stripe-router._internal.dead.>";
/// What a customer's events and the handlers' replies hold.
const PRIVATE: &str = "erika@example.com.";

fn destination(receiver: &Receiver, retry: &str) -> String {
    format!(
        "subject: stripe.shop\nurl: {}\nformat: stripe\nsigning_secret: whsec_shop\nretry: {retry}\n",
        receiver.url("/")
    )
}

async fn run(router: &Router, args: &[&str]) -> Value {
    router.run(&[args, &["--json"]].concat()).await.succeeded().json()
}

/// The subjects, in any stream, of the messages that hold `text` in their body or headers.
async fn holding(nats: &Nats, text: &str) -> Vec<String> {
    let (mut found, encoded) = (Vec::new(), BASE64_STANDARD.encode(text));
    for stream in nats.stream_names().await {
        let mut seq = 1;
        let get = format!("STREAM.MSG.GET.{stream}");
        while let Some(answer) = nats.try_api(&get, json!({"seq": seq, "next_by_subj": ">"})).await
            && let Some(message) = answer.get("message")
        {
            let part = |name: &str| BASE64_STANDARD.decode(message[name].as_str().unwrap_or_default()).unwrap();
            let content = String::from_utf8_lossy(&[part("hdrs"), part("data")].concat()).into_owned();
            if content.contains(text) || content.contains(&encoded) {
                found.push(message["subject"].as_str().unwrap().to_owned());
            }
            seq = message["seq"].as_u64().unwrap() + 1;
        }
    }
    found
}

#[tokio::test]
async fn discard_deletes_what_the_filters_choose_and_no_repeat_brings_it_back() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    let (unwanted, wanted) = (Event::for_site("old.test"), Event::for_site("new.test"));
    router.post(&unwanted).await.filtered();
    router.post(&wanted).await.filtered();
    let discard = ["discard", "--parked", "--site", "old.test"];
    router.run(&discard).await.failed().says(&["--yes"]);
    router.run(&["discard", "--yes"]).await.failed().says(&["--parked"]);
    router.run(&["discard", "--parked", "--purchase", " ", "--yes"]).await.failed().says(&["expected an id"]);
    assert_eq!(run(&router, &[&discard[..], &["--dry-run", "--yes"]].concat()).await["discarded"], 1);
    assert_eq!(nats.count(PARKED).await, 2);

    let report = run(&router, &[&discard[..], &["--yes"]].concat()).await;
    assert_eq!(report, json!({"dry_run": false, "matched": 1, "discarded": 1, "left": 0, "by": {"unknown_site": 1}}));
    assert_eq!(router.post(&unwanted).await.status, 200);
    router.setup().replace("routes.yml", "stripe.shop: [old.test]");
    router.wait_for_log(&["routes reloaded"]).await;
    assert_eq!(router.post(&unwanted).await.status, 200);
    assert_eq!((nats.ids(PARKED).await, nats.count("stripe.shop").await), (vec![wanted.id().to_owned()], 0));
    router.run(&["trace", unwanted.id()]).await.failed().says(&["it was discarded", "unknown_site"]);
    router.run(&["replay", "--id", unwanted.id()]).await.failed().says(&["was discarded"]);
}

#[tokio::test]
async fn discard_takes_one_destinations_dead_letters_and_the_story_says_so() {
    let (nats, receiver) = (Nats::start().await, Receiver::answering(|_| Answer::status(500)).await);
    let file = destination(&receiver, "{give_up_after: 0s}");
    let router = Router::with(&nats).destination("old", &file).destination("shop", &file).serve().await;
    let event = Event::for_site("shop.example.com");
    router.post(&event).await;
    let states = async || {
        let trace = run(&router, &["trace", event.id()]).await;
        let state = |name| {
            trace["deliveries"]
                .as_array()
                .unwrap()
                .iter()
                .find(|at| at["destination"] == name)
                .map(|at| at["state"].clone())
        };
        json!([state("old"), state("shop")])
    };
    eventually("both are dead", async || nats.count(DEAD).await == 2).await;
    assert_eq!(run(&router, &["discard", "--dead", "--destination", "old", "--yes"]).await["by"], json!({"old": 1}));
    eventually("one is discarded", async || states().await == json!(["discarded", "dead"])).await;
}

#[tokio::test]
async fn erase_leaves_nothing_of_a_customer_in_any_store_and_all_of_another() {
    let nats = Nats::start_with("max_payload: 16384").await;
    let echo = |request: &Received| {
        let email = request.json()["data"]["object"]["email"].as_str().unwrap().to_owned();
        Answer::status(500).body(email)
    };
    let receiver = Receiver::answering(echo).await;
    let router = Router::with(&nats)
        .destination("gone", destination(&receiver, "{give_up_after: 0s}"))
        .destination("waiting", destination(&receiver, "{first: 1h, max: 1h}"))
        .serve()
        .await;
    let bought = json!({"payment_intent": "pi_1", "customer": "cus_1"});
    let events = [
        about("customer.created", "customer", "cus_1", json!({})),
        charge("ch_1", "pi_1"),
        refund("re_1", json!({"charge": "ch_1"})),
        session("cs_1", bought).site("shop.example.com"),
    ];
    let mut events = events.map(|event| event.with("data.object.email", PRIVATE));
    // It fits a message, but not a letter, whose body is then stored apart.
    events[3] = events[3].clone().padded_to(16384 - 230);
    let other = session("cs_2", json!({"customer": "cus_2"})).site("shop.example.com");
    for event in events.iter().chain([&other.with("data.object.email", "max@example.com...")]) {
        assert_eq!(router.post(event).await.status, 200);
    }
    let is_in = async |store: &str, count: usize| {
        holding(&nats, PRIVATE).await.iter().filter(|subject| subject.contains(store)).count() >= count
    };
    eventually("the deliveries have failed", async || nats.count(DEAD).await == 2 && is_in(".deliveries.", 2).await)
        .await;
    router.run(&["replay", "--id", events[3].id(), "--destination", "waiting"]).await.succeeded();
    eventually("the copy has failed too", async || {
        let records = nats.messages("stripe-router._internal.deliveries.>").await;
        records.iter().any(|record| record.json()["runs"][1]["failure"]["reply"] == PRIVATE)
    })
    .await;
    for store in ["stripe.shop", ".parked.", ".dead.", ".body."] {
        assert!(is_in(store, 1).await, "{store}");
    }
    eventually("the other's are stored", async || holding(&nats, "max@example.com...").await.len() == 4).await;

    let before = holding(&nats, PRIVATE).await;
    router.run(&["erase", "--customer", "cus_1"]).await.failed().says(&["4 events", "--yes"]);
    router.run(&["erase", "--customer", "pi_1", "--yes"]).await.failed().says(&["not of a customer"]);
    let planned = run(&router, &["erase", "--customer", "cus_1", "--dry-run"]).await;
    assert_eq!(holding(&nats, PRIVATE).await, before);
    let report = run(&router, &["erase", "--customer", "cus_1", "--yes"]).await;
    assert!(report["events"] == 4 && report["deleted"] == planned["deleted"], "{report}");
    for event in &events {
        assert_eq!(router.post(event).await.status, 200);
    }
    assert_eq!(holding(&nats, PRIVATE).await, [""; 0]);
    assert_eq!(nats.count("stripe-router._internal.state.body.>").await, 0);
    assert_eq!(holding(&nats, "max@example.com...").await.len(), 4);
    let trace = router.run(&["trace", events[3].id(), "--json"]).await.failed();
    assert_eq!(trace.json()["state"], "erased");
    router.run(&["trace", events[3].id()]).await.failed().says(&["to stripe.shop", "it was erased"]);
}

#[tokio::test]
async fn erase_names_what_it_leaves_in_another_systems_stream() {
    let nats = Nats::start().await;
    nats.create_stream(json!({"name": "THEIRS", "subjects": ["stripe.>"]})).await;
    let router = Router::with(&nats).serve().await;
    let event = Event::for_site("shop.example.com").with("data.object.customer", "cus_1");
    router.post(&event).await.subjects();
    router.run(&["erase", "--customer", "cus_1", "--yes"]).await.failed().says(&[event.id(), "THEIRS #1"]);
    assert_eq!(nats.count("stripe.shop").await, 1);
    let cursor = "stripe-router._internal.ledger.scan.cursor.THEIRS";
    eventually("the ledger knows the stream", async || nats.count(cursor).await == 1).await;
    let moved = Router::with(&nats).routes("other.shop: [shop.example.com]");
    moved.run(&["erase", "--customer", "cus_1", "--yes"]).await.failed().says(&["THEIRS #1"]);
    router.run(&["replay", "--id", event.id()]).await.failed().says(&["erased"]);
}

fn dispute(id: &str, charge: &str) -> Event {
    about("charge.dispute.created", "dispute", id, json!({"charge": charge}))
}

#[tokio::test]
async fn erase_takes_a_customers_mandates_and_verifications_and_follows_no_order_reference() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    let others = [
        session("cs_b", json!({"payment_intent": "pi_b"})),
        charge("ch_b", "pi_b"),
        dispute("dp_b", "ch_b"),
        referring("pi_guest", "cs_c"),
    ];
    let theirs = [
        referring("pi_c", "cs_b").with("data.object.customer", "cus_c").with("data.object.payment_method", "pm_c"),
        session("cs_c", json!({"customer": "cus_c"})),
        about("mandate.updated", "mandate", "mandate_c", json!({"payment_method": "pm_c"})),
        about(
            "identity.verification_session.verified",
            "identity.verification_session",
            "vs_c",
            json!({"related_customer": "cus_c"}),
        ),
    ];
    for event in others.iter().chain(&theirs) {
        router.post(event).await.filtered();
    }
    router
        .run(&["erase", "--customer", "cus_c", "--account", "nosuch", "--yes"])
        .await
        .failed()
        .says(&["no account nosuch"]);
    assert_eq!(run(&router, &["erase", "--customer", "cus_c", "--yes"]).await["events"], 4);
    assert_eq!(nats.ids(PARKED).await, others.each_ref().map(Event::id));
}

#[tokio::test]
async fn erase_finds_a_dispute_whose_charges_event_is_gone() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).routes("stripe.shop: {sites: [shop.example.com], follow: true}").serve().await;
    let (link, other) = (charge("ch_1", "pi_1"), dispute("dp_2", "ch_2"));
    let bought = session("cs_1", json!({"payment_intent": "pi_1", "customer": "cus_1"}));
    for event in [&link, &bought, &dispute("dp_1", "ch_1"), &other] {
        router.post(event).await.filtered();
    }
    run(&router, &["discard", "--parked", "--id", link.id(), "--yes"]).await;
    assert_eq!(run(&router, &["erase", "--customer", "cus_1", "--yes"]).await["events"], 2);
    assert_eq!(nats.ids(PARKED).await, [other.id()]);
}

#[tokio::test]
async fn an_attempt_that_fails_after_the_erasure_leaves_nothing_and_a_stray_letter_is_never_sent() {
    let (nats, mut receiver) = (Nats::start().await, Receiver::answering(|_| Answer::hang()).await);
    let file = destination(&receiver, "{give_up_after: 0s}") + "timeout: 10m\n";
    let router = Router::with(&nats).destination("shop", file).serve().await;
    let event = Event::for_site("shop.example.com").with("data.object.customer", "cus_1");
    router.post(&event).await;
    receiver.wait_for(1).await;
    run(&router, &["erase", "--customer", "cus_1", "--yes"]).await;
    receiver.stop().await;
    let later = Event::for_site("shop.example.com");
    router.post(&later).await;
    router.wait_for_log(&["dead letter", later.id()]).await;
    let failed = r#"deliveries_total{destination="shop",outcome="failed"}"#;
    crate::metrics::reaches(&router, failed, 2.0).await;
    router.terminate().await;
    assert_eq!(nats.ids(DEAD).await, [later.id()]);

    // As if it had been stored in the very moment of the erasure, with nothing that names the customer.
    let headers = [("Stripe-Router-Destination", "shop"), ("Stripe-Router-Subject", "stripe.shop")];
    let subject = format!("stripe-router._internal.dead.shop.default.{}", event.id());
    nats.publish(&subject, &headers, event.clone().with("data.object.customer", Value::Null)).await;
    assert_eq!(run(&router, &["replay", "--dead", "--id", event.id()]).await["replayed"], 0);
    run(&router, &["erase", "--customer", "cus_1", "--yes"]).await;
    assert_eq!(nats.ids(DEAD).await, [later.id()]);
}

#[tokio::test]
async fn discard_takes_no_other_tag_for_the_site() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).routes("a: {sites: [a.test], metadata: {environment: [live]}}").serve().await;
    router.post(Event::tagged(json!({"site": "realshop", "environment": "test"}))).await.filtered();
    router.post(Event::tagged(json!({"site": "testshop", "environment": "live"}))).await.filtered();
    assert_eq!(run(&router, &["discard", "--parked", "--site", "test*", "--yes"]).await["discarded"], 1);
    assert_eq!(nats.messages(PARKED).await[0].json()["data"]["object"]["metadata"]["site"], "realshop");
}

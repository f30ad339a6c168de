//! `discard`, `erase` and `events` beside releases, and with a NATS that is killed after it has written its index.

use std::collections::BTreeSet;

use futures_util::future::join_all;
use serde_json::{Value, json};

use crate::follow::objects::{Tag, charge, payment, session};
use crate::follow::settled;
use crate::support::*;

const FOLLOWING: &str = "stripe.shop: {sites: [shop.example.com], follow: true}";
const PARKED: &str = "stripe-router._internal.parked.>";
const DEAD: &str = "stripe-router._internal.dead.>";
const PRIVATE: &str = "erika@example.com";

async fn run(setup: &Setup, args: &[&str]) -> Value {
    setup.run(&[args, &["--json"]].concat()).await.succeeded().json()
}

async fn listed(setup: &Setup, flags: &[&str]) -> Vec<String> {
    let rows = setup.run(&[&["events", "--json"], flags].concat()).await.succeeded().json_lines();
    rows.iter().map(|row| row["id"].as_str().unwrap().to_owned()).collect()
}

fn of_customer(event: Event) -> Event {
    event.with("data.object.customer", "cus_1").with("data.object.email", PRIVATE)
}

fn is_on_disk(nats: &Nats, text: &str) -> bool {
    nats.files().iter().any(|file| memchr::memmem::find(file, text.as_bytes()).is_some())
}

async fn post_all(router: &Router, events: &[Event]) {
    for some in events.chunks(20) {
        for answer in join_all(some.iter().map(|event| router.post(event))).await {
            assert_eq!(answer.status, 200);
        }
    }
}

/// Parks four events, and parks them anew after NATS has written its index. Then it removes them with `removal`, and
/// kills NATS. Another customer's event keeps their file in use. No router runs at the end.
async fn removed_before_a_kill(removal: &[&str], routes: &str) -> (Nats, Setup, String) {
    let mut nats = Nats::start().await;
    let setup = Router::with(&nats);
    let router = setup.clone().serve().await;
    let other = Event::untagged().with("type", "payout.paid");
    router.post(&other).await.filtered();
    post_all(&router, &[1, 2, 3, 4].map(|n| of_customer(charge(&format!("ch_{n}"), "pi_1")))).await;
    router.terminate().await;
    nats.restart().await;
    setup.replace("routes.yml", FOLLOWING);
    assert_eq!(run(&setup, &["replay", "--parked", "--type", "charge.*"]).await["left"], 4);
    setup.replace("routes.yml", routes);
    run(&setup, removal).await;
    assert_eq!(nats.ids(PARKED).await, [other.id()]);
    nats.kill();
    nats.restart().await;
    (nats, setup, other.id().to_owned())
}

async fn stay_gone(nats: &Nats, setup: Setup, other: String) {
    assert_eq!(listed(&setup, &["--parked"]).await, [other.as_str()]);
    assert_eq!(run(&setup, &["replay", "--parked", "--type", "charge.*", "--dry-run"]).await["matched"], 0);
    let _router = setup.serve().await;
    eventually("only the other is parked", async || nats.ids(PARKED).await == [other.as_str()]).await;
}

#[tokio::test]
async fn erased_events_stay_gone_when_nats_is_killed() {
    let (nats, setup, other) = removed_before_a_kill(&["erase", "--customer", "cus_1", "--yes"], FOLLOWING).await;
    assert!(!is_on_disk(&nats, PRIVATE));
    stay_gone(&nats, setup, other).await;
}

#[tokio::test]
async fn discarded_events_stay_gone_when_nats_is_killed() {
    let (nats, setup, other) =
        removed_before_a_kill(&["discard", "--parked", "--type", "charge.*", "--yes"], FOLLOWING).await;
    stay_gone(&nats, setup, other).await;
}

#[tokio::test]
async fn replayed_events_stay_routed_when_nats_is_killed() {
    let routes = "stripe.shop: {types: ['charge.*']}";
    let (nats, setup, other) = removed_before_a_kill(&["replay", "--parked", "--type", "charge.*"], routes).await;
    stay_gone(&nats, setup, other).await;
    assert_eq!(nats.count("stripe.shop").await, 4);
}

/// The letter dies twice, with NATS's index written in between, and is then closed by `command`.
async fn dead_letter_stays_gone(command: &[&str]) {
    let mut nats = Nats::start().await;
    let receiver = Receiver::answering(|_| Answer::status(500)).await;
    let file = format!("subject: stripe.shop\nurl: {}\nbearer: b\nretry: {{give_up_after: 0s}}\n", receiver.url("/"));
    let setup = Router::with(&nats).destination("shop", file);
    let router = setup.clone().serve().await;
    let [other, unwanted] = [(); 2].map(|()| Event::for_site("shop.example.com"));
    for (event, dead) in [(&other, 1), (&unwanted, 2)] {
        router.post(event).await;
        eventually("it is dead", async || nats.count(DEAD).await == dead).await;
    }
    nats.restart().await;
    router.wait_healthy().await;
    run(&setup, &["replay", "--id", unwanted.id()]).await;
    router.wait_for_nth_log(2, &["dead letter", unwanted.id()]).await;
    router.terminate().await;
    run(&setup, &["pause", "shop"]).await;
    setup.replace("routes.yml", "stripe.moved: [shop.example.com]");
    run(&setup, &[command, &["--dead", "--id", unwanted.id()]].concat()).await;
    assert_eq!(nats.ids(DEAD).await, [other.id()]);
    nats.kill();
    nats.restart().await;
    assert_eq!(listed(&setup, &["--dead"]).await, [other.id()]);
    let _router = setup.serve().await;
    eventually("only the other is dead", async || nats.ids(DEAD).await == [other.id()]).await;
}

#[tokio::test]
async fn a_discarded_dead_letter_stays_gone_when_nats_is_killed() {
    dead_letter_stays_gone(&["discard", "--yes"]).await;
}

#[tokio::test]
async fn a_replayed_dead_letter_stays_gone_when_nats_is_killed() {
    dead_letter_stays_gone(&["replay"]).await;
}

#[tokio::test]
async fn a_rerouted_dead_letter_stays_gone_when_nats_is_killed() {
    dead_letter_stays_gone(&["replay", "--reroute"]).await;
}

#[tokio::test]
async fn an_erasure_leaves_no_earlier_copy_in_the_files_of_nats() {
    let nats = Nats::start().await;
    let receiver = Receiver::answering(|_| Answer::status(500)).await;
    let file = format!("subject: stripe.shop\nurl: {}\nbearer: b\nretry: {{give_up_after: 0s}}\n", receiver.url("/"));
    let router = Router::with(&nats).routes(FOLLOWING).destination("shop", file).serve().await;
    let others = [charge("ch_0", "pi_0"), payment("pi_9").site("shop.example.com"), charge("ch_8", "pi_8")];
    let bought = session("cs_1", json!({"payment_intent": "pi_1"})).site("shop.example.com");
    for event in others.iter().chain(&[charge("ch_1", "pi_1"), charge("ch_2", "pi_2"), bought].map(of_customer)) {
        assert_eq!(router.post(event).await.status, 200);
    }
    eventually("they are dead", async || nats.count(DEAD).await == 3).await;
    run(router.setup(), &["discard", "--parked", "--object", "ch_2", "--yes"]).await;
    receiver.answer(|_| Answer::ok());
    run(router.setup(), &["replay", "--dead", "--object", "cus_1"]).await;
    receiver.wait_for(5).await;
    let rows = async || router.run(&["events", "--parked", "--dead", "--json"]).await.succeeded().json_lines();
    let before = rows().await;
    assert!(is_on_disk(&nats, PRIVATE) && before.len() == 3);

    assert_eq!(run(router.setup(), &["erase", "--customer", "cus_1", "--yes"]).await["events"], 2);
    assert!(!is_on_disk(&nats, PRIVATE));
    assert_eq!(rows().await, before);
    router.post(payment("pi_0").site("shop.example.com")).await.subjects();
    receiver.wait_for_event(others[0].id()).await;
}

/// With the event that releases them.
async fn hundreds_waiting(router: &Router) -> (Vec<Event>, Event) {
    let charges: Vec<Event> = (0..400).map(|n| of_customer(charge(&format!("ch_{n}"), "pi_1"))).collect();
    post_all(router, &charges).await;
    (charges, of_customer(payment("pi_1")).site("shop.example.com"))
}

#[tokio::test]
async fn erasing_hundreds_of_events_while_they_are_released_leaves_none_and_counts_the_undelivered() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let file = format!("subject: stripe.shop\nurl: {}\nbearer: b\norder: none\nrate: 50/s\n", receiver.url("/"));
    let router = Router::with(&nats).routes(FOLLOWING).destination("shop", file).serve().await;
    let (_, tagged) = hundreds_waiting(&router).await;
    router.post(&tagged).await.subjects();
    let report = run(router.setup(), &["erase", "--customer", "cus_1", "--yes"]).await;
    settled(&nats).await;
    assert_eq!((nats.count(PARKED).await, nats.count("stripe.shop").await), (0, 0));
    assert!(!is_on_disk(&nats, PRIVATE));
    let later = Event::for_site("shop.example.com");
    router.post(&later).await;
    receiver.wait_for_event(later.id()).await;
    assert_eq!((&report["events"], &report["undelivered"]), (&json!(401), &json!(402 - receiver.count())));
}

#[tokio::test]
async fn listing_hundreds_of_events_while_they_are_released_gives_each_once() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).routes(FOLLOWING).serve().await;
    let (mut events, tagged) = hundreds_waiting(&router).await;
    router.post(&tagged).await.subjects();
    events.push(tagged);
    let all: BTreeSet<String> = events.iter().map(|event| event.id().to_owned()).collect();
    let mut is_over = false;
    while !is_over {
        is_over = nats.count(PARKED).await == 0;
        for mut ids in join_all([(); 3].map(|()| listed(router.setup(), &[]))).await {
            ids.sort();
            assert_eq!(ids, Vec::from_iter(all.iter().cloned()));
        }
    }
}

#[tokio::test]
async fn an_erasure_that_is_killed_stops_delivery_and_is_finished_by_the_router() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let file = format!("subject: stripe.shop\nurl: {}\nbearer: b\n", receiver.url("/"));
    let setup = Router::with(&nats).destination("shop", file);
    let router = setup.clone().serve().await;
    run(&setup, &["pause", "shop"]).await;
    let [erased, later] = [of_customer(Event::for_site("shop.example.com")), Event::for_site("shop.example.com")];
    post_all(&router, &[erased.clone(), later.clone()]).await;
    let erase = setup.spawn(&["erase", "--customer", "cus_1", "--yes"]);
    let record = format!("stripe-router._internal.ledger.{}.default", erased.id());
    eventually("it is on record", async || {
        nats.messages(&record).await.iter().any(|one| one.json()["state"] == "erased")
    })
    .await;
    erase.kill();

    assert_eq!(listed(&setup, &[]).await, [later.id()]);
    assert!(!router.admin_get(&format!("/event?id={}", erased.id())).await.text.contains(PRIVATE));
    run(&setup, &["resume", "shop"]).await;
    let is_done = |consumer: &Value| consumer["ack_floor"]["stream_seq"] == 2;
    eventually("both have had their turn", async || nats.consumers("stripe-router-events").await.iter().any(is_done))
        .await;
    assert_eq!(receiver.ids(), [later.id()]);
    router.terminate().await;
    let _router = setup.hurried().serve().await;
    eventually("its body is gone", async || !is_on_disk(&nats, PRIVATE)).await;
}

#[tokio::test]
async fn an_erasure_that_has_no_room_to_rewrite_says_so_and_takes_none() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).env("PARK_MAX_BYTES", "1MiB").serve().await;
    router.post(of_customer(charge("ch_1", "pi_1"))).await.filtered();
    while router.post(Event::untagged().padded_to(20_000)).await.status == 200 {}
    let erase = ["erase", "--customer", "cus_1", "--yes"];
    let bytes = async || nats.stream_info("stripe-router-parked").await["state"]["bytes"].as_u64();
    let before = bytes().await;
    router.run(&erase).await.failed().says(&["earlier copies may be left", "discard or replay some"]);
    assert!(bytes().await < before);
    for id in &nats.ids(PARKED).await[..10] {
        run(router.setup(), &["discard", "--parked", "--id", id, "--yes"]).await;
    }
    run(router.setup(), &erase).await;
    assert!(!is_on_disk(&nats, PRIVATE));
}

#[tokio::test]
async fn events_of_any_size_up_to_the_limit_of_nats_stop_no_erasure() {
    let nats = Nats::start_with("max_payload: 16384").await;
    let receiver = Receiver::answering(|_| Answer::status(500)).await;
    let file = format!("subject: stripe.shop\nurl: {}\nbearer: b\nretry: {{give_up_after: 0s}}\n", receiver.url("/"));
    let router = Router::with(&nats).destination("shop", file).serve().await;
    let mut routed = 0;
    for size in (15_700..16_384).step_by(10) {
        routed += u64::from(router.post(Event::for_site("shop.example.com").padded_to(size)).await.status == 200);
        router.post(Event::untagged().padded_to(size)).await;
    }
    post_all(&router, &[Event::untagged(), Event::for_site("shop.example.com")].map(of_customer)).await;
    eventually("they are dead", async || nats.count(DEAD).await == routed + 1).await;
    run(router.setup(), &["erase", "--customer", "cus_1", "--yes"]).await;
    assert!(!is_on_disk(&nats, PRIVATE));
    assert_eq!(listed(router.setup(), &["--dead", "--type", "payment_intent.*"]).await.len() as u64, routed);

    // As when a letter comes back whose large body has been erased.
    nats.api("STREAM.PURGE.stripe-router-state", json!({"filter": "stripe-router._internal.state.body.>"})).await;
    assert_eq!(run(router.setup(), &["discard", "--dead", "--yes"]).await["discarded"], routed);
}

//! From the bus to each destination.

mod check;
mod checkout;
mod clock;
mod dead_letters;
mod failures;
mod fairness;
mod formats;
mod isolation;
mod leases;
mod listen;
mod order;
mod pause;
mod positions;
mod previews;
mod processes;
mod records;
mod reload;
mod replay;
mod replies;
mod resend;
mod rolling;
mod runbook;
mod secrets;
mod state;
mod tls;
mod trace;
mod upgrade;

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::StreamExt;
use serde_json::Value;

use crate::support::{Answer, Event, Nats, Received, Receiver, Router, Setup, eventually, eventually_within, fresh_id};

const STREAM: &str = "stripe-router-events";
const REDO: &str = "stripe-router-redo";
const TENANTS: &str = "stripe.shop:\n  accounts: ['*']\n";
const DEAD: &str = "stripe-router._internal.dead.>";
const QUICK: &str = "retry: {first: 50ms, max: 200ms}";
/// The first failure makes a dead letter.
const ONCE: &str = "retry: {give_up_after: 0s}";
/// No retry comes within a test.
const NO_RETRY: &str = "retry: {first: 1h, max: 1h}";
/// For thousands of events on a loaded machine.
const LONG: Duration = Duration::from_secs(120);

/// A destination's file for `stripe.shop`, with `more` lines.
fn file(receiver: &Receiver, more: &str) -> String {
    file_for(&receiver.url("/hook"), more)
}

fn file_for(url: &str, more: &str) -> String {
    format!("subject: stripe.shop\nurl: {url}\n{more}\n")
}

/// A router with one destination, `shop`.
async fn serve(nats: &Nats, receiver: &Receiver, more: &str) -> Router {
    Router::with(nats).destination("shop", file(receiver, more)).serve().await
}

fn event() -> Event {
    Event::for_site("shop.example.com")
}

fn events(count: usize) -> Vec<Event> {
    (0..count).map(|_| event()).collect()
}

/// Posts a new event for `stripe.shop`, and gives its id.
async fn post(router: &Router) -> String {
    post_all(router, &[event()]).await.pop_first().unwrap()
}

/// Like Stripe, tries again after a 500 or a lost connection.
async fn post_all(router: &Router, events: &[Event]) -> BTreeSet<String> {
    let post = async |event: &Event| {
        let stored = async || router.sender().try_post(event).await.ok().filter(|answer| answer.status != 500);
        assert_eq!(eventually("the event is stored", stored).await.subjects(), ["stripe.shop"]);
    };
    futures_util::stream::iter(events).for_each_concurrent(32, post).await;
    events.iter().map(|event| event.id().to_owned()).collect()
}

async fn failing() -> Receiver {
    Receiver::answering(|_| Answer::status(500)).await
}

/// Gives `answer` to the first `times` requests, then 200.
fn at_first(times: usize, answer: Answer) -> impl FnMut(&Received) -> Answer + Send {
    let mut answers = std::iter::repeat_n(answer, times);
    move |_| answers.next().unwrap_or_else(Answer::ok)
}

fn sorted(ids: impl IntoIterator<Item = impl ToString>) -> Vec<String> {
    let mut ids: Vec<String> = ids.into_iter().map(|id| id.to_string()).collect();
    ids.sort();
    ids
}

/// Waits until `stream` has `consumers` durable consumers, and they have acknowledged everything. After that the
/// receivers have all that they will ever get.
async fn drained(nats: &Nats, stream: &str, consumers: usize) {
    eventually_within(LONG, "everything is acknowledged", async || {
        let all = durables(nats, stream).await;
        all.len() == consumers && all.iter().all(|info| info["num_pending"] == 0 && info["num_ack_pending"] == 0)
    })
    .await;
}

async fn durables(nats: &Nats, stream: &str) -> Vec<Value> {
    let reply = nats.try_api(&format!("CONSUMER.LIST.{stream}"), Value::Null).await.unwrap_or_default();
    let all = reply["consumers"].as_array().into_iter().flatten();
    all.filter(|info| info["config"]["durable_name"].is_string()).cloned().collect()
}

/// Waits until the router has stored that it is done with everything up to `sequence`.
async fn position_stored(nats: &Nats, sequence: u64) {
    eventually("the position is stored", async || {
        let stored = nats.messages("stripe-router._internal.state.position.>").await;
        stored.iter().any(|position| position.json()["done"] == sequence)
    })
    .await;
}

/// Waits until commands can know of `count` destinations.
async fn statuses_stored(nats: &Nats, count: u64) {
    eventually("each status is stored", async || nats.count("stripe-router._internal.state.status.*").await == count)
        .await;
}

/// Waits for `count` dead letters, and gives the rows of `events --dead`.
async fn dead_letters(nats: &Nats, router: &Router, count: usize) -> Vec<Value> {
    eventually_within(LONG, &format!("{count} dead letter(s)"), async || nats.count(DEAD).await >= count as u64).await;
    let rows = router.run(&["events", "--dead", "--json"]).await.succeeded().json_lines();
    assert_eq!(rows.len(), count, "{rows:#?}");
    rows
}

/// Waits until what `trace` says of the destination is as `wanted`.
async fn traced(router: &Router, id: &str, destination: &str, wanted: impl Fn(&Value) -> bool) -> Value {
    eventually(&format!("trace tells the expected story of {destination}"), async || {
        let trace = router.run(&["trace", id, "--json"]).await.succeeded().json();
        let deliveries = trace["deliveries"].as_array().unwrap();
        deliveries.iter().find(|delivery| delivery["destination"] == destination && wanted(delivery)).cloned()
    })
    .await
}

/// Waits until `destinations` lists this one in this state, with this backlog.
async fn listed(setup: &Setup, name: &str, state: &str, backlog: u64) -> Value {
    eventually(&format!("{name} is {state} with a backlog of {backlog}"), async || {
        let rows = setup.run(&["destinations", "--json"]).await.succeeded().json_lines();
        rows.into_iter().find(|row| row["name"] == name && row["state"] == state && row["backlog"] == backlog)
    })
    .await
}

async fn metric_is(router: &Router, name: &str, destination: &str, value: u64) {
    let line = format!("stripe_router_{name}{{destination=\"{destination}\"}} {value}\n");
    eventually(&line, async || router.admin_get("/metrics").await.text.contains(&line)).await;
}

/// Stores events on `stripe.shop` as a router does for a route that takes several accounts, but faster.
async fn store_for(nats: &Nats, account: &str, events: &[Event]) {
    let (client, mut headers) = (nats.client().await, async_nats::HeaderMap::new());
    for (name, value) in [("Format", "1"), ("Account", account), ("Shared", "true")] {
        headers.insert(format!("Stripe-Router-{name}"), value);
    }
    let store = async |event: &Event| {
        let ack = client.request_with_headers("stripe.shop", headers.clone(), event.bytes().to_vec().into()).await;
        assert!(!String::from_utf8_lossy(&ack.unwrap().payload).contains("error"));
    };
    futures_util::stream::iter(events).for_each_concurrent(64, store).await;
}

async fn replay(router: &Router, args: &[&str]) -> Value {
    router.run(&[&["replay", "--json"], args].concat()).await.succeeded().json()
}

async fn queue_is_empty(nats: &Nats) {
    eventually_within(LONG, "the replayed letters are sent", async || {
        nats.stream_info(REDO).await["state"]["messages"] == 0
    })
    .await;
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not text"))
}

/// Asserts that the request has a `Stripe-Signature` of its body by `secret`, and gives the signature's time.
fn signed_at(request: &Received, secret: &str) -> i64 {
    let header = request.header("Stripe-Signature").expect("a signature");
    let time = header.strip_prefix("t=").and_then(|rest| rest.split(',').next()?.parse().ok()).expect("a time");
    assert_eq!(header, crate::support::sign_at(secret, time, &request.body));
    time
}

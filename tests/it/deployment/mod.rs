//! Running the router where people do: on a NATS with limits, with its own NATS, and from the files in deploy/.

mod access;
mod backup;
mod files;
mod health;
mod kubernetes;
mod limits;
mod streams;
mod with_nats;
mod without_files;

use serde_json::{Value, json};

use crate::follow::objects::*;
use crate::support::*;

const EVENTS: &str = "stripe-router-events";
const FOLLOWING: &str = "stripe.shop: {sites: [shop.example.com], follow: true}";

fn event() -> Event {
    Event::for_site("shop.example.com")
}

fn destination(receiver: &Receiver) -> String {
    format!("subject: stripe.shop\nurl: {}\nbearer: token\nretry: {{give_up_after: 0s}}\n", receiver.url("/"))
}

/// The configuration of a server with one account, which has these JetStream limits.
fn account_with(limits: &str) -> String {
    format!("accounts {{ A {{ jetstream {{ {limits} }}, users: [{{user: a, password: a}}] }} }}\nno_auth_user: a")
}

/// A write past this size then fails in the server, as on a full disk. It does nothing once the server has ended.
fn limit_file_size(server: rustix::process::Pid, bytes: Option<u64>) {
    let limit = rustix::process::Rlimit { current: bytes, maximum: None };
    let _ = rustix::process::prlimit(Some(server), rustix::process::Resource::Fsize, limit);
}

async fn rows(setup: &Setup, args: &[&str]) -> Vec<Value> {
    setup.run(&[args, &["--json"]].concat()).await.succeeded().json_lines()
}

/// Waits until `destinations` lists one in this state.
async fn destination_that_is(setup: &Setup, state: &str) -> Value {
    eventually(&format!("a destination is {state}"), async || {
        rows(setup, &["destinations"]).await.into_iter().find(|row| row["state"] == state)
    })
    .await
}

/// Requires a check of `doctor` in this state that has all these words.
async fn doctor_finds(setup: &Setup, state: &str, words: &[&str]) {
    let report = setup.run(&["doctor", "--json"]).await.json();
    let mut checks = report["checks"].as_array().unwrap().iter().filter(|check| check["state"] == state);
    assert!(checks.any(|check| words.iter().all(|word| check.to_string().contains(word))), "{words:?}: {report:#}");
}

/// Posts an event, and waits until it is delivered.
async fn deliver_one(router: &Router, receiver: &Receiver) -> Event {
    let event = event();
    eventually("the event gets 200", async || router.post(&event).await.status == 200).await;
    receiver.wait_for_event(event.id()).await;
    event
}

/// Uses each of the router's streams but that of accounts, and each kind of consumer. Returns the router.
async fn assert_everything_works(setup: Setup) -> Router {
    let receiver = Receiver::start().await;
    let router = setup.routes(FOLLOWING).destination("shop", destination(&receiver)).serve().await;
    let setup = router.setup();
    // So many waiting events are released through the queue of jobs.
    for _ in 0..12 {
        assert_eq!(router.post(charge(&fresh_id("ch"), "pi_1")).await.filtered(), "awaiting_owner");
    }
    router.post(session("cs_1", json!({"payment_intent": "pi_1"})).site("shop.example.com")).await.subjects();
    receiver.wait_for(13).await;
    assert_eq!(rows(setup, &["events"]).await.len(), 13);

    assert_eq!(router.post(Event::for_site("unknown.example.com")).await.filtered(), "unknown_site");
    eventually("one event is parked", async || rows(setup, &["events", "--parked"]).await.len() == 1).await;

    receiver.answer(|_| Answer::status(500));
    let failed = event();
    router.post(&failed).await.subjects();
    eventually("it is a dead letter", async || rows(setup, &["events", "--dead"]).await.len() == 1).await;
    receiver.answer(|_| Answer::ok());
    receiver.forget();
    setup.run(&["replay", "--dead"]).await.succeeded();
    receiver.wait_for_event(failed.id()).await;
    setup.run(&["discard", "--parked", "--reason", "unknown_site", "--yes"]).await.succeeded();
    eventually("doctor finds no fault", async || setup.run(&["doctor"]).await.status.success()).await;
    router
}

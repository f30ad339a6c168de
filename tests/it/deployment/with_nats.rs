//! `WITH_NATS`: one process and one folder.

use std::fs;

use rustix::process::{Pid, Signal, kill_process};

use super::*;

/// The server takes the free port of this set-up's `NATS_URL`.
pub fn with_nats() -> Setup {
    Setup::new().env("WITH_NATS", "true").env("DATA_DIR", "data").env("NATS_SERVER", nats_server())
}

/// The router's one child.
pub fn server_of(router: &Router) -> Option<Pid> {
    let children = fs::read_to_string(format!("/proc/{0}/task/{0}/children", router.process().pid())).unwrap();
    Pid::from_raw(children.trim().parse().ok()?)
}

fn has_ended(server: Pid) -> bool {
    let status = fs::read_to_string(format!("/proc/{}/status", server.as_raw_nonzero()));
    status.map_or(true, |status| status.contains("State:\tZ"))
}

#[tokio::test]
async fn everything_works_and_a_stop_leaves_no_server_behind() {
    let router = assert_everything_works(with_nats()).await;
    let server = server_of(&router).unwrap();
    assert!(router.terminate().await.success());
    assert!(has_ended(server));
    router.run(&["events"]).await.failed().says(&["no router is running in DATA_DIR"]);
}

#[tokio::test]
async fn a_stop_logs_no_error() {
    let router = with_nats().routes(FOLLOWING).serve().await;
    router.post(charge("ch_1", "pi_1")).await.filtered();
    assert!(router.terminate().await.success());
    assert!(router.logs(&["ERROR"]).is_empty(), "{}", router.process().stderr());
}

#[tokio::test]
async fn every_write_is_synced_or_the_log_says_that_this_server_cannot() {
    let router = with_nats().serve().await;
    let syncs =
        fs::read_to_string(router.setup().path("data/nats-server.conf")).unwrap().contains("sync_interval: always");
    let is_warned_of = !router.logs(&["WARN", "power failure"]).is_empty();
    assert_eq!((syncs, is_warned_of), (Nats::version() >= (2, 10, 0), Nats::version() < (2, 10, 0)));
}

#[tokio::test]
async fn killing_either_process_loses_nothing_and_leaves_no_server_behind() {
    let mut receiver = Receiver::start().await;
    receiver.stop().await;
    let file =
        format!("subject: stripe.shop\nurl: {}\ntimeout: 1s\nretry: {{first: 100ms, max: 200ms}}", receiver.url("/"));
    let (mut router, mut accepted) = (with_nats().destination("shop", file).serve().await, Vec::new());
    for kills_the_router in [false, true, false, true] {
        let event = event();
        eventually("the event gets 200", async || router.post(&event).await.status == 200).await;
        accepted.push(event);
        let server = server_of(&router).unwrap();
        match kills_the_router {
            true => router.restart().await,
            false => kill_process(server, Signal::KILL).unwrap(),
        }
        eventually("the old server has ended", async || has_ended(server)).await;
    }
    receiver.restart().await;
    for event in &accepted {
        receiver.wait_for_event(event.id()).await;
    }
    assert_eq!(rows(router.setup(), &["events"]).await.len(), accepted.len());

    // A frozen server would not act on a signal that can be handled.
    let server = server_of(&router).unwrap();
    kill_process(server, Signal::STOP).unwrap();
    router.kill();
    eventually("the server has ended with the router", async || has_ended(server)).await;
}

#[tokio::test]
async fn another_server_at_nats_url_stops_the_start_and_is_not_taken_for_the_routers_by_a_command() {
    let other = Nats::start().await;
    with_nats().env("NATS_URL", other.url()).run(&["serve"]).await.failed().says(&["NATS_URL", "turn WITH_NATS off"]);
    let router = with_nats().serve().await;
    router.post(event()).await.subjects();
    assert_eq!(rows(&router.setup().clone().env("NATS_URL", other.url()), &["events"]).await.len(), 1);
    assert!(other.stream_names().await.is_empty());
    router.run(&["serve"]).await.failed().says(&["another stripe-router", "DATA_DIR"]);
}

#[tokio::test]
async fn a_password_in_nats_url_guards_the_routers_server() {
    let port = Port::reserve();
    let url = |login: &str| format!("nats://{login}{}", port.addr());
    let router = with_nats().env("NATS_URL", url("router:$a%22b%5C%20c@")).serve().await;
    router.run(&["events"]).await.succeeded();
    router.setup().clone().env("NATS_URL", url("")).run(&["events"]).await.failed().says(&["authorization"]);
}

#[tokio::test]
async fn what_keeps_the_server_from_running_is_named() {
    let cases = [
        ("NATS_URL", "nats://nats.example.com", "NATS_URL"),
        ("NATS_REPLICAS", "3", "NATS_REPLICAS"),
        ("NATS_SERVER", "no-such-program", "NATS_SERVER"),
        ("DATA_DIR", "routes.yml/data", "DATA_DIR"),
    ];
    for (name, value, named) in cases {
        with_nats().env(name, value).run(&["serve"]).await.failed().says(&[named]);
    }
}

#[tokio::test]
async fn after_its_store_is_deleted_the_server_is_restarted_and_later_events_last() {
    let mut router = with_nats().serve().await;
    fs::rename(router.setup().path("data/jetstream"), router.setup().path("gone")).unwrap();
    router.wait_for_log(&["ERROR", "deleted or moved"]).await;
    router.wait_for_log(&["nats-server ended"]).await;
    let event = event();
    eventually("the event gets 200", async || router.post(&event).await.status == 200).await;
    router.restart().await;
    assert_eq!(rows(router.setup(), &["events"]).await[0]["id"], event.id());
}

#[tokio::test]
async fn the_server_gets_none_of_the_routers_secrets() {
    let router = with_nats().env("GOGC", "50").serve().await;
    let environment = fs::read_to_string(format!("/proc/{}/environ", server_of(&router).unwrap().as_raw_nonzero()));
    assert_eq!(environment.unwrap(), "GOGC=50\0");
}

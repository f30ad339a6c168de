//! `WITH_NATS`: one process and one folder.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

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
async fn every_write_is_synced_and_the_storage_limit_does_not_depend_on_what_is_free() {
    let router = with_nats().serve().await;
    let config = fs::read_to_string(router.setup().path("data/nats-server.conf")).unwrap();
    let disk = rustix::fs::statvfs(router.setup().path("data")).unwrap();
    assert!(config.contains("sync_interval: always\n"));
    assert!(config.contains(&format!("max_file_store: {}\n", disk.f_blocks * disk.f_frsize / 4 * 3)));
}

#[tokio::test]
async fn the_server_has_a_password_that_only_the_routers_user_can_read_and_that_lasts() {
    let mut router = with_nats().serve().await;
    let setup = router.setup().clone();
    let read = |name: &str| fs::read_to_string(setup.path("data").join(name)).unwrap();
    let password = read("nats-password");
    let other = with_nats().serve().await;
    assert_ne!(password, fs::read_to_string(other.setup().path("data/nats-password")).unwrap());
    fs::set_permissions(setup.path("data/nats-password"), fs::Permissions::from_mode(0o644)).unwrap();
    router.restart().await;
    assert_eq!((read("nats-password"), password.len()), (password.clone(), 64));
    for name in ["nats-password", "nats-url", "nats-server.conf"] {
        assert_eq!(fs::metadata(setup.path("data").join(name)).unwrap().permissions().mode() & 0o777, 0o600, "{name}");
    }
    assert!(!router.process().stderr().contains(&password));

    let stranger = setup.clone().without("WITH_NATS").without("DATA_DIR");
    stranger.run(&["events"]).await.failed().says(&["authorization"]);
    stranger.without("NATS_URL").env("NATS_URL_FILE", "data/nats-url").run(&["events"]).await.succeeded();
    assert!(!setup.run(&["doctor"]).await.text().contains(&password));
}

fn is_on_disk(setup: &Setup, text: &str) -> bool {
    Command::new("grep").args(["-rqF", text]).arg(setup.path("data")).status().unwrap().success()
}

#[tokio::test]
async fn js_key_encrypts_the_store_with_what_it_held_and_no_other_key_starts_the_router() {
    const KEY: &str = r#"12 "quoted" $key #1"#;
    let setup = with_nats();
    let events = [event(), event()];
    let plain = setup.clone().serve().await;
    plain.post(&events[0]).await.subjects();
    plain.terminate().await;
    assert!(is_on_disk(&setup, "payment_intent.succeeded"));

    let encrypted = setup.clone().env("JS_KEY", KEY).serve().await;
    encrypted.post(&events[1]).await.subjects();
    encrypted.terminate().await;
    assert!(!is_on_disk(&setup, "payment_intent.succeeded") && !is_on_disk(&setup, "$key"));

    for wrong in ["", "another"] {
        setup.clone().env("JS_KEY", wrong).run(&["serve"]).await.failed().says(&["is encrypted", "JS_KEY"]);
    }
    let again = setup.file("key", KEY).env("JS_KEY_FILE", "key").serve().await;
    assert_eq!(rows(again.setup(), &["events"]).await.len(), 2);
}

#[tokio::test]
async fn after_a_write_has_failed_the_server_stores_again_with_no_operator() {
    let router = with_nats().serve().await;
    router.post(event().padded_to(300_000)).await.subjects();
    let server = server_of(&router).unwrap();
    limit_file_size(server, Some(300_000));
    let refused = event();
    router.post(&refused).await.refused(500, "publish_failed");
    limit_file_size(server, None);

    eventually("its retry gets 200", async || router.post(&refused).await.status == 200).await;
    router.wait_healthy().await;
    assert_eq!(rows(router.setup(), &["events"]).await.len(), 2);
}

#[tokio::test]
#[ignore = "needs user namespaces, to mount a small disk: run `make test-all`"]
async fn on_a_disk_that_fills_and_is_freed_events_are_refused_and_then_stored_again() {
    let mount = "mkdir data && mount -t tmpfs -o size=32m none data && exec \"$0\" serve";
    let args = ["-Urm", "sh", "-c", mount, env!("CARGO_BIN_EXE_stripe-router")];
    let router = with_nats().program("unshare").env("PATH", std::env::var_os("PATH").unwrap()).start(&args).await;
    router.wait_healthy().await;
    let filler = format!("/proc/{}/cwd/data/filler", router.process().pid());
    for (size, fits) in [(30 << 20, true), (32 << 20, false)] {
        assert_eq!(fs::write(&filler, vec![1; size]).is_ok(), fits);
        let refused = event().padded_to(100_000);
        router.post(&refused).await.refused(500, "publish_failed");
        router.post(Event::untagged()).await.refused(500, "publish_failed");
        router.wait_unhealthy().await;
        fs::remove_file(&filler).unwrap();
        eventually("its retry gets 200", async || router.post(&refused).await.status == 200).await;
        router.wait_healthy().await;
    }
}

#[tokio::test]
async fn a_stream_may_have_over_a_thousand_consumers() {
    let router = with_nats().serve().await;
    let password = fs::read_to_string(router.setup().path("data/nats-password")).unwrap();
    let url = fs::read_to_string(router.setup().path("data/nats-url")).unwrap();
    let options = async_nats::ConnectOptions::with_user_and_password("router".into(), password);
    let client = options.connect(url).await.unwrap();
    for n in 0..1001 {
        let config = json!({"durable_name": format!("c{n}"), "ack_policy": "explicit", "mem_storage": true});
        let request = json!({"stream_name": EVENTS, "config": config}).to_string();
        let answer = client.request(format!("$JS.API.CONSUMER.CREATE.{EVENTS}.c{n}"), request.into()).await.unwrap();
        assert_eq!(serde_json::from_slice::<Value>(&answer.payload).unwrap()["error"], Value::Null, "{n}");
    }
}

#[tokio::test]
async fn a_server_older_than_2_10_is_not_started() {
    let setup = with_nats().file("script", "#!/bin/sh\necho nats-server: v2.9.10\n");
    // Another process writes it, as a program cannot be run while a child of this one holds it open.
    assert!(Command::new("install").args(["script", "old"]).current_dir(setup.path("")).status().unwrap().success());
    let failure = setup.env("NATS_SERVER", "./old").run(&["serve"]).await.failed();
    failure.says(&["2.9.10 is too old", "2.10 or later", "NATS_SERVER"]);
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
    router.setup().clone().env("NATS_URL", url("")).run(&["events"]).await.succeeded();
    let stranger = router.setup().clone().without("WITH_NATS").without("DATA_DIR");
    stranger.clone().run(&["events"]).await.succeeded();
    stranger.env("NATS_URL", url("")).run(&["events"]).await.failed().says(&["authorization"]);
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

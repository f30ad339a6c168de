//! `dev`: a router with a nats-server of its own.

use crate::support::*;

/// With no secret. `dev` puts its server on the port of `NATS_URL`, where the other commands find it.
fn bare() -> Setup {
    let setup = Setup::new().without("STRIPE_WEBHOOK_SECRET");
    setup.fixed_ports()
}

/// Runs the real server through a script that notes its process id in `nats.pid`.
fn with_nats(setup: Setup) -> Setup {
    let script = format!("#!/bin/sh\necho $$ > {:?}\nexec {:?} \"$@\"\n", setup.path("nats.pid"), nats_server());
    // Written by another process: a file that this one had open could be inherited by a child
    // that a parallel test is starting, and could not be run until that child had let go of it.
    let path = setup.path("bin/nats-server");
    let setup = setup.file("bin/script", script);
    let install = std::process::Command::new("install").arg(setup.path("bin/script")).arg(&path).status();
    assert!(install.unwrap().success());
    setup.env("NATS_SERVER", path)
}

fn nats_pid(setup: &Setup) -> rustix::process::Pid {
    let text = std::fs::read_to_string(setup.path("nats.pid")).unwrap();
    rustix::process::Pid::from_raw(text.trim().parse().unwrap()).unwrap()
}

async fn start(setup: Setup, args: &[&str]) -> Router {
    let router = setup.start(args).await;
    router.wait_healthy().await;
    router
}

async fn printed(router: &Router, needle: &str) -> String {
    eventually(&format!("dev prints {needle:?}"), async || {
        let text = router.process().stdout();
        text.lines().find(|line| line.contains(needle)).map(str::to_owned)
    })
    .await
}

const SEND: [&str; 3] = ["send", "--site", "shop.example.com"];

#[tokio::test]
async fn the_send_line_that_dev_prints_takes_an_event_to_the_demo_receiver() {
    let receiver = Port::reserve();
    let addr = receiver.addr().to_string();
    let demo = include_str!("../../examples/demo.d/demo.yml").replace("127.0.0.1:8082", &addr);
    let setup = with_nats(bare()).routes(include_str!("../../routes.yml")).destination("demo", demo);
    let router = start(setup, &["dev", "--demo-receiver", &addr]).await;
    printed(&router, &router.admin_url("")).await;

    let line = printed(&router, " send ").await;
    let args: Vec<_> = line.split_whitespace().skip_while(|&word| word != "send").collect();
    router.run(&args).await.succeeded().says(&["stripe.shop"]);
    printed(&router, "evt_").await;
}

#[tokio::test]
async fn dev_stops_its_nats_and_keeps_the_data() {
    let setup = with_nats(bare()).env("DATA_DIR", "my data");
    let first = start(setup.clone(), &["dev"]).await;
    first.run(&SEND).await.succeeded();
    assert!(first.terminate().await.success());
    assert!(rustix::process::test_kill_process(nats_pid(&setup)).is_err());
    assert!(setup.path("my data").is_dir());

    let second = start(setup, &["dev"]).await;
    assert_eq!(second.run(&["events", "--json"]).await.succeeded().json_lines().len(), 1);
}

#[tokio::test]
async fn dev_starts_its_nats_again_if_it_dies() {
    let router = start(with_nats(bare()), &["dev"]).await;
    let first = nats_pid(router.setup());
    rustix::process::kill_process(first, rustix::process::Signal::KILL).unwrap();
    eventually("events are stored again", async || router.run(&SEND).await.status.success()).await;
    assert_ne!(nats_pid(router.setup()), first);
}

#[tokio::test]
async fn dev_finds_nats_server_on_path_or_says_how_to_get_it() {
    let setup = with_nats(bare()).without("NATS_SERVER");
    let nowhere = setup.clone().env("PATH", setup.path("empty"));
    nowhere.run(&["dev"]).await.failed().says(&["nats-server", "NATS_SERVER"]);
    start(setup.clone().env("PATH", setup.path("bin")), &["dev"]).await;
}

#[tokio::test]
async fn the_demo_secret_passes_only_where_dev_has_no_other() {
    let dev = with_nats(bare()).env("STRIPE_WEBHOOK_SECRET", SECRET);
    let routers = [start(dev, &["dev"]).await, Setup::new().fixed_ports().start(&["serve"]).await];
    for router in routers {
        let demo = router.setup().clone().without("STRIPE_WEBHOOK_SECRET");
        demo.run(&SEND).await.failed().says(&["invalid_signature"]);
    }
}

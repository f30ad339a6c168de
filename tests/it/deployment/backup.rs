//! The steps of docs/backup.md.

use std::path::Path;
use std::process::Command;

use futures_util::StreamExt;
use rustix::process::{Signal, kill_process};

use super::with_nats::{server_of, with_nats};
use super::*;

/// Runs the lines of the first block under `heading`, other than those that stop and start the service.
fn follow_steps(heading: &str, setup: &Setup) {
    let (_, section) = include_str!("../../../docs/backup.md").split_once(&format!("# {heading}\n")).unwrap();
    let block = section.split("```sh\n").nth(1).unwrap().split("```").next().unwrap();
    let steps: Vec<&str> = block.lines().filter(|line| !line.starts_with("systemctl")).collect();
    let script = steps.join("\n").replace("/var/lib/stripe-router", "data").replace("/var/backups/", "");
    assert!(Command::new("sh").args(["-ec", &script]).current_dir(setup.path("")).status().unwrap().success());
}

/// One event in each state that a restore must keep.
struct Stock {
    delivered: Event,
    queued: Event,
    waiting: Event,
}

impl Stock {
    fn setup(setup: Setup, receiver: &Receiver) -> Setup {
        setup.routes(FOLLOWING).destination("shop", destination(receiver))
    }

    async fn store(router: &Router, receiver: &Receiver) -> Self {
        let delivered = deliver_one(router, receiver).await;
        receiver.answer(|_| Answer::status(500));
        router.post(event()).await.subjects();
        eventually("one is dead", async || rows(router.setup(), &["events", "--dead"]).await.len() == 1).await;
        receiver.answer(|_| Answer::ok());
        router.run(&["pause", "shop"]).await.succeeded();
        eventually("the worker has paused", async || {
            router.admin_get("/metrics").await.text.contains("destination_paused{destination=\"shop\"} 1")
        })
        .await;
        let (queued, waiting) = (event(), charge("ch_1", "pi_1"));
        router.post(&queued).await.subjects();
        router.post(&waiting).await.filtered();
        Self { delivered, queued, waiting }
    }

    async fn assert_carried_on(&self, router: &Router, receiver: &Receiver) {
        let setup = router.setup();
        for (flag, count) in [("--routed", 3), ("--parked", 1), ("--dead", 1)] {
            assert_eq!(rows(setup, &["events", flag]).await.len(), count, "{flag}");
        }
        assert_eq!(destination_that_is(setup, "paused").await["backlog"], 1);
        receiver.forget();
        router.run(&["resume", "shop"]).await.succeeded();
        router.post(&self.delivered).await.subjects();
        let tagged = session("cs_1", json!({"payment_intent": "pi_1"})).site("shop.example.com");
        router.post(&tagged).await.subjects();
        for event in [&self.queued, &self.waiting, &tagged] {
            receiver.wait_for_event(event.id()).await;
        }
        assert_eq!((receiver.count(), rows(setup, &["events", "--routed"]).await.len()), (3, 5));
    }
}

#[tokio::test]
async fn an_archive_of_the_data_folder_restores_everything_as_it_was() {
    let receiver = Receiver::start().await;
    let setup = Stock::setup(with_nats(), &receiver);
    let router = setup.clone().serve().await;
    let stock = Stock::store(&router, &receiver).await;
    router.terminate().await;
    follow_steps("Backing up a data folder", &setup);

    let later = setup.clone().serve().await;
    later.post(event()).await.subjects();
    later.terminate().await;
    follow_steps("Restoring a data folder", &setup);
    stock.assert_carried_on(&setup.serve().await, &receiver).await;
}

#[tokio::test]
async fn a_snapshot_of_the_volume_restores_everything_without_a_stop() {
    let receiver = Receiver::start().await;
    let setup = Stock::setup(with_nats(), &receiver);
    let router = setup.clone().serve().await;
    let stock = Stock::store(&router, &receiver).await;
    let server = server_of(&router).unwrap();
    // A frozen server's files are what a snapshot would hold.
    kill_process(server, Signal::STOP).unwrap();
    assert!(
        Command::new("cp").args(["-a", "data", "snapshot"]).current_dir(setup.path("")).status().unwrap().success()
    );
    router.kill();
    stock.assert_carried_on(&setup.env("DATA_DIR", "snapshot").serve().await, &receiver).await;
}

/// What `nats account backup` and `nats account restore` do for each stream.
async fn copy_stream(name: &str, from: &Nats, to: &Nats) {
    let (source, target) = (from.client().await, to.client().await);
    let mut chunks = source.subscribe("snapshot").await.unwrap();
    source.flush().await.unwrap();
    let stream = from.api(&format!("STREAM.SNAPSHOT.{name}"), json!({"deliver_subject": "snapshot"})).await;
    let restore = json!({"config": stream["config"], "state": stream["state"]});
    let restore = to.api(&format!("STREAM.RESTORE.{name}"), restore).await;
    while let Some(chunk) = chunks.next().await {
        let subject = restore["deliver_subject"].as_str().unwrap().to_owned();
        let answer = target.request(subject, chunk.payload.clone()).await.unwrap();
        assert!(!String::from_utf8_lossy(&answer.payload).contains("\"error\""), "{answer:?}");
        match chunk.reply {
            _ if chunk.payload.is_empty() => return,
            Some(reply) => source.publish(reply, "".into()).await.unwrap(),
            None => {}
        }
    }
}

#[tokio::test]
async fn jetstreams_own_backups_restore_everything_on_another_server() {
    let (old, new, receiver) = (Nats::start().await, Nats::start().await, Receiver::start().await);
    let setup = Stock::setup(Router::with(&old), &receiver);
    let router = setup.clone().serve().await;
    let stock = Stock::store(&router, &receiver).await;
    router.terminate().await;
    for name in old.stream_names().await {
        copy_stream(&name, &old, &new).await;
    }
    stock.assert_carried_on(&setup.env("NATS_URL", new.url()).serve().await, &receiver).await;
}

/// From nats-server 2.10, where `scripts/get-nats-server trixie` has fetched that.
#[tokio::test]
async fn both_programs_can_be_replaced_under_a_running_router_which_then_restarts() {
    let receiver = Receiver::start().await;
    let setup = Stock::setup(with_nats(), &receiver);
    // Another process writes them, as a program cannot be run while a child of this one holds it open.
    let install = |from: &Path, name: &str| {
        assert!(Command::new("install").arg(from).arg(setup.path(name)).status().unwrap().success());
        setup.path(name)
    };
    let program = Path::new(env!("CARGO_BIN_EXE_stripe-router"));
    let oldest = Path::new(env!("CARGO_MANIFEST_DIR")).join(".tools/nats-server-trixie");
    let server = install(&if oldest.exists() { oldest } else { nats_server() }, "nats-server");
    let installed = setup.clone().program(install(program, "stripe-router")).env("NATS_SERVER", server);
    let router = installed.clone().serve().await;
    let stock = Stock::store(&router, &receiver).await;

    install(program, "stripe-router");
    install(&nats_server(), "nats-server");
    kill_process(server_of(&router).unwrap(), Signal::INT).unwrap();
    router.wait_for_log(&["nats-server ended"]).await;
    eventually("the new server answers", async || router.run(&["events"]).await.status.success()).await;
    router.terminate().await;
    stock.assert_carried_on(&installed.serve().await, &receiver).await;
}

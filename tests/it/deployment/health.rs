//! `/healthcheck` is 200 when events can be stored, and only then.

use rustix::process::Pid;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;

use super::*;

#[tokio::test]
async fn a_write_that_gets_no_answer_makes_the_router_unhealthy() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    let mut config = nats.stream_info("stripe-router-state").await["config"].take();
    config["no_ack"] = true.into();
    nats.api("STREAM.UPDATE.stripe-router-state", config.clone()).await;
    router.wait_unhealthy().await;
    config["no_ack"] = false.into();
    nats.api("STREAM.UPDATE.stripe-router-state", config).await;
    router.wait_healthy().await;
}

/// From 2.15 on, the stream stays unusable after the fault has gone, while the others work.
#[tokio::test]
#[ignore = "needs nats-server 2.15: run `make test-all`"]
async fn a_stream_that_has_failed_to_write_is_a_fault_until_its_server_is_restarted() {
    let mut nats = Nats::start().await;
    let mut router = Router::with(&nats).serve().await;
    router.post(event().padded_to(300_000)).await.subjects();
    let server = Pid::from_raw(nats.process().pid().cast_signed()).unwrap();
    limit_file_size(server, Some(300_000));
    router.post(event()).await.refused(500, "publish_failed");
    limit_file_size(server, None);

    for _ in 0..2 {
        router.wait_for_log(&["NATS is unable to store", EVENTS, "failed to write"]).await;
        assert_eq!(router.health().await, 503);
        router.restart().await;
    }
    doctor_finds(router.setup(), "fault", &[EVENTS, "until nats-server is restarted"]).await;
    nats.restart().await;
    router.wait_healthy().await;
    router.post(event()).await.subjects();
}

#[tokio::test]
async fn health_stays_200_while_nats_adds_a_subject_to_a_thousand() {
    let routes = |count: usize| (0..count).map(|n| format!("stripe.s{n}: [s{n}]\n")).collect::<String>();
    let nats = Nats::start().await;
    let router = Router::with(&nats).routes(routes(1000)).serve().await;
    router.setup().replace("routes.yml", routes(1001));
    router.wait_for_log(&["routes reloaded"]).await;
    let new = Event::for_site("s1000");
    eventually("the new route works", async || {
        assert_eq!(router.post(Event::for_site("s0")).await.subjects(), ["stripe.s0"]);
        router.post(&new).await.status == 200
    })
    .await;
    let after_start = router.process().stderr().split_once("routes reloaded").unwrap().1.to_owned();
    assert!(after_start.contains("adding subjects") && !after_start.contains("unable to store"), "{after_start}");
    assert_eq!(nats.ids("stripe.s1000").await, [new.id()]);
}

#[tokio::test]
async fn a_server_older_than_2_10_gets_no_event_and_the_error_names_its_version() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let setup = Setup::new().env("NATS_URL", format!("nats://{}", listener.local_addr().unwrap()));
    tokio::spawn(async move {
        while let Ok((connection, _)) = listener.accept().await {
            tokio::spawn(async move {
                let (input, mut output) = connection.into_split();
                let info = json!({"version": "2.9.10", "headers": true, "jetstream": true, "max_payload": 1 << 20});
                output.write_all(format!("INFO {info}\r\n").as_bytes()).await?;
                let mut lines = BufReader::new(input).lines();
                while let Some(line) = lines.next_line().await? {
                    if line == "PING" {
                        output.write_all(b"PONG\r\n").await?;
                    }
                }
                std::io::Result::Ok(())
            });
        }
    });
    let words = ["nats-server 2.9.10 is too old", "2.10 or later"];
    let router = setup.start(&["serve"]).await;
    router.wait_for_log(&words).await;
    router.post(event()).await.refused(500, "publish_failed");
    assert_eq!(router.health().await, 503);
    router.run(&["events"]).await.failed().says(&words);
    doctor_finds(router.setup(), "fault", &words).await;
}

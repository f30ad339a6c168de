//! Servers and accounts with limits.

use super::*;

async fn max_bytes(nats: &Nats, stream: &str) -> u64 {
    nats.stream_info(stream).await["config"]["max_bytes"].as_u64().unwrap()
}

#[tokio::test]
async fn a_server_that_limits_batches_and_pending_messages_works() {
    let nats = Nats::start_with("jetstream { limits { max_request_batch: 10, max_ack_pending: 5 } }").await;
    assert_everything_works(Router::with(&nats)).await;
}

#[tokio::test]
async fn a_server_that_limits_de_duplication_works_with_a_warning() {
    let nats = Nats::start_with(r#"jetstream { limits { duplicate_window: "600s" } }"#).await;
    let router = assert_everything_works(Router::with(&nats)).await;
    router.wait_for_log(&["WARN", EVENTS, "duplicate_window"]).await;
    assert_eq!(nats.stream_info(EVENTS).await["config"]["duplicate_window"], 600_000_000_000u64);
}

#[tokio::test]
async fn where_every_stream_needs_a_size_they_share_the_accounts_storage() {
    let nats = Nats::start_with(&account_with("max_file: 100M, max_mem: 0, max_bytes_required: true")).await;
    assert_everything_works(Router::with(&nats)).await;
    let (streams, mut total) = (nats.stream_names().await, 0);
    for stream in &streams {
        total += max_bytes(&nats, stream).await;
    }
    assert_eq!((streams.len(), max_bytes(&nats, EVENTS).await), (9, 40_000_000));
    assert!(total < 100_000_000, "{total}");
}

#[tokio::test]
async fn where_every_stream_needs_a_size_they_fit_a_small_server() {
    let config = format!("jetstream {{ max_file_store: 200M }}\n{}", account_with("max_bytes_required: true"));
    let nats = Nats::start_with(&config).await;
    assert_everything_works(Router::with(&nats)).await;
}

#[tokio::test]
async fn an_account_that_limits_each_streams_size_works() {
    let nats = Nats::start_with(&account_with("disk_max_stream_bytes: 2G")).await;
    let router = assert_everything_works(Router::with(&nats).env("STREAM_MAX_BYTES", "3GB")).await;
    assert_eq!(max_bytes(&nats, "stripe-router-parked").await, 1 << 30);
    assert_eq!(max_bytes(&nats, EVENTS).await, 2_000_000_000);
    router.wait_for_log(&["WARN", EVENTS, "size"]).await;
}

#[tokio::test]
async fn routing_and_delivery_need_five_streams_and_the_log_names_one_that_is_refused() {
    let (nats, receiver) = (Nats::start_with(&account_with("max_streams: 5")).await, Receiver::start().await);
    let router = Router::with(&nats).destination("shop", destination(&receiver)).serve().await;
    deliver_one(&router, &receiver).await;
    router.post(Event::untagged()).await.filtered();
    assert_eq!(rows(router.setup(), &["events", "--parked"]).await.len(), 1);
    assert!(router.logs(&["ERROR"]).is_empty());
    doctor_finds(router.setup(), "fault", &["0 more streams", "stripe-router-dead for dead letters"]).await;

    // With no room for its dead letter, an event stays in the backlog.
    receiver.answer(|_| Answer::status(500));
    let failed = event();
    router.post(&failed).await.subjects();
    router.wait_for_log(&["ERROR", "no more streams", "stripe-router-dead"]).await;
    eventually("it is in the backlog", async || rows(router.setup(), &["destinations"]).await[0]["backlog"] == 1).await;
}

#[tokio::test]
async fn at_the_limit_of_consumers_events_are_still_listed_and_another_destination_says_why_it_is_off() {
    let (nats, receiver) = (Nats::start_with(&account_with("max_consumers: 1")).await, Receiver::start().await);
    let router = Router::with(&nats).destination("shop", destination(&receiver)).serve().await;
    let delivered = deliver_one(&router, &receiver).await;
    assert_eq!(rows(router.setup(), &["events", "--since", "1h"]).await[0]["id"], delivered.id());

    router.setup().write("config.d/second.yml", destination(&receiver));
    router.wait_for_log(&["destination is off", "second", "maximum consumers"]).await;
    destination_that_is(router.setup(), "off").await;
    doctor_finds(router.setup(), "fault", &["`second` is off", "maximum consumers"]).await;
    doctor_finds(router.setup(), "warning", &["no more consumers"]).await;
}

#[tokio::test]
async fn doctor_finds_a_server_or_an_account_whose_storage_is_used_up_and_the_router_that_it_makes_unhealthy() {
    for config in ["jetstream { max_file_store: 2MB }".into(), account_with("max_file: 2MB")] {
        let nats = Nats::start_with(&config).await;
        let router = Router::with(&nats).serve().await;
        while router.post(event().padded_to(50_000)).await.status == 200 {}
        eventually("it is unhealthy", async || router.get("/healthcheck").await.status == 503).await;
        doctor_finds(router.setup(), "fault", &["nats_down", "events get 500"]).await;
        let beside = router.setup().clone().env("LISTEN_ADDR", router.addr().to_string());
        doctor_finds(&beside, "fault", &["router", "is unhealthy"]).await;
    }
}

#[tokio::test]
async fn doctor_finds_a_router_that_hangs() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    let beside = router.setup().clone().env("LISTEN_ADDR", router.addr().to_string());
    doctor_finds(&beside, "ok", &["router", "is healthy"]).await;
    router.process().signal(rustix::process::Signal::STOP);
    doctor_finds(&beside, "fault", &["no router answers", "restart it"]).await;
}

#[tokio::test]
async fn doctor_warns_of_events_that_were_dropped_or_refused() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).env("PARK_FOR", "0").serve().await;
    router.post(Event::untagged()).await.filtered();
    router.post_as("default", "whsec_wrong", event()).await.refused(400, "invalid_signature");
    router.terminate().await;
    doctor_finds(router.setup(), "warning", &["1 unroutable event got 200", "backfill"]).await;
    doctor_finds(router.setup(), "warning", &["1 request got `invalid_signature`"]).await;
}

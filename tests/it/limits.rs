//! Limits on size, time, connections and memory, and the shutdown.

use rustix::process::Signal;
use tokio::net::TcpStream;

use crate::support::*;

fn event_of(size: usize) -> Event {
    Event::for_site("shop.example.com").padded_to(size)
}

#[tokio::test]
async fn a_body_of_max_body_bytes_passes_and_one_byte_more_does_not() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).env("MAX_BODY_BYTES", "4096").serve().await;
    assert_eq!(router.post(event_of(4096)).await.subjects(), ["stripe.shop"]);
    router.post(event_of(4097)).await.refused(413, "too_large");
    assert_eq!(nats.count("stripe.shop").await, 1);
}

#[tokio::test]
async fn a_body_over_1_mib_is_refused_before_it_is_sent() {
    let router = Setup::new().env("BODY_TIMEOUT", "1h").start(&["serve"]).await;
    let mut connection = RawConnection::open(router.addr()).await;
    connection.send(router.sender().head(event_of((1 << 20) + 1))).await;
    assert_eq!(connection.status().await, Some(413));
}

#[tokio::test]
async fn a_chunked_body_is_refused_as_soon_as_it_passes_the_limit() {
    let setup = Setup::new().env("MAX_BODY_BYTES", "4096").env("BODY_TIMEOUT", "1h");
    let router = setup.start(&["serve"]).await;
    let head = router.sender().head("");
    let head = head.replace("Content-Length: 0", "Transfer-Encoding: chunked");
    let chunk = format!("800\r\n{}\r\n", " ".repeat(0x800));
    let mut connection = RawConnection::open(router.addr()).await;
    connection.send(head + &chunk.repeat(3)).await;
    assert_eq!(connection.status().await, Some(413));
}

#[tokio::test]
async fn an_event_too_large_for_the_bus_gets_413_and_disturbs_no_other() {
    let nats = Nats::start_with("max_payload: 8192").await;
    let router = Router::with(&nats).serve().await;
    // The second fits alone, but not with its headers.
    for size in [20_000, 8190] {
        router.post(event_of(size)).await.refused(413, "too_large");
    }
    assert_eq!(router.post(event_of(7000)).await.subjects(), ["stripe.shop"]);
}

#[tokio::test]
async fn an_event_too_large_for_a_shared_stream_gets_413() {
    let nats = Nats::start().await;
    let stream = serde_json::json!({"name": "S", "subjects": ["stripe.>"], "max_msg_size": 2048});
    nats.create_stream(stream).await;
    let router = Router::with(&nats).env("NATS_STREAM", "S").serve().await;
    router.post(event_of(4096)).await.refused(413, "too_large");
}

#[tokio::test]
async fn a_client_that_never_ends_its_headers_is_closed() {
    let setup = Setup::new().env("HEADER_TIMEOUT", "300ms").env("BODY_TIMEOUT", "1h");
    let router = setup.start(&["serve"]).await;
    let mut silent = RawConnection::open(router.addr()).await;
    let mut slow = RawConnection::open(router.addr()).await;
    slow.send("POST /webhook/stripe HTTP/1.1\r\nHost: x\r\n").await;
    silent.closed().await;
    slow.closed().await;
}

#[tokio::test]
async fn a_body_that_trickles_in_is_cut_off() {
    let setup = Setup::new().env("HEADER_TIMEOUT", "1h").env("BODY_TIMEOUT", "300ms");
    let router = setup.start(&["serve"]).await;
    let mut connection = RawConnection::open(router.addr()).await;
    connection.send(router.sender().head(event_of(100_000))).await;
    eventually("the router hangs up", async || !connection.send(" ").await).await;
}

#[tokio::test]
async fn huge_headers_are_refused() {
    let router = Setup::new().env("HEADER_TIMEOUT", "1h").start(&["serve"]).await;
    let mut connection = RawConnection::open(router.addr()).await;
    let filler = "x".repeat(1 << 20);
    connection.send(format!("GET /livez HTTP/1.1\r\nX-Filler: {filler}\r\n\r\n")).await;
    assert!(matches!(connection.status().await, None | Some(431)));
}

#[tokio::test]
async fn idle_connections_do_not_lock_stripe_out() {
    let nats = Nats::start().await;
    let setup = Router::with(&nats).env("MAX_CONNECTIONS", "8");
    let router = setup.env("HEADER_TIMEOUT", "1h").serve().await;
    let mut idle = Vec::new();
    for n in 0..40 {
        let mut connection = RawConnection::open(router.addr()).await;
        connection.send(["", "POST /web"][n % 2]).await;
        idle.push(connection);
    }
    assert_eq!(router.post(event_of(1000)).await.subjects(), ["stripe.shop"]);
    idle[0].closed().await;
}

#[tokio::test]
async fn bodies_that_are_announced_but_not_sent_do_not_lock_stripe_out() {
    let nats = Nats::start().await;
    let setup = Router::with(&nats).env("MAX_BUFFERED_BYTES", "2097152");
    let router = setup.env("BODY_TIMEOUT", "1h").serve().await;
    let head = router.sender().secret("whsec_wrong").head(event_of(1 << 20));
    let mut stalled = Vec::new();
    for _ in 0..8 {
        let mut connection = RawConnection::open(router.addr()).await;
        connection.send(&head).await;
        stalled.push(connection);
    }
    for _ in 0..5 {
        assert_eq!(router.post(event_of(1000)).await.subjects(), ["stripe.shop"]);
    }
}

#[tokio::test]
async fn unfinished_bodies_cannot_hold_more_than_max_buffered_bytes() {
    let nats = Nats::start().await;
    let setup = Router::with(&nats).env("MAX_BUFFERED_BYTES", "4194304");
    let router = setup.env("BODY_TIMEOUT", "1h").serve().await;
    let before = router.process().rss();
    let event = event_of(1_000_000);
    let request = [router.sender().head(&event).as_bytes(), &event.bytes()[..999_999]].concat();
    let mut stalled = Vec::new();
    for _ in 0..100 {
        let mut connection = RawConnection::open(router.addr()).await;
        connection.send(&request).await;
        stalled.push(connection);
    }
    assert_eq!(router.get("/livez").await.status, 200);
    let growth = router.process().rss().saturating_sub(before);
    assert!(growth < 40 << 20, "100 MB of bodies took {growth} bytes");

    drop(stalled);
    eventually("the memory is free again", async || {
        let response = router.sender().try_post(&event).await;
        response.is_ok_and(|response| response.status == 200)
    })
    .await;
}

/// Starts a request, and returns once the router is waiting for its body.
async fn begin(router: &Router, event: &Event) -> RawConnection {
    let head = router.sender().head(event);
    let mut connection = RawConnection::open(router.addr()).await;
    connection.send(head.replace("\r\n\r\n", "\r\nExpect: 100-continue\r\n\r\n")).await;
    assert_eq!(connection.status().await, Some(100));
    connection
}

#[tokio::test]
async fn sigterm_finishes_work_in_flight_and_waits_for_no_idle_connection() {
    let nats = Nats::start().await;
    let setup = Router::with(&nats).fixed_ports().env("SHUTDOWN_TIMEOUT", "1h");
    let router = setup.env("HEADER_TIMEOUT", "1h").serve().await;
    let event = event_of(1000);
    let _idle = RawConnection::open(router.addr()).await;
    let mut in_flight = begin(&router, &event).await;

    router.process().signal(Signal::TERM);
    eventually("new connections are refused", async || TcpStream::connect(router.addr()).await.is_err()).await;
    in_flight.send(&event).await;

    assert_eq!(in_flight.status().await, Some(200));
    assert!(router.process().exited().await.success());
    assert_eq!(nats.ids("stripe.shop").await, [event.id()]);
}

#[tokio::test]
async fn a_stalled_request_holds_up_the_shutdown_only_for_shutdown_timeout() {
    let setup = Setup::new().env("SHUTDOWN_TIMEOUT", "300ms").env("BODY_TIMEOUT", "1h");
    let router = setup.start(&["serve"]).await;
    let _stalled = begin(&router, &event_of(1000)).await;
    assert!(router.terminate().await.code().is_some());
}

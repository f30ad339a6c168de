//! What counts as a failure, and when it is tried again.

use std::time::SystemTime;

use super::*;

#[tokio::test]
async fn only_2xx_is_success_and_every_other_status_is_retried() {
    let nats = Nats::start().await;
    let receiver = Receiver::answering(|request| match request.header("Stripe-Router-Attempt") {
        Some("1") => Answer::status(request.json()["data"]["answer"].as_u64().unwrap() as u16),
        _ => Answer::ok(),
    })
    .await;
    let router = serve(&nats, &receiver, QUICK).await;
    let statuses = [200, 201, 202, 204, 299, 304, 400, 401, 404, 409, 410, 422, 429, 500, 503];
    let events = statuses.map(|status| event().with("answer", status));
    post_all(&router, &events).await;
    drained(&nats, STREAM, 1).await;
    for (status, event) in statuses.into_iter().zip(events) {
        let attempts = receiver.ids().iter().filter(|id| *id == event.id()).count();
        assert_eq!(attempts, if status < 300 { 1 } else { 2 }, "HTTP {status}");
    }
}

#[tokio::test]
async fn a_redirect_is_retried_and_never_followed() {
    let (nats, login) = (Nats::start().await, Receiver::start().await);
    let (mut statuses, target) = ([301, 302, 303, 307, 308].into_iter(), login.url("/login"));
    let redirect = move |_: &Received| Answer::status(statuses.next().unwrap_or(200)).header("Location", &target);
    let receiver = Receiver::answering(redirect).await;
    let router = serve(&nats, &receiver, QUICK).await;
    post(&router).await;
    drained(&nats, STREAM, 1).await;
    assert_eq!((receiver.count(), login.connections()), (6, 0));
    router.wait_for_log(&["HTTP 302", "redirects are not followed"]).await;
}

#[tokio::test]
async fn a_time_out_is_retried() {
    let (nats, receiver) = (Nats::start().await, Receiver::answering(at_first(1, Answer::hang())).await);
    let router = serve(&nats, &receiver, &format!("timeout: 500ms\n{QUICK}")).await;
    let id = post(&router).await;
    router.wait_for_log(&[&id, "delivery failed", "timeout: no answer within 500ms"]).await;
    router.wait_for_log(&[&id, "delivered"]).await;
}

#[tokio::test]
async fn by_default_a_handler_that_takes_18_seconds_runs_once() {
    let (nats, receiver) =
        (Nats::start().await, Receiver::answering(|_| Answer::ok().after(Duration::from_secs(18))).await);
    let router = serve(&nats, &receiver, "").await;
    let id = post(&router).await;
    assert_eq!(router.wait_for_log(&[&id, "delivered"]).await["attempt"], 1);
}

#[tokio::test]
async fn a_dropped_or_refused_connection_is_retried() {
    let (nats, mut receiver) = (Nats::start().await, Receiver::answering(at_first(1, Answer::hang())).await);
    let router = serve(&nats, &receiver, &format!("timeout: 5m\n{QUICK}")).await;
    let id = post(&router).await;
    receiver.wait_for(1).await;
    receiver.stop().await;
    router.wait_for_log(&[&id, "request failed"]).await;
    router.wait_for_log(&[&id, "cannot connect"]).await;
    receiver.restart().await;
    router.wait_for_log(&[&id, "delivered"]).await;
}

#[tokio::test]
async fn a_name_that_does_not_resolve_is_retried() {
    let nats = Nats::start().await;
    // A DNS label holds 63 bytes at most, so no query for this name can leave the machine.
    let url = format!("http://{}.invalid/", "x".repeat(70));
    let router = Router::with(&nats).destination("shop", file_for(&url, QUICK)).serve().await;
    let id = post(&router).await;
    router.wait_for_nth_log(2, &[&id, "delivery failed", "cannot connect", "lookup"]).await;
}

#[tokio::test]
async fn the_wait_doubles_up_to_max() {
    let (nats, receiver) = (Nats::start().await, Receiver::answering(at_first(5, Answer::status(500))).await);
    let router = serve(&nats, &receiver, "retry: {first: 100ms, max: 500ms}").await;
    post(&router).await;
    let requests = receiver.wait_for(6).await;
    for (index, full) in [100, 200, 400, 500, 500].map(Duration::from_millis).into_iter().enumerate() {
        let planned = planned_wait(&router.wait_for_nth_log(index + 1, &["delivery failed"]).await);
        assert!((full * 3 / 4..=full).contains(&planned), "wait {index} is {planned:?}");
        assert!(requests[index + 1].at - requests[index].at >= planned);
    }
}

#[tokio::test]
async fn events_that_fail_together_do_not_come_back_together() {
    let (nats, receiver) = (Nats::start().await, failing().await);
    let router = serve(&nats, &receiver, "retry: {first: 100s}").await;
    post_all(&router, &events(20)).await;
    router.wait_for_nth_log(20, &["delivery failed"]).await;
    let waits: BTreeSet<Duration> = router.logs(&["delivery failed"]).iter().map(planned_wait).collect();
    assert!(waits.len() > 3, "{waits:?}");
}

#[tokio::test]
async fn retry_after_is_honoured_in_seconds_and_as_a_date() {
    let nats = Nats::start().await;
    let receiver = Receiver::start().await;
    let mut turn = 0;
    receiver.answer(move |_| {
        turn += 1;
        let date = httpdate::fmt_http_date(SystemTime::now() + Duration::from_secs(2));
        match turn {
            1 => Answer::status(429).header("Retry-After", "1"),
            2 => Answer::status(503).header("Retry-After", &date),
            _ => Answer::ok(),
        }
    });
    let router = serve(&nats, &receiver, "retry: {first: 10ms, max: 1m}").await;
    post(&router).await;
    for pair in receiver.wait_for(3).await.windows(2) {
        assert!(pair[1].at - pair[0].at >= Duration::from_millis(990));
    }
}

#[tokio::test]
async fn retry_after_counts_only_up_to_max_and_only_if_it_can_be_read() {
    let nats = Nats::start().await;
    let mut values = ["86400", "99999999999999999999999", "Fri, 31 Dec 9999 23:59:59 GMT", "-5", "soon"].into_iter();
    let answer = move |_: &Received| match values.next() {
        Some(value) => Answer::status(503).header("Retry-After", value),
        None => Answer::ok(),
    };
    let receiver = Receiver::answering(answer).await;
    let router = serve(&nats, &receiver, "retry: {first: 1ms, max: 200ms}").await;
    let id = post(&router).await;
    router.wait_for_log(&[&id, "delivered"]).await;
    let waits = router.logs(&["HTTP 503"]);
    let capped: Vec<bool> = waits.iter().map(|line| planned_wait(line) == Duration::from_millis(200)).collect();
    assert_eq!(capped, [true, true, true, false, false]);
}

#[tokio::test]
async fn a_restart_keeps_the_count_of_attempts() {
    let (nats, receiver) = (Nats::start().await, Receiver::answering(at_first(1, Answer::status(500))).await);
    let mut router = serve(&nats, &receiver, "retry: {first: 2s}").await;
    let id = post(&router).await;
    router.wait_for_log(&[&id, "delivery failed"]).await;
    router.terminate().await;
    router.restart().await;
    let requests = receiver.wait_for(2).await;
    assert_eq!(requests[1].header("Stripe-Router-Attempt"), Some("2"));
    assert!(requests[1].at - requests[0].at >= Duration::from_millis(1500));
}

fn planned_wait(line: &Value) -> Duration {
    humantime::parse_duration(text(&line["retry_in"])).unwrap()
}

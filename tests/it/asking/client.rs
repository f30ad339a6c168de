//! The client's manners: its rate, its retries, and what it will read.

use std::time::Duration;

use super::*;

const BACKFILL: [&str; 3] = ["backfill", "--since", "1d"];

fn once(api: &StripeApi, answer: Answer) {
    let mut answer = Some(answer);
    api.trouble(move |_| answer.take());
}

#[tokio::test]
async fn requests_keep_to_the_rate() {
    let rig = Rig::start().await;
    rig.business.account.list(&Vec::from_iter((0..401).map(|_| Event::for_site("a.example"))));
    let started = std::time::Instant::now();
    rig.setup().env("STRIPE_API_RATE", "2").run(&[&BACKFILL[..], &["--dry-run"]].concat()).await.succeeded();
    let requests = rig.api.requests();
    assert_eq!(requests.len(), 5);
    assert!(requests[4].at - started >= Duration::from_secs(2));
}

#[tokio::test]
async fn stripes_own_signal_overrides_the_status() {
    for (status, should_retry, requests) in [(400, "true", 2), (503, "false", 1), (409, "", 2), (400, "", 1)] {
        let rig = Rig::start().await;
        once(&rig.api, Answer::status(status).header("stripe-should-retry", should_retry));
        let output = rig.setup().run(&BACKFILL).await;
        assert_eq!((rig.api.requests().len(), output.status.success()), (requests, requests == 2), "{status}");
    }
}

#[tokio::test]
async fn an_endless_reply_is_cut_off() {
    let rig = Rig::start().await;
    rig.api.trouble(|_| Some(Answer::ok().endless()));
    rig.setup().run(&BACKFILL).await.failed().says(&["over the limit of 16 MiB"]);
}

#[tokio::test]
async fn a_redirect_takes_the_key_nowhere() {
    let (rig, elsewhere) = (Rig::start().await, Receiver::start().await);
    once(&rig.api, Answer::status(307).header("location", &elsewhere.url("/v1/events")));
    rig.setup().run(&BACKFILL).await.failed().says(&["HTTP 307"]);
    assert_eq!(elsewhere.connections(), 0);
}

#[tokio::test]
async fn the_log_tells_a_wrong_secret_from_an_altered_body() {
    use sha2::{Digest, Sha256};
    let nats = Nats::start().await;
    let event = Event::for_site("shop.example.com");
    let cases = [
        (
            "whsec_of_another_endpoint",
            event.bytes().to_vec(),
            "the secret is wrong; give the router the signing secret of the endpoint we_1",
        ),
        (SECRET, event.json().to_string().into_bytes(), "the body was altered"),
    ];
    for (secret, body, cause) in cases {
        let router = Router::with(&nats).serve().await;
        let masked = format!("{}{}", "*".repeat(secret.len() - 4), &secret[secret.len() - 4..]);
        let hash = hex::encode(&Sha256::digest(event.bytes())[28..]);
        let header = format!("{},secret={masked},destination=we_1,payload={hash}", sign(secret, event.bytes()));
        let request = client().post(router.url("/webhook/stripe")).header("stripe-signature", header).body(body);
        assert_eq!(Response::to(request).await.unwrap().status, 400);
        let line = router.wait_for_log(&[cause]).await.to_string();
        assert!(!line.contains(&masked), "{line}");
    }
}

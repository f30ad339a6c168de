//! Alerts stay worth reading, and get through. The rules for storms and flapping are tested beside their code.

use super::*;

#[tokio::test]
async fn strangers_and_dropped_events_are_shown_and_wake_nobody() {
    let rig = Rig::start().await;
    let router = rig.setup().env("PARK_FOR", "0").serve().await;
    for signature in [None, Some("t=1,v1=x"), Some("nonsense")].repeat(5) {
        router.sender().post_signed(signature, Event::for_site(SITE)).await.refused(400, "invalid_signature");
    }
    router.post_as("nobody", "whsec_guess", Event::untagged()).await.refused(400, "invalid_signature");
    router.post(Event::untagged()).await.filtered();
    shown(&router, "stray_requests", "16 requests got `invalid_signature`", "anyone can send").await;
    shown(&router, "events_dropped", "1 unroutable event got 200", "PARK_FOR").await;
    router.run(&["doctor"]).await.succeeded();
    router.setup().replace("routes.yml", "[");
    assert!(rig.told(&["not reloaded"]).await.starts_with("stripe-router: 1 new problem\n"));
    assert_eq!(rig.chat.count(), 1);
}

#[tokio::test]
async fn a_problem_that_has_not_lasted_is_not_told() {
    let rig = Rig::start().await;
    let router = rig.setup().without("ALERT_AFTER").serve().await;
    router.post(Event::for_site("other.test")).await.filtered();
    rises(&router, &series("parked_events")).await;
    after_two_looks(&router).await;
    assert_eq!(rig.chat.count(), 0);
}

#[tokio::test]
async fn a_restart_repeats_nothing() {
    let rig = Rig::start().await;
    let mut router = rig.setup().serve().await;
    router.post(Event::for_site("other.test")).await.filtered();
    router.wait_for_log(&["alert sent"]).await;
    router.restart().await;
    router.wait_healthy().await;
    router.post(Event::for_site("third.test")).await.filtered();
    rig.told(&["third.test"]).await;
    assert_eq!(rig.messages().iter().filter(|text| text.contains("other.test")).count(), 1);
}

#[tokio::test]
async fn a_receiver_that_fails_is_tried_again_and_is_itself_a_problem() {
    let rig = Rig::start().await;
    rig.chat.answer(|_| Answer::status(503).body("words_of_the_chat"));
    let router = rig.setup().serve().await;
    router.post(Event::for_site("other.test")).await.filtered();
    shown(&router, "alerts_failing", "Nothing gets through to `ALERT_URL`", "HTTP 503").await;
    rig.chat.wait_for(2).await;
    rig.chat.answer(|_| Answer::ok());
    router.wait_for_log(&["alert sent"]).await;
    assert!(rig.messages().iter().rev().take(2).any(|text| text.contains("New: The unknown site `site=other.test`")));
    reaches(&router, &series("alerts_failing"), 0.0).await;
    let printed = [router.process().stderr(), router.run(&["doctor"]).await.text()].concat();
    assert!(!printed.contains("secret_of") && !printed.contains("words_of"), "{printed}");
}

#[tokio::test]
async fn a_receiver_that_hangs_delays_no_webhook() {
    let rig = Rig::start().await;
    rig.chat.answer(|_| Answer::hang());
    let router = rig.delivering("").serve().await;
    router.post(Event::for_site("other.test")).await.filtered();
    rig.chat.wait_for(1).await;
    let event = Event::for_site(SITE);
    router.post(&event).await.subjects();
    rig.handler.wait_for_event(event.id()).await;
    assert!(router.logs(&["alert not sent"]).is_empty(), "the event was delivered while the alert still hung");
    shown(&router, "alerts_failing", "`ALERT_URL`", "timeout").await;
}

#[tokio::test]
async fn the_heartbeat_goes_only_while_the_router_is_healthy_and_its_failure_is_told() {
    let (mut rig, switch) = tokio::join!(Rig::start(), Receiver::start());
    rig.nats.stop().await;
    let setup = rig.setup().env("HEARTBEAT_URL", switch.url("/ping/secret_of_the_switch"));
    let router = setup.start(&["serve"]).await;
    rig.told(&["NATS is down"]).await;
    assert_eq!(switch.count(), 0);
    rig.nats.restart().await;
    assert_eq!(switch.wait_for(2).await[0].method, "GET");
    switch.answer(|_| Answer::status(404));
    rig.appears(&router, "alerts_failing", "`HEARTBEAT_URL`", "HTTP 404").await;
    switch.answer(|_| Answer::ok());
    rig.ends(&router, "alerts_failing", "`HEARTBEAT_URL`").await;
}

#[tokio::test]
async fn alerts_test_sends_a_sample_and_says_what_failed() {
    let chat = Receiver::start().await;
    Setup::new().run(&["alerts", "test"]).await.failed().says(&["set ALERT_URL"]);
    let setup = Setup::new().env("ALERT_URL", chat.url("/secret_of_the_chat"));
    setup.run(&["alerts", "test"]).await.succeeded().says(&["ALERT_URL: sent"]);
    let request = &chat.requests()[0];
    assert_eq!(request.header("content-type"), Some("application/json"));
    assert!(request.json()["text"].as_str().unwrap().starts_with("stripe-router: a test of alerts\n"));
    chat.answer(|_| Answer::status(403));
    let output = setup.run(&["alerts", "test", "--json"]).await.failed();
    assert_eq!(output.json(), json!({"to": "ALERT_URL", "sent": false, "error": "HTTP 403 Forbidden"}));
}

#[tokio::test]
async fn bad_settings_are_named_and_their_secrets_are_not() {
    let setup =
        Setup::new().env("ALERT_URL", "secret_of_the_chat").env("ALERT_EMAIL", "ops").env("CONSOLE_URL", "here");
    let output = setup.run(&["serve"]).await.failed();
    let output = output.says(&["ALERT_URL must be a URL", "need both", r#"ALERT_EMAIL is "ops""#, "CONSOLE_URL is"]);
    assert!(!output.text().contains("secret_of"));
    let server = format!("smtp://ops:secret_of_the_mail@{}?tls=maybe", Port::reserve().addr());
    let setup = Setup::new().env("ALERT_EMAIL", "ops@example.com").env("SMTP_URL", server);
    for command in ["serve", "doctor"] {
        let output = setup.run(&[command]).await.failed().says(&["SMTP_URL is not understood"]);
        assert!(!output.text().contains("secret_of"));
    }
}

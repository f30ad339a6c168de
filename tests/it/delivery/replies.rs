//! What the handler said.

use super::*;

#[tokio::test]
async fn the_start_of_a_failing_reply_is_kept_as_text_and_never_logged() {
    let said = "SAID <script>é</script>\r\n\u{1b}[2Jforged line\n";
    let reply = Answer::status(500).body([said.as_bytes(), b"\xff", "é".repeat(5000).as_bytes()].concat());
    let (nats, receiver) = (Nats::start().await, Receiver::answering(move |_| reply.clone()).await);
    let setup = Router::with(&nats).env("RUST_LOG", "trace").destination("waiting", file(&receiver, NO_RETRY));
    let setup = setup.destination("private", file(&receiver, &format!("keep_reply: false\n{NO_RETRY}")));
    let router = setup.destination("gone", file(&receiver, ONCE)).serve().await;
    let id = post(&router).await;

    for (destination, state) in [("waiting", "pending"), ("gone", "dead")] {
        let delivery =
            traced(&router, &id, destination, |found| found["attempts"] == 1 && found["state"] == state).await;
        let kept = text(&delivery["last_reply"]);
        assert!(kept.starts_with(said) && (2047..=2048).contains(&kept.len()), "{delivery}");
    }
    assert!(traced(&router, &id, "private", |delivery| delivery["attempts"] == 1).await["last_reply"].is_null());
    let stored = nats.messages("stripe-router._internal.deliveries.>").await;
    assert_eq!(stored.iter().filter(|record| String::from_utf8_lossy(&record.body).contains("SAID")).count(), 2);

    let shown = router.run(&["trace", &id]).await.succeeded().says(&["SAID <script>", "forged line"]).stdout;
    assert!(!shown.contains('\u{1b}') && !shown.contains("\nforged"), "{shown}");
    let page = router.admin_get(&format!("/event?id={id}")).await.text;
    assert!(page.contains("SAID &lt;script&gt;") && !page.contains("<script>") && !page.contains('\u{1b}'), "{page}");
    assert!(!router.process().stderr().contains("SAID"));
}

#[tokio::test]
async fn a_secret_that_lies_across_the_limit_is_blanked_whole() {
    let nats = Nats::start().await;
    let echo =
        |request: &Received| Answer::status(401).body("x".repeat(2038) + request.header("Authorization").unwrap());
    let receiver = Receiver::answering(echo).await;
    let router = serve(&nats, &receiver, &format!("bearer: HUSH-token\n{NO_RETRY}")).await;
    let delivery = traced(&router, &post(&router).await, "shop", |delivery| delivery["attempts"] == 1).await;
    assert!(text(&delivery["last_reply"]).ends_with("xBearer [hi"), "{delivery}");
}

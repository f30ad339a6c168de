//! `pause` and `resume`.

use serde_json::json;

use super::*;

async fn pause(router: &Router) {
    router.run(&["pause", "shop"]).await.succeeded().says(&["shop is paused"]);
}

async fn resume(router: &Router) {
    router.run(&["resume", "shop"]).await.succeeded().says(&["shop is resumed"]);
}

#[tokio::test]
async fn a_pause_holds_in_every_process_and_across_restarts_and_keeps_the_backlog_in_view() {
    let (nats, shop, audit) = (Nats::start().await, Receiver::start().await, Receiver::start().await);
    let setup = Router::with(&nats).destination("shop", file(&shop, "")).destination("audit", file(&audit, ""));
    let (mut router, other) = tokio::join!(setup.clone().serve(), setup.deliver());
    drained(&nats, STREAM, 2).await;
    pause(&router).await;
    let mut ids = post_all(&router, &events(20)).await;
    router.terminate().await;
    router.restart().await;
    ids.extend(post_all(&router, &events(20)).await);
    audit.wait_for(40).await;

    assert!(listed(router.setup(), "shop", "paused", 40).await["paused_since"].is_string());
    for (metric, value) in [("destination_paused", 1), ("destination_running", 1), ("backlog_events", 40)] {
        tokio::join!(metric_is(&router, metric, "shop", value), metric_is(&other, metric, "shop", value));
    }
    let delivery = traced(&router, ids.first().unwrap(), "shop", |_| true).await;
    assert!(delivery["state"] == "pending" && text(&delivery["note"]).contains("paused"), "{delivery}");
    assert_eq!(shop.count(), 0);

    resume(&router).await;
    listed(router.setup(), "shop", "ok", 0).await;
    metric_is(&router, "destination_paused", "shop", 0).await;
    assert_eq!(sorted(shop.ids()), sorted(ids));
}

#[tokio::test]
async fn retries_and_replayed_letters_wait_and_give_up_after_stands_still() {
    let (nats, receiver) = (Nats::start().await, failing().await);
    let router = serve(&nats, &receiver, "retry: {first: 100ms, max: 100ms, give_up_after: 8s}").await;
    let id = post(&router).await;
    let first = receiver.wait_for(1).await[0].at;
    statuses_stored(&nats, 1).await;
    pause(&router).await;
    metric_is(&router, "destination_paused", "shop", 1).await;
    let attempts = receiver.count();
    replay(&router, &["--id", &id, "--destination", "shop"]).await;
    listed(router.setup(), "shop", "paused", 2).await;
    eventually("`give_up_after` would have run out", async || first.elapsed() > Duration::from_secs(9)).await;
    assert_eq!(receiver.count(), attempts);

    receiver.answer(at_first(4, Answer::status(500)));
    resume(&router).await;
    listed(router.setup(), "shop", "ok", 0).await;
    assert_eq!((receiver.count(), nats.count(DEAD).await), (attempts + 6, 0));
}

#[tokio::test]
async fn a_forgotten_pause_loses_no_event_to_the_streams_age_limit() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let max_age = Duration::from_secs(16).as_nanos() as u64;
    nats.create_stream(
        json!({"name": "THEIRS", "subjects": ["stripe.>"], "max_age": max_age, "duplicate_window": max_age}),
    )
    .await;
    let router = serve(&nats, &receiver, "").await;
    pause(&router).await;
    post_all(&router, &events(60)).await;
    let rows = dead_letters(&nats, &router, 60).await;
    assert!(text(&rows[0]["last_error"]).contains("paused") && receiver.count() == 0, "{rows:#?}");
}

#[tokio::test]
async fn pausing_twice_changes_nothing_and_an_unknown_name_is_refused() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let _router = serve(&nats, &receiver, "").await;
    statuses_stored(&nats, 1).await;
    let shell = Router::with(&nats);
    for (command, paused, changed) in [("resume", false, false), ("pause", true, true), ("pause", true, false)] {
        let answer = shell.run(&[command, "shop", "--json"]).await.succeeded().json();
        assert_eq!(answer, json!({"name": "shop", "paused": paused, "changed": changed}));
    }
    shell.run(&["destinations"]).await.succeeded().says(&["shop     stripe.shop  paused         0  since 2"]);
    for command in ["pause", "resume"] {
        shell.run(&[command, "shpo"]).await.failed().says(&["no destination shpo, only shop"]);
    }
}

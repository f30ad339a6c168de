//! Several accounts behind one destination, and its `rate`.

use serde_json::json;

use super::*;

fn count_for(receiver: &Receiver, account: &str) -> usize {
    receiver.requests().iter().filter(|request| request.header("Stripe-Router-Account") == Some(account)).count()
}

/// In the stream's order, the healthy tenant would wait for ever.
#[tokio::test]
async fn tenants_that_hang_or_crawl_on_backlogs_of_thousands_do_not_delay_a_healthy_one() {
    let nats = Nats::start().await;
    let receiver = Receiver::answering(|request| match &request.path[..3] {
        "/ha" => Answer::hang(),
        "/cr" => Answer::ok().after(Duration::from_secs(1)),
        _ => Answer::ok(),
    })
    .await;
    let setup = Router::with(&nats).routes(TENANTS).account("well", "whsec_w");
    let router = setup.destination("shop", file_for(&receiver.url("/{account}"), "timeout: 10m")).serve().await;
    let backlog = events(1500);
    for account in ["hangs1", "crawls1", "hangs2", "crawls2", "hangs3"] {
        store_for(&nats, account, &backlog).await;
    }
    for _ in 0..3 {
        let mut ids = BTreeSet::new();
        for event in events(40) {
            assert_eq!(router.post_as("well", "whsec_w", &event).await.status, 200);
            ids.insert(event.id().to_owned());
        }
        eventually("the healthy tenant has its events", async || BTreeSet::from_iter(receiver.ids()).is_superset(&ids))
            .await;
    }
    assert_eq!(count_for(&receiver, "well"), 120);
    assert!(count_for(&receiver, "crawls1") < 500, "the healthy tenant waited for this one");
    eventually("the slow tenants go on", async || count_for(&receiver, "crawls2") > 5).await;
}

/// With a slot for each attempt that hangs, the healthy tenant would wait for ever.
#[tokio::test]
async fn a_hundred_tenants_that_begin_to_hang_together_cost_a_socket_each_and_do_not_stop_a_healthy_one() {
    let nats = Nats::start().await;
    let receiver =
        Receiver::answering(|request| if request.path == "/well" { Answer::ok() } else { Answer::hang() }).await;
    let setup = Router::with(&nats).routes(TENANTS);
    let _router = setup.clone().serve().await;
    let backlog = events(3);
    for tenant in 0..100 {
        store_for(&nats, &format!("tenant{tenant}"), &backlog).await;
    }
    store_for(&nats, "well", &events(20)).await;
    // A tenant that came alone would be given several slots before it was known to hang.
    let _deliver = setup.destination("shop", file_for(&receiver.url("/{account}"), "timeout: 10m")).deliver().await;
    eventually("all are tried", async || count_for(&receiver, "well") == 20 && count_for(&receiver, "tenant99") > 0)
        .await;
    assert!(receiver.count() <= 20 + 100 + 2 * 16, "{} requests", receiver.count());
}

#[tokio::test]
async fn one_accounts_open_breaker_stops_no_other_and_its_failures_name_it() {
    let nats = Nats::start().await;
    let receiver = Receiver::answering(|request| Answer::status(if request.path == "/acme" { 502 } else { 200 })).await;
    let setup = Router::with(&nats).routes(TENANTS);
    let router = setup.destination("shop", file_for(&receiver.url("/{account}"), QUICK)).serve().await;
    store_for(&nats, "acme", &events(300)).await;
    store_for(&nats, "globex", &events(300)).await;
    let row = listed(router.setup(), "shop", "failing", 300).await;
    assert_eq!((count_for(&receiver, "globex"), &row["failing_accounts"]), (300, &json!(["acme"])));
    assert!(count_for(&receiver, "acme") < 100, "its breaker did not open");
    assert_eq!(router.wait_for_log(&["delivery failed"]).await["account"], "acme");
    for path in ["/", "/destination?destination=shop"] {
        // What was delivered behind a failing event reads as pending for a few seconds.
        let page = eventually("only acme is shown", async || {
            Some(router.admin_get(path).await.text).filter(|page| !page.contains("globex"))
        })
        .await;
        assert!(page.contains("<code>acme</code>") && page.contains("HTTP 502"), "{page}");
    }

    receiver.answer(|_| Answer::ok());
    assert_eq!(listed(router.setup(), "shop", "ok", 0).await["failing_accounts"], json!([]));
}

#[tokio::test]
async fn a_rate_spaces_all_attempts_and_retries_count_too() {
    let (nats, receiver) = (Nats::start().await, Receiver::answering(at_first(10, Answer::status(500))).await);
    let router = Router::with(&nats).destinations_dir().serve().await;
    post_all(&router, &events(21)).await;
    let before = std::time::Instant::now();
    let _deliver =
        Router::with(&nats).destination("shop", file(&receiver, &format!("rate: 20/s\n{QUICK}"))).deliver().await;
    drained(&nats, STREAM, 1).await;
    assert_eq!(receiver.count(), 31);
    for (request, earlier) in receiver.requests().iter().zip(0..) {
        assert!(request.at - before >= Duration::from_millis(50) * earlier, "attempt {earlier} came early");
    }
}

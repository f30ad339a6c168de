//! What is reported of a destination, and what that costs.

use super::*;

#[tokio::test]
async fn after_a_restart_without_its_variable_a_destination_is_off_with_its_backlog() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let setup = Router::with(&nats).destination("shop", file(&receiver, "bearer: ${TOKEN}"));
    let router = setup.clone().env("TOKEN", "t").serve().await;
    post(&router).await;
    listed(&setup, "shop", "ok", 0).await;
    router.terminate().await;

    let router = setup.clone().serve().await;
    post_all(&router, &events(3)).await;
    let row = listed(&setup, "shop", "off", 3).await;
    assert!(row["subject"] == "stripe.shop" && text(&row["off"]).contains("TOKEN is not set"), "{row}");
    metric_is(&router, "destination_running", "shop", 0).await;
    metric_is(&router, "backlog_events", "shop", 3).await;
    assert!(router.admin_get("/").await.text.contains("TOKEN is not set"));

    setup.replace("config.d/shop.yml", file(&receiver, ""));
    listed(&setup, "shop", "ok", 0).await;
    assert_eq!(receiver.count(), 4);
}

#[tokio::test]
async fn the_backlog_is_listed_while_no_process_delivers() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let router = Router::with(&nats).serve().await;
    let deliver = Router::with(&nats).destination("shop", file(&receiver, "")).deliver().await;
    listed(router.setup(), "shop", "untried", 0).await;
    deliver.terminate().await;
    post_all(&router, &events(2)).await;
    assert_eq!(router.run(&["destinations", "--json"]).await.json()["backlog"], 2);
}

#[tokio::test]
async fn an_idle_destination_makes_at_most_one_request_in_five_seconds() {
    const DESTINATIONS: usize = 100;
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let add = |setup: Setup, index| setup.destination(&format!("d{index}"), file(&receiver, ""));
    let router = (0..DESTINATIONS).fold(Router::with(&nats), add).serve().await;
    statuses_stored(&nats, DESTINATIONS as u64).await;
    let client = nats.client().await;
    let subscriptions =
        [client.subscribe("$JS.API.>").await.unwrap(), client.subscribe("stripe-router.>").await.unwrap()];
    let mut requests = futures_util::stream::select_all(subscriptions);
    // The health probe, once a second, is the clock. A busy machine slows it as it does the rest.
    eventually("five seconds pass with few requests", async || {
        let (mut probes, mut count) = (0, 0);
        while probes < 5 {
            probes += usize::from(requests.next().await.unwrap().subject.ends_with(".state.probe"));
            count += 1;
        }
        count <= DESTINATIONS + 5 * 10
    })
    .await;
    post(&router).await;
    receiver.wait_for(DESTINATIONS).await;
}

#[tokio::test]
async fn a_server_that_caps_the_size_of_a_pull_request_is_no_obstacle() {
    let nats = Nats::start_with("jetstream { limits { max_request_batch: 10 } }").await;
    let receiver = Receiver::start().await;
    let router = serve(&nats, &receiver, "").await;
    post_all(&router, &events(30)).await;
    receiver.wait_for(30).await;
}

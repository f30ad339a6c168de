//! `replay --routed`.

use serde_json::json;

use super::*;

const ALL: [&str; 5] = ["--routed", "--destination", "shop", "--since", "2h"];

#[tokio::test]
async fn a_resend_goes_to_one_destination_with_the_usual_filters_and_shows_in_trace() {
    let (nats, shop, audit) = (Nats::start().await, Receiver::start().await, Receiver::start().await);
    let setup = Router::with(&nats).routes("stripe.shop: [shop.example.com]\nstripe.blog: [blog.example.com]\n");
    let router = setup.destination("shop", file(&shop, "")).destination("audit", file(&audit, "")).serve().await;
    let (payment, refund) = (event(), event().with("type", "charge.refunded"));
    post_all(&router, &[payment.clone(), refund.clone()]).await;
    router.post(Event::for_site("blog.example.com").with("type", "charge.refunded")).await;
    listed(router.setup(), "shop", "ok", 0).await;
    let cases: [(&[&str], u64); 6] = [
        (&[], 2),
        (&["--type", "charge.*"], 1),
        (&["--id", payment.id()], 1),
        (&["--site", "blog.*"], 0),
        (&["--account", "acme"], 0),
        (&["--until", "1h"], 0),
    ];
    for (filter, count) in cases {
        assert_eq!(
            replay(&router, &[&ALL[..], &["--dry-run"], filter].concat()).await["replayed"],
            count,
            "{filter:?}"
        );
    }
    assert!(!nats.stream_names().await.contains(&REDO.to_owned()));

    for times in 1..=2 {
        assert_eq!(replay(&router, &[&ALL[..], &["--type", "charge.*"]].concat()).await["to"], json!({"shop": 1}));
        queue_is_empty(&nats).await;
        assert_eq!(shop.ids()[2..], vec![refund.id(); times]);
    }
    assert_eq!(shop.requests()[2].header("Stripe-Router-Via"), Some("resend"));
    assert_eq!(shop.requests()[2].json()["data"], *refund.json());
    assert_eq!((audit.count(), nats.count("stripe.shop").await), (2, 2));
    traced(&router, refund.id(), "shop", |delivery| delivery["resent"].is_string() && delivery["state"] == "delivered")
        .await;
    traced(&router, refund.id(), "audit", |delivery| delivery["resent"].is_null()).await;
    traced(&router, payment.id(), "shop", |delivery| delivery["resent"].is_null()).await;
    router.run(&["trace", refund.id()]).await.succeeded().says(&["Z  delivered  shop; sent again"]);
}

#[tokio::test]
async fn a_resend_that_is_killed_goes_on_and_sends_each_event_once() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let router = Router::with(&nats).destinations_dir().serve().await;
    let stored = events(3000);
    store_for(&nats, "default", &stored).await;
    router.setup().write("config.d/shop.yml", file(&receiver, "start: new"));
    listed(router.setup(), "shop", "untried", 0).await;
    let queued =
        async || nats.try_api(&format!("STREAM.INFO.{REDO}"), Value::Null).await.unwrap()["state"]["last_seq"].as_u64();
    let run = router.setup().spawn(&[&["replay"], &ALL[..]].concat());
    eventually("it has begun", async || queued().await > Some(200)).await;
    run.kill();

    let tally = replay(&router, &ALL).await;
    let (earlier, replayed) = (tally["earlier"].as_u64().unwrap_or(0), tally["replayed"].as_u64().unwrap());
    assert!(earlier > 0 && earlier + replayed == 3000, "{tally}");
    queue_is_empty(&nats).await;
    assert_eq!(sorted(receiver.ids()), sorted(stored.iter().map(Event::id)));
    traced(&router, stored[0].id(), "shop", |delivery| delivery["state"] == "delivered").await;
}

#[tokio::test]
async fn a_large_resend_to_a_stuck_handler_takes_half_the_slots_and_starves_no_new_event() {
    let nats = Nats::start().await;
    let receiver =
        Receiver::answering(|request| request.header("Stripe-Router-Via").map_or(Answer::ok(), |_| Answer::hang()))
            .await;
    let router = serve(&nats, &receiver, "timeout: 10m").await;
    let ids = post_all(&router, &events(500)).await;
    listed(router.setup(), "shop", "ok", 0).await;
    replay(&router, &ALL).await;
    receiver.wait_for(508).await;

    post_all(&router, &events(50)).await;
    receiver.wait_for(558).await;
    metric_is(&router, "backlog_events", "shop", 500).await;
    assert_eq!(receiver.count(), 558);
    traced(&router, ids.last().unwrap(), "shop", |delivery| delivery["state"] == "pending").await;
}

#[tokio::test]
async fn a_resend_leaves_out_an_event_that_was_rerouted_to_another_owner() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let router = serve(&nats, &receiver, "").await;
    let (moved, kept) = (post(&router).await, post(&router).await);
    listed(router.setup(), "shop", "ok", 0).await;
    router.setup().write("routes.yml", "stripe.store: [shop.example.com]");
    assert_eq!(replay(&router, &["--reroute", "--id", &moved]).await["to"], json!({"stripe.store": 1}));
    assert_eq!(replay(&router, &ALL).await["replayed"], 1);
    queue_is_empty(&nats).await;
    assert_eq!(receiver.ids()[2..], [kept]);
}

#[tokio::test]
async fn a_resend_needs_a_start_and_a_destination_that_exists() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let router = serve(&nats, &receiver, "").await;
    statuses_stored(&nats, 1).await;
    let cases: [(&[&str], &str); 4] = [
        (&["--destination", "shop"], "--since"),
        (&["--since", "1h"], "--destination"),
        (&["--since", "1h", "--destination", "shpo"], "no destination shpo"),
        (&["--since", "1h", "--destination", "shop", "--subject", "stripe.blog"], "reads only stripe.shop"),
    ];
    for (args, cause) in cases {
        router.run(&[&["replay", "--routed"], args].concat()).await.failed().says(&[cause]);
    }
}

#[tokio::test]
async fn a_resend_that_goes_on_covers_its_own_span_and_not_the_interrupted_ones() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let router = Router::with(&nats).destinations_dir().serve().await;
    store_for(&nats, "default", &events(2000)).await;
    router.setup().write("config.d/shop.yml", file(&receiver, "start: new"));
    listed(router.setup(), "shop", "untried", 0).await;
    let run = router.setup().spawn(&[&["replay"], &ALL[..]].concat());
    eventually("it has begun", async || nats.count("stripe-router._internal.state.resend.*").await == 1).await;
    run.kill();
    post(&router).await;
    let counts = replay(&router, &[&ALL[..], &["--dry-run"]].concat()).await;
    assert_eq!(counts["earlier"].as_u64().unwrap_or(0) + counts["replayed"].as_u64().unwrap(), 2001);
}

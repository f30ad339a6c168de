//! `replay --dead` and `replay --id`.

use serde_json::json;

use super::*;

fn two_destinations(nats: &Nats, shop: &Receiver, audit: &Receiver) -> Setup {
    Router::with(nats).destination("shop", file(shop, ONCE)).destination("audit", file(audit, ONCE))
}

#[tokio::test]
async fn a_dead_letter_goes_again_only_to_the_destination_that_failed_and_only_once() {
    let (nats, shop, audit) = (Nats::start().await, failing().await, Receiver::start().await);
    let router = two_destinations(&nats, &shop, &audit).serve().await;
    post(&router).await;
    dead_letters(&nats, &router, 1).await;
    shop.answer(|_| Answer::ok());

    let tally = replay(&router, &["--dead"]).await;
    assert_eq!((&tally["replayed"], &tally["to"]), (&json!(1), &json!({"shop": 1})));
    assert_eq!(replay(&router, &["--dead"]).await["matched"], 0);
    queue_is_empty(&nats).await;
    drained(&nats, STREAM, 2).await;
    assert_eq!((shop.count(), audit.count()), (2, 1));
    assert_eq!(shop.requests()[1].body, shop.requests()[0].body);
    dead_letters(&nats, &router, 0).await;
}

#[tokio::test]
async fn a_replayed_letter_keeps_its_account_and_can_die_and_be_replayed_again() {
    let (nats, receiver) = (Nats::start().await, Receiver::answering(at_first(2, Answer::status(500))).await);
    let setup = Router::with(&nats).routes("stripe.shop:\n  accounts: ['*']\n").account("acme", "whsec_a");
    let router = setup.destination("shop", file_for(&receiver.url("/{account}"), ONCE)).serve().await;
    router.post_as("acme", "whsec_a", event()).await;
    for _ in 0..2 {
        assert_eq!(dead_letters(&nats, &router, 1).await[0]["account"], "acme");
        assert_eq!(replay(&router, &["--dead"]).await["replayed"], 1);
        queue_is_empty(&nats).await;
    }
    assert_eq!(sorted(receiver.requests().iter().map(|request| &request.path)), ["/acme"; 3]);
    dead_letters(&nats, &router, 0).await;
}

#[tokio::test]
async fn filters_choose_the_letters_and_a_dry_run_changes_nothing() {
    let (nats, shop, audit) = (Nats::start().await, failing().await, failing().await);
    let router = two_destinations(&nats, &shop, &audit).serve().await;
    let (payment, refund) = (event(), event().with("type", "charge.refunded"));
    post_all(&router, &[payment.clone(), refund.clone()]).await;
    dead_letters(&nats, &router, 4).await;
    shop.answer(|_| Answer::ok());
    let cases: [(&[&str], usize); 8] = [
        (&[], 4),
        (&["--destination", "audit"], 2),
        (&["--destination", "nobody"], 0),
        (&["--type", "charge.*"], 2),
        (&["--id", payment.id(), "--destination", "shop"], 1),
        (&["--since", "1h"], 4),
        (&["--since", "2999-01-01"], 0),
        (&["--until", "1h"], 0),
    ];
    for (filter, count) in cases {
        assert_eq!(
            replay(&router, &[&["--dead", "--dry-run"], filter].concat()).await["replayed"],
            count,
            "{filter:?}"
        );
    }
    dead_letters(&nats, &router, 4).await;

    replay(&router, &["--dead", "--destination", "shop", "--type", "charge.*"]).await;
    queue_is_empty(&nats).await;
    assert_eq!(shop.ids()[2..], [refund.id()]);
    assert_eq!(audit.count(), 2);
    dead_letters(&nats, &router, 3).await;
}

#[tokio::test]
async fn replays_that_are_killed_or_run_side_by_side_double_and_lose_nothing() {
    let (nats, receiver) = (Nats::start().await, failing().await);
    let router = serve(&nats, &receiver, ONCE).await;
    let ids = post_all(&router, &events(500)).await;
    dead_letters(&nats, &router, 500).await;
    receiver.answer(|_| Answer::ok());
    for _ in 0..3 {
        let (left, run) = (nats.count(DEAD).await, router.setup().spawn(&["replay", "--dead"]));
        eventually("it has begun", async || nats.count(DEAD).await < left.max(1)).await;
        run.kill();
    }
    tokio::join!(replay(&router, &["--dead"]), replay(&router, &["--dead"]));
    queue_is_empty(&nats).await;
    assert_eq!(sorted(&receiver.ids()[500..]), sorted(ids));
    dead_letters(&nats, &router, 0).await;
}

#[tokio::test]
async fn a_replay_that_stopped_between_queueing_and_removing_a_letter_does_not_double_it() {
    let users = r#"no_auth_user: all
        authorization { users: [
            {user: all, password: x}
            {user: limited, password: x, permissions: {publish: {deny: "$JS.API.STREAM.MSG.DELETE.>"}}}
        ] }"#;
    let (nats, receiver) = (Nats::start_with(users).await, Receiver::answering(at_first(1, Answer::status(500))).await);
    let router = serve(&nats, &receiver, ONCE).await;
    post(&router).await;
    dead_letters(&nats, &router, 1).await;
    let limited = router.setup().clone().env("NATS_URL", format!("nats://limited:x@{}", nats.addr()));
    limited.run(&["replay", "--dead"]).await.failed().says(&["running it again is safe"]);
    receiver.wait_for(2).await;

    replay(&router, &["--dead"]).await;
    queue_is_empty(&nats).await;
    assert_eq!(receiver.count(), 2);
    dead_letters(&nats, &router, 0).await;
}

#[tokio::test]
async fn the_dead_letters_of_a_removed_destination_stay() {
    let (nats, receiver) = (Nats::start().await, failing().await);
    let router = serve(&nats, &receiver, ONCE).await;
    post(&router).await;
    dead_letters(&nats, &router, 1).await;
    router.setup().remove("config.d/shop.yml");
    eventually("it is known as removed", async || replay(&router, &["--dead", "--dry-run"]).await["left"] == 1).await;
    assert_eq!(replay(&router, &["--dead"]).await["replayed"], 0);
    dead_letters(&nats, &router, 1).await;
}

#[tokio::test]
async fn dead_letters_stay_if_their_destinations_file_was_removed_while_nothing_ran() {
    let (nats, receiver) = (Nats::start().await, failing().await);
    let mut router = serve(&nats, &receiver, ONCE).await;
    let id = post(&router).await;
    dead_letters(&nats, &router, 1).await;
    statuses_stored(&nats, 1).await;
    router.kill();
    router.setup().remove("config.d/shop.yml");
    router.restart().await;
    let tally = replay(&router, &["--dead"]).await;
    assert_eq!((&tally["replayed"], &tally["left"]), (&json!(0), &json!(1)));
    dead_letters(&nats, &router, 1).await;

    // The command then runs where there is no such folder, so only the running process can vouch for it.
    receiver.answer(|_| Answer::ok());
    router.setup().write("config.d/shop.yml", file(&receiver, ONCE));
    router.wait_for_log(&["destination added"]).await;
    Router::with(&nats).run(&["replay", "--dead"]).await.succeeded().says(&["1 replayed"]);
    router.wait_for_log(&[&id, "delivered"]).await;
}

#[tokio::test]
async fn replay_by_id_sends_a_delivered_event_again_to_all_its_destinations_or_to_one() {
    let (nats, shop, audit) = (Nats::start().await, Receiver::start().await, Receiver::start().await);
    let router = two_destinations(&nats, &shop, &audit).serve().await;
    let id = post(&router).await;
    post(&router).await;
    let sent = async || {
        drained(&nats, STREAM, 2).await;
        [&shop, &audit].map(|receiver| receiver.ids().iter().filter(|sent| **sent == id).count())
    };
    assert_eq!(sent().await, [1, 1]);
    statuses_stored(&nats, 2).await;

    replay(&router, &["--id", &id, "--destination", "shop", "--dry-run"]).await;
    replay(&router, &["--id", &id, "--dry-run"]).await;
    assert_eq!(sent().await, [1, 1]);
    for times in [2, 3] {
        assert_eq!(replay(&router, &["--id", &id]).await["to"], json!({"stripe.shop": 1}));
        assert_eq!(sent().await, [times, times]);
    }
    assert_eq!(replay(&router, &["--id", &id, "--destination", "shop"]).await["to"], json!({"shop": 1}));
    queue_is_empty(&nats).await;
    assert_eq!(sent().await, [4, 3]);
    assert_eq!((shop.count(), audit.count()), (5, 4));
}

#[tokio::test]
async fn replay_by_id_never_sends_an_event_to_a_destination_of_another_subject() {
    let (nats, blog) = (Nats::start().await, Receiver::start().await);
    let setup = Router::with(&nats).routes("stripe.shop: [shop.example.com]\nstripe.blog: [blog.example.com]\n");
    let router = setup.destination("blog", format!("subject: stripe.blog\nurl: {}", blog.url("/"))).serve().await;
    let id = post(&router).await;
    statuses_stored(&nats, 1).await;
    let refused = async |args: &[&str], cause| router.run(&[&["replay"], args].concat()).await.failed().says(&[cause]);
    refused(&["--id", &id, "--destination", "blog"], "does not hold").await;
    refused(&["--id", &id, "--destination", "nobody"], "no destination nobody").await;
    refused(&["--id", "evt_unknown"], "no stored event").await;
}

#[tokio::test]
async fn a_letter_is_not_sent_to_a_destination_that_has_come_to_read_another_subject() {
    let (nats, receiver) = (Nats::start().await, failing().await);
    let router = serve(&nats, &receiver, ONCE).await;
    post(&router).await;
    dead_letters(&nats, &router, 1).await;
    router.terminate().await;
    let setup = router.setup().clone().routes("stripe.other: [other.example.com]");
    let router = setup.destination("shop", file(&receiver, ONCE).replace("stripe.shop", "stripe.other")).serve().await;
    replay(&router, &["--dead"]).await;
    queue_is_empty(&nats).await;
    let letter = &dead_letters(&nats, &router, 1).await[0];
    assert!(letter["last_error"].as_str().unwrap().contains("now reads stripe.other"), "{letter}");
    assert_eq!(receiver.count(), 1);
}

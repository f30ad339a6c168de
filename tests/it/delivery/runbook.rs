//! The procedures of docs/runbook.md, with the commands and files that it shows, while events keep coming.

use std::cell::RefCell;
use std::sync::{Arc, Mutex};

use super::*;
use crate::support::{SECRET, v1};

/// The lines of the code blocks under a heading, without comments.
fn shown(heading: &str) -> Vec<&'static str> {
    let runbook = include_str!("../../../docs/runbook.md");
    let (_, rest) = runbook.split_once(&format!("### {heading}\n")).expect("the runbook has this heading");
    let blocks = rest.split("\n##").next().unwrap().split("```").skip(1).step_by(2);
    let lines = blocks.flat_map(|block| block.lines().skip(1)).map(|line| line.split('#').next().unwrap().trim());
    lines.filter(|line| !line.is_empty()).collect()
}

async fn run(router: &Router, line: &str) -> String {
    let words: Vec<&str> = line.strip_prefix("stripe-router ").expect("a command").split_whitespace().collect();
    router.run(&words).await.succeeded().stdout
}

/// Posts events, each of which must get its 200, for as long as `steps` takes. Gives their ids.
async fn under_traffic(mut post: impl AsyncFnMut(&Event) -> u16, steps: impl Future<Output = ()>) -> BTreeSet<String> {
    let (mut ids, done) = (BTreeSet::new(), RefCell::new(false));
    let traffic = eventually_within(LONG, "the steps end", async || {
        let event = event();
        assert_eq!(post(&event).await, 200);
        ids.insert(event.id().to_owned());
        *done.borrow()
    });
    tokio::join!(traffic, async {
        steps.await;
        done.replace(true);
    });
    ids
}

async fn with_traffic(router: &Router, steps: impl Future<Output = ()>) -> BTreeSet<String> {
    under_traffic(async |event| router.post(event).await.status, steps).await
}

async fn more_arrive(receiver: &Receiver) {
    receiver.wait_for(receiver.count() + 3).await;
}

#[tokio::test]
async fn planned_maintenance_fails_no_attempt() {
    let (nats, mut receiver) = (Nats::start().await, Receiver::start().await);
    let router = serve(&nats, &receiver, ONCE).await;
    let [pause, list, resume] = shown("Planned maintenance")[..] else { panic!("the steps have changed") };
    let ids = with_traffic(&router, async {
        more_arrive(&receiver).await;
        run(&router, pause).await;
        metric_is(&router, "destination_paused", "shop", 1).await;
        receiver.stop().await;
        eventually("events queue", async || durables(&nats, STREAM).await[0]["num_pending"].as_u64() > Some(5)).await;
        assert!(run(&router, list).await.contains("paused"));
        receiver.restart().await;
        run(&router, resume).await;
    })
    .await;
    drained(&nats, STREAM, 1).await;
    assert_eq!(sorted(receiver.ids()), sorted(ids));
}

#[tokio::test]
async fn after_a_bad_deploy_the_handler_gets_once_all_that_it_swallowed_or_refused() {
    let mut statuses = [200, 500].into_iter().cycle();
    let (nats, receiver) =
        (Nats::start().await, Receiver::answering(move |_| Answer::status(statuses.next().unwrap())).await);
    let router = serve(&nats, &receiver, ONCE).await;
    let ids = post_all(&router, &events(20)).await;
    dead_letters(&nats, &router, 10).await;
    statuses_stored(&nats, 1).await;
    let [pause, rest @ ..] = &shown("A bad deploy")[..] else { panic!("the steps have changed") };
    run(&router, pause).await;
    receiver.answer(|_| Answer::ok());
    for line in rest {
        run(&router, line).await;
    }
    listed(router.setup(), "shop", "ok", 0).await;
    assert_eq!(sorted(receiver.ids().split_off(20)), sorted(ids));
    dead_letters(&nats, &router, 0).await;
}

#[tokio::test]
async fn stripes_secret_rolls_with_no_refused_event() {
    let nats = Nats::start().await;
    let setup = Router::with(&nats).without("STRIPE_WEBHOOK_SECRET").env("STRIPE_WEBHOOK_SECRET_FILE", "secret");
    let router = setup.file("secret", SECRET).account("acme", SECRET).serve().await;
    let both = shown("Rolling Stripe's signing secret").join("\n").replace("whsec_old", SECRET);
    for (path, file, log) in
        [("", "secret", "signing secrets reloaded"), ("/acme", "accounts/acme", "accounts reloaded")]
    {
        let (sender, in_stripe) = (router.sender().path(&format!("/webhook/stripe{path}")), RefCell::new(vec![SECRET]));
        let post = async |event: &Event| {
            let time = crate::support::now();
            let signatures: String =
                in_stripe.borrow().iter().map(|secret| format!(",v1={}", v1(secret, time, event))).collect();
            sender.post_signed(Some(&format!("t={time}{signatures}")), event).await.status
        };
        under_traffic(post, async {
            in_stripe.borrow_mut().push("whsec_new");
            router.setup().write(file, &both);
            router.wait_for_log(&[log]).await;
            in_stripe.replace(vec!["whsec_new"]);
            router.setup().write(file, "whsec_new");
            router.wait_for_nth_log(2, &[log]).await;
        })
        .await;
        assert_eq!(sender.post(event()).await.status, 400);
    }
}

#[tokio::test]
async fn a_destinations_signing_secret_rolls_with_no_refused_event() {
    let (nats, in_handler) = (Nats::start().await, Arc::new(Mutex::new("whsec_old")));
    let secret = in_handler.clone();
    let receiver = Receiver::answering(move |request| {
        let header = request.header("Stripe-Signature").unwrap();
        let time = header[2..].split(',').next().unwrap().parse().unwrap();
        let expected = format!("v1={}", v1(&secret.lock().unwrap(), time, &request.body));
        Answer::status(if header.split(',').any(|item| item == expected) { 200 } else { 400 })
    })
    .await;
    let [both, only_new] = shown("Rolling a destination's signing secret")[..] else {
        panic!("the steps have changed")
    };
    let with = |line: &str| file(&receiver, &format!("format: stripe\n{ONCE}\n{line}"));
    let setup = Router::with(&nats).file("config.d/shop.new", "whsec_new\n").file("config.d/shop.old", "whsec_old\n");
    let router = setup.destination("shop", with("signing_secret: ${file:shop.old}")).serve().await;
    let ids = with_traffic(&router, async {
        for (index, line) in [both, only_new].into_iter().enumerate() {
            more_arrive(&receiver).await;
            router.setup().write("config.d/shop.yml", with(line));
            router.wait_for_nth_log(index + 1, &["destination changed"]).await;
            more_arrive(&receiver).await;
            *in_handler.lock().unwrap() = "whsec_new";
        }
    })
    .await;
    drained(&nats, STREAM, 1).await;
    assert_eq!((sorted(receiver.ids()), nats.count(DEAD).await), (sorted(ids), 0));
    signed_at(receiver.requests().last().unwrap(), "whsec_new");
}

#[tokio::test]
async fn a_bearer_token_rolls_with_no_refused_event() {
    let accepting = |token: &'static str| {
        move |request: &Received| Answer::status(if request.header("Authorization") == Some(token) { 200 } else { 401 })
    };
    let (nats, receiver) = (Nats::start().await, Receiver::answering(accepting("Bearer old")).await);
    let [key, pause, resume] = shown("Rolling a bearer token")[..] else { panic!("the steps have changed") };
    let setup = Router::with(&nats).file("config.d/shop.token", "old");
    let router = setup.destination("shop", file(&receiver, &format!("{key}\n{ONCE}"))).serve().await;
    let ids = with_traffic(&router, async {
        more_arrive(&receiver).await;
        run(&router, pause).await;
        router.setup().write("config.d/shop.token", "new");
        router.wait_for_log(&["destination changed"]).await;
        receiver.answer(accepting("Bearer new"));
        run(&router, resume).await;
    })
    .await;
    drained(&nats, STREAM, 1).await;
    assert_eq!((sorted(receiver.ids()), nats.count(DEAD).await), (sorted(ids), 0));
}

#[tokio::test]
async fn a_site_moves_to_another_server_and_each_event_arrives_once() {
    let (nats, old, new) = (Nats::start().await, Receiver::start().await, Receiver::start().await);
    let router = serve(&nats, &old, "").await;
    let [pause, resume] = shown("Moving a site to another server")[..] else { panic!("the steps have changed") };
    let ids = with_traffic(&router, async {
        more_arrive(&old).await;
        run(&router, pause).await;
        router.setup().write("config.d/shop.yml", file(&new, ""));
        router.wait_for_log(&["destination changed"]).await;
        let before = old.count();
        run(&router, resume).await;
        more_arrive(&new).await;
        assert_eq!(old.count(), before);
    })
    .await;
    drained(&nats, STREAM, 1).await;
    assert_eq!(sorted([old.ids(), new.ids()].concat()), sorted(ids));
}

#[tokio::test]
async fn a_site_moves_to_another_subject_and_each_event_arrives_once() {
    let (nats, old, new) = (Nats::start().await, Receiver::start().await, Receiver::start().await);
    let router = serve(&nats, &old, "").await;
    let [route, check, list] = shown("Moving a site to another subject")[..] else { panic!("the steps have changed") };
    let ids = with_traffic(&router, async {
        more_arrive(&old).await;
        router.setup().write("config.d/store.yml", format!("subject: stripe.store\nurl: {}", new.url("/")));
        router.setup().write("routes.yml", route);
        run(&router, check).await;
        more_arrive(&new).await;
        listed(router.setup(), "shop", "ok", 0).await;
        assert!(run(&router, list).await.contains("stripe.store"));
        router.setup().remove("config.d/shop.yml");
        router.wait_for_log(&["destination removed"]).await;
    })
    .await;
    drained(&nats, STREAM, 2).await;
    assert_eq!(sorted([old.ids(), new.ids()].concat()), sorted(ids));
}

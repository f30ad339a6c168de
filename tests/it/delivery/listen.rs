//! `listen`, and destinations with a `listen_token`.

use rustix::process::Signal;
use tokio::task::JoinSet;

use super::previews::{BY_ENVIRONMENT, of};
use super::*;
use crate::support::{Process, Proxy, RawConnection, now};

const TOKEN: &str = "token-of-the-developers";

fn listening(more: &str) -> String {
    format!("subject: stripe.shop\nby: environment\nlisten_token: {TOKEN}\n{more}\n")
}

fn team(nats: &Nats, more: &str) -> Setup {
    Router::with(nats).routes(BY_ENVIRONMENT).destination("dev", listening(more))
}

async fn serve_team(nats: &Nats, more: &str) -> Router {
    let router = team(nats, more).serve().await;
    statuses_stored(nats, 1).await;
    router
}

/// Nothing but the token.
fn laptop() -> Setup {
    let setup = Setup::new().without("NATS_URL").without("STRIPE_WEBHOOK_SECRET").without("ADMIN_TOKEN");
    setup.env("LISTEN_TOKEN", TOKEN)
}

async fn listen_at(url: &str, name: &str, receiver: &Receiver, more: &[&str]) -> Process {
    let handler = format!("localhost:{}/webhook", receiver.addr().port());
    let process = laptop().spawn(&[&["listen", url, "--as", name, "--forward-to", &handler], more].concat());
    process.wait_for_line(1, &["Ready!"]).await;
    process
}

async fn listen(router: &Router, name: &str, receiver: &Receiver, more: &[&str]) -> Process {
    listen_at(&router.url("/listen/dev"), name, receiver, more).await
}

async fn post_in_turn(router: &Router, name: &str, count: usize) -> Vec<String> {
    let mut ids = Vec::new();
    for _ in 0..count {
        ids.extend(post_all(router, &[of(name)]).await);
    }
    ids
}

async fn prints(listener: &Process, text: &str) {
    eventually(text, async || listener.stdout().contains(text)).await;
}

async fn page_says(router: &Router, text: &str) {
    eventually(text, async || router.admin_get("/destination?destination=dev").await.text.contains(text)).await;
}

#[tokio::test]
async fn each_developer_gets_their_own_events_in_order_from_any_router_with_a_secret_that_stays() {
    let (nats, one, two) = (Nats::start().await, Receiver::start().await, Receiver::start().await);
    let router = Router::with(&nats).routes(BY_ENVIRONMENT).serve().await;
    let _owner = team(&nats, "").deliver().await;
    let mut expected = post_in_turn(&router, "dev-one", 20).await;
    let late = Vec::from_iter(
        (0..5).map(|age| of("dev-two").with("data.object.customer", "cus_1").with("created", now() - age)),
    );
    post_all(&router, &late).await;
    listed(router.setup(), "dev", "untried", 25).await;
    page_says(&router, "away").await;
    router.run(&["trace", &expected[0]]).await.says(&["waiting for its listener"]);

    let first = listen(&router, "Dev-One", &one, &["-H", "X-Mine: yes"]).await;
    let large = of("dev-one").padded_to(1_000_000);
    expected.extend(post_all(&router, std::slice::from_ref(&large)).await);
    let requests = one.wait_for(21).await;
    assert_eq!(one.ids(), expected);
    assert_eq!((&requests[20].body[..], requests[0].path.as_str()), (large.bytes(), "/webhook"));
    assert_eq!((requests[0].header("X-Mine"), requests[0].header("Stripe-Router-Attempt")), (Some("yes"), Some("1")));
    let secret = laptop().run(&["listen", "--print-secret"]).await.succeeded().stdout;
    assert_eq!(secret, "whsec_d694d1dd33a573257265ea51e548d096302dfd8a81e03e29b9d790602c7b8046\n");
    signed_at(&requests[20], secret.trim());
    prints(&first, &format!("payment_intent.succeeded [{}] --> [200]", large.id())).await;
    assert!(!(first.stdout() + &first.stderr()).contains("whsec_"));
    traced(&router, large.id(), "dev", |delivery| delivery["state"] == "delivered").await;
    page_says(&router, "connected ").await;

    let _second = listen(&router, "dev-two", &two, &[]).await;
    drained(&nats, STREAM, 1).await;
    assert_eq!(two.ids(), Vec::from_iter(late.iter().rev().map(Event::id)));
    assert_eq!(one.count(), 21);
}

#[tokio::test]
async fn retries_dead_letters_pause_and_replay_work_as_for_a_url() {
    let (nats, mut receiver) = (Nats::start().await, Receiver::start().await);
    receiver.stop().await;
    let router = serve_team(&nats, QUICK).await;
    let listener = listen(&router, "one", &receiver, &[]).await;
    let id = post_in_turn(&router, "one", 1).await.remove(0);
    prints(&listener, &format!("[{id}] --> cannot connect")).await;
    receiver.answer(|_| Answer::status(500).body(format!("no such table, {TOKEN}")));
    receiver.restart().await;
    traced(&router, &id, "dev", |delivery| delivery.to_string().contains("no such table, [hidden]")).await;
    router.setup().replace("config.d/dev.yml", listening("retry: {first: 50ms, max: 200ms, give_up_after: 0s}"));
    dead_letters(&nats, &router, 1).await;

    router.run(&["pause", "dev"]).await.succeeded();
    receiver.answer(|_| Answer::ok());
    receiver.forget();
    replay(&router, &["--dead"]).await;
    listed(router.setup(), "dev", "paused", 1).await;
    assert_eq!(receiver.count(), 0);
    router.run(&["resume", "dev"]).await.succeeded();
    traced(&router, &id, "dev", |delivery| delivery["state"] == "delivered").await;
    assert_eq!(receiver.ids(), [id]);
}

#[tokio::test]
async fn the_backlog_and_unwanted_types_can_be_skipped_and_live_events_need_live_true() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let router = serve_team(&nats, "").await;
    let old = post_in_turn(&router, "one", 3).await;
    let _listener =
        listen(&router, "one", &receiver, &["--skip-backlog", "--events", "charge.*,payment_intent.succeeded"]).await;
    let [unwanted, wanted, live] =
        [of("one").with("type", "payment_intent.canceled"), of("one"), of("one").with("livemode", true)];
    for event in [&unwanted, &wanted, &live] {
        router.post(event).await.subjects();
    }
    drained(&nats, STREAM, 1).await;
    assert_eq!(receiver.ids(), [wanted.id()]);
    for id in [&old[0], unwanted.id()] {
        traced(&router, id, "dev", |delivery| delivery["state"] == "skipped").await;
    }
    assert!(dead_letters(&nats, &router, 1).await[0].to_string().contains("`live: true`"));

    router.setup().replace("config.d/dev.yml", listening("live: true"));
    router.wait_for_log(&["destination changed"]).await;
    replay(&router, &["--dead"]).await;
    receiver.wait_for_event(live.id()).await;
}

#[tokio::test]
async fn the_events_of_a_laptop_that_stays_away_become_dead_letters_that_need_no_attention() {
    let nats = Nats::start().await;
    let router = serve_team(&nats, "retry: {give_up_after: 1s}").await;
    let session = of("away").with("type", "checkout.session.completed");
    eventually("the status says who is away", async || {
        nats.messages("stripe-router._internal.state.status.*").await[0].json()["tags"].is_object()
    })
    .await;
    post_all(&router, &[session]).await;
    assert!(dead_letters(&nats, &router, 1).await[0].to_string().contains("no listener was connected"));
    assert_eq!(router.logs(&["CHECKOUT_WAIT"]), Vec::<Value>::new());
    router.run(&["doctor"]).await.succeeded();
}

#[tokio::test]
async fn a_token_opens_one_destination_and_a_changed_token_or_a_second_listener_ends_a_connection() {
    let (nats, receiver, second) = (Nats::start().await, Receiver::start().await, Receiver::start().await);
    let setup = team(&nats, "").destination("shop", file(&receiver, ""));
    let router =
        setup.destination("other", "subject: stripe.other\nlisten_token: another-token-altogether").serve().await;
    statuses_stored(&nats, 3).await;
    let refused = async |setup: Setup, url: &str, more: &[&str], cause: &str| {
        setup.run(&[&["listen", url, "-f", &receiver.url("/")], more].concat()).await.failed().says(&[cause]);
    };
    let [dev, other] = ["/listen/dev", "/listen/other"].map(|path| router.url(path));
    refused(laptop(), &other, &[], "LISTEN_TOKEN is not").await;
    refused(laptop(), &router.url("/listen/shop"), &[], "no destination of that name").await;
    refused(laptop(), &dev, &[], "each `environment`: choose yours with --as").await;
    refused(laptop().env("LISTEN_TOKEN", "another-token-altogether"), &other, &["--as", "x"], "leave out --as").await;
    refused(laptop().without("LISTEN_TOKEN"), &dev, &[], "LISTEN_TOKEN is not set").await;
    refused(laptop(), &dev.replace("://", "://me:x@"), &[], "takes no login").await;
    refused(laptop(), "http://router.invalid/listen/dev", &[], "use https://").await;
    assert_eq!([router.get("/listen/shop").await.status, router.get("/listen/dev").await.status], [404, 401]);

    let first = listen(&router, "one", &receiver, &[]).await;
    let replacement = listen(&router, "one", &second, &[]).await;
    first.output().await.failed().says(&["another listener has taken"]);
    second.wait_for_event(&post_in_turn(&router, "one", 1).await[0]).await;
    router.setup().replace("config.d/dev.yml", listening("").replace(TOKEN, "the-token-of-those-who-stay"));
    replacement.output().await.failed().says(&["not any more"]);
    assert!(!router.process().stderr().contains(TOKEN));
}

#[tokio::test]
async fn hundreds_of_listeners_meet_their_own_limit_and_leave_stripes_connections_alone() {
    let nats = Nats::start().await;
    let router = team(&nats, "").env("MAX_CONNECTIONS", "8").serve().await;
    statuses_stored(&nats, 1).await;
    let headers = format!(
        "Host: x\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Key: a2V5\r\n\
         Sec-WebSocket-Protocol: stripe-router.listen.1\r\nAuthorization: Bearer {TOKEN}"
    );
    let mut alive = JoinSet::new();
    for n in 0..256 {
        let mut connection = eventually("a listener is let in", async || {
            let mut connection = RawConnection::open(router.addr()).await;
            connection.send(format!("GET /listen/dev?as={n} HTTP/1.1\r\n{headers}\r\n\r\n")).await;
            (connection.status().await == Some(101)).then_some(connection)
        })
        .await;
        alive.spawn(async move {
            let empty_pong = [0x8a, 0x80, 0, 0, 0, 0];
            while connection.send(empty_pong).await {
                tokio::time::sleep(Duration::from_secs(3)).await;
            }
        });
    }
    let one_more = laptop().spawn(&["listen", &router.url("/listen/dev"), "--as", "one", "-f", &router.url("/")]);
    one_more.wait_for_line(1, &["256 listeners, which is its limit"]).await;
    assert_eq!(router.post(of("one")).await.subjects(), ["stripe.shop"]);
    assert!(router.admin_get("/metrics").await.text.contains("connections_evicted_total 0"));
}

#[tokio::test]
async fn a_cut_connection_and_a_killed_router_lose_nothing() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let mut router = team(&nats, "").fixed_ports().serve().await;
    statuses_stored(&nats, 1).await;
    let proxy = Proxy::start(router.addr()).await;
    let listener = listen_at(&format!("http://{}/listen/dev", proxy.addr()), "one", &receiver, &[]).await;
    proxy.hold_replies();
    let mut expected = post_in_turn(&router, "one", 1).await;
    proxy.cut();
    listener.wait_for_line(1, &["Not connected"]).await;
    expected.extend(post_in_turn(&router, "one", 3).await);
    proxy.restore();
    drained(&nats, STREAM, 1).await;
    assert_eq!(sorted(receiver.ids()), sorted(&expected));

    receiver.forget();
    receiver.answer(at_first(1, Answer::ok().after(Duration::from_secs(2))));
    let unanswered = post_in_turn(&router, "one", 1).await;
    receiver.wait_for(1).await;
    router.restart().await;
    let later = post_in_turn(&router, "one", 2).await;
    drained(&nats, STREAM, 1).await;
    assert_eq!(BTreeSet::from_iter(receiver.ids()), unanswered.into_iter().chain(later).collect());
}

#[tokio::test]
async fn a_sleeping_laptop_is_noticed_delays_nobody_and_catches_up() {
    let (nats, one, two) = (Nats::start().await, Receiver::start().await, Receiver::start().await);
    let router = serve_team(&nats, "").await;
    let sleeper = listen(&router, "one", &one, &[]).await;
    let _awake = listen(&router, "two", &two, &[]).await;
    sleeper.signal(Signal::STOP);
    let expected = post_in_turn(&router, "one", 4).await;
    two.wait_for_event(&post_in_turn(&router, "two", 1).await[0]).await;
    router.wait_for_log(&["listener left", "silent"]).await;
    listed(router.setup(), "dev", "ok", 4).await;
    sleeper.signal(Signal::CONT);
    drained(&nats, STREAM, 1).await;
    let mut ids = one.ids();
    ids.dedup();
    assert_eq!(ids, expected);
    assert_eq!(router.logs(&[r#""message":"listener left""#]).len(), 1);
}

#[tokio::test]
async fn a_listener_that_comes_back_does_not_displace_the_one_that_was_started_meanwhile() {
    let (nats, old, new) = (Nats::start().await, Receiver::start().await, Receiver::start().await);
    let router = serve_team(&nats, "").await;
    let proxy = Proxy::start(router.addr()).await;
    let forgotten = listen_at(&format!("http://{}/listen/dev", proxy.addr()), "one", &old, &[]).await;
    proxy.cut();
    let _in_use = listen(&router, "one", &new, &[]).await;
    new.wait_for_event(&post_in_turn(&router, "one", 1).await[0]).await;
    proxy.restore();
    forgotten.output().await.failed().says(&["another listener has taken"]);
    new.wait_for_event(&post_in_turn(&router, "one", 1).await[0]).await;
    assert_eq!(old.count(), 0);
}

#[tokio::test]
async fn a_nats_user_that_may_not_relay_turns_only_that_destination_off() {
    let user = r#"{user: router, password: x, permissions: {subscribe: ["_INBOX.>"]}}"#;
    let (nats, receiver) =
        (Nats::start_with(&format!("authorization {{ users: [{user}] }}")).await, Receiver::start().await);
    let setup = team(&nats, "").env("NATS_URL", format!("nats://router:x@{}", nats.addr()));
    let router = setup.destination("shop", file(&receiver, "")).serve().await;
    let row = listed(router.setup(), "dev", "off", 0).await;
    assert!(text(&row["off"]).contains("subscribe to stripe-router._internal.listen.>"), "{row}");
    receiver.wait_for_event(&post_in_turn(&router, "one", 1).await[0]).await;
    assert_eq!(router.health().await, 200);
}

//! Whatever one tenant sends, only that tenant suffers.

use std::collections::BTreeMap;

use futures_util::{StreamExt, stream};

use super::*;

/// No route names a tenant.
const SHOP: &str = "stripe.shop: {sites: [shop.example.com], follow: true}\n";
const FOLLOWING: &str = "stripe.shop: {sites: [shop.example.com], follow: true}
stripe.tenants: {accounts: '*', sites: [a.test], follow: true}\n";

const LIMIT: u64 = 64 << 10;

fn of_3_kb(event: Event) -> Event {
    event.padded_to(3000)
}

/// Posts `count` events of the tenant `noisy`, to the routers in turn. Gives how many got 200; the others got 429.
async fn flood(routers: &[&Router], count: usize, event: impl Fn() -> Event) -> u64 {
    let senders: Vec<Sender> =
        routers.iter().map(|router| router.sender().account("noisy", &secret_of("noisy"))).collect();
    let mut answers = stream::iter(0..count).map(|n| senders[n % senders.len()].post(event())).buffer_unordered(16);
    let mut stored = 0;
    while let Some(answer) = answers.next().await {
        match answer.status {
            200 => stored += 1,
            _ => answer.refused(429, "over_quota"),
        }
    }
    assert!(0 < stored && stored < count as u64, "{stored} of {count} were stored");
    stored
}

/// The platform's waiting and mistyped events are kept, and the waiting ones are then released.
async fn assert_platform_is_unharmed(nats: &Nats, router: &Router) {
    let payment = fresh_id("pi");
    for _ in 0..10 {
        let refund = json!({"id": fresh_id("re"), "object": "refund", "payment_intent": payment});
        assert_eq!(router.post(of_3_kb(Event::new("refund.created", refund))).await.filtered(), "awaiting_owner");
        assert_eq!(router.post(of_3_kb(Event::for_site("typo.example.com"))).await.filtered(), "unknown_site");
    }
    assert_eq!(nats.count("stripe-router._internal.parked.default.*").await, 20);
    router.post(Event::for_site("shop.example.com").with("data.object.id", payment)).await.subjects();
    until_counted(nats, "stripe.shop", 11).await;
    assert_eq!(router.health().await, 200);
}

async fn with_tenants(setup: Setup) -> Router {
    let router = setup.serve().await;
    for name in ["noisy", "quiet"] {
        add(&router, name).await;
    }
    router
}

async fn bytes_by_stream(nats: &Nats) -> BTreeMap<String, u64> {
    let mut bytes = BTreeMap::new();
    for name in
        nats.stream_names().await.into_iter().filter(|name| !name.ends_with("state") && !name.ends_with("accounts"))
    {
        bytes.insert(name.clone(), nats.stream_info(&name).await["state"]["bytes"].as_u64().unwrap());
    }
    bytes
}

#[tokio::test]
async fn a_tenant_that_no_route_names_cannot_fill_the_parked_stream() {
    let nats = Nats::start().await;
    let setup = Router::with(&nats).routes(SHOP).env("PARK_MAX_BYTES", "2MiB");
    let router = setup.account("noisy", secret_of("noisy")).account("quiet", secret_of("quiet")).serve().await;

    let stored = flood(&[&router], 900, || of_3_kb(Event::untagged())).await;

    assert_eq!(nats.count(PARKED).await, stored);
    assert_eq!(post(&router, "quiet", &of_3_kb(Event::untagged())).await.filtered(), "no_route");
    assert_eq!(nats.count(PARKED).await, stored + 1);
    assert_platform_is_unharmed(&nats, &router).await;
    router.wait_for_log(&["WARN", "noisy", "over_quota", "PARK_MAX_BYTES"]).await;
}

#[tokio::test]
async fn past_its_quota_of_the_parked_stream_a_tenant_is_still_routed_and_a_replay_makes_room() {
    let nats = Nats::start().await;
    let router = with_tenants(platform(&nats).routes(FOLLOWING).env("PARK_MAX_BYTES", "1MiB")).await;
    let stray = || of_3_kb(Event::for_site("b.test"));
    flood(&[&router], 150, stray).await;
    assert_eq!(post(&router, "noisy", &Event::for_site("a.test")).await.subjects(), ["stripe.tenants"]);
    let is_shown = async || show(&router, "noisy").await["last_refusal"]["error"] == "over_quota";
    eventually("the refusal is shown", is_shown).await;

    let replayer = platform(&nats).routes(FOLLOWING.replace("a.test", "b.test"));
    replayer.run(&["replay", "--parked"]).await.succeeded();
    let large = || Event::for_site("b.test").padded_to(100_000);
    eventually("it has room again", async || post(&router, "noisy", &large()).await.status == 200).await;
}

#[tokio::test]
async fn on_a_small_server_or_nats_account_a_tenant_leaves_room_for_the_platforms_parked_events() {
    let account = "accounts {A {jetstream {max_file: 4MB}, users [{user: a, password: a}]}}\nno_auth_user: a";
    for config in ["jetstream {max_file_store: 4MB}", account] {
        let nats = Nats::start_with(config).await;
        let router = with_tenants(platform(&nats).routes(FOLLOWING)).await;
        flood(&[&router], 300, || Event::for_site("a.test").padded_to(20_000)).await;
        assert_platform_is_unharmed(&nats, &router).await;
        // Most of the megabyte that the parked stream has here.
        let before = nats.count(PARKED).await;
        for _ in 0..30 {
            router.post(Event::for_site("typo").padded_to(20_000)).await.filtered();
        }
        assert_eq!(nats.count(PARKED).await, before + 30);
        assert!(nats.stream_names().await.iter().all(|name| !name.contains("size-check")));
    }
}

#[tokio::test]
async fn with_no_setting_a_tenants_routed_events_stop_that_tenant_alone_at_any_limit() {
    let account = "accounts {A {jetstream {max_file: 4MB}, users [{user: a, password: a}]}}\nno_auth_user: a";
    let shared = |limit: &str, most: u64| json!({"name": "S", "subjects": ["stripe.>"], "discard": "new", limit: most});
    let cases = [
        ("", "4MB", None),
        ("jetstream {max_file_store: 4MB}", "", None),
        (account, "", None),
        ("", "", Some(shared("max_bytes", 4_000_000))),
        ("", "", Some(shared("max_msgs", 80))),
    ];
    for (config, stream_max_bytes, stream) in cases {
        let nats = Nats::start_with(config).await;
        if let Some(stream) = stream {
            nats.create_stream(stream).await;
        }
        let mut router = with_tenants(platform(&nats).env("STREAM_MAX_BYTES", stream_max_bytes)).await;
        router.restart().await;
        router.wait_healthy().await;
        let large = || Event::for_site("shop.example.com").padded_to(50_000);

        flood(&[&router], 120, large).await;

        for _ in 0..3 {
            assert_eq!(post(&router, "quiet", &large()).await.subjects(), ["stripe.tenants"]);
            assert_eq!(router.post(large()).await.subjects(), ["stripe.shop"]);
        }
        assert_eq!(router.health().await, 200);
    }
}

#[tokio::test]
async fn a_tenant_whose_events_are_delivered_may_use_the_whole_stream_and_go_on() {
    let (nats, receiver) = tokio::join!(Nats::start(), Receiver::start());
    let setup = platform(&nats).env("STREAM_MAX_BYTES", "2MB").destination("all", tenants_file(&receiver, ""));
    let router = with_tenants(setup).await;
    for _ in 0..60 {
        let event = Event::untagged().padded_to(50_000);
        eventually("the event gets 200", async || post(&router, "noisy", &event).await.status == 200).await;
        receiver.wait_for_event(event.id()).await;
    }
    assert!((20..40).contains(&nats.count("stripe.tenants").await));
    assert_eq!(post(&router, "quiet", &Event::untagged()).await.subjects(), ["stripe.tenants"]);
}

#[tokio::test]
async fn a_full_stream_that_drops_its_oldest_messages_refuses_no_tenant() {
    let nats = Nats::start().await;
    nats.create_stream(json!({"name": "TENANTS", "subjects": ["stripe.tenants"], "max_bytes": 100_000})).await;
    let router = with_tenants(platform(&nats)).await;
    for _ in 0..20 {
        post(&router, "noisy", &Event::untagged().padded_to(20_000)).await.subjects();
    }
}

/// The events are routed into a stream that keeps nothing, so that only our own stores grow.
#[tokio::test]
async fn a_tenants_owners_and_ledger_records_stop_at_its_quota_of_the_server() {
    let nats = Nats::start_with("jetstream {max_file_store: 2MB}").await;
    nats.create_stream(json!({"name": "TENANTS", "subjects": ["stripe.tenants"], "max_msgs": 1})).await;
    let router = with_tenants(platform(&nats).routes(FOLLOWING)).await;
    let long = |prefix: &str| format!("{}{}", fresh_id(prefix), "x".repeat(80));
    let event = || Event::for_site("a.test").with("id", long("evt")).with("data.object.id", long("pi"));
    flood(&[&router], 1200, event).await;

    let bytes = bytes_by_stream(&nats).await;
    assert!(bytes["stripe-router-owners"] + bytes["stripe-router-ledger"] < 1 << 20, "{bytes:?}");
    assert_eq!(post(&router, "quiet", &event()).await.subjects(), ["stripe.tenants"]);
    assert_platform_is_unharmed(&nats, &router).await;
}

/// Gives one of our stores a size, as hosted NATS does, and restarts the router so that it knows at once.
async fn limit(nats: &Nats, router: &mut Router, stream: &str) {
    eventually("the stream exists", async || nats.stream_names().await.iter().any(|name| name == stream)).await;
    let mut config = nats.stream_info(stream).await["config"].take();
    config["max_bytes"] = LIMIT.into();
    nats.api(&format!("STREAM.UPDATE.{stream}"), config).await;
    router.restart().await;
    router.wait_healthy().await;
}

#[tokio::test]
async fn a_tenant_cannot_fill_the_owners_the_ledger_or_the_jobs_where_those_have_a_size() {
    for stream in ["stripe-router-owners", "stripe-router-ledger", "stripe-router-jobs"] {
        let nats = Nats::start().await;
        let mut router = with_tenants(
            platform(&nats)
                .routes(format!("{FOLLOWING}stripe.rest: {{accounts: '*', untagged: true}}"))
                .env("HAND_OVER", "after-wait"),
        )
        .await;
        limit(&nats, &mut router, stream).await;
        // An untagged event waits, with a job for its timer.
        let event = || if stream.ends_with("jobs") { Event::untagged() } else { Event::for_site("a.test") };

        flood(&[&router], 400, event).await;

        let cause = show(&router, "noisy").await["last_refusal"]["cause"].take();
        assert_eq!(cause, format!("the account has used its quota of the stream {stream}"));
        assert_eq!(post(&router, "quiet", &event()).await.status, 200);
        assert_platform_is_unharmed(&nats, &router).await;
        assert!(bytes_by_stream(&nats).await[stream] < LIMIT / 2, "{stream}");
    }
}

#[tokio::test]
async fn a_tenants_dying_backlog_stops_at_its_quota_of_the_dead_letters_and_stays_queued() {
    let (nats, receiver) = tokio::join!(Nats::start(), Receiver::answering(|_| Answer::status(500)));
    let delivery = platform(&nats).destination("all", tenants_file(&receiver, "retry: {give_up_after: 0s}"));
    let mut router = with_tenants(platform(&nats)).await;
    post(&router, "quiet", &Event::untagged()).await.subjects();
    let first = delivery.clone().deliver().await;
    until_counted(&nats, DEAD, 1).await;
    first.terminate().await;
    limit(&nats, &mut router, "stripe-router-dead").await;
    for _ in 0..40 {
        post(&router, "noisy", &of_3_kb(Event::untagged())).await.subjects();
    }

    let deliverer = delivery.deliver().await;
    deliverer.wait_for_log(&["ERROR", "its quota of the stream stripe-router-dead"]).await;

    let noisy = async || post(&router, "noisy", &Event::untagged().padded_to(8000)).await.status;
    eventually("it gets 429", async || noisy().await == 429).await;
    post(&router, "quiet", &Event::untagged()).await.subjects();
    until_counted(&nats, "stripe-router._internal.dead.all.quiet.*", 2).await;
    assert!(bytes_by_stream(&nats).await["stripe-router-dead"] < LIMIT / 2);
    let row = router.run(&["destinations", "--json"]).await.succeeded().json();
    assert!(row["backlog"].as_u64().unwrap() >= 30, "{row}");
}

#[tokio::test]
async fn past_account_max_bytes_one_account_alone_gets_429_on_every_router_and_after_a_restart() {
    const QUOTA: u64 = 400_000;
    let nats = Nats::start().await;
    let setup =
        platform(&nats).routes(FOLLOWING).env("ACCOUNT_MAX_BYTES", QUOTA.to_string()).env("STREAM_MAX_BYTES", "1MiB");
    let one = with_tenants(setup.clone()).await;
    let mut two = setup.serve().await;
    let event = || of_3_kb(Event::for_site("a.test"));

    let stored = flood(&[&one, &two], 600, event).await;

    assert_eq!(nats.count("stripe.tenants").await, stored);
    let held: u64 = bytes_by_stream(&nats).await.values().sum();
    assert!((QUOTA / 2..QUOTA * 3 / 2).contains(&held), "{held}");
    two.restart().await;
    two.wait_healthy().await;
    post(&two, "noisy", &Event::for_site("a.test").padded_to(QUOTA as usize / 2)).await.refused(429, "over_quota");
    assert_eq!(post(&two, "quiet", &event()).await.subjects(), ["stripe.tenants"]);
    assert_platform_is_unharmed(&nats, &one).await;

    nats.api("STREAM.PURGE.stripe-router-events", Value::Null).await;
    let large = || Event::for_site("a.test").padded_to(QUOTA as usize / 2);
    eventually("it has room again", async || post(&one, "noisy", &large()).await.status == 200).await;
}

#[tokio::test]
async fn account_max_bytes_counts_dead_letters_and_does_not_bind_default() {
    let (nats, receiver) = tokio::join!(Nats::start(), Receiver::answering(|_| Answer::status(500)));
    let setup = platform(&nats).env("ACCOUNT_MAX_BYTES", "100KB");
    let router = with_tenants(setup.destination("all", tenants_file(&receiver, "retry: {give_up_after: 0s}"))).await;
    post(&router, "noisy", &Event::untagged().padded_to(55_000)).await.subjects();
    until_counted(&nats, DEAD, 1).await;
    let restarted = router.setup().clone().serve().await;
    post(&restarted, "noisy", &Event::untagged()).await.refused(429, "over_quota");
    assert_eq!(router.post(Event::for_site("shop.example.com").padded_to(200_000)).await.subjects(), ["stripe.shop"]);
}

#[tokio::test]
async fn unsigned_requests_to_a_tenants_url_use_none_of_its_quota_and_none_of_the_others_memory() {
    let nats = Nats::start().await;
    let setup = platform(&nats)
        .env("ACCOUNT_MAX_BYTES", "1MB")
        .env("MAX_BODY_BYTES", "256KiB")
        .env("MAX_BUFFERED_BYTES", "1MiB");
    let router = with_tenants(setup).await;
    let (forger, body) = (router.sender().account("noisy", "whsec_forged"), Event::untagged().padded_to(250_000));
    let mut stalled = Vec::new();
    for _ in 0..12 {
        let mut connection = RawConnection::open(router.addr()).await;
        connection.send([forger.head(&body).as_bytes(), &body.bytes()[..70_000]].concat()).await;
        stalled.push(connection);
    }
    assert_eq!(post(&router, "quiet", &body).await.subjects(), ["stripe.tenants"]);
    assert_eq!(
        router.post(body.clone().with("data.object.metadata.site", "shop.example.com")).await.subjects(),
        ["stripe.shop"]
    );
    drop(stalled);

    for _ in 0..8 {
        // While the stalled bodies still fill its part, the router may close the connection.
        let is_refused = async || forger.try_post(&body).await.is_ok_and(|answer| answer.status == 400);
        eventually("it is refused for its signature", is_refused).await;
    }
    assert_eq!(post(&router, "noisy", &body).await.subjects(), ["stripe.tenants"]);
}

#[tokio::test]
async fn a_backlog_that_has_no_room_among_the_dead_letters_is_shown_as_failing() {
    let (nats, receiver) = tokio::join!(Nats::start(), Receiver::start());
    let router = platform(&nats).destinations_dir().serve().await;
    add(&router, "acme").await;
    post(&router, "acme", &Event::untagged()).await.subjects();
    remove(&router, "/acme").await;
    nats.create_stream(json!({"name": "stripe-router-dead", "subjects": [DEAD], "max_bytes": 10, "discard": "new"}))
        .await;
    router.setup().write("config.d/tenants.yml", tenants_file(&receiver, ""));
    eventually("the destination is failing", async || {
        let rows = router.run(&["destinations", "--json"]).await.json_lines();
        rows.iter().any(|row| row["state"] == "failing" && row["last_error"].to_string().contains("dead letter"))
    })
    .await;
}

//! The pages and the commands tell the same story, which is that of the event's records.

use serde_json::json;

use super::*;
use crate::follow::objects::{Tag, charge, payment, refund, session};
use crate::support::Nats;

async fn report(router: &Router, args: &[&str]) -> Value {
    json_of(router, args).await.remove(0)
}

#[tokio::test]
async fn site_means_the_same_in_every_list_and_action() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).routes("a: {metadata: {environment: [live]}}").serve().await;
    let tagged = |site: &str, environment: &str| Event::tagged(json!({"site": site, "environment": environment}));
    let events = [tagged("test", "live"), tagged("test", "qa"), tagged("other", "test")];
    for event in &events {
        assert_eq!(router.post(event).await.status, 200);
    }
    assert_eq!(listed(&router, &["--site", "test"]).await, [events[0].id(), events[1].id()]);
    assert_eq!(open(&router, "/recent?site=test").await.ids(), [events[0].id()]);
    assert_eq!(open(&router, "/parked?site=test").await.ids(), [events[1].id()]);
    assert_eq!(listed(&router, &["--metadata", "environment=test"]).await, [events[2].id()]);
    for command in ["discard", "replay"] {
        assert_eq!(report(&router, &[command, "--parked", "--site", "test", "--dry-run"]).await["matched"], 1);
    }
}

#[tokio::test]
async fn an_event_that_has_its_owner_and_waits_for_a_further_tag_is_only_routed() {
    let nats = Nats::start().await;
    let routes = "a: {sites: [a.test], follow: true}\nb: {metadata: {environment: [live]}, follow: true}";
    let router = Router::with(&nats).routes(routes).env("FOLLOW_WAIT", "1h").serve().await;
    let event = payment("pi_1").site("a.test");
    assert_eq!(router.post(&event).await.subjects(), ["a"]);
    assert_eq!(nats.count("stripe-router._internal.parked.>").await, 1);
    assert_eq!(listed(&router, &[]).await, [event.id()]);
    open(&router, "/parked").await.says(&["Nothing is parked"]);
    open(&router, "/").await.says(&["Parked 0"]);
    assert!(!open(&router, &format!("/event?id={}", event.id())).await.has("Discard"));
    assert_eq!(report(&router, &["discard", "--parked", "--yes"]).await["matched"], 0);
}

#[tokio::test]
async fn a_discarded_event_is_shown_as_such_though_an_audit_route_has_it() {
    let (nats, audit) = (Nats::start().await, Receiver::start().await);
    let setup = Router::with(&nats).routes("stripe.shop: [shop.example.com]\naudit: {types: ['*']}");
    let router = setup.destination("audit", impatient("audit", &audit)).serve().await;
    let event = charge("ch_1", "pi_1").site("other.test");
    router.post(&event).await;
    audit.wait_for(1).await;
    assert_eq!(report(&router, &["discard", "--parked", "--yes"]).await["discarded"], 1);
    for page in ["/purchase?id=pi_1", "/recent"] {
        open(&router, page).await.says(&["discarded", "no owner has it"]);
    }
    assert_eq!(report(&router, &["trace", event.id()]).await["state"], "discarded");
}

#[tokio::test]
async fn a_search_for_a_discarded_events_objects_says_when_it_was_discarded() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    let event = charge("ch_1", "pi_1");
    router.post(&event).await.filtered();
    report(&router, &["discard", "--parked", "--yes"]).await;
    for id in ["pi_1", "ch_1"] {
        let page = open(&router, &format!("/search?q={id}")).await.says(&["charge.succeeded was discarded at"]);
        assert_eq!(page.ids(), [event.id()]);
    }
    router.post(payment("pi_1")).await.filtered();
    open(&router, "/search?q=pi_1").await.says(&["1 stored event", "charge.succeeded was discarded at"]);
    open(&router, "/search?q=pi_2").await.says(&["No stored event mentions"]);
}

#[tokio::test]
async fn a_replay_says_that_a_paused_destination_waits_and_that_a_removed_accounts_letter_stays() {
    let (nats, receiver) = (Nats::start().await, failing().await);
    let setup = Router::with(&nats).routes("all: {accounts: [default, acme]}").account("acme", "whsec_acme");
    let router = setup.destination("shop", impatient("all", &receiver)).serve().await;
    router.post(Event::untagged()).await.subjects();
    router.post_as("acme", "whsec_acme", Event::untagged()).await.subjects();
    eventually("both are dead", async || listed(&router, &["--dead"]).await.len() == 2).await;
    router.setup().remove("accounts/acme");
    eventually("it is removed", async || nats.count("stripe-router._internal.accounts.acme").await == 1).await;
    report(&router, &["pause", "shop"]).await;
    let words = ["shop is paused, so its events wait", "1 event of a removed account cannot be delivered"];
    router.run(&["replay", "--dead", "--dry-run"]).await.succeeded().says(&words);
    let done = open(&router, "/replay?state=dead").await.says(&words).replay(&router).await.says(&words);
    assert!(done.0.contains(r#"<strong class="warn">1 event</strong> replayed"#), "{}", done.0);
    assert_eq!(report(&router, &["events", "--dead"]).await["account"], "acme");
}

#[tokio::test]
async fn replaying_a_site_that_was_parked_before_follow_was_on_sends_its_whole_purchase_and_no_other() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).routes("other: [other.test]").serve().await;
    for (n, site) in [(1, "shop.example.com"), (2, "blog.example.com")] {
        let (pi, ch) = (format!("pi_{n}"), format!("ch_{n}"));
        let bought = session(&format!("cs_{n}"), json!({"payment_intent": pi})).site(site);
        let refunded = refund(&format!("re_{n}"), json!({"charge": ch}));
        for event in [charge(&ch, &pi), payment(&pi), bought, charge(&ch, &pi), refunded] {
            router.post(event).await.filtered();
        }
    }
    reload(&router, FOLLOWING).await;
    for flags in [&["--dry-run"][..], &[]] {
        let counts = report(&router, &[&["replay", "--parked", "--site", "shop.example.com"], flags].concat()).await;
        assert_eq!((&counts["replayed"], &counts["released"]), (&json!(1), &json!(4)), "{flags:?}");
    }
    assert_eq!(listed(&router, &["--routed", "--purchase", "cs_1"]).await.len(), 5);
    assert_eq!(listed(&router, &["--parked", "--purchase", "cs_2"]).await.len(), 5);
}

#[tokio::test]
async fn a_destination_whose_file_has_never_been_valid_breaks_no_list() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let router = Router::with(&nats).destination("shop", impatient("stripe.shop", &receiver)).serve().await;
    let ids = post_all(&router, "shop.example.com", 1).await;
    router.setup().replace("config.d/new.yml", "subjcet: [");
    open_when(&router, "/", "new").await;
    eventually("it has a status", async || nats.count("stripe-router._internal.state.status.new").await == 1).await;
    assert_eq!(listed(&router, &[]).await, ids);
    report(&router, &["trace", &ids[0]]).await;
    for page in ["/recent", "/accounts", &format!("/event?id={}", ids[0]), &format!("/purchase?id={}", ids[0])] {
        open(&router, page).await;
    }
}

#[tokio::test]
async fn hundreds_of_made_up_sites_and_types_make_a_bounded_summary_that_hides_none_of_the_platforms() {
    let nats = Nats::start().await;
    let routes = "stripe.shop: {sites: [shop.example.com], accounts: [default, acme]}";
    let router = Router::with(&nats).routes(routes).account("acme", "whsec_acme").serve().await;
    for n in 0..700 {
        let event = Event::for_site(&format!("site{n}.test")).with("type", format!("made.up{n}"));
        router.post_as("acme", "whsec_acme", event).await.filtered();
    }
    post_all(&router, "mistyped.test", 2).await;
    let groups = json_of(&router, &["events", "--parked", "--summary"]).await;
    assert_eq!((groups.len(), groups.iter().map(|group| group["count"].as_u64().unwrap()).sum::<u64>()), (34, 702));
    open(&router, "/").await.says(&["702 parked events", "site mistyped.test 2"]);
}

#[tokio::test]
#[cfg_attr(not(target_os = "linux"), ignore = "it reads /proc")]
async fn a_purchases_page_holds_no_bodies_in_memory() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    for n in 0..200 {
        router.post(charge(&format!("ch_{n}"), "pi_1").site("shop.example.com").padded_to(500_000)).await.subjects();
    }
    for page in futures_util::future::join_all([(); 4].map(|()| open(&router, "/purchase?id=pi_1"))).await {
        page.says(&["200 stored events"]);
    }
    let peak = router.process().figure("status", "VmHWM:") << 10;
    assert!(peak < 200 << 20, "{peak} bytes for four times 100 MB");
}

#[tokio::test]
async fn times_and_queries_are_read_as_people_write_them() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    let ids = post_all(&router, "shop.example.com", 1).await;
    let time = report(&router, &["events"]).await["time"].as_str().unwrap().to_owned();
    let (day, minute) = (&time[..10], time[..16].replace('T', " "));
    assert_eq!(listed(&router, &["--since", &minute, "--until", day]).await, ids);
    let page = open(&router, &format!("/recent?since={}&until={day}", minute.replace(' ', "+"))).await;
    assert_eq!(page.says(&["site shop.example.com"]).ids(), ids);

    for (path, status, words) in
        [("/parked?site=a&site=b", 400, "site: it is given twice"), ("/pause", 405, "Nothing was done")]
    {
        let answer = router.admin_get(path).await;
        assert_eq!(answer.status, status);
        Page(answer.text).says(&[words, "Overview"]);
    }
    let token = open(&router, "/").await.form_token();
    Page(send(post(&router, "/pause?destination=none", &[("form_token", &token)])).await.text)
        .says(&["none was not paused"]);
}

#[tokio::test]
async fn two_consoles_on_one_host_keep_their_cookies_apart() {
    let nats = Nats::start().await;
    let mut names = Vec::new();
    for token in ["one_token", "another_token"] {
        let router = Router::with(&nats).env("ADMIN_TOKEN", token).serve().await;
        let answer = send(post_as_stranger(&router, "/login", &[("token", token)])).await;
        names.push(answer.header("set-cookie").unwrap().split('=').next().unwrap().to_owned());
    }
    assert_ne!(names[0], names[1]);
}

//! Each kind of problem, from its cause to its end.

use super::*;
use crate::asking::business::{Business, YEARS};

#[tokio::test]
async fn a_failing_destination() {
    let rig = Rig::start().await;
    let router = rig.delivering(KEEP_TRYING).serve().await;
    rig.handler.answer(|_| Answer::status(500).body("secret_of_a_customer"));
    router.post(Event::for_site(SITE)).await.subjects();
    let problem = rig.appears(&router, "destination_failing", "`shop` is failing", "HTTP 500").await;
    rig.handler.wait_for(rig.handler.count() + 2).await;
    assert_eq!(doctor(&router, "destination_failing").await[0]["since"], problem["since"]);
    rig.told(&["Console: https://console.example.com/destination?destination=shop"]).await;
    rig.handler.answer(|_| Answer::ok());
    rig.ends(&router, "destination_failing", "`shop` is failing").await;
    router.run(&["doctor"]).await.succeeded();
}

#[tokio::test]
async fn a_destination_that_is_behind() {
    let rig = Rig::start().await;
    let router = rig.delivering("timeout: 10m").serve().await;
    rig.handler.answer(|_| Answer::hang());
    router.post(Event::for_site(SITE)).await.subjects();
    rig.appears(&router, "destination_behind", "`shop` is behind", "its backlog is 1 event").await;
    router.kill();
    rig.handler.answer(|_| Answer::ok());
    rig.ends(&router.setup().clone().serve().await, "destination_behind", "`shop` is behind").await;
}

#[tokio::test]
async fn a_destination_that_is_off() {
    let rig = Rig::start().await;
    let router = rig.delivering("colour: red").serve().await;
    rig.appears(&router, "destination_off", "`shop` is off", "its file is invalid").await;
    router.setup().replace("config.d/shop.yml", rig.destination(""));
    rig.ends(&router, "destination_off", "`shop` is off").await;
}

#[tokio::test]
async fn a_destination_that_no_process_has_is_a_fault_only_while_events_wait_for_it() {
    let rig = Rig::start().await;
    let deliver = rig.delivering("").without("ALERT_URL").deliver().await;
    let router = rig.setup().serve().await;
    router.post(Event::for_site(SITE)).await.subjects();
    let is_done = async || {
        let row = router.run(&["destinations", "--json"]).await.json_lines().pop();
        row.is_some_and(|row| row["state"] == "ok" && row["backlog"] == 0)
    };
    eventually("it is delivered", is_done).await;
    deliver.terminate().await;
    let status = json!({"destination": "shop", "subject": "stripe.shop", "updated": "2020-01-01T00:00:00Z"});
    rig.nats.publish("stripe-router._internal.state.status.shop", &[], status.to_string()).await;
    shown(&router, "destination_unused", "`shop` is stale", "its backlog is 0 events").await;
    router.post(Event::for_site(SITE)).await.subjects();
    rig.appears(&router, "destination_off", "`shop` is stale", "its backlog is 1 event").await;
    let _deliver = deliver.setup().clone().deliver().await;
    rig.ends(&router, "destination_off", "`shop` is stale").await;
}

#[tokio::test]
async fn a_long_pause_though_not_a_short_one() {
    let rig = Rig::start().await;
    let router = rig.delivering("").serve().await;
    router.run(&["pause", "shop"]).await.succeeded();
    assert!(doctor(&router, "destination_paused").await.is_empty());
    let controls = json!({"shop": {"paused": "2020-01-01T00:00:00Z"}}).to_string();
    rig.nats.publish("stripe-router._internal.state.controls", &[], controls).await;
    rig.appears(&router, "destination_paused", "`shop` is still paused", "its backlog is 0 events").await;
    router.run(&["resume", "shop"]).await.succeeded();
    rig.ends(&router, "destination_paused", "`shop` is still paused").await;
}

#[tokio::test]
async fn dead_letters_and_a_mistyped_site_fail_doctor_until_they_are_dealt_with() {
    let rig = Rig::start().await;
    let router = rig.delivering("retry: {first: 10ms, give_up_after: 20ms}").serve().await;
    rig.handler.answer(|_| Answer::status(500));
    router.post(Event::for_site(SITE)).await.subjects();
    router.post(Event::for_site("<!channel> @all `shop")).await.filtered();
    rig.appears(&router, "dead_letters", "`shop` has 1 dead letter", "HTTP 500").await;
    rig.appears(&router, "parked_events", "'shop` has 1 parked event", "no route lists its tag").await;
    router.run(&["doctor"]).await.failed().says(&["1 dead letter", "`shop` is failing", "site=<!channel>"]);
    assert!(rig.messages().iter().all(|text| !text.contains("<!") && !text.contains("@all")));
    assert!(!router.admin_get("/").await.text.contains("<!channel"));

    // As after an hour, when the storm of this test's messages has passed.
    eventually("all is told", async || router.logs(&["alert sent"]).len() == rig.chat.count()).await;
    router.terminate().await;
    let record = rig.nats.stream_messages(STATE, "stripe-router._internal.state.alerts.ALERT_URL").await;
    let journal = json!({"entries": record[0].json()["entries"]}).to_string();
    rig.nats.publish("stripe-router._internal.state.alerts.ALERT_URL", &[], journal).await;
    for state in ["--dead", "--parked"] {
        router.run(&["discard", state, "--since", "1h", "--yes"]).await.succeeded();
    }
    let router = router.setup().clone().serve().await;
    rig.ends(&router, "dead_letters", "1 dead letter").await;
    rig.ends(&router, "parked_events", "1 parked event").await;
    rig.ends(&router, "destination_failing", "`shop` is failing").await;
    router.run(&["doctor"]).await.succeeded();
}

#[tokio::test]
async fn a_mistyped_key_needs_attention_at_once_and_has_its_hint() {
    for routes in [ROUTES, "stripe.shop: {sites: [shop.example.com], follow: true}"] {
        let rig = Rig::start().await;
        let router = rig.setup().routes(routes).serve().await;
        router.post(Event::tagged(json!({"site": "", "order": "1"}))).await.filtered();
        router.run(&["doctor"]).await.succeeded();
        router.post(Event::tagged(json!({"Site": SITE}))).await.filtered();
        let hint = "the metadata key `Site`, where the routes read `site`";
        rig.appears(&router, "parked_events", "has 1 parked event", hint).await;
        assert!(text(&router.admin_get("/parked").await.text).contains(hint));
        router.run(&["events", "--parked", "--summary"]).await.says(&["needs attention", hint]);
        router.setup().replace("routes.yml", "stripe.shop: {metadata: {Site: [shop.example.com]}}");
        router.run(&["replay", "--parked"]).await.succeeded();
        rig.ends(&router, "parked_events", "has 1 parked event").await;
    }
}

#[tokio::test]
async fn a_wrong_secret() {
    let rig = Rig::start().await;
    let router = rig.setup().account("acme", "whsec_old").serve().await;
    let event = Event::for_site(SITE);
    for _ in 0..3 {
        router.post_as("acme", "whsec_new", &event).await.refused(400, "invalid_signature");
    }
    let title = "Webhooks get `invalid_signature` for the account `acme`";
    rig.appears(&router, "signatures_failing", title, "signature mismatch").await;
    router.post(Event::for_site(SITE)).await.subjects();
    assert_eq!(doctor(&router, "signatures_failing").await.len(), 1, "another account's success does not end it");
    router.setup().replace("accounts/acme", "whsec_new");
    eventually("the secret is loaded", async || router.post_as("acme", "whsec_new", &event).await.status == 200).await;
    rig.ends(&router, "signatures_failing", title).await;
}

#[tokio::test]
async fn an_endpoint_with_the_wrong_path() {
    let rig = Rig::start().await;
    let router = rig.setup().serve().await;
    for _ in 0..3 {
        router.sender().path("/webhooks").post(Event::for_site(SITE)).await.refused(404, "wrong_path");
    }
    rig.appears(&router, "webhooks_refused", "3 requests got `wrong_path`", "no event has been routed since").await;
    router.post(Event::for_site(SITE)).await.subjects();
    rig.ends(&router, "webhooks_refused", "`wrong_path`").await;
}

#[tokio::test]
async fn nats_going_down_is_told_without_nats() {
    let mut rig = Rig::start().await;
    let router = rig.setup().serve().await;
    rig.nats.stop().await;
    rig.appears(&router, "nats_down", "NATS is down", "not connected").await;
    rig.nats.restart().await;
    rig.ends(&router, "nats_down", "NATS is down").await;
    assert_eq!(rig.messages().iter().filter(|text| text.contains("New: NATS")).count(), 1);
}

#[tokio::test]
async fn a_stream_that_is_nearly_full() {
    let rig = Rig::start().await;
    let router = rig.setup().env("STREAM_MAX_BYTES", "100000").serve().await;
    router.post(Event::for_site(SITE).padded_to(85_000)).await.subjects();
    rig.appears(&router, "nats_nearly_full", "NATS is nearly full", "stripe-router-events is over 80% full").await;
    rig.nats.api("STREAM.PURGE.stripe-router-events", json!({})).await;
    rig.ends(&router, "nats_nearly_full", "NATS is nearly full").await;
}

#[tokio::test]
async fn full_parking() {
    let rig = Rig::start().await;
    let router = rig.setup().env("PARK_MAX_BYTES", "16KiB").serve().await;
    router.post(Event::untagged().padded_to(13_000)).await.filtered();
    rig.appears(&router, "parking_full", "Events cannot be parked", "is full").await;
    router.run(&["discard", "--parked", "--since", "1h", "--yes"]).await.succeeded();
    rig.ends(&router, "parking_full", "Events cannot be parked").await;
}

#[tokio::test]
async fn a_failed_reload_in_one_process_shows_in_every_other() {
    let rig = Rig::start().await;
    let (router, other) = (rig.setup().serve().await, rig.setup().destinations_dir().deliver().await);
    router.setup().replace("routes.yml", "[");
    rig.appears(&other, "reload_failed", "The routes were not reloaded", "a file is invalid").await;
    router.setup().replace("routes.yml", ROUTES);
    rig.ends(&other, "reload_failed", "The routes were not reloaded").await;
    assert_eq!(rig.chat.count(), 2);
}

#[tokio::test]
async fn a_stored_account_that_cannot_be_decrypted() {
    let rig = Rig::start().await;
    let router = rig.setup().env("SECRETS_KEY", "ab".repeat(32)).serve().await;
    let put = ["accounts", "put", "acme", "--force"];
    rig.setup().env("SECRETS_KEY", "cd".repeat(32)).run_with_input(&put, "whsec_a").await.succeeded();
    rig.appears(&router, "accounts_failing", "Stored accounts are off", "acme").await;
    router.setup().run_with_input(&put, "whsec_a").await.succeeded();
    rig.ends(&router, "accounts_failing", "Stored accounts are off").await;
}

#[tokio::test]
async fn state_that_cannot_be_read_does_not_pass_for_all_being_well() {
    let rig = Rig::start().await;
    let router = rig.setup().serve().await;
    let subject = "stripe-router._internal.state.status.junk";
    rig.nats.publish(subject, &[], "not JSON").await;
    rig.appears(&router, "state_unreadable", "Some problems cannot be looked for", "unreadable JSON").await;
    rig.nats.api(&format!("STREAM.PURGE.{STATE}"), json!({"filter": subject})).await;
    rig.ends(&router, "state_unreadable", "Some problems cannot be looked for").await;
}

#[tokio::test]
async fn two_api_versions() {
    let rig = Rig::start().await;
    let router = rig.setup().serve().await;
    let event = Event::for_site(SITE);
    router.post(&event).await.subjects();
    assert_eq!(router.post(event.with("api_version", "2024-06-20")).await.status, 200);
    rig.appears(&router, "mixed_api_versions", "two API versions", "`2024-06-20` and `2025-03-31.basil`").await;
    router.setup().replace("routes.yml", "stripe.shop: {sites: [shop.example.com], api_version: 2024-06-20}");
    rig.ends(&router, "mixed_api_versions", "two API versions").await;
}

#[tokio::test]
async fn a_failing_look_up() {
    let (rig, api) = tokio::join!(Rig::start(), StripeApi::start());
    let mut business = Business::new(api.platform());
    let old = business.before(YEARS, |past| past.buy(SITE));
    business.refund(&old);
    let refund = business.events().into_iter().find(|event| event.json()["type"] == "refund.created").unwrap();
    let setup = api.serving(rig.setup()).routes("stripe.shop: {sites: [shop.example.com], follow: true}");
    let router =
        setup.env("LOOKUP_AFTER", "50ms").env("FOLLOW_WAIT", "1h").env("STRIPE_API_RATE", "1000").serve().await;
    api.trouble(|_| Some(Answer::status(401)));
    router.post(&refund).await.filtered();
    rig.appears(&router, "lookups_failing", "Look-ups are failing", "HTTP 401").await;
    api.recover();
    router.run(&["replay", "--parked"]).await.succeeded();
    rig.ends(&router, "lookups_failing", "Look-ups are failing").await;
}

#[tokio::test]
async fn failing_reconciling_and_what_it_then_recovers() {
    let (rig, api) = tokio::join!(Rig::start(), StripeApi::start());
    let setup = api.serving(rig.setup()).env("RECONCILE_EVERY", "1s").env("RECONCILE_LAG", "1s");
    let router = setup.env("STRIPE_API_RATE", "1000").serve().await;
    eventually("reconciling has begun", async || router.admin_get("/").await.text.contains("0 recovered")).await;
    api.trouble(|_| Some(Answer::status(401)));
    rig.appears(&router, "reconciling_failing", "Reconciling is failing", "HTTP 401").await;
    api.platform().list(&[Event::for_site(SITE).with("created", now() + 1)]);
    api.recover();
    rig.ends(&router, "reconciling_failing", "Reconciling is failing").await;
    rig.appears(&router, "events_recovered", "Events were recovered", "no webhook had brought").await;
}

#[tokio::test]
#[ignore = "needs libfaketime: run `make test-all`"]
async fn an_account_that_falls_silent() {
    let rig = Rig::start().await;
    let setup = rig.setup().routes("stripe.all: {accounts: '*'}").account("acme", "whsec_a").file("offset", "-60h");
    let offset_file = setup.path("offset");
    let real_time = setup.clone();
    let setup = setup.env("LD_PRELOAD", libfaketime()).env("FAKETIME_DONT_FAKE_MONOTONIC", "1").without("ALERT_URL");
    let past = setup.env("FAKETIME_TIMESTAMP_FILE", offset_file).env("FAKETIME_NO_CACHE", "1").serve().await;
    for hours in (27..=60).rev().step_by(3) {
        past.setup().replace("offset", format!("-{hours}h"));
        let event = Event::untagged();
        past.post_as("acme", "whsec_a", &event).await.subjects();
        let seen = async || rig.nats.stream_messages(STATE, "stripe-router._internal.state.seen.*").await;
        eventually("it is noted", async || seen().await.iter().any(|one| one.json().to_string().contains(event.id())))
            .await;
    }
    past.terminate().await;
    let router = real_time.serve().await;
    let title = "No webhooks arrive for the account `acme`";
    rig.appears(&router, "account_silent", title, "27h ago, and the longest recent gap was 3h").await;
    router.post_as("acme", "whsec_a", Event::untagged()).await.subjects();
    rig.ends(&router, "account_silent", title).await;
}

/// Its wall clock, and that of its commands, is ahead by what the file `offset` says.
fn with_a_clock_to_set(setup: Setup) -> Setup {
    let file = setup.path("offset");
    let setup = setup.file("offset", "+0").env("LD_PRELOAD", libfaketime()).env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    setup.env("FAKETIME_TIMESTAMP_FILE", file).env("FAKETIME_NO_CACHE", "1")
}

#[tokio::test]
#[ignore = "needs libfaketime: run `make test-all`"]
async fn reconciling_that_has_missed_a_pass() {
    let (rig, api) = tokio::join!(Rig::start(), StripeApi::start());
    let router = with_a_clock_to_set(api.serving(rig.setup())).env("RECONCILE_EVERY", "1h").serve().await;
    eventually("reconciling has begun", async || router.admin_get("/").await.text.contains("0 recovered")).await;
    router.setup().replace("offset", "+3h");
    rig.appears(&router, "reconciling_behind", "Reconciling is behind", "they were checked up to").await;
    router.terminate().await;
    let router = router.setup().clone().env("RECONCILE_EVERY", "6h").serve().await;
    rig.ends(&router, "reconciling_behind", "Reconciling is behind").await;
}

#[tokio::test]
#[ignore = "needs libfaketime: run `make test-all`"]
async fn what_was_recovered_dropped_or_sent_by_strangers_ends_with_time() {
    let (rig, api) = tokio::join!(Rig::start(), StripeApi::start());
    let setup = with_a_clock_to_set(api.serving(rig.setup())).env("RECONCILE_EVERY", "1s").env("RECONCILE_LAG", "1s");
    let router = setup.env("STRIPE_API_RATE", "1000").env("PARK_FOR", "0").serve().await;
    eventually("reconciling has begun", async || router.admin_get("/").await.text.contains("0 recovered")).await;
    api.platform().list(&[Event::for_site(SITE).with("created", now() + 1)]);
    router.post(Event::untagged()).await.filtered();
    router.sender().post_signed(None, Event::untagged()).await.refused(400, "invalid_signature");
    rig.appears(&router, "events_recovered", "Events were recovered", "no webhook had brought").await;
    let notices = ["events_dropped", "stray_requests"];
    for kind in notices {
        shown(&router, kind, "in the last day", "").await;
    }
    router.setup().replace("offset", "+26h");
    rig.ends(&router, "events_recovered", "Events were recovered").await;
    for kind in notices {
        reaches(&router, &series(kind), 0.0).await;
        assert!(banner(&router, kind).await.is_none() && doctor(&router, kind).await.is_empty(), "{kind}");
    }
}

#[tokio::test]
async fn a_ledger_scan_that_cannot_read_its_position() {
    let rig = Rig::start().await;
    let router = rig.setup().serve().await;
    let subject = "stripe-router._internal.ledger.scan.cursor.stripe-router-events";
    let positions = async || rig.nats.messages(subject).await.pop();
    let position = eventually("the scan has a position", positions).await;
    rig.nats.publish(subject, &[], "not JSON").await;
    let title = "cannot be entered in the ledger";
    rig.appears(&router, "ledger_scan_failing", title, "a repeat of one of them").await;
    rig.nats.publish(subject, &[], &position.body).await;
    rig.ends(&router, "ledger_scan_failing", title).await;
}

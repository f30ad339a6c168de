//! `doctor` finds each fault of a set-up, says what to do, and changes nothing.

use serde_json::Value;

use super::*;

/// The checks in that state, each as `name: message`. Also requires the exit code to agree with them.
async fn found(setup: &Setup, state: &str) -> Vec<String> {
    let output = setup.run(&["doctor", "--json"]).await;
    assert_no_key(&output.text());
    let report: Value = serde_json::from_str(&output.stdout).unwrap();
    let checks = report["checks"].as_array().unwrap();
    let is_ok = checks.iter().all(|check| check["state"] != "fault");
    assert_eq!((report["ok"].as_bool(), output.status.success()), (Some(is_ok), is_ok));
    let line = |check: &Value| format!("{}: {}", check["name"].as_str().unwrap(), check["message"].as_str().unwrap());
    checks.iter().filter(|check| check["state"] == state).map(line).collect()
}

async fn finds(setup: &Setup, state: &str, words: &[&str]) {
    let found = found(setup, state).await;
    assert!(
        found.iter().any(|line| words.iter().all(|word| line.contains(word))),
        "no {state} has {words:?}: {found:#?}"
    );
}

/// No look-up makes up for a type that the endpoint lacks.
fn unasked(rig: &Rig) -> Setup {
    rig.setup().env("STRIPE_LOOKUPS", "false").env("HAND_OVER", "after-wait")
}

#[tokio::test]
async fn a_sound_set_up_passes_and_nothing_is_created_or_sent() {
    let (rig, handler) = (Rig::start().await, Receiver::start().await);
    rig.business.account.endpoint("we_ours", &["*"], json!({}));
    let destination = format!("subject: stripe.a\nurl: {}\nbearer: b\n", handler.url("/hook"));
    let setup =
        rig.looking_up().env("STRIPE_ENDPOINT", "we_ours").env("RECONCILE_EVERY", "15m").destination("a", destination);
    assert_eq!(found(&setup, "fault").await, [""; 0]);
    let fine = found(&setup, "ok").await.join("\n");
    for name in ["files", "destination a", "nats", "streams", "settings", "key default test", "endpoints default"] {
        assert!(fine.contains(&format!("{name}: ")), "{name} in {fine}");
    }
    setup.run(&["doctor"]).await.succeeded().says(&["no faults"]);
    assert_eq!((rig.nats.stream_names().await.len(), handler.count()), (0, 0));
}

#[tokio::test]
async fn without_a_key_stripe_is_skipped() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    finds(router.setup(), "skipped", &["stripe", "STRIPE_API_KEY"]).await;
    assert_eq!(found(router.setup(), "fault").await, [""; 0]);
    finds(
        &router.setup().clone().routes(ROUTES).env("STRIPE_LOOKUPS", "true").env("HAND_OVER", "after-wait"),
        "fault",
        &["STRIPE_API_KEY is not set"],
    )
    .await;
}

#[tokio::test]
async fn faults_of_files_nats_and_hosts_are_all_reported_in_one_run() {
    let closed = Port::reserve();
    let destination = format!("subject: stripe.a\nurl: http://{}/hook?token=hidden\nbearer: b\n", closed.addr());
    let setup = Setup::new().routes("stripe.a: {sties: [a.example]}").destination("a", destination);
    let faults = found(&setup, "fault").await.join("\n");
    for words in ["files: ", "sties", "nats: ", "NATS_URL", "destination a: ", "cannot be reached"] {
        assert!(faults.contains(words), "{words} in {faults}");
    }
    assert!(!faults.contains("hidden"));
}

#[tokio::test]
async fn a_stream_that_cannot_take_events_is_a_fault() {
    let nats = Nats::start().await;
    nats.create_stream(json!({"name": "FULL", "subjects": ["stripe.>"], "max_bytes": 10, "discard": "new"})).await;
    finds(&Router::with(&nats), "fault", &["nats_down", "FULL"]).await;
    finds(&Router::with(&nats).env("NATS_STREAM", "MISSING"), "fault", &["MISSING", "does not exist"]).await;
}

#[tokio::test]
async fn a_refused_key_and_each_missing_permission_are_named() {
    let rig = Rig::start().await;
    rig.business.account.endpoint("we_ours", &["*"], json!({}));
    finds(&rig.setup().env("STRIPE_API_KEY", format!("{API_KEY}x")), "fault", &["key default test", "HTTP 401"]).await;
    for permission in ["event_read", "checkout_session_read", "invoice_read", "subscription_read", "webhook_read"] {
        rig.api.key(API_KEY, "acct_platform", &[permission]);
        let setup = rig.looking_up().env("RECONCILE_EVERY", "15m").env("STRIPE_ENDPOINT", "we_ours");
        finds(&setup, "fault", &[permission]).await;
    }
}

#[tokio::test]
async fn an_endpoint_that_does_not_suit_the_routes_is_a_fault() {
    let cases = [
        ("we_1", &["*"][..], json!({"status": "disabled"}), "we_1 is disabled"),
        ("we_1", &["payment_intent.succeeded"], json!({}), "add checkout.session.completed"),
        ("ed_1", &["v1.charge.succeeded"], json!({}), "`thin: true`"),
    ];
    for (id, types, changes, words) in cases {
        let rig = Rig::start().await;
        rig.business.account.endpoint(id, types, changes);
        rig.business.account.endpoint("we_theirs", &["*"], json!({"url": "https://other.example.com/hook"}));
        finds(&unasked(&rig), "fault", &["endpoints default", words]).await;
        finds(&unasked(&rig).env("STRIPE_ENDPOINT", id), "fault", &[words]).await;
        finds(&rig.setup().env("STRIPE_ENDPOINT", "we_gone"), "fault", &["does not list we_gone"]).await;
    }
}

#[tokio::test]
async fn it_warns_when_listed_events_are_in_another_version_than_the_endpoints() {
    let rig = Rig::start().await;
    rig.business.account.endpoint("we_ours", &["*"], json!({"api_version": "2024-06-20"}));
    rig.business.account.list([&Event::for_site("a.example")]);
    let setup = rig.setup().env("RECONCILE_EVERY", "15m").env("STRIPE_ENDPOINT", "we_ours");
    finds(&setup, "warning", &["2024-06-20", "2025-03-31.basil"]).await;
    let dry_run = setup.run(&["backfill", "--since", "1d", "--dry-run"]).await;
    dry_run.succeeded().says(&["1 event in API version 2025-03-31.basil, but the endpoint sends 2024-06-20"]);
}

#[tokio::test]
async fn neither_a_disabled_endpoint_nor_an_unreadable_list_hides_a_fault() {
    let rig = Rig::start().await;
    rig.business.account.endpoint("we_old", &["*"], json!({"status": "disabled"}));
    rig.business.account.endpoint("we_new", &["charge.succeeded"], json!({}));
    finds(&unasked(&rig), "fault", &["add checkout.session.completed"]).await;
    rig.api.trouble(|request| request.path.starts_with("/v2/").then(|| Answer::status(400)));
    finds(&unasked(&rig), "fault", &["add checkout.session.completed"]).await;
    finds(&rig.setup(), "warning", &["not all of them can be read"]).await;
}

#[tokio::test]
async fn any_refusal_of_a_request_that_the_settings_will_make_is_a_fault_and_no_other_is_made() {
    let rig = Rig::start().await;
    rig.business.account.endpoint("we_ours", &["*"], json!({}));
    let thin = "stripe.a: {sites: [a.example], follow: true, thin: true}";
    let setup = rig.setup().env("STRIPE_ENDPOINT", "we_ours").routes(thin);
    for (path, status) in
        [("/v1/invoice_payments", 403), ("/v1/invoice_payments", 400), ("/v2/core/events", 403), ("/v1/events", 404)]
    {
        rig.api.trouble(move |request| request.path.starts_with(&format!("{path}?")).then(|| Answer::status(status)));
        finds(&setup, "fault", &[path, &format!("HTTP {status}")]).await;
    }
    rig.api.recover();
    let made = rig.api.requests().len();
    assert_eq!(found(&setup.routes("stripe.a: [a.example]"), "fault").await, [""; 0]);
    let paths: Vec<String> =
        rig.api.requests()[made..].iter().map(|request| request.path.split('?').next().unwrap().into()).collect();
    assert_eq!(paths, ["/v1/events", "/v1/webhook_endpoints"]);
}

//! What becomes of a removed account's events, and of its name.

use super::*;

/// Posts as many events of `acme`, and gives their ids.
async fn backlog(router: &Router, count: usize) -> Vec<String> {
    let mut ids = Vec::new();
    for event in (0..count).map(|_| Event::untagged()) {
        assert_eq!(post(router, "acme", &event).await.subjects(), ["stripe.tenants"]);
        ids.push(event.id().to_owned());
    }
    ids
}

/// Shows that the tenant who now has the name `acme` gets its own event, and none of the `old` ones, even by a replay.
async fn assert_only_dead_letters(nats: &Nats, router: &Router, receiver: &Receiver, old: &[String]) {
    // With an old event's id, which must not pass for a repeat either.
    let new = Event::untagged().with("id", &*old[0]);
    eventually("the new tenant is known", async || router.post_as("acme", "whsec_new", &new).await.status == 200).await;
    until_counted(nats, DEAD, old.len() as u64).await;
    for row in router.run(&["events", "--dead", "--json"]).await.succeeded().json_lines() {
        assert!(old.iter().any(|id| row["id"] == *id) && row["last_error"] == "its account was removed", "{row}");
    }
    receiver.wait_for(1).await;
    router.run(&["replay", "--dead"]).await.succeeded();
    until_counted(nats, "stripe-router._internal.redo.>", 0).await;
    until_counted(nats, DEAD, old.len() as u64).await;

    let [request] = &receiver.requests()[..] else { panic!("{:?}", receiver.ids()) };
    assert_eq!((&*request.path, &request.body[..]), ("/acme", new.bytes()));
    assert_eq!(request.header("Stripe-Router-Account"), Some("acme"));
    assert_signed(request, &["whsec_new"]);
}

#[tokio::test]
async fn a_removed_accounts_backlog_becomes_dead_letters_and_never_reaches_the_next_of_its_name() {
    let (nats, mut receiver) = tokio::join!(Nats::start(), Receiver::start());
    receiver.stop().await;
    let setup = platform(&nats).destination("tenants", tenants_file(&receiver, "retry: {first: 100ms, max: 200ms}"));
    let (one, two) = tokio::join!(setup.clone().serve(), setup.serve());
    add(&one, "acme").await;
    let old = backlog(&one, 20).await;

    remove(&one, "/acme").await;
    add_with(&two, "acme", "whsec_new").await;
    receiver.restart().await;

    assert_only_dead_letters(&nats, &two, &receiver, &old).await;
    assert_eq!(show(&one, "acme").await["generation"], 2);
}

#[tokio::test]
async fn the_same_holds_when_delivery_starts_only_afterwards() {
    let (nats, receiver) = tokio::join!(Nats::start(), Receiver::start());
    let router = platform(&nats).destinations_dir().serve().await;
    add(&router, "acme").await;
    let old = backlog(&router, 3).await;
    remove(&router, "/acme").await;
    add_with(&router, "acme", "whsec_new").await;
    router.setup().write("config.d/tenants.yml", tenants_file(&receiver, ""));
    assert_only_dead_letters(&nats, &router, &receiver, &old).await;
}

#[tokio::test]
async fn the_same_holds_for_a_file_that_is_removed_and_written_again() {
    let (nats, receiver) = tokio::join!(Nats::start(), Receiver::start());
    let router =
        Router::with(&nats).routes(PLATFORM).account("acme", secret_of("acme")).destinations_dir().serve().await;
    let old = backlog(&router, 3).await;
    router.setup().remove("accounts/acme");
    router.wait_for_log(&["removed acme"]).await;
    router.setup().write("accounts/acme", "whsec_new");
    router.setup().write("config.d/tenants.yml", tenants_file(&receiver, ""));
    assert_only_dead_letters(&nats, &router, &receiver, &old).await;
}

#[tokio::test]
async fn the_same_holds_for_a_file_that_went_while_no_router_ran() {
    let (nats, receiver) = tokio::join!(Nats::start(), Receiver::start());
    let mut router = platform(&nats).account("acme", secret_of("acme")).destinations_dir().serve().await;
    let old = backlog(&router, 3).await;
    router.terminate().await;
    router.setup().remove("accounts/acme");
    router.restart().await;
    router.wait_for_log(&["WARN", "acme", "its file is missing"]).await;
    add_with(&router, "acme", "whsec_new").await;
    router.setup().write("config.d/tenants.yml", tenants_file(&receiver, ""));
    assert_only_dead_letters(&nats, &router, &receiver, &old).await;
}

#[tokio::test]
async fn the_same_holds_for_a_file_that_was_invalid_when_it_went() {
    let (nats, receiver) = tokio::join!(Nats::start(), Receiver::start());
    let mut router = platform(&nats).account("acme", secret_of("acme")).destinations_dir().serve().await;
    let old = backlog(&router, 3).await;
    router.terminate().await;
    router.setup().write("accounts/acme", "enc:damaged");
    router.restart().await;
    router.wait_healthy().await;
    router.setup().remove("accounts/acme");
    until_counted(&nats, RECORDS, 1).await;
    router.setup().write("accounts/acme", "whsec_new");
    router.setup().write("config.d/tenants.yml", tenants_file(&receiver, ""));
    assert_only_dead_letters(&nats, &router, &receiver, &old).await;
}

#[tokio::test]
async fn a_router_whose_folder_lags_never_takes_the_old_tenant_for_the_new() {
    for is_stored in [true, false] {
        let (nats, receiver) = tokio::join!(Nats::start(), Receiver::start());
        let setup = || platform(&nats).account("acme", secret_of("acme"));
        let (ahead, lagging) = tokio::join!(setup().destinations_dir().serve(), setup().serve());
        let old = backlog(&ahead, 1).await;
        ahead.setup().remove("accounts/acme");
        until_counted(&nats, RECORDS, 1).await;
        if is_stored {
            add_with(&ahead, "acme", "whsec_new").await
        } else {
            ahead.setup().write("accounts/acme", "whsec_new")
        }
        lagging.wait_for_log(&["acme", "is ignored"]).await;
        assert_ne!(post(&lagging, "acme", &Event::untagged()).await.status, 200);
        ahead.setup().write("config.d/tenants.yml", tenants_file(&receiver, ""));
        assert_only_dead_letters(&nats, &ahead, &receiver, &old).await;
    }
}

#[tokio::test]
async fn a_file_with_other_secrets_does_not_take_over_a_stored_account() {
    let (nats, receiver) = tokio::join!(Nats::start(), Receiver::start());
    let router = platform(&nats).accounts_dir().destinations_dir().serve().await;
    add(&router, "acme").await;
    let ids = backlog(&router, 1).await;
    router.setup().write("accounts/acme", "whsec_new");
    router.wait_for_log(&["acme", "is ignored"]).await;
    router.run(&["doctor"]).await.failed().says(&["acme", "remove that file"]);
    assert_eq!(router.post_as("acme", "whsec_new", Event::untagged()).await.status, 400);
    router.setup().write("config.d/tenants.yml", tenants_file(&receiver, ""));
    assert_signed(&receiver.wait_for_event(&ids[0]).await, &[&secret_of("acme")]);

    router.setup().remove("accounts/acme");
    eventually("the clash is over", async || show(&router, "acme").await["problem"].is_null()).await;
    backlog(&router, 1).await;
}

#[tokio::test]
async fn an_account_that_moves_from_a_file_to_the_api_keeps_its_events() {
    let (nats, receiver) = tokio::join!(Nats::start(), Receiver::start());
    let router = platform(&nats).account("acme", secret_of("acme")).destinations_dir().serve().await;
    let old = backlog(&router, 1).await;
    router.setup().remove("accounts/acme");
    until_counted(&nats, RECORDS, 1).await;
    add(&router, "acme").await;
    router.setup().write("config.d/tenants.yml", tenants_file(&receiver, ""));
    assert_signed(&receiver.wait_for_event(&old[0]).await, &[&secret_of("acme")]);
}

#[tokio::test]
async fn the_next_account_of_a_name_inherits_no_owner_and_releases_no_parked_event() {
    let nats = Nats::start().await;
    let router = platform(&nats).routes("stripe.tenants: {accounts: '*', sites: [a.test], follow: true}").serve().await;
    let payment = |id: &str| Event::for_site("a.test").with("data.object.id", id);
    let refund = |payment: &str| {
        Event::new("refund.created", json!({"id": fresh_id("re"), "object": "refund", "payment_intent": payment}))
    };
    add(&router, "acme").await;
    post(&router, "acme", &payment("pi_known")).await.subjects();
    post(&router, "acme", &refund("pi_awaited")).await.filtered();

    remove(&router, "/acme").await;
    add(&router, "acme").await;
    assert_eq!(post(&router, "acme", &refund("pi_known")).await.filtered(), "awaiting_owner");
    post(&router, "acme", &payment("pi_awaited")).await.subjects();
    assert_eq!((nats.count("stripe.tenants").await, nats.count(PARKED).await), (2, 2));
}

/// The streams in which a message, in its subject, headers or body, has one of the words.
async fn streams_with(nats: &Nats, words: &[&str]) -> Vec<String> {
    let mut found = Vec::new();
    for stream in nats.stream_names().await {
        let subjects =
            nats.api(&format!("STREAM.INFO.{stream}"), json!({"subjects_filter": ">"})).await["state"]["subjects"]
                .take();
        let messages = nats.stream_messages(&stream, ">").await.into_iter();
        let texts = messages.map(|message| format!("{:?}{}", message.headers, String::from_utf8_lossy(&message.body)));
        if texts.chain([subjects.to_string()]).any(|text| words.iter().any(|word| text.contains(word))) {
            found.push(stream.replace("stripe-router-", ""));
        }
    }
    found
}

#[tokio::test]
async fn erasing_deletes_all_that_the_account_stored_and_nothing_of_anothers() {
    let reply = |request: &Received| Answer::status(500).body(format!("about the customer of {}", &request.path[1..]));
    let (mut nats, receiver) = tokio::join!(Nats::start_with("max_payload: 64KB"), Receiver::answering(reply));
    let router = (platform(&nats).routes(
        "stripe.tenants: {accounts: '*', sites: [a.test], follow: true}\nstripe.rest: {accounts: '*', untagged: true}",
    ))
    .env("HAND_OVER", "after-wait")
    .destination("dying", tenants_file(&receiver, "retry: {give_up_after: 0s}"))
    .destination("retrying", tenants_file(&receiver, "retry: {first: 1h, max: 1h}"))
    .serve()
    .await;
    for name in ["acme", "zeta"] {
        add(&router, name).await;
        let customer = |event: Event| event.with("data.object.customer", format!("cus_of_{name}"));
        // Too large to fit beside a dead letter's headers.
        let large = customer(Event::for_site("a.test")).padded_to((64 << 10) - 300);
        for event in
            [customer(Event::for_site("a.test")), large, customer(Event::untagged()), customer(Event::for_site("typo"))]
        {
            assert_eq!(post(&router, name, &event).await.status, 200);
        }
    }
    until_counted(&nats, DEAD, 4).await;
    until_counted(&nats, "stripe-router._internal.deliveries.>", 8).await;
    assert_eq!(nats.count("stripe-router._internal.state.body.>").await, 4);
    let everywhere = ["accounts", "dead", "deliveries", "events", "jobs", "ledger", "owners", "parked", "state"];
    assert_eq!(streams_with(&nats, &["acme"]).await, everywhere);

    remove(&router, "/acme").await;
    until_counted(&nats, "stripe-router._internal.dead.dying.acme.*", 2).await;
    assert_eq!(streams_with(&nats, &["acme"]).await, everywhere);

    remove(&router, "/acme?erase=true").await;
    // What is left is the note that the name was used.
    eventually("nothing else names it", async || streams_with(&nats, &["acme"]).await == ["accounts"]).await;
    assert_eq!(streams_with(&nats, &["zeta"]).await, everywhere);
    assert_eq!(router.run(&["events", "--account", "zeta", "--json"]).await.succeeded().json_lines().len(), 6);
    let backlog = async || router.run(&["destinations", "--json"]).await.succeeded().json_lines()[1]["backlog"].take();
    eventually("only the other account's events are left to deliver", async || backlog().await == 2).await;
    router.terminate().await;
    nats.stop().await;
    assert!(!nats.files().iter().any(|file| holds(file, r#""customer": "cus_of_acme""#)));
    assert!(nats.files().iter().any(|file| holds(file, r#""customer": "cus_of_zeta""#)));
}

#[tokio::test]
async fn erasing_names_the_events_that_it_leaves_in_someone_elses_stream() {
    let nats = Nats::start().await;
    nats.create_stream(json!({"name": "THEIRS", "subjects": ["stripe.>"]})).await;
    let router = platform(&nats).serve().await;
    add(&router, "acme").await;
    backlog(&router, 2).await;
    let report = router.run(&["accounts", "remove", "acme", "--erase", "--yes", "--json"]).await.succeeded().json();
    assert_eq!(report["left"], json!({"THEIRS": 2}));
    assert_eq!(nats.count("stripe.tenants").await, 2);
}

#[tokio::test]
#[cfg_attr(not(target_os = "linux"), ignore = "it reads /proc")]
async fn erasing_hundreds_of_a_tenants_events_makes_nats_write_little_and_leaves_none_on_disk() {
    let nats = Nats::start().await;
    let router = platform(&nats).serve().await;
    add(&router, "acme").await;
    for _ in 0..500 {
        post(&router, "acme", &Event::untagged().with("data.object.email", "erika@example.com")).await.subjects();
    }
    let written = || nats.process().figure("io", "wchar:");
    let before = written();
    remove(&router, "/acme?erase=true").await;
    assert!(written() - before < 20 << 20, "{} bytes", written() - before);
    assert!(!nats.files().iter().any(|file| holds(file, "erika@example.com")));
}

#[tokio::test]
async fn erasing_a_tenant_with_a_queued_replay_leaves_anothers_attempts_and_reply() {
    let nats = Nats::start().await;
    let receiver = Receiver::answering(|_| Answer::status(500).body("not now")).await;
    let router =
        platform(&nats).destination("tenants", tenants_file(&receiver, "retry: {first: 1h, max: 1h}")).serve().await;
    let [kept, erased] = [Event::untagged(), Event::untagged()];
    for (name, event) in [("other", &kept), ("acme", &erased)] {
        add(&router, name).await;
        post(&router, name, event).await.subjects();
    }
    let delivery = async || router.run(&["trace", kept.id(), "--json"]).await.json()["deliveries"][0].take();
    eventually("it has failed", async || delivery().await["last_reply"] == "not now").await;
    router.run(&["replay", "--id", erased.id(), "--destination", "tenants"]).await.succeeded();
    let before = delivery().await;
    remove(&router, "/acme?erase=true").await;
    assert_eq!(delivery().await, before);
    assert_eq!(nats.count("stripe-router._internal.redo.>").await, 0);
}

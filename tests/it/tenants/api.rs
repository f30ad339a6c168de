//! `/api/v1/accounts`.

use super::*;

#[tokio::test]
async fn one_call_adds_changes_or_removes_a_tenant_on_every_router() {
    let nats = Nats::start().await;
    let setup = platform(&nats).without("STRIPE_WEBHOOK_SECRET");
    let (one, two) = tokio::join!(setup.clone().serve(), setup.serve());
    post(&two, "acme", &Event::untagged()).await.refused(400, "invalid_signature");

    add_with(&one, "acme", "whsec_first").await;
    assert_eq!(one.post_as("acme", "whsec_first", Event::untagged()).await.subjects(), ["stripe.tenants"]);
    until_answered(&two, "acme", "whsec_first", 200).await;

    assert_eq!(put(&two, "acme", json!({"signing_secrets": ["whsec_second"]})).await.status, 200);
    until_answered(&one, "acme", "whsec_second", 200).await;
    until_answered(&one, "acme", "whsec_first", 400).await;

    remove(&one, "/acme").await;
    until_answered(&two, "acme", "whsec_second", 400).await;
    assert_problem(&call(&two, Method::GET, "/acme").await, 404, "not_found");
    remove(&two, "/acme").await;
    assert_problem(&call(&two, Method::DELETE, "/nobody").await, 404, "not_found");

    one.wait_for_log(&["account added", "acme"]).await;
    two.wait_for_log(&["account changed", "acme"]).await;
    one.wait_for_log(&["account removed", "acme"]).await;
    two.wait_for_log(&["removed acme"]).await;
}

#[tokio::test]
async fn a_restarted_router_takes_a_tenants_very_first_request() {
    let nats = Nats::start().await;
    let mut router = platform(&nats).serve().await;
    for n in 0..40 {
        add(&router, &format!("t{n}")).await;
    }
    router.restart().await;
    assert_eq!(post(&router, "t39", &Event::untagged()).await.subjects(), ["stripe.tenants"]);
}

#[tokio::test]
async fn default_and_the_accounts_of_files_are_not_the_apis_to_change() {
    let nats = Nats::start().await;
    let router = platform(&nats).account("filed", secret_of("filed")).account("broken", "").serve().await;
    for name in ["default", "filed", "broken"] {
        assert_problem(&put(&router, name, json!({"signing_secrets": ["whsec_usurper"]})).await, 409, "conflict");
        assert_problem(&call(&router, Method::DELETE, &format!("/{name}")).await, 409, "conflict");
        router.post_as(name, "whsec_usurper", Event::untagged()).await.refused(400, "invalid_signature");
    }
    assert_eq!(post(&router, "filed", &Event::untagged()).await.status, 200);
    assert_eq!(nats.count(RECORDS).await, 0);
}

#[tokio::test]
async fn a_bad_request_names_its_field_repeats_no_secret_and_changes_nothing() {
    let nats = Nats::start().await;
    let router = platform(&nats).serve().await;
    add(&router, "acme").await;
    let with = |field: &str, value: Value| {
        let mut body = json!({"signing_secrets": ["whsec_hush"]});
        body[field] = value;
        (field.to_owned(), body.to_string())
    };
    for (field, body) in [
        ("body".into(), "whsec_hush".into()),
        ("body".into(), r#"["whsec_hush"]"#.into()),
        ("body".into(), r#"{"whsec_hush": 1}"#.into()),
        ("body".into(), json!({"signing_secrets": ["hush".repeat(20_000)]}).to_string()),
        ("signing_secrets".into(), "{}".into()),
        with("signing_secrets", json!([])),
        with("signing_secrets", json!("whsec_hush")),
        with("signing_secrets", json!([""])),
        with("signing_secrets", json!([7])),
        with("signing_secrets", json!(["whsec_hush\n"])),
        with("signing_secrets", json!(["whsec_hush,whsec_2"])),
        with("signing_secrets", json!(["sk_live_hush"])),
        with("signing_secrets", json!(["enc:hush"])),
        with("signing_secrets", json!(vec!["whsec_hush"; 17])),
        with("api_keys", json!(["whsec_hush"])),
        with("api_keys", json!(["pk_live_hush"])),
        with("endpoints", json!(["https://hush.example.com/"])),
        with("url", json!("hush")),
    ] {
        let answer = put(&router, "acme", &body).await;
        assert_problem(&answer, 400, "invalid_request");
        assert_eq!(answer.json()["field"], field, "{}", answer.text);
        assert!(!answer.text.contains("hush"), "{}", answer.text);
    }
    for name in ["a.b", "a%20b", "a%2Fb", "%2A", "%3E", "acme~2", "%FF", &"a".repeat(65)] {
        assert_eq!(
            put(&router, name, json!({"signing_secrets": ["whsec_hush"]})).await.json()["field"],
            "name",
            "{name}"
        );
    }
    for query in ["earse=true", "erase=yes", "erase=true&erase=false"] {
        assert_problem(&call(&router, Method::DELETE, &format!("/acme?{query}")).await, 400, "invalid_request");
    }
    assert_eq!(post(&router, "acme", &Event::untagged()).await.status, 200);
    assert_eq!(nats.count(RECORDS).await, 1);
}

#[tokio::test]
async fn what_the_api_receives_is_data_that_reaches_no_variable_file_or_other_secret() {
    let nats = Nats::start().await;
    let router = platform(&nats).file("kept", "whsec_kept").serve().await;
    for (name, text, meant) in [("a", "${STRIPE_WEBHOOK_SECRET}", SECRET), ("b", "${file:kept}", "whsec_kept")] {
        add_with(&router, name, text).await;
        assert_eq!(router.post_as(name, meant, Event::untagged()).await.status, 400);
        assert_eq!(router.post_as(name, text, Event::untagged()).await.status, 200);
    }
    for (args, status) in [(&[][..], 400), (&["--account", "zeta"], 400), (&["--account", "acme"], 201)] {
        let value = encrypt(router.setup(), args, &secret_of("acme")).await;
        assert_eq!(put(&router, "acme", json!({"signing_secrets": [value]})).await.status, status, "{args:?}");
    }
    assert_eq!(post(&router, "acme", &Event::untagged()).await.status, 200);
}

#[tokio::test]
async fn the_list_is_paged_and_any_router_tells_the_last_event_and_refusal() {
    let nats = Nats::start().await;
    let setup = platform(&nats).account("filed", "whsec_filed");
    let (one, two) = tokio::join!(setup.clone().serve(), setup.serve());
    for name in ["zeta", "acme", "mid"] {
        add(&one, name).await;
    }
    let (mut listed, mut after) = (Vec::new(), Some(String::new()));
    while let Some(name) = after {
        let page = call(&two, Method::GET, &format!("?limit=2&after={name}")).await.json();
        assert_eq!(page["total"], 5);
        listed.push(Value::from_iter(
            page["accounts"].as_array().unwrap().iter().map(|row| json!([row["name"], row["source"]])),
        ));
        after = page["next"].as_str().map(Into::into);
    }
    let pages = [
        json!([["acme", "api"], ["default", "environment"]]),
        json!([["filed", "file"], ["mid", "api"]]),
        json!([["zeta", "api"]]),
    ];
    assert_eq!(listed, pages);

    let event = Event::untagged();
    post(&one, "acme", &event).await.subjects();
    one.post_as("acme", "whsec_wrong", Event::untagged()).await.refused(400, "invalid_signature");
    let told = async || Some(show(&two, "acme").await).filter(|row| !row["last_refusal"].is_null());
    let row = eventually("the other router knows of the refusal", told).await;
    assert_eq!(
        (&row["last_event"]["id"], &row["last_refusal"]["error"]),
        (&json!(event.id()), &json!("invalid_signature"))
    );
    assert!(show(&two, "zeta").await["last_event"].is_null());
}

#[tokio::test]
async fn of_many_calls_at_once_on_two_routers_exactly_one_adds_the_account() {
    let nats = Nats::start().await;
    let routers = <[Router; 2]>::from(tokio::join!(platform(&nats).serve(), platform(&nats).serve()));
    let calls = (0..12).map(|n| put(&routers[n % 2], "acme", json!({"signing_secrets": [secret_of("acme")]})));
    let mut statuses: Vec<u16> =
        futures_util::future::join_all(calls).await.iter().map(|answer| answer.status).collect();
    statuses.sort();
    assert_eq!(statuses, [vec![200; 11], vec![201]].concat());
}

#[tokio::test]
async fn while_nats_is_down_the_api_says_so_and_accounts_outlast_it() {
    let mut nats = Nats::start().await;
    let mut router = platform(&nats).serve().await;
    add(&router, "acme").await;
    nats.stop().await;
    router.wait_unhealthy().await;
    assert_problem(&put(&router, "zeta", json!({"signing_secrets": ["whsec_z"]})).await, 503, "unavailable");
    assert_problem(&call(&router, Method::DELETE, "/acme").await, 503, "unavailable");

    router.restart().await;
    post(&router, "acme", &Event::untagged()).await.refused(500, "publish_failed");
    nats.restart().await;
    until_answered(&router, "acme", &secret_of("acme"), 200).await;
}

#[tokio::test]
#[ignore = "needs nats-server 2.11: run `make test-all`"]
async fn in_a_cluster_accounts_are_replicated_and_outlast_their_leader() {
    const STREAM: &str = "stripe-router-accounts";
    let mut cluster = Cluster::start().await;
    let shell = platform(cluster.any()).env("NATS_URL", cluster.url());
    shell.run_with_input(&["accounts", "put", "acme"], secret_of("acme")).await.succeeded();
    let router = shell.env("NATS_REPLICAS", "3").serve().await;
    let has_copies = async || {
        let replicas = cluster.any().stream_info(STREAM).await["cluster"]["replicas"].take();
        replicas.as_array().is_some_and(|all| all.len() == 2 && all.iter().all(|replica| replica["current"] == true))
    };
    eventually("two more nodes have the accounts", has_copies).await;

    let leader = cluster.leader(STREAM).await;
    cluster.nodes[leader].kill();

    let body = json!({"signing_secrets": [secret_of("zeta")]});
    eventually("a tenant can be added", async || matches!(put(&router, "zeta", &body).await.status, 200 | 201)).await;
    assert_eq!(call(&router, Method::GET, "").await.json()["total"], 3);
}

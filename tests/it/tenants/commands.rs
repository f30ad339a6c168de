//! `accounts list`, `put` and `remove`.

use super::*;

#[tokio::test]
async fn a_tenant_is_added_tried_listed_and_removed_from_a_shell() {
    let nats = Nats::start().await;
    let router = platform(&nats).serve().await;
    let shell = router.setup();
    let as_a_file = "\u{feff}# acme\r\nwhsec_one\r\nrk_test_acme\r\nwe_123\r\n";
    shell.run_with_input(&["accounts", "put", "acme"], as_a_file).await.succeeded().says(&["/webhook/stripe/acme"]);
    until_answered(&router, "acme", "whsec_one", 200).await;
    router.wait_for_log(&["added acme"]).await;
    let row = shell.run(&["accounts", "list", "--json"]).await.succeeded().json_lines().remove(0);
    let told = json!([row["name"], row["source"], row["signing_secret_count"], row["api_key_count"], row["endpoints"]]);
    assert_eq!(told, json!(["acme", "api", 1, 1, ["we_123"]]));

    let as_json = r#"{"signing_secrets": ["whsec_two"]}"#;
    let changed = shell.run_with_input(&["accounts", "put", "acme", "--json"], as_json).await.succeeded();
    assert_eq!(changed.json(), json!({"name": "acme", "created": false}));
    until_answered(&router, "acme", "whsec_two", 200).await;
    let send = async |name: &str| shell.run(&["send", "--account", name, "--url", &router.url("")]).await;
    send("acme").await.succeeded().says(&["stripe.tenants"]);
    send("nobody").await.failed().says(&["there is no account nobody"]);

    shell.run(&["accounts", "remove", "acme", "--erase"]).await.failed().says(&["--yes"]);
    shell.run(&["accounts", "list"]).await.succeeded().says(&["acme"]);
    shell.run(&["accounts", "remove", "acme"]).await.succeeded();
    until_answered(&router, "acme", "whsec_two", 400).await;
}

#[tokio::test]
async fn what_cannot_be_stored_is_refused_with_its_cause_and_without_the_secret() {
    let nats = Nats::start().await;
    let shell = platform(&nats).account("filed", "whsec_filed");
    for (name, input, cause) in [
        ("acme", "", "stdin is empty"),
        ("acme", "sk_live_hush", "this is an API key"),
        ("acme", "SECRET=whsec_hush", "without NAME="),
        ("acme", r#"{"signing_secrets": "whsec_hush"}"#, "signing_secrets"),
        ("a.b", "whsec_hush", "letters, digits"),
        ("default", "whsec_hush", "STRIPE_WEBHOOK_SECRET"),
        ("filed", "whsec_hush", "ACCOUNTS_DIR"),
    ] {
        let output = shell.run_with_input(&["accounts", "put", name], input).await;
        assert!(!output.failed().says(&[cause]).text().contains("hush"));
    }
    shell.run(&["accounts", "remove", "nobody"]).await.failed().says(&["no account has this name"]);
    assert_eq!(nats.count(RECORDS).await, 0);
}

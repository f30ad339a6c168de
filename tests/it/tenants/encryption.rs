//! `SECRETS_KEY`, its rotation, and `enc:` values.

use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};

use super::*;

async fn records(nats: &Nats) -> Vec<Vec<u8>> {
    nats.messages(RECORDS).await.into_iter().map(|record| record.body).collect()
}

/// As it is, in hex, and in Base64 at each of the three alignments.
fn spellings(secret: &str) -> Vec<String> {
    let base64 =
        |skip: usize| BASE64_STANDARD_NO_PAD.encode(&secret.as_bytes()[skip..][..(secret.len() - skip) / 3 * 3]);
    [secret.to_owned(), hex::encode(secret)].into_iter().chain((0..3).map(base64)).collect()
}

#[tokio::test]
async fn no_secret_appears_in_natss_files_a_log_an_answer_a_page_or_a_commands_output() {
    let secrets =
        ["whsec_FirstHiddenValue", "whsec_NextHiddenValue", "rk_test_HiddenKeyValue", "whsec_FiledHiddenValue"];
    let echo = move |_: &Received| Answer::status(500).body(format!("expected {}", secrets[1]));
    let (mut nats, receiver) = tokio::join!(Nats::start_with("trace: true"), Receiver::answering(echo));
    let setup = platform(&nats).env("RUST_LOG", "trace").account("filed", secrets[3]);
    let router = setup.destination("tenants", tenants_file(&receiver, "retry: {give_up_after: 0s}")).serve().await;

    let mut seen =
        vec![put(&router, "acme", json!({"signing_secrets": [secrets[0]], "api_keys": [secrets[2]]})).await.text];
    let input = format!("{}\n{}", secrets[1], secrets[2]);
    seen.push(router.setup().run_with_input(&["accounts", "put", "acme"], input).await.succeeded().text());
    until_answered(&router, "acme", secrets[1], 200).await;
    let event = Event::untagged();
    for (name, secret) in [("acme", secrets[1]), ("acme", secrets[0]), ("filed", secrets[3])] {
        seen.push(router.post_as(name, secret, &event).await.text);
    }
    until_counted(&nats, DEAD, 3).await;
    for path in ["", "/acme", "/filed"] {
        seen.push(call(&router, Method::GET, path).await.text);
    }
    let event_page = format!("/event?id={}&account=acme", event.id());
    for path in ["/", "/accounts", "/dead", "/destination?destination=tenants", &event_page, "/metrics"] {
        let page = router.admin_get(path).await;
        assert_eq!(page.status, 200, "{path}");
        seen.push(page.text);
    }
    let trace = ["trace", event.id(), "--account", "acme"];
    for args in [&["accounts", "list"][..], &["accounts", "list", "--json"], &["accounts", "rekey"], &["check"], &trace]
    {
        seen.push(router.run(args).await.succeeded().text());
    }
    router.terminate().await;
    seen.extend([router.process().stderr(), nats.process().stderr()]);
    nats.stop().await;

    let files = nats.files();
    assert!(files.iter().any(|file| holds(file, "enc:1:")) && files.iter().any(|file| holds(file, event.id())));
    let places: Vec<&[u8]> = files.iter().map(Vec::as_slice).chain(seen.iter().map(String::as_bytes)).collect();
    for spelling in secrets.into_iter().chain([KEY, TOKEN, SECRET]).flat_map(spellings) {
        let found = places.iter().find(|place| holds(place, &spelling));
        assert!(found.is_none(), "{spelling} is in {}", String::from_utf8_lossy(found.unwrap()));
    }
}

#[tokio::test]
async fn the_key_rotates_on_two_routers_with_no_event_refused() {
    let nats = Nats::start().await;
    let with = |keys: &[&str]| platform(&nats).env("SECRETS_KEY", keys.join(","));
    let mut routers = <[Router; 2]>::from(tokio::join!(with(&[KEY]).serve(), with(&[KEY]).serve()));
    let mut names = vec!["first".to_owned()];
    add(&routers[0], "first").await;

    for keys in [&[KEY, OTHER_KEY][..], &[OTHER_KEY, KEY], &[OTHER_KEY]] {
        if keys == [OTHER_KEY] {
            let shell = with(&[OTHER_KEY, KEY]);
            shell
                .run(&["accounts", "rekey", "--dry-run"])
                .await
                .failed()
                .says(&["is still needed by 3 stored accounts"]);
            shell.run(&["accounts", "rekey"]).await.succeeded().says(&["3 accounts encrypted anew", "can go"]);
        }
        for turn in 0..2 {
            routers[turn] = with(keys).serve().await;
            let name = fresh_id("tenant");
            add(&routers[turn], &name).await;
            // Reading an account brings a router up to date.
            assert!(show(&routers[1 - turn], &name).await["problem"].is_null());
            names.push(name);
            for (router, name) in routers.iter().flat_map(|router| names.iter().map(move |name| (router, name))) {
                assert_eq!(post(router, name, &Event::untagged()).await.status, 200, "{name} with {keys:?}");
            }
        }
    }
}

#[tokio::test]
async fn rekey_names_each_variable_and_file_that_still_needs_the_old_key() {
    let nats = Nats::start().await;
    let old = encrypt(&platform(&nats), &[], "whsec_old").await;
    let shell = (platform(&nats).env("SECRETS_KEY", [OTHER_KEY, KEY].join(",")))
        .env("STRIPE_WEBHOOK_SECRET", &old)
        .account("filed", &old)
        .destination("shop", "subject: stripe.shop\nurl: https://shop.example.com/\nbearer: ${file:token}\n")
        .file("config.d/token", &old);
    let key = shell.run(&["accounts", "rekey", "--json"]).await.failed().json()["keys"][1].take();
    assert_eq!(key["places"], json!(["STRIPE_WEBHOOK_SECRET", "accounts/filed", "config.d/token"]));
    assert_eq!(key["can_go"], false);
}

#[tokio::test]
async fn a_wrong_or_missing_key_is_a_clear_error_that_loses_and_overwrites_nothing() {
    let nats = Nats::start().await;
    let good = platform(&nats).serve().await;
    add(&good, "acme").await;
    let before = records(&nats).await;

    for (setup, cause) in [
        (platform(&nats).env("SECRETS_KEY", OTHER_KEY), "which is not in SECRETS_KEY"),
        (platform(&nats).without("SECRETS_KEY"), "SECRETS_KEY is not set"),
    ] {
        let router = setup.start(&["serve"]).await;
        router.wait_for_log(&["ERROR", "acme", cause]).await;
        assert_eq!(router.post(Event::for_site("shop.example.com")).await.subjects(), ["stripe.shop"]);
        assert_eq!(router.health().await, 503);
        assert!(router.admin_get("/metrics").await.text.contains("stripe_router_stored_accounts_failing 1"));
        post(&router, "acme", &Event::untagged()).await.refused(500, "publish_failed");
        assert!(show(&router, "acme").await["problem"].as_str().unwrap().contains(cause));
        for name in ["acme", "zeta"] {
            assert_problem(&put(&router, name, json!({"signing_secrets": ["whsec_x"]})).await, 503, "secrets_key");
        }
        router.setup().run_with_input(&["accounts", "put", "acme"], "whsec_x").await.failed().says(&[cause]);
        router.run(&["accounts", "list"]).await.failed().says(&[cause]);
        router.run(&["accounts", "rekey"]).await.failed().says(&[cause]);
    }
    assert_eq!(records(&nats).await, before);
    assert_eq!(post(&good, "acme", &Event::untagged()).await.status, 200);

    let cut_short = platform(&nats).env("SECRETS_KEY", &KEY[1..]).run(&["serve"]).await;
    assert!(!cut_short.failed().says(&["SECRETS_KEY", "64 hex digits"]).text().contains(&KEY[1..]));
}

#[tokio::test]
async fn after_the_key_is_lost_an_account_is_stored_again_by_force() {
    let nats = Nats::start().await;
    let old = platform(&nats).serve().await;
    add(&old, "acme").await;
    let new = platform(&nats).env("SECRETS_KEY", OTHER_KEY).start(&["serve"]).await;
    new.wait_for_log(&["stored accounts are off"]).await;

    new.setup().run_with_input(&["accounts", "put", "acme", "--force"], secret_of("acme")).await.succeeded();
    new.wait_healthy().await;
    assert_eq!(post(&new, "acme", &Event::untagged()).await.status, 200);

    // A router that was running keeps the last secrets that it could read, and stays in service.
    old.wait_for_log(&["stored accounts are off"]).await;
    assert_eq!((old.health().await, post(&old, "acme", &Event::untagged()).await.status), (200, 200));
}

#[tokio::test]
async fn a_record_that_is_copied_to_another_account_does_not_open_there() {
    let nats = Nats::start().await;
    let router = platform(&nats).serve().await;
    add(&router, "acme").await;
    let record = records(&nats).await.remove(0);
    nats.publish("stripe-router._internal.accounts.zeta", &[("Stripe-Router-Format", "1")], record).await;

    router.wait_for_log(&["ERROR", "zeta", "for another account"]).await;
    router.post_as("zeta", &secret_of("acme"), Event::untagged()).await.refused(500, "publish_failed");
    add(&router, "later").await;
    assert_eq!(post(&router, "acme", &Event::untagged()).await.status, 200);
}

#[tokio::test]
async fn an_enc_value_works_in_variables_account_files_and_destinations() {
    let (nats, receiver) = tokio::join!(Nats::start(), Receiver::start());
    let setup = platform(&nats);
    let hidden = async |secret: &str| encrypt(&setup, &[], &format!("{secret}\n")).await;
    let (bearer, signing) = (hidden("token_of_shop").await, hidden("whsec_of_shop").await);
    let file = format!("subject: stripe.shop\nurl: {}\nformat: stripe\n", receiver.url("/"));
    let router = (setup.clone().env("STRIPE_WEBHOOK_SECRET", hidden(SECRET).await))
        .env("API_TOKEN", hidden(TOKEN).await)
        .env("SIGNING", signing)
        .account("filed", encrypt(&setup, &["--account", "filed"], &secret_of("filed")).await)
        .destination("shop", format!("{file}bearer: {bearer}\nsigning_secret: ${{SIGNING}}\n"))
        .serve()
        .await;

    assert_eq!(post(&router, "filed", &Event::untagged()).await.status, 200);
    assert_eq!(show(&router, "filed").await["source"], "file");
    router.post(Event::for_site("shop.example.com")).await.subjects();
    let request = receiver.wait_for(1).await.remove(0);
    assert_eq!(request.header("Authorization"), Some("Bearer token_of_shop"));
    assert_signed(&request, &["whsec_of_shop"]);
}

#[tokio::test]
async fn an_enc_value_that_cannot_be_opened_is_an_error_and_never_the_secret() {
    let nats = Nats::start().await;
    let good = encrypt(&platform(&nats), &[], "whsec_a").await;
    let values = [
        ("foreign", encrypt(&platform(&nats).env("SECRETS_KEY", OTHER_KEY), &[], "whsec_a").await),
        ("moved", encrypt(&platform(&nats), &["--account", "other"], "whsec_a").await),
        ("cut", good[..good.len() - 4].to_owned()),
        ("made-up", "enc:abcdef".to_owned()),
    ];
    let setup = values.iter().fold(platform(&nats), |setup, (name, value)| setup.account(name, value));
    let router = setup.clone().serve().await;
    let report = router.run(&["check"]).await.failed().text();
    for (name, value) in &values {
        assert!(report.contains(&format!("accounts/{name}")), "{report}");
        router.wait_for_log(&["ERROR", &format!("accounts/{name}"), "cannot be opened"]).await;
        for secret in [value, "whsec_a"] {
            router.post_as(name, secret, Event::untagged()).await.refused(400, "invalid_signature");
        }
        router.wait_for_log(&["refused", name, "its file is invalid", "cannot be opened"]).await;
        let shown = call(&router, Method::GET, &format!("/{name}")).await.json();
        assert!(shown["source"] == "file" && shown["problem"].to_string().contains("cannot be opened"), "{shown}");
        router.run(&["accounts", "list"]).await.failed().says(&[name, "its file is invalid"]);
        for variable in ["STRIPE_WEBHOOK_SECRET", "API_TOKEN"] {
            platform(&nats).env(variable, value).run(&["serve"]).await.failed().says(&[variable, "cannot be opened"]);
        }
    }
    let keyless = Setup::new().account("acme", &good).run(&["check"]).await;
    keyless.failed().says(&["accounts/acme", "SECRETS_KEY is not set"]);
}

//! Secrets in files, which change while the router runs. The runbook's tests roll each kind.

use super::*;

#[tokio::test]
async fn a_secret_file_is_read_however_it_was_saved_and_a_bad_one_keeps_the_last_good_secret() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let setup = Router::with(&nats);
    setup.project("secrets", &[("token", "\u{feff}first\r\n")]);
    let router = setup.destination("shop", file(&receiver, "bearer: ${file:../secrets/token}")).serve().await;
    let sent = async || receiver.wait_for_event(&post(&router).await).await.header("Authorization").unwrap().to_owned();
    assert_eq!(sent().await, "Bearer first");

    router.setup().project("secrets", &[("token", "")]);
    router.wait_for_log(&["keeping its last good version", "the file is empty"]).await;
    assert_eq!(sent().await, "Bearer first");
    router.setup().project("secrets", &[("token", "second\n")]);
    router.wait_for_log(&["destination changed"]).await;
    assert_eq!(sent().await, "Bearer second");
}

#[tokio::test]
async fn the_quotes_that_an_env_file_keeps_are_no_part_of_any_secret() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let setup = Router::with(&nats).env("S", "\"whsec_shop\"").file("config.d/token", "'abc'\n");
    let setup = setup
        .env("STRIPE_WEBHOOK_SECRET", format!("'{}'", crate::support::SECRET))
        .env("API_TOKEN", "\"0123456789abcdef0123456789abcdef\"");
    let keys = "format: stripe\nsigning_secret: ${S}\nbearer: ${file:token}";
    let router = setup.destination("shop", file(&receiver, keys)).serve().await;
    let request = receiver.wait_for_event(&post(&router).await).await;
    signed_at(&request, "whsec_shop");
    assert_eq!(request.header("Authorization"), Some("Bearer abc"));
    let accounts = crate::support::client()
        .get(router.admin_url("/api/v1/accounts"))
        .bearer_auth("0123456789abcdef0123456789abcdef");
    assert_eq!(accounts.send().await.unwrap().status(), 200);
}

#[tokio::test]
async fn a_destination_comes_on_when_its_secret_file_appears() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let router = serve(&nats, &receiver, "bearer: ${file:shop.token}").await;
    let id = post(&router).await;
    listed(router.setup(), "shop", "off", 0).await;
    router.setup().write("config.d/shop.token", "late");
    assert_eq!(receiver.wait_for_event(&id).await.header("Authorization"), Some("Bearer late"));
}

#[tokio::test]
async fn a_bad_webhook_secret_file_keeps_the_last_good_secrets_and_is_reported() {
    let nats = Nats::start().await;
    let setup = Router::with(&nats).without("STRIPE_WEBHOOK_SECRET").file("secret", crate::support::SECRET);
    let router = setup.env("STRIPE_WEBHOOK_SECRET_FILE", "secret").serve().await;
    for (index, content) in [Some(""), Some("sk_live_HUSH"), None].into_iter().enumerate() {
        match content {
            Some(content) => router.setup().write("secret", content),
            None => router.setup().remove("secret"),
        }
        router.wait_for_nth_log(index + 1, &["STRIPE_WEBHOOK_SECRET_FILE", "keeping the last good ones"]).await;
        post(&router).await;
    }
    assert!(router.admin_get("/metrics").await.text.contains(r#"last_reload_successful{config="accounts"} 0"#));
    assert!(!router.process().stderr().contains("HUSH"));
}

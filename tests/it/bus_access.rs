//! Reaching a NATS that asks for credentials or TLS.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use nkeys::KeyPair;
use serde_json::{Value, json};

use crate::support::*;

/// Returns the router's log.
async fn assert_stores(setup: Setup) -> String {
    let router = setup.serve().await;
    let response = router.post(Event::for_site("shop.example.com")).await;
    assert_eq!(response.subjects(), ["stripe.shop"]);
    router.terminate().await;
    router.process().stderr()
}

/// Returns the router's log, which must name `cause` in any letter case.
pub async fn assert_kept_out(setup: Setup, cause: &str) -> String {
    let router = setup.start(&["serve"]).await;
    let log = eventually(&format!("the log says {cause:?}"), async || {
        Some(router.process().stderr()).filter(|log| log.to_lowercase().contains(cause))
    })
    .await;
    assert_eq!(router.health().await, 503);
    log
}

fn with_login(login: &str, nats: &Nats) -> Setup {
    Setup::new().env("NATS_URL", format!("nats://{login}@{}", nats.addr()))
}

#[tokio::test]
async fn a_user_and_password_in_the_url_work_and_are_not_logged() {
    let nats = Nats::start_with(r#"authorization { user: router, password: "hush@/:%hush" }"#).await;
    let log = assert_stores(with_login("router:hush%40%2F%3A%25hush", &nats)).await;
    assert!(!log.contains("hush"), "{log}");
}

#[tokio::test]
async fn a_token_in_the_url_works_and_is_not_logged() {
    let nats = Nats::start_with("authorization { token: hush }").await;
    let log = assert_stores(with_login("hush", &nats)).await;
    assert!(!log.contains("hush"), "{log}");
}

#[tokio::test]
async fn a_wrong_password_is_named_as_the_cause_and_not_printed() {
    let nats = Nats::start_with("authorization { user: router, password: right }").await;
    let setup = with_login("router:hush", &nats);
    let log = assert_kept_out(setup.clone().env("RUST_LOG", "trace"), "authorization").await;
    assert!(!log.contains("hush"), "{log}");
    let output = setup.run(&["events"]).await.failed();
    assert!(!output.text().contains("hush"), "{output:?}");
}

fn jwt(issuer: &KeyPair, subject: &KeyPair, claims: Value) -> String {
    let encode = |value: Value| BASE64_URL_SAFE_NO_PAD.encode(value.to_string());
    let head = encode(json!({"typ": "JWT", "alg": "ed25519-nkey"}));
    let body = encode(json!({
        "iat": now(), "iss": issuer.public_key(), "sub": subject.public_key(), "nats": claims,
    }));
    let signature = issuer.sign(format!("{head}.{body}").as_bytes()).unwrap();
    format!("{head}.{body}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature))
}

/// A server that trusts an operator, and the .creds text of a user whose account has these JetStream limits.
pub async fn operator_mode(mut limits: Value) -> (Nats, String) {
    let (operator, user) = (KeyPair::new_operator(), KeyPair::new_user());
    let (system, account) = (KeyPair::new_account(), KeyPair::new_account());
    let others = json!({"subs": -1, "data": -1, "payload": -1, "conn": -1, "wildcards": true});
    limits.as_object_mut().unwrap().extend(others.as_object().unwrap().clone());
    let config = format!(
        "operator: {operator:?}\nsystem_account: {system_id}\nresolver: MEMORY\n\
         resolver_preload {{ {system_id}: {system:?}, {account_id}: {account:?} }}",
        system_id = system.public_key(),
        account_id = account.public_key(),
        operator = jwt(&operator, &operator, json!({"type": "operator", "version": 2})),
        system = jwt(&operator, &system, json!({"type": "account", "version": 2})),
        account = jwt(&operator, &account, json!({"type": "account", "version": 2, "limits": limits})),
    );
    let nats = Nats::start_with(&config).await;
    let claims = json!({"type": "user", "version": 2, "subs": -1, "data": -1, "payload": -1});
    let creds = format!(
        "-----BEGIN NATS USER JWT-----\n{}\n------END NATS USER JWT------\n\n\
         -----BEGIN USER NKEY SEED-----\n{}\n------END USER NKEY SEED------\n",
        jwt(&account, &user, claims),
        user.seed().unwrap(),
    );
    (nats, creds)
}

#[tokio::test]
async fn a_credentials_file_works() {
    let unlimited = json!({"mem_storage": -1, "disk_storage": -1, "streams": -1, "consumer": -1});
    let (nats, creds) = operator_mode(unlimited).await;
    assert_kept_out(Router::with(&nats), "authorization").await;
    let setup = Router::with(&nats).file("user.creds", creds);
    assert_stores(setup.env("NATS_CREDS", "user.creds")).await;
}

async fn start_with_tls(authority: &Authority, verify_clients: bool) -> (Nats, Setup) {
    let (server, ca) = (authority.identity(), authority.ca_file());
    let nats = Nats::start_with(&format!(
        "tls {{ cert_file: {:?}, key_file: {:?}, ca_file: {ca:?}, verify: {verify_clients} }}",
        server.cert, server.key,
    ))
    .await;
    let setup = Setup::new().env("NATS_URL", format!("tls://{}", nats.addr()));
    (nats, setup.env("NATS_CA_FILE", ca))
}

#[tokio::test]
async fn tls_works_with_a_private_ca_and_with_no_other() {
    let (authority, stranger) = (Authority::new(), Authority::new());
    let (_nats, setup) = start_with_tls(&authority, false).await;
    assert_stores(setup.clone()).await;
    assert_kept_out(setup.env("NATS_CA_FILE", stranger.ca_file()), "certificate").await;
}

#[tokio::test]
async fn a_client_certificate_works() {
    let authority = Authority::new();
    let (_nats, setup) = start_with_tls(&authority, true).await;
    let client = authority.identity();
    assert_stores(setup.env("NATS_CERT_FILE", client.cert).env("NATS_KEY_FILE", client.key)).await;
}

#[tokio::test]
async fn a_tls_url_never_falls_back_on_plain_text() {
    let (nats, authority) = (Nats::start().await, Authority::new());
    let setup = Setup::new().env("NATS_URL", format!("tls://{}", nats.addr()));
    assert_kept_out(setup.env("NATS_CA_FILE", authority.ca_file()), "tls error").await;
    assert!(nats.stream_names().await.is_empty());
}

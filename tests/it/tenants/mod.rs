//! Accounts that come and go at run time. `scripts/sdk/platform_guide.py` runs the guide, and `scripts/sdk/openapi.py`
//! tests the API against its description.

mod api;
mod commands;
mod encryption;
mod quota;
mod removal;
mod signing;
mod tokens;

use reqwest::{Method, RequestBuilder};
use serde_json::{Value, json};

use crate::support::*;

const TOKEN: &str = "token_of_the_api";
const KEY: &str = "1111111111111111111111111111111111111111111111111111111111111111";
const OTHER_KEY: &str = "2222222222222222222222222222222222222222222222222222222222222222";
const PLATFORM: &str = "stripe.shop: [shop.example.com]\nstripe.tenants: {accounts: '*'}\n";
const RECORDS: &str = "stripe-router._internal.accounts.*";
const DEAD: &str = "stripe-router._internal.dead.>";
const PARKED: &str = "stripe-router._internal.parked.>";

fn platform(nats: &Nats) -> Setup {
    Router::with(nats).routes(PLATFORM).env("API_TOKEN", TOKEN).env("SECRETS_KEY", KEY)
}

/// One destination for all tenants, with `more` lines.
fn tenants_file(receiver: &Receiver, more: &str) -> String {
    let url = receiver.url("/{account}");
    format!("subject: stripe.tenants\nurl: '{url}'\nformat: stripe\nsign_as_account: true\n{more}\n")
}

fn secret_of(name: &str) -> String {
    format!("whsec_of_{name}")
}

fn request(router: &Router, method: Method, path: &str) -> RequestBuilder {
    client().request(method, router.admin_url(&format!("/api/v1/accounts{path}")))
}

async fn call(router: &Router, method: Method, path: &str) -> Response {
    Response::to(request(router, method, path).bearer_auth(TOKEN)).await.unwrap()
}

async fn put(router: &Router, name: &str, body: impl ToString) -> Response {
    let request = request(router, Method::PUT, &format!("/{name}")).bearer_auth(TOKEN);
    Response::to(request.body(body.to_string())).await.unwrap()
}

async fn add_with(router: &Router, name: &str, secret: &str) {
    let answer = put(router, name, json!({"signing_secrets": [secret]})).await;
    assert_eq!(answer.status, 201, "{}", answer.text);
}

async fn add(router: &Router, name: &str) {
    add_with(router, name, &secret_of(name)).await;
}

async fn remove(router: &Router, path: &str) {
    let answer = call(router, Method::DELETE, path).await;
    assert_eq!(answer.status, 204, "{}", answer.text);
}

async fn show(router: &Router, name: &str) -> Value {
    call(router, Method::GET, &format!("/{name}")).await.json()
}

async fn post(router: &Router, name: &str, event: &Event) -> Response {
    router.post_as(name, &secret_of(name), event).await
}

/// Waits until an event that is signed with `secret` gets `status`.
async fn until_answered(router: &Router, name: &str, secret: &str, status: u16) {
    let what = format!("{name} gets {status} with {secret}");
    eventually(&what, async || router.post_as(name, secret, Event::untagged()).await.status == status).await;
}

async fn encrypt(setup: &Setup, args: &[&str], secret: &str) -> String {
    setup.run_with_input(&[&["encrypt"], args].concat(), secret).await.succeeded().stdout.trim().to_owned()
}

async fn until_counted(nats: &Nats, subject: &str, count: u64) {
    eventually(&format!("{subject} holds {count}"), async || nats.count(subject).await == count).await;
}

#[track_caller]
fn assert_problem(answer: &Response, status: u16, error: &str) {
    assert_eq!((answer.status, answer.json()["error"].as_str()), (status, Some(error)), "{}", answer.text);
}

#[track_caller]
fn assert_signed(request: &Received, secrets: &[&str]) {
    let header = request.header("Stripe-Signature").unwrap();
    let time: i64 = header[2..].split(',').next().unwrap().parse().unwrap();
    let items: String = secrets.iter().map(|secret| format!(",v1={}", v1(secret, time, &request.body))).collect();
    assert_eq!(header, format!("t={time}{items}"));
}

fn holds(bytes: &[u8], text: &str) -> bool {
    memchr::memmem::find(bytes, text.as_bytes()).is_some()
}

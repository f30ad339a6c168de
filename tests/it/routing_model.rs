//! Seeded random routes and events, with the router held against a naive matcher.

use std::collections::BTreeMap;

use fastrand::Rng;
use serde::Serialize;
use serde_json::{Value, json};

use crate::support::*;

const FILES: u64 = 30;
const EVENTS_PER_FILE: usize = 80;

const KEYS: &[&str] = &["site", "env", "Env"];
const VALUES: &[&str] = &["a", "A/", " a ", "ab", "aba", "b", "b.a", "é", "É"];
const VALUE_PATTERNS: &[&str] = &["a", "AB", "b/", "*", "a*", "*a", "a*a", "*b*", "*.*", "é"];
const TYPES: &[&str] = &["charge.failed", "charge.succeeded", "invoice.paid", "Invoice.paid"];
const TYPE_PATTERNS: &[&str] = &["*", "charge.*", "*.paid", "invoice.paid", "charge.failed"];
const ACCOUNTS: &[&str] = &["default", "acme", "Acme2"];
const CONNECTED: &[&str] = &["acct_1", "acct_2"];

type Patterns = Vec<&'static str>;

#[derive(Serialize)]
struct Route {
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    metadata: BTreeMap<&'static str, Patterns>,
    #[serde(skip_serializing_if = "Option::is_none")]
    types: Option<Patterns>,
    #[serde(skip_serializing_if = "Option::is_none")]
    accounts: Option<Patterns>,
    #[serde(skip_serializing_if = "Option::is_none")]
    connect: Option<Patterns>,
    livemode: Value,
    #[serde(skip_serializing_if = "Option::is_none")]
    untagged: Option<Untagged>,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Untagged {
    OwnKeys(bool),
    Keys(Patterns),
}

fn pick(rng: &mut Rng, from: &[&'static str]) -> &'static str {
    from[rng.usize(..from.len())]
}

fn some_of(rng: &mut Rng, from: &[&'static str]) -> Patterns {
    let count = rng.usize(1..=2);
    rng.choose_multiple(from.iter().copied(), count)
}

fn one_in<T>(n: u8, rng: &mut Rng, make: impl FnOnce(&mut Rng) -> T) -> Option<T> {
    (rng.u8(..n) == 0).then(|| make(rng))
}

fn random_route(rng: &mut Rng) -> Route {
    Route {
        metadata: KEYS.iter().filter_map(|&key| one_in(3, rng, |rng| (key, some_of(rng, VALUE_PATTERNS)))).collect(),
        types: one_in(3, rng, |rng| some_of(rng, TYPE_PATTERNS)),
        accounts: one_in(3, rng, |rng| some_of(rng, &["default", "acme", "*"])),
        connect: one_in(4, rng, |rng| some_of(rng, &["self", "acct_1", "acct_2", "*"])),
        livemode: one_in(4, rng, Rng::bool).map_or(json!("any"), Value::from),
        untagged: one_in(3, rng, |rng| match rng.bool() {
            true => Untagged::OwnKeys(true),
            false => Untagged::Keys(some_of(rng, KEYS)),
        }),
    }
}

fn random_tags(rng: &mut Rng) -> Value {
    let value = |rng: &mut Rng| match rng.u8(..10) {
        0 => json!(""),
        1 => json!(7),
        _ => json!(pick(rng, VALUES)),
    };
    KEYS.iter().filter_map(|&key| one_in(3, rng, |rng| (key, value(rng)))).collect()
}

fn random_event(rng: &mut Rng) -> Event {
    let mut event = Event::tagged(random_tags(rng)).with("type", pick(rng, TYPES)).with("livemode", rng.bool());
    if let Some(account) = one_in(3, rng, |rng| pick(rng, CONNECTED)) {
        event = event.with("account", account);
    }
    let shapes = ["parent.subscription_details", "subscription_details"];
    if let Some(details) = one_in(4, rng, |rng| pick(rng, &shapes)) {
        let path = format!("data.object.{details}.metadata");
        event = event.with("data.object.object", "invoice").with(&path, random_tags(rng));
    }
    event
}

fn glob(pattern: &[u8], text: &[u8]) -> bool {
    match pattern.split_first() {
        None => text.is_empty(),
        Some((b'*', rest)) => (0..=text.len()).any(|skip| glob(rest, &text[skip..])),
        Some((byte, rest)) => text.first() == Some(byte) && glob(rest, &text[1..]),
    }
}

fn tag<'a>(event: &'a Value, key: &str) -> Option<&'a str> {
    let object = &event["data"]["object"];
    [object, &object["parent"]["subscription_details"], &object["subscription_details"]]
        .into_iter()
        .find_map(|holder| holder["metadata"][key].as_str().filter(|value| !value.is_empty()))
}

impl Route {
    fn other_conditions_hold(&self, account: &str, event: &Value) -> bool {
        let allows = |patterns: &Option<Patterns>, field: &str| {
            let matches = |p: &&str| event[field].as_str().is_some_and(|v| glob(p.as_bytes(), v.as_bytes()));
            patterns.as_ref().is_none_or(|patterns| patterns.iter().any(matches))
        };
        let accounts = self.accounts.as_deref().unwrap_or(&["default"]);
        (accounts.contains(&account) || (accounts.contains(&"*") && account != "default"))
            && allows(&self.types, "type")
            && match (&self.connect, event.get("account")) {
                (None, Some(_)) => self.metadata.is_empty() && self.untagged.is_none(),
                (Some(ids), None) => ids.contains(&"self"),
                _ => allows(&self.connect, "account"),
            }
            && (self.livemode == "any" || self.livemode == event["livemode"])
    }

    fn tags_match(&self, event: &Value) -> bool {
        let plain = |text: &str| text.trim().trim_end_matches('/').to_ascii_lowercase().into_bytes();
        !self.metadata.is_empty()
            && self.metadata.iter().all(|(key, patterns)| {
                tag(event, key).is_some_and(|value| patterns.iter().any(|p| glob(&plain(p), &plain(value))))
            })
    }

    /// An event with no tag reaches an `untagged` route only later.
    fn takes(&self, event: &Value) -> bool {
        let is_unconditional = self.metadata.is_empty() && self.untagged.is_none();
        self.tags_match(event) || (is_unconditional && json!(self) != json!({"livemode": "any"}))
    }
}

fn naive_subjects(routes: &BTreeMap<String, Route>, account: &str, event: &Value) -> Vec<String> {
    let candidates = || routes.iter().filter(|(_, route)| route.other_conditions_hold(account, event));
    candidates().filter(|(_, route)| route.takes(event)).map(|(subject, _)| subject.clone()).collect()
}

#[tokio::test]
async fn the_router_and_explain_agree_with_a_naive_matcher() {
    let nats = Nats::start().await;
    let (mut routed, mut unrouted, mut copies) = (0, 0, 0);
    for seed in 0..FILES {
        let rng = &mut Rng::with_seed(seed);
        let routes: BTreeMap<_, _> = (0..rng.u8(2..9)).map(|n| (format!("stripe.r{n}"), random_route(rng))).collect();
        let file = serde_json::to_string_pretty(&routes).unwrap();
        let setup = Router::with(&nats)
            .routes(&file)
            .env("HAND_OVER", "after-wait")
            .env("FOLLOW_WAIT", "1h")
            .account("acme", SECRET);
        let router = setup.account("Acme2", SECRET).serve().await;

        for n in 0..EVENTS_PER_FILE {
            let account = one_in(2, rng, |rng| pick(rng, ACCOUNTS)).unwrap_or("default");
            let event = random_event(rng);
            let expected = naive_subjects(&routes, account, event.json());
            let context = format!("seed {seed}, account {account}\n{file}\n{}", event.json());
            let response = match account {
                "default" => router.post(&event).await,
                named => router.post_as(named, SECRET, &event).await,
            };
            assert_eq!(response.subjects(), expected, "{context}");
            if account == "default" && n % 10 == 0 {
                assert_eq!(router.setup().explain(&event).await, expected, "{context}");
            }
            *(if expected.is_empty() { &mut unrouted } else { &mut routed }) += 1;
            copies += expected.len() as u64;
        }
    }
    assert_eq!(nats.count("stripe.>").await, copies);
    assert!(routed > 400 && unrouted > 400, "lopsided cases: {routed} routed, {unrouted} not");
}

//! The signature header, events and account files, each against a plain reference.

use std::path::Path;

use bytes::Bytes;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use serde::de::IgnoredAny;
use serde_json::Value;
use sha2::{Digest, Sha256};

use super::account_id::AccountId;
use super::accounts;
use super::event::Event;
use super::links::Links;
use super::signature::{Key, Verified};
use crate::config::properties::{damaged, explains_itself, saved, seeded};

const NOW: i64 = 1_767_225_600;
const SECRETS: [&str; 2] = ["whsec_old", "whsec_new"];
const BODY: &[u8] = br#"{"id": "evt_1"}"#;

/// RFC 2104, for a key of up to one block.
fn v1(secret: &str, time: i64, body: &[u8]) -> String {
    let pad = |byte: u8| -> [u8; 64] { std::array::from_fn(|at| secret.as_bytes().get(at).unwrap_or(&0) ^ byte) };
    let inner = Sha256::digest([&pad(0x36), format!("{time}.").as_bytes(), body].concat());
    hex::encode(Sha256::digest([&pad(0x5c), &inner[..]].concat()))
}

fn reference_accepts(header: &[u8]) -> bool {
    let header = String::from_utf8_lossy(header);
    let items: Vec<(&str, &str)> = header.split(',').filter_map(|item| item.split_once('=')).collect();
    let Some(Ok(time)) = items.iter().find(|(name, _)| *name == "t").map(|(_, time)| time.parse::<i64>()) else {
        return false;
    };
    time >= NOW - 300 && SECRETS.iter().any(|secret| items.contains(&("v1", &v1(secret, time, BODY))))
}

fn header() -> impl Strategy<Value = Vec<u8>> {
    let time = prop_oneof![4 => NOW - 303..NOW - 290, 1 => select(&[0, -1, NOW, i64::MIN, i64::MAX][..])];
    time.prop_flat_map(|time| {
        let good = v1(SECRETS[0], time, BODY);
        let items = vec![
            format!("v1={good}"),
            format!("v1={}", v1(SECRETS[1], time, BODY)),
            format!("v1={}", v1("whsec_other", time, BODY)),
            format!("v1={}", v1(SECRETS[0], time ^ 1, BODY)),
            format!("v1={}", v1(SECRETS[0], time, b"{}")),
            format!("v1={}", good.to_uppercase()),
            format!("v1={}", &good[..62]),
            format!("v1={good}00"),
            format!(" v1={good}"),
            format!("v0={good}"),
            format!("t={NOW}"),
            "v1=".into(),
            "t=".into(),
            String::new(),
        ];
        let with_time = vec(select(items), 0..6).prop_map(move |items| [vec![format!("t={time}")], items].concat());
        with_time.prop_shuffle().prop_map(|items| items.join(",").into_bytes())
    })
}

const TAG_KEYS: [&str; 3] = ["site", "Site", "env"];

/// JSON text, so that it can repeat a key and escape a letter, which no `Value` would.
fn anything() -> BoxedStrategy<String> {
    #[rustfmt::skip]
    const SCALARS: &[&str] = &[
        "null", "true", "false", "0", "-7", "1.5", "1e3", "18446744073709551615", r#""""#, r#"" ""#, r#""true""#,
        r#""a\"b\\""#, r#""\u0073hop\n""#, r#""\ud83d\ude00""#, r#""é""#, "[]", "{}", r#"[{"site": "no", "id": "no"}]"#,
    ];
    select(SCALARS).prop_map(String::from).boxed()
}

fn mostly(usual: impl Strategy<Value = String> + 'static) -> BoxedStrategy<String> {
    prop_oneof![9 => usual, 1 => anything()].boxed()
}

fn text(pattern: &'static str) -> BoxedStrategy<String> {
    mostly(pattern.prop_map(|text| Value::from(text).to_string()))
}

/// An object in any order, with each field mostly once, and sometimes missing or repeated.
fn object(fields: Vec<(&'static str, BoxedStrategy<String>)>) -> BoxedStrategy<String> {
    let fields = fields.into_iter().map(|(key, value)| {
        let escaped = format!("\\u{:04x}{}", key.as_bytes()[0], &key[1..]);
        let field =
            (select(vec![key.to_owned(), escaped]), value).prop_map(|(key, value)| format!("\"{key}\" :\n{value}"));
        prop_oneof![1 => Just(Vec::new()), 6 => vec(field.clone(), 1), 1 => vec(field, 2)]
    });
    let shuffled = fields.collect::<Vec<_>>().prop_map(|fields| fields.concat()).prop_shuffle();
    mostly(shuffled.prop_map(|fields| format!("{{{}}}", fields.join(", "))))
}

fn event() -> impl Strategy<Value = Vec<u8>> {
    let metadata = || ("metadata", object(TAG_KEYS.map(|key| (key, text(" ?[a-c.é]{0,3} ?"))).into()));
    let details = || ("subscription_details", object(vec![metadata(), ("subscription", text("sub_[ab]"))]));
    let inner = object(vec![
        ("id", text("(in_1)?")),
        ("object", text("invoice|invoice|charge|checkout\\.session")),
        ("payment_intent", prop_oneof![text("pi_1"), object(vec![("id", text("pi_2")), metadata()])].boxed()),
        ("parent", object(vec![details()])),
        details(),
        metadata(),
    ]);
    let event = object(vec![
        ("id", mostly(text("evt_[!-~]{1,8}|evt_[!-~]{1,8}|evt_[ -~é]{0,4}|e{254,256}"))),
        ("object", text("event|v2\\.core\\.event")),
        ("type", text("invoice\\.paid|charge\\.succeeded")),
        ("account", text("(acct_1)?")),
        ("livemode", mostly(any::<bool>().prop_map(|live| live.to_string()))),
        ("created", mostly(any::<i64>().prop_map(|secs| secs.to_string()))),
        ("data", object(vec![("object", inner), ("previous_attributes", object(vec![metadata()]))])),
        metadata(),
    ]);
    event.prop_map(String::into_bytes)
}

fn reference_tag<'a>(json: &'a Value, key: &str) -> Option<&'a str> {
    let object = &json["data"]["object"];
    let by_type = || json["type"].as_str().and_then(|kind| Some(kind.rsplit_once('.')?.0));
    let is_invoice = object["object"].as_str().or_else(by_type) == Some("invoice");
    let holders = [object, &object["parent"]["subscription_details"], &object["subscription_details"]];
    let values = holders[..if is_invoice { 3 } else { 1 }].iter().filter_map(|holder| holder["metadata"][key].as_str());
    values.map(str::trim).find(|value| !value.is_empty())
}

fn agrees_with_serde_json(body: &[u8]) -> Result<(), TestCaseError> {
    let ours = Event::parse(body);
    if let Ok(event) = &ours {
        prop_assert!(Links::of(event).ids().all(|id| !id.is_empty()));
    }
    let Ok(json) = serde_json::from_slice::<Value>(body) else {
        // A `Value` cannot hold all JSON: 1e999, or half a surrogate pair.
        prop_assert!(ours.is_err() || serde_json::from_slice::<IgnoredAny>(body).is_ok());
        return Ok(());
    };
    let id =
        json["id"].as_str().filter(|id| (1..=255).contains(&id.len()) && id.chars().all(|c| matches!(c, '!'..='~')));
    prop_assert_eq!(ours.as_ref().ok().map(|event| event.id.as_ref()), id);
    let event = Event::parse_without_id(body)?;
    let filled = |value: &Value| value.as_str().filter(|text| !text.is_empty()).map(String::from);
    prop_assert_eq!(&event.kind, json["type"].as_str().unwrap_or_default());
    prop_assert_eq!(event.thin, json["object"] == "v2.core.event");
    prop_assert_eq!(event.livemode, json["livemode"].as_bool());
    prop_assert_eq!(event.connect.as_deref().map(String::from), filled(&json["account"]));
    let object = if event.thin { &json["related_object"] } else { &json["data"]["object"] };
    prop_assert_eq!(event.object_id().map(String::from), filled(&object["id"]));
    // `-0` is a float to serde_json.
    prop_assert_eq!(event.created.unwrap_or(0), json["created"].as_i64().unwrap_or(0));
    for key in TAG_KEYS {
        let tag = event.tag(key);
        prop_assert_eq!(tag.as_deref(), reference_tag(&json, key).filter(|_| !event.thin), "{}", key);
    }
    Ok(())
}

/// The secrets, and a file that lists them.
fn account_file() -> impl Strategy<Value = (Vec<String>, Vec<u8>)> {
    let quote = select(&["", "\"", "'"][..]);
    let separator = select(&["\n", ",", " , ", "\n\n  ", " # rolled\n", "\n# whsec_retired\n"][..]);
    vec(("whsec_[A-Za-z0-9+/]{1,40}={0,2}", quote, separator), 1..=16).prop_flat_map(|items| {
        let text =
            items.iter().map(|(secret, quote, separator)| format!("{quote}{secret}{quote}{separator}")).collect();
        (Just(items.into_iter().map(|(secret, ..)| secret).collect()), saved(text))
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 4 * seeded().cases, ..seeded() })]

    #[test]
    fn a_signature_passes_exactly_when_the_reference_passes_it(
        header in prop_oneof![4 => header(), 4 => damaged(header()), 1 => vec(any::<u8>(), 0..100)]
    ) {
        let body = Bytes::from_static(BODY);
        let verified = Verified::check(&AccountId::DEFAULT, &SECRETS.map(Key::new), &header, &body, NOW);
        prop_assert_eq!(verified.is_ok(), reference_accepts(&header), "{}", header.escape_ascii());
    }

    #[test]
    fn an_event_is_read_as_serde_json_reads_it(body in event()) {
        prop_assert!(serde_json::from_slice::<Value>(&body).is_ok());
        agrees_with_serde_json(&body)?;
    }

    #[test]
    fn a_damaged_event_is_refused_or_read_as_serde_json_reads_it(body in damaged(event())) {
        agrees_with_serde_json(&body)?;
    }

    #[test]
    fn an_account_file_gives_its_secrets_however_it_is_saved((secrets, bytes) in account_file()) {
        let keys = accounts::parse_file(Path::new("tenant"), &Ok(bytes.into()), &Default::default())?.keys;
        let signatures: Vec<String> = keys.iter().map(|key| key.sign(NOW, BODY)).collect();
        let expected: Vec<String> = secrets.iter().map(|secret| format!("t={NOW},v1={}", v1(secret, NOW, BODY))).collect();
        prop_assert_eq!(signatures, expected);
    }

    #[test]
    fn a_damaged_account_file_gives_secrets_or_a_cause_that_shows_none(
        bytes in damaged(vec("whsec_SECRET[a-z]{8}\n", 1..4).prop_flat_map(|lines| saved(lines.concat())))
    ) {
        match accounts::parse_file(Path::new("tenant"), &Ok(bytes.into()), &Default::default()) {
            Ok(account) => prop_assert!(!account.keys.is_empty()),
            Err(faults) => prop_assert!(explains_itself(&faults) && !faults.to_string().contains("SECRET"), "{faults}"),
        }
    }
}

#[test]
fn no_depth_of_nesting_overflows_the_stack() {
    for (open, close) in [("[", "]"), (r#"{"object":"#, "}")] {
        let deep = format!("{}0{}", open.repeat(100_000), close.repeat(100_000));
        for key in ["metadata", "parent", "payment_intent", "other"] {
            let body = format!(r#"{{"id":"evt_1","data":{{"object":{{"object":"invoice","{key}":{deep}}}}}}}"#);
            let event = Event::parse(body.as_bytes()).unwrap();
            assert_eq!((event.tag("site"), Links::of(&event).ids().count()), (None, 0));
        }
    }
}

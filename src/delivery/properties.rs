//! A destination file written from a model is read back as that model.

use std::path::Path;
use std::time::Duration;

use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;

use super::destination::{Destination, Start};
use super::expand::{Contents, References};
use crate::config::fault::Faults;
use crate::config::properties::{damaged, explains_itself, saved, seeded};
use crate::stripe::signature::Key;

/// Every secret starts with this, and no message may show it.
const MARK: &str = "S3CRET";

#[derive(Clone, Debug)]
struct Model {
    subject: String,
    url: String,
    bearer: Option<String>,
    signing_secret: Option<String>,
    timeout: Option<(String, Duration)>,
    give_up_after: Option<(String, Duration)>,
    concurrency: Option<usize>,
    starts_new: Option<bool>,
}

fn duration() -> impl Strategy<Value = (String, Duration)> {
    let units = [("ms", 1), ("s", 1000), ("m", 60_000), ("h", 3_600_000), ("d", 86_400_000)];
    (1..1000u64, select(units.to_vec()))
        .prop_map(|(n, (unit, ms))| (format!("{n}{unit}"), Duration::from_millis(n * ms)))
}

fn file() -> impl Strategy<Value = (Model, String)> {
    let secret = || option::of("[A-Za-z0-9+/=_.:#$-]{0,20}[a-z]".prop_map(|rest| format!("{MARK}{rest}")));
    let fields = (
        "stripe(\\.[a-zA-Z0-9-]{1,8}){1,3}",
        "http://(shop\\.test|127\\.0\\.0\\.1:8[0-9]{3})/(\\{account\\}/)?hook(\\?key=S3CRET)?",
        secret(),
        secret(),
        option::of(duration()),
        option::of(duration()),
        option::of(1..=1024usize),
        option::of(any::<bool>()),
    );
    (fields, select(&["", "\"", "'"][..])).prop_flat_map(|(fields, quote)| {
        let (subject, url, bearer, signing_secret, timeout, give_up_after, concurrency, starts_new) = fields;
        let model = Model { subject, url, bearer, signing_secret, timeout, give_up_after, concurrency, starts_new };
        let Model { subject, url, bearer, signing_secret, timeout, give_up_after, concurrency, starts_new } =
            model.clone();
        let values = [
            ("subject", Some(subject)),
            ("url", Some(url)),
            ("bearer", bearer),
            ("format", signing_secret.is_some().then(|| "stripe".into())),
            ("signing_secret", signing_secret),
            ("timeout", timeout.map(|(text, _)| text)),
            ("retry:\n  give_up_after", give_up_after.map(|(text, _)| text)),
            ("concurrency", concurrency.map(|n| n.to_string())),
            ("start", starts_new.map(|new| if new { "new" } else { "all" }.into())),
        ];
        let lines: Vec<String> =
            values.into_iter().filter_map(|(key, value)| Some(format!("{key}: {quote}{}{quote}\n", value?))).collect();
        (Just(model), Just(lines).prop_shuffle().prop_map(|lines| lines.concat()))
    })
}

fn parse(bytes: Vec<u8>) -> Result<Destination, Faults> {
    let file = Path::new("shop.yml");
    let known = Contents::new();
    Destination::parse("shop", file, &Ok(bytes.into()), None, &mut References::new(file, &known, &Default::default()))
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_destination_is_read_as_written_with_the_documented_defaults(
        (model, bytes) in file().prop_flat_map(|(model, text)| (Just(model), saved(text)))
    ) {
        let read = parse(bytes)?;
        prop_assert_eq!(&read.subjects, &[model.subject]);
        let address = read.endpoint.address().unwrap();
        prop_assert_eq!(address.url("acme", "").map(String::from), Ok(model.url.replace("{account}", "acme")));
        prop_assert_eq!(address.differs_by_account(), model.url.contains("{account}"));
        let authorization = read.headers.get("authorization").map(|value| value.as_bytes().to_vec());
        prop_assert_eq!(authorization, model.bearer.map(|token| format!("Bearer {token}").into_bytes()));
        let signature = |key: Key| key.sign(0, b"{}");
        prop_assert_eq!(read.signing_keys.first().cloned().map(signature), model.signing_secret.as_deref().map(Key::new).map(signature));
        prop_assert_eq!(read.timeout, model.timeout.map_or(Duration::from_secs(30), |(_, span)| span));
        prop_assert_eq!(read.retry.give_up_after, model.give_up_after.map_or(Duration::from_hours(72), |(_, span)| span));
        prop_assert_eq!(read.concurrency, model.concurrency.unwrap_or(16));
        prop_assert_eq!(read.start.map(|start| start == Start::New), model.starts_new);
    }

    #[test]
    fn a_damaged_file_gives_a_destination_or_a_cause(bytes in damaged(file().prop_map(|(_, text)| text.into_bytes()))) {
        match parse(bytes) {
            Ok(read) => prop_assert!(read.endpoint.address().is_none_or(|one| one.url("account", "a").is_ok()) && read.retry.first <= read.retry.max),
            Err(faults) => prop_assert!(explains_itself(&faults), "{faults:?}"),
        }
    }

    #[test]
    fn no_cause_shows_a_secret_however_its_line_is_mistyped(
        key in select(&["bearer", "signing_secret", "listen_token", "url", "timeout", "headers", "barer"][..]),
        colon in select(&[": ", ":", " ", "=", " = ", ": [", ": \"", ": {", ": ${", ":\t", ":\n  ", ": - "][..]),
        end in select(&["", "\"", ": x", "\n  more", "\u{1}", "]"][..]),
    ) {
        // No such file has a good subject.
        let refusal = parse(format!("subject: stripe.*\n{key}{colon}{MARK}{end}\n").into_bytes()).err();
        prop_assert!(refusal.as_ref().is_some_and(|faults| !faults.to_string().contains(MARK)), "{refusal:?}");
    }
}

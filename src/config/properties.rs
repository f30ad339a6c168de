//! Properties of the YAML reader, and what the property tests of every parser share.
//!
//! The seed is fixed. `PROPTEST_RNG_SEED` picks another, and `PROPTEST_CASES` the number of cases.

use std::path::Path;

use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;
use serde_json::Value as Json;

use super::fault::Faults;
use super::yaml::{self, Node, Value};

pub fn seeded() -> ProptestConfig {
    let asked = ProptestConfig::default();
    let rng_seed = if asked.rng_seed == RngSeed::Random { RngSeed::Fixed(1) } else { asked.rng_seed };
    ProptestConfig { rng_seed, failure_persistence: None, ..asked }
}

/// The text's bytes, as one editor or another saves it.
pub fn saved(text: String) -> impl Strategy<Value = Vec<u8>> {
    (select(&["\n", "\r\n", "\r"][..]), select(&["", "\u{feff}"][..]), 0..4).prop_map(move |(end, mark, encoding)| {
        let mark = if encoding < 2 { "\u{feff}" } else { mark };
        let text = format!("{mark}# saved\n{text}").replace('\n', end);
        match encoding {
            0 => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            1 => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            _ => text.into_bytes(),
        }
    })
}

/// Good input with a few slips in it, which reach further into a parser than random bytes do.
pub fn damaged(good: impl Strategy<Value = Vec<u8>>) -> impl Strategy<Value = Vec<u8>> {
    #[rustfmt::skip]
    const SCRAPS: &[&str] = &[
        "", "\n", "\t", " ", ",", "=", ":", ": ", "- ", "[", "]", "{", "}", "\"", "'", "\\", "#", "&a ", "*a", "<<: ",
        "!!binary ", "|\n", "? ", "---\n", "${", "null", "~", "é", "\u{2028}", "\\ud800", "1e999", "99999999999999999999",
    ];
    let scrap = prop_oneof![3 => select(SCRAPS).prop_map(Vec::from), 1 => vec(any::<u8>(), 0..4)];
    (good, vec((any::<Index>(), select(&[0, 0, 1, 3, 1000][..]), scrap), 1..4)).prop_map(|(mut bytes, slips)| {
        for (at, lost, scrap) in slips {
            let at = at.index(bytes.len() + 1);
            bytes.splice(at..bytes.len().min(at + lost), scrap);
        }
        bytes
    })
}

/// A refusal must say something, on one line each, whatever the file holds.
pub fn explains_itself(faults: &Faults) -> bool {
    !faults.list.is_empty() && faults.list.iter().all(|fault| !fault.to_string().contains(char::is_control))
}

/// JSON of strings, lists and maps. It is YAML too, so serde_json is a reference.
fn document() -> impl Strategy<Value = Json> {
    let text = || "[ -~é漢😀\n\t]{0,12}";
    text().prop_map(Json::from).prop_recursive(4, 24, 4, move |inner| {
        prop_oneof![
            vec(inner.clone(), 0..4).prop_map(Json::from),
            btree_map(text(), inner, 0..4).prop_map(Json::from_iter),
        ]
    })
}

fn as_json(node: Node) -> Json {
    match node.value {
        Value::Empty => Json::Null,
        Value::Text { text, .. } => text.into(),
        Value::List(items) => items.into_iter().map(as_json).collect(),
        Value::Map(entries) => entries.into_iter().map(|entry| (entry.key, as_json(entry.node))).collect(),
    }
}

fn read(bytes: &[u8]) -> Result<Json, Faults> {
    let mut faults = Faults::of(Path::new("file.yml"));
    let root = yaml::parse(bytes, &mut faults);
    faults.or(root.map(as_json))
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn json_is_read_as_serde_json_reads_it_however_it_is_saved(
        (json, bytes) in document().prop_flat_map(|json| (Just(json.clone()), saved(format!("{json:#}\n"))))
    ) {
        prop_assert_eq!(read(&bytes)?, json);
    }

    #[test]
    fn a_bare_scalar_stays_the_text_that_was_written(text in "[0-9]{1,25}|-?[0-9][0-9._:eExo+-]{0,6}[0-9]|[0-9]{1,3}e[0-9]{3,5}|yes|No|ON|true|\\.inf|\\.NaN") {
        prop_assert_eq!(read(format!("{text}: {text} # note\n").as_bytes())?, serde_json::json!({&text: text}));
    }

    #[test]
    fn any_bytes_are_read_or_refused_with_a_cause(
        bytes in prop_oneof![vec(any::<u8>(), 0..64), damaged(document().prop_flat_map(|json| saved(format!("{json:#}"))))]
    ) {
        prop_assert!(read(&bytes).err().is_none_or(|faults| explains_itself(&faults)));
    }
}

#[test]
fn deep_nesting_and_alias_bombs_are_refused() {
    let bomb: String = (1..30).map(|n| format!("a{n}: &a{n} [*a{0}, *a{0}, *a{0}, *a{0}]\n", n - 1)).collect();
    for text in ["[".repeat(100_000), "- ".repeat(100_000), "{a: ".repeat(100_000), format!("a0: &a0 x\n{bomb}")] {
        assert!(read(text.as_bytes()).is_err_and(|faults| explains_itself(&faults)));
    }
}

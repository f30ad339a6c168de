//! YAML as a tree of text with line numbers.
//!
//! Every scalar stays the text that was written, so a site `1.10` is never the number 1.1. The readers of
//! routes and destinations give it meaning, and can report every fault rather than the first.
//!
//! The parser is serde-saphyr, because serde_yaml and its forks silently keep the last of two equal keys, misreport
//! a byte-order mark and expand alias bombs.

use std::collections::HashMap;
use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_saphyr::{DuplicateKeyPolicy, Error, NonFiniteFloatPolicy, Spanned, UserMessageFormatter};

use super::decode::decode;
use super::fault::Faults;

const MAX_NODES: usize = 4_000_000;

#[derive(Debug)]
pub struct Node {
    pub line: u64,
    pub value: Value,
}

#[derive(Debug)]
pub enum Value {
    Empty,
    Text { text: String, quoted: bool },
    List(Vec<Node>),
    Map(Vec<Entry>),
}

#[derive(Debug)]
pub struct Entry {
    pub key: String,
    pub line: u64,
    pub node: Node,
}

pub fn parse(bytes: &[u8], faults: &mut Faults) -> Option<Node> {
    // Copying from a web page or joining files brings characters that YAML would take for part of a key.
    let source = decode(bytes).replace(['\u{a0}', '\u{202f}'], " ").replace(['\u{feff}', '\u{200b}', '\u{1a}'], "");
    if let Some(at) = source.find('\0') {
        let line = source[..at].matches('\n').count() as u64 + 1;
        faults
            .add(line, "the file holds NUL bytes: it is half-written, or not text, or UTF-16 with no byte-order mark");
        return None;
    }
    let options = serde_saphyr::options! {
        budget: serde_saphyr::budget! {
            max_nodes: MAX_NODES,
            max_events: 2 * MAX_NODES,
            enforce_alias_anchor_ratio: false,
        },
        // Both entries then reach `convert`, which names both lines.
        duplicate_keys: DuplicateKeyPolicy::LastWins,
        non_finite_float_policy: NonFiniteFloatPolicy::AsString,
        // A snippet could show a secret.
        with_snippet: false,
    };
    match serde_saphyr::from_str_with_options::<Spanned<Raw>>(&source, options) {
        Ok(raw) => Some(convert(raw, &source, faults)),
        Err(error) => {
            let line = error.location().map(|at| at.line()).filter(|line| *line > 0);
            let cause = error.render_with_formatter(&UserMessageFormatter);
            faults.add(line, size_message(&error).unwrap_or_else(|| syntax_message(&cause, line, &source)));
            None
        }
    }
}

/// A file that is too large is valid YAML, so nothing on the line where reading stopped is at fault.
fn size_message(error: &Error) -> Option<String> {
    match error.original_error() {
        Error::AliasReplayCounterOverflow { .. }
        | Error::AliasReplayLimitExceeded { .. }
        | Error::AliasExpansionLimitExceeded { .. }
        | Error::AliasReplayStackDepthExceeded { .. } => {
            Some("its aliases expand to more values than a file may have: write the lists out".into())
        }
        Error::Budget { breach, .. } => {
            Some(format!("the file is too large or too deeply nested, once its aliases expand ({breach:?})"))
        }
        _ => None,
    }
}

fn syntax_message(cause: &str, line: Option<u64>, source: &str) -> String {
    let written = line.and_then(|line| source.lines().nth(line as usize - 1)).unwrap_or_default();
    let starts_value =
        |mark: &str| ["- ", ": ", "[", ", "].iter().any(|lead| written.contains(&format!("{lead}{mark}")));
    if written.trim_start_matches(' ').starts_with('\t') {
        "a tab indents this line: YAML needs spaces".into()
    } else if ["<<<<<<<", "=======", ">>>>>>>"].iter().any(|mark| source.lines().any(|l| l.starts_with(mark))) {
        "the file holds the marks of an unresolved merge conflict".into()
    } else if written.trim_start().starts_with("```") {
        "a Markdown code fence was pasted with the text: remove the ``` lines".into()
    } else if starts_value("*") {
        "a value that starts with * needs quotes, as in \"*.example.com\"; or it names an unknown anchor".into()
    } else if written.contains("${") && (written.contains(": {") || written.contains(": [")) {
        "inside {…} or […], a value with ${…} needs quotes".into()
    } else {
        format!("not valid YAML: {}", cause.lines().next().unwrap_or_default())
    }
}

fn convert(raw: Spanned<Raw>, source: &str, faults: &mut Faults) -> Node {
    let line = raw.referenced.line().max(1);
    let span = raw.defined.span();
    let written = span
        .byte_offset()
        .zip(span.byte_len())
        .and_then(|(at, len)| source.get(at as usize..(at + len) as usize))
        .unwrap_or_default();
    let value = match raw.value {
        Raw::Null if written.eq_ignore_ascii_case("null") => {
            faults.add(line, "`null` is unclear here: remove it, or quote it if it is meant as text");
            Value::Empty
        }
        Raw::Null => Value::Empty,
        Raw::Typed => Value::Text { text: written.trim().to_owned(), quoted: false },
        // The library respells whatever it takes for an endless number, such as the token 12e4567.
        Raw::Text(text)
            if [".inf", "-.inf", ".nan"].contains(&text.as_str()) && !written.contains(['"', '\'', '\n']) =>
        {
            Value::Text { text: written.trim().to_owned(), quoted: false }
        }
        Raw::Text(text) => {
            let quoted = written.starts_with(['"', '\'']);
            if text.contains(char::REPLACEMENT_CHARACTER) {
                faults.add(line, "this line is not UTF-8 or UTF-16 text: save the file as UTF-8");
            } else if !quoted && text.starts_with(['“', '”', '‘', '’', '„']) {
                faults.add(line, "typographic quotes: use plain \" quotes");
            } else if written.trim().contains('\n') {
                faults.add(line, "this value runs on into the next line: check the indentation and the dashes");
            }
            Value::Text { text, quoted }
        }
        Raw::List(items) => Value::List(items.into_iter().map(|item| convert(item, source, faults)).collect()),
        Raw::Map(pairs) => Value::Map(entries(pairs, source, faults)),
    };
    Node { line, value }
}

fn entries(pairs: Vec<(Spanned<Raw>, Spanned<Raw>)>, source: &str, faults: &mut Faults) -> Vec<Entry> {
    let mut seen = HashMap::new();
    let mut entries = Vec::with_capacity(pairs.len());
    for (key, value) in pairs {
        let Node { line, value: key } = convert(key, source, faults);
        let Value::Text { text: key, .. } = key else {
            faults.add(line, "a key must be text");
            continue;
        };
        let node = convert(value, source, faults);
        match seen.insert(key.clone(), line) {
            Some(first) => {
                // A missing space after the colon turns a value, perhaps a secret, into part of the key.
                let key = key.split(':').next().unwrap_or_default();
                faults.add(line, format!("duplicate key `{key}`: it is already on line {first}"));
            }
            None => entries.push(Entry { key, line, node }),
        }
    }
    entries
}

impl Entry {
    pub fn flag(&self, faults: &mut Faults) -> Option<bool> {
        if let Value::Text { text, .. } = &self.node.value {
            match text.trim().to_ascii_lowercase().as_str() {
                "true" | "yes" | "on" => return Some(true),
                "false" | "no" | "off" => return Some(false),
                _ => {}
            }
        }
        faults.add(self.line, format!("`{}` must be true or false", self.key));
        None
    }
}

enum Raw {
    Null,
    /// A scalar that YAML would read as a number or a boolean.
    Typed,
    Text(String),
    List(Vec<Spanned<Raw>>),
    Map(Vec<(Spanned<Raw>, Spanned<Raw>)>),
}

impl<'de> Deserialize<'de> for Raw {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(RawVisitor)
    }
}

struct RawVisitor;

impl<'de> Visitor<'de> for RawVisitor {
    type Value = Raw;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("text, a list or a map")
    }

    fn visit_unit<E>(self) -> Result<Raw, E> {
        Ok(Raw::Null)
    }

    fn visit_none<E>(self) -> Result<Raw, E> {
        Ok(Raw::Null)
    }

    fn visit_bool<E>(self, _: bool) -> Result<Raw, E> {
        Ok(Raw::Typed)
    }

    fn visit_i64<E>(self, _: i64) -> Result<Raw, E> {
        Ok(Raw::Typed)
    }

    fn visit_u64<E>(self, _: u64) -> Result<Raw, E> {
        Ok(Raw::Typed)
    }

    fn visit_i128<E>(self, _: i128) -> Result<Raw, E> {
        Ok(Raw::Typed)
    }

    fn visit_u128<E>(self, _: u128) -> Result<Raw, E> {
        Ok(Raw::Typed)
    }

    fn visit_f64<E>(self, _: f64) -> Result<Raw, E> {
        Ok(Raw::Typed)
    }

    fn visit_str<E>(self, text: &str) -> Result<Raw, E> {
        Ok(Raw::Text(text.to_owned()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut seq: A) -> Result<Raw, A::Error> {
        std::iter::from_fn(|| seq.next_element().transpose()).collect::<Result<_, _>>().map(Raw::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Raw, A::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect::<Result<_, _>>().map(Raw::Map)
    }
}

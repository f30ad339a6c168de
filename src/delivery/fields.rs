//! Reading the keys of a YAML map, and noting each fault with its line.

use super::expand::References;
use crate::config::fault::{Faults, unknown_key};
use crate::config::yaml::{Entry, Node, Value};

pub struct Fields<'a, 'r> {
    entries: &'a [Entry],
    pub faults: &'a mut Faults,
    pub references: &'a mut References<'r>,
}

impl<'a, 'r> Fields<'a, 'r> {
    pub fn of(
        node: &'a Node,
        what: &str,
        known: &[&str],
        faults: &'a mut Faults,
        references: &'a mut References<'r>,
    ) -> Option<Self> {
        let Value::Map(entries) = &node.value else {
            let state = if matches!(node.value, Value::Empty) { "is empty" } else { "is not a map" };
            let examples = known[..2].join(" and ");
            faults.add(node.line, format!("{what} {state}: expected `key: value` lines such as {examples}"));
            return None;
        };
        for entry in entries.iter().filter(|entry| !known.contains(&entry.key.as_str())) {
            faults.add(entry.line, unknown_key(&entry.key, known));
        }
        Some(Self { entries, faults, references })
    }

    pub fn entry(&self, key: &str) -> Option<&'a Entry> {
        self.entries.iter().find(|entry| entry.key == key)
    }

    pub fn line(&self, key: &str) -> Option<u64> {
        self.entry(key).map(|entry| entry.line)
    }

    pub fn has(&self, key: &str) -> bool {
        self.entry(key).is_some()
    }

    /// Notes a fault on the key's line.
    pub fn fault(&mut self, key: &str, message: impl Into<String>) {
        self.faults.add(self.line(key), message);
    }

    /// Notes a fault for each of these keys that is there.
    pub fn refuse(&mut self, keys: &[&str], rule: &str) {
        for entry in self.entries.iter().filter(|entry| keys.contains(&entry.key.as_str())) {
            self.faults.add(entry.line, format!("`{}` {rule}", entry.key));
        }
    }

    pub fn check<T>(&mut self, key: &str, result: Result<T, String>) -> Option<T> {
        result.map_err(|cause| self.fault(key, format!("`{key}`: {cause}"))).ok()
    }

    /// `node` is the entry's value, or one item of it.
    pub fn value<T>(&mut self, entry: &Entry, node: &Node, parse: impl FnOnce(&str) -> Result<T, String>) -> Option<T> {
        let parsed = match &node.value {
            Value::Text { text, .. } if !text.trim().is_empty() => {
                self.references.expand(text.trim()).and_then(|text| parse(&text))
            }
            Value::Text { .. } | Value::Empty => Err("it has no value".into()),
            _ => Err("expected one value; one that starts with { or [ needs quotes".into()),
        };
        parsed.map_err(|cause| self.faults.add(entry.line, format!("`{}`: {cause}", entry.key))).ok()
    }

    pub fn get<T>(&mut self, key: &str, parse: impl FnOnce(&str) -> Result<T, String>) -> Option<T> {
        let entry = self.entry(key)?;
        self.value(entry, &entry.node, parse)
    }

    pub fn require(&mut self, key: &str) -> &mut Self {
        if !self.has(key) {
            self.faults.add(None, format!("`{key}` is missing"));
        }
        self
    }

    /// One value, or a list of up to `max`.
    pub fn list<T>(&mut self, key: &str, max: usize, parse: impl Fn(&str) -> Result<T, String>) -> Vec<T> {
        let Some(entry) = self.entry(key) else { return Vec::new() };
        let nodes = match &entry.node.value {
            Value::List(nodes) if (1..=max).contains(&nodes.len()) => nodes.as_slice(),
            Value::List(_) => {
                self.faults.add(entry.line, format!("`{key}`: a list holds 1 to {max} values"));
                &[]
            }
            _ => std::slice::from_ref(&entry.node),
        };
        nodes.iter().filter_map(|node| self.value(entry, node, &parse)).collect()
    }
}

pub fn one_of<T: Copy>(text: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let chosen = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(text));
    let words = || choices.iter().map(|(word, _)| *word).collect::<Vec<_>>().join(" or ");
    chosen.map(|(_, value)| *value).ok_or_else(|| format!("expected {}", words()))
}

pub fn boolean(text: &str) -> Result<bool, String> {
    let informal = [("yes", true), ("no", false), ("on", true), ("off", false)];
    one_of(text, &informal).or_else(|_| one_of(text, &[("true", true), ("false", false)]))
}

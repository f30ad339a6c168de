//! The values that one condition accepts: exact ones by hash, and `*` patterns.

use std::borrow::Cow;
use std::collections::HashSet;

/// A tag's value as it is compared: without ASCII case, surrounding spaces or a trailing `/`.
pub fn normalise(value: &str) -> Cow<'_, str> {
    let value = value.trim().trim_end_matches('/');
    if value.bytes().any(|b| b.is_ascii_uppercase()) { value.to_ascii_lowercase().into() } else { value.into() }
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Values {
    pub exact: HashSet<String>,
    pub patterns: Vec<String>,
}

impl Values {
    pub fn contains(&self, value: &str) -> bool {
        self.exact.contains(value) || self.patterns.iter().any(|pattern| glob(pattern, value))
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        self.exact.iter().chain(&self.patterns).map(String::as_str)
    }

    pub fn sorted(&self) -> Vec<&str> {
        let mut all: Vec<&str> = self.iter().collect();
        all.sort_unstable();
        all
    }
}

impl FromIterator<String> for Values {
    fn from_iter<I: IntoIterator<Item = String>>(items: I) -> Self {
        let (mut patterns, exact): (Vec<_>, Vec<_>) = items.into_iter().partition(|item| item.contains('*'));
        patterns.sort_unstable();
        patterns.dedup();
        Self { exact: exact.into_iter().collect(), patterns }
    }
}

/// Linear in its input: each literal part is taken at its first place, which never needs undoing.
pub fn glob(pattern: &str, value: &str) -> bool {
    let mut parts = pattern.split('*');
    let (Some(first), Some(last)) = (parts.next(), parts.next_back()) else {
        return pattern == value;
    };
    let middle = value.strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
    middle.and_then(|middle| parts.try_fold(middle, |rest, part| Some(rest.split_once(part)?.1))).is_some()
}

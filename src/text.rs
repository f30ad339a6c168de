//! Other people's text, made safe to show.

use std::borrow::Cow;
use std::collections::BTreeMap;

/// Escapes what could end a line, drive a terminal or reverse the writing direction.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.chars().any(is_unprintable) {
        return Cow::Borrowed(text);
    }
    let mut shown = String::with_capacity(text.len() + 8);
    for c in text.chars() {
        if is_unprintable(c) {
            shown.extend(c.escape_default());
        } else {
            shown.push(c);
        }
    }
    Cow::Owned(shown)
}

pub fn is_unprintable(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// The first `max` bytes or fewer, with a mark where text was cut.
pub fn clip(text: &str, max: usize) -> Cow<'_, str> {
    if text.len() <= max {
        return Cow::Borrowed(text);
    }
    Cow::Owned(format!("{}…", &text[..text.floor_char_boundary(max)]))
}

/// Up to `max` items, then how many more there are.
pub fn some_of<T: AsRef<str>>(items: impl IntoIterator<Item = T>, max: usize) -> String {
    let mut items = items.into_iter();
    let shown: Vec<T> = items.by_ref().take(max).collect();
    let shown: Vec<&str> = shown.iter().map(AsRef::as_ref).collect();
    match items.count() {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}

/// `1 event`, `2 events`.
pub fn count(n: impl TryInto<u64>, noun: &str) -> String {
    match n.try_into().unwrap_or(u64::MAX) {
        1 => format!("1 {noun}"),
        n => format!("{n} {noun}s"),
    }
}

/// `site=shop plan=gold`.
pub fn pairs(pairs: &BTreeMap<String, String>, separator: &str) -> String {
    Vec::from_iter(pairs.iter().map(|(key, value)| format!("{key}={value}"))).join(separator)
}

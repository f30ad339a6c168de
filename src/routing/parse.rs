//! Reads routes.yml.

use std::collections::HashMap;

use super::route::{Mode, Route, SITE};
use super::subject::check_subject;
use super::values::{Values, normalise};
use crate::config::fault::{Faults, unknown_key};
use crate::config::yaml::{self, Entry, Node, Value};
use crate::stripe::account_id::DEFAULT;
use crate::stripe::accounts;

const KEYS: [&str; 12] = [
    "sites",
    "metadata",
    "types",
    "livemode",
    "connect",
    "context",
    "api_version",
    "accounts",
    "untagged",
    "follow",
    "customers",
    "thin",
];

pub fn routes(bytes: &[u8], faults: &mut Faults) -> Option<Vec<Route>> {
    let root = yaml::parse(bytes, faults)?;
    let entries = match &root.value {
        Value::Map(entries) if !entries.is_empty() => entries,
        Value::Map(_) | Value::Empty => {
            faults.add(None, "the file is empty: it has no routes");
            return None;
        }
        _ => {
            faults.add(root.line, "expected subjects with their sites, such as `stripe.shop: [shop.example.com]`");
            return None;
        }
    };
    let mut short_sites = HashMap::new();
    Some(entries.iter().map(|entry| route(entry, &mut short_sites, faults)).collect())
}

fn route<'a>(entry: &'a Entry, short_sites: &mut HashMap<String, (&'a str, u64)>, faults: &mut Faults) -> Route {
    let subject = entry.key.as_str();
    // These are fair names for a subject too, so each counts as a condition only where its value shows it to be one.
    let is_subject = match subject {
        "customers" | "thin" => !matches!(&entry.node.value, Value::Text { text, .. } if is_flag(text)),
        "context" => !names_stripe_account(&entry.node),
        _ => false,
    };
    if KEYS.contains(&subject) && !is_subject {
        // Read as a subject, it would leave the route above without its condition.
        faults.add(entry.line, format!("`{subject}` is a condition, not a subject: indent it under its route"));
    } else if let Err(cause) = check_subject(subject) {
        faults.add(entry.line, cause);
    }
    let accounts = Values::from_iter([DEFAULT.to_owned()]);
    let mut route = Route { subject: subject.to_owned(), line: entry.line, accounts, ..Route::default() };
    if let Value::Map(conditions) = &entry.node.value {
        long_form(&mut route, conditions, faults);
        return route;
    }
    let sites = tag_values(&entry.node, faults);
    for (site, line) in &sites {
        let (other, first) = *short_sites.entry(site.clone()).or_insert((subject, *line));
        if other != subject {
            faults.add(*line, format!("`{site}` is under both {other} (line {first}) and {subject}: remove one, or use the long form to mean both"));
        }
    }
    route.short_form = true;
    route.inert = sites.is_empty().then(|| "it lists no sites".into());
    route.tags.push((SITE.into(), collect(sites)));
    route
}

fn long_form(route: &mut Route, conditions: &[Entry], faults: &mut Faults) {
    let mut untagged = false;
    let mut has_condition = false;
    for entry in conditions {
        let mut empty = false;
        let mut list = |items: Vec<(String, u64)>| {
            empty |= items.is_empty();
            collect(items)
        };
        match (entry.key.as_str(), &entry.node.value) {
            ("sites", _) => route.tags.push((SITE.into(), list(tag_values(&entry.node, faults)))),
            ("metadata", Value::Map(keys)) if !keys.is_empty() => {
                route.tags.extend(keys.iter().map(|key| (key.key.clone(), list(tag_values(&key.node, faults)))));
            }
            ("metadata", Value::Map(_) | Value::Empty) => empty = true,
            ("metadata", _) => {
                faults.add(entry.line, "`metadata` holds keys with their values, such as `environment: [production]`")
            }
            ("types", _) => route.types = Some(list(names(&entry.node, faults))),
            ("connect", _) => route.connect = Some(list(names(&entry.node, faults))),
            ("context", _) => route.context = Some(list(names(&entry.node, faults))),
            ("api_version", _) => route.api_version = Some(list(versions(&entry.node, faults))),
            ("thin", _) => route.thin = entry.flag(faults).unwrap_or_default(),
            ("accounts", _) => route.accounts = list(account_names(&entry.node, faults)),
            ("livemode", _) => route.mode = mode(entry, faults),
            ("follow", _) => route.follow = entry.flag(faults).unwrap_or_default(),
            ("customers", _) => route.customers = entry.flag(faults).unwrap_or_default(),
            ("untagged", Value::Text { text, .. }) if is_flag(text) => {
                untagged = entry.flag(faults).unwrap_or_default()
            }
            ("untagged", _) => {
                route.untagged = Some(list(items(&entry.node, faults)).sorted().into_iter().map(Into::into).collect());
                route.names_untagged_keys = true;
            }
            (key, _) => faults.add(entry.line, unknown_key(key, &KEYS)),
        }
        has_condition |= !matches!(entry.key.as_str(), "follow" | "customers" | "thin" | "untagged")
            && (entry.key != "livemode" || route.mode != Mode::Any);
        if empty {
            route.inert = Some(format!("`{}` is empty", entry.key));
        }
    }
    route.tags.sort_by(|a, b| a.0.cmp(&b.0));
    if route.keys().filter(|key| *key == SITE).count() > 1 {
        faults.add(route.line, "`sites` and `metadata.site` are the same condition: keep one");
    }
    if untagged {
        let own: Vec<String> = route.keys().map(Into::into).collect();
        route.untagged = Some(if own.is_empty() { vec![SITE.into()] } else { own });
    }
    if !has_condition && route.untagged.is_none() {
        route.inert = Some("it has no condition".into());
    }
    if route.follow && route.tags.is_empty() && route.inert.is_none() {
        faults.add(route.line, "`follow` needs a tag to follow: give the route `sites` or `metadata`");
    }
    if route.thin && route.is_unconditional() && route.inert.is_none() {
        let message =
            "`thin` is for a route with `sites`, `metadata` or `untagged`: this one takes thin events already";
        faults.add(route.line, message);
    }
    if route.customers && !route.follow {
        faults.add(route.line, "`customers` works through following: add `follow: true`");
    }
}

fn mode(entry: &Entry, faults: &mut Faults) -> Mode {
    match &entry.node.value {
        Value::Text { text, .. } if text.trim().eq_ignore_ascii_case("any") => Mode::Any,
        Value::Text { text, .. } if !is_flag(text) => {
            faults.add(entry.line, format!("`livemode` is `{text}`: expected true, false or any"));
            Mode::default()
        }
        _ => entry.flag(faults).map_or(Mode::default(), |live| if live { Mode::Live } else { Mode::Test }),
    }
}

fn names_stripe_account(node: &Node) -> bool {
    match &node.value {
        Value::Text { text, .. } => text.trim().starts_with("acct_"),
        Value::List(items) => items.iter().any(names_stripe_account),
        _ => false,
    }
}

/// Anything else after `untagged:` is a key. `1` or `ture` must not pass for one.
fn is_flag(text: &str) -> bool {
    let text = text.trim().to_ascii_lowercase();
    let near = |word: &&str| strsim::damerau_levenshtein(&text, word) <= 1;
    text.len() <= 1 || ["on", "off", "no", "yes"].contains(&text.as_str()) || ["true", "false"].iter().any(near)
}

fn collect(items: Vec<(String, u64)>) -> Values {
    items.into_iter().map(|(text, _)| text).collect()
}

/// A list, or one value that stands for a list of one.
fn items(node: &Node, faults: &mut Faults) -> Vec<(String, u64)> {
    let (nodes, alone) = match &node.value {
        Value::List(nodes) => (nodes.as_slice(), false),
        _ => (std::slice::from_ref(node), true),
    };
    let mut items = Vec::with_capacity(nodes.len());
    for Node { line, value } in nodes {
        match value {
            Value::Empty => {}
            Value::Text { text, .. } if text.trim().is_empty() => {
                faults.add(*line, "an empty value matches nothing: remove it")
            }
            Value::Text { text, quoted: false } if text.contains([',', ';']) => {
                faults.add(
                    *line,
                    format!("`{text}` is read as one value: write a list as [a, b], or quote it if it is one"),
                );
            }
            Value::Text { text, quoted: false }
                if text.starts_with(['–', '—', '•']) || (alone && text.starts_with('-')) =>
            {
                faults.add(*line, format!("`{text}`: a list item starts with a plain dash and a space"));
            }
            Value::Text { text, .. } => items.push((text.trim().to_owned(), *line)),
            Value::Map(_) => faults
                .add(*line, "expected a plain value, found `key: value`; conditions go under the subject with no dash"),
            Value::List(_) => faults.add(*line, "expected a plain value, found a list inside a list"),
        }
    }
    items
}

fn tag_values(node: &Node, faults: &mut Faults) -> Vec<(String, u64)> {
    items(node, faults).into_iter().map(|(text, line)| (normalise(&text).into_owned(), line)).collect()
}

fn names(node: &Node, faults: &mut Faults) -> Vec<(String, u64)> {
    let items = items(node, faults);
    for (name, line) in items.iter().filter(|(name, _)| name.contains(char::is_whitespace)) {
        faults.add(*line, format!("`{name}` holds a space: write a list as [a, b]"));
    }
    items
}

fn versions(node: &Node, faults: &mut Faults) -> Vec<(String, u64)> {
    let items = names(node, faults);
    for (name, line) in items.iter().filter(|(name, _)| !name.starts_with(|c: char| c.is_ascii_digit() || c == '*')) {
        faults
            .add(*line, format!("`{name}` is no API version: write it whole, as 2025-03-31.basil, or as \"*.basil\""));
    }
    items
}

fn account_names(node: &Node, faults: &mut Faults) -> Vec<(String, u64)> {
    let items = items(node, faults);
    for (name, line) in items.iter().filter(|(name, _)| !accounts::is_valid_name(&name.replace('*', "_"))) {
        faults.add(*line, format!("`{name}` cannot be an account: a name has up to 64 letters, digits, - and _"));
    }
    items
}

//! The query string that the pages share. Every link is built here, so that no value can break out of one.

use std::fmt::Display;

use axum::http::StatusCode;
use serde::Deserialize;
use url::form_urlencoded::{self, Serializer};

use super::page::{Page, Shown};
use crate::config::units;
use crate::ops::query::filter::{self, Filter};
use crate::routing::Reason;

/// An empty value is one that was not given, as forms send them.
#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub struct Params {
    /// What to replay or discard: `parked`, `dead`, `routed`, or with none of them, the event `id` again.
    pub state: String,
    pub id: String,
    /// The id of an event, or of an object that it mentions.
    pub q: String,
    pub purchase: String,
    #[serde(rename = "type")]
    pub kind: String,
    pub exact_type: String,
    pub site: String,
    /// `KEY=VALUE`, or several with commas between them.
    pub metadata: String,
    /// All the tags of an unknown site, as a query string of their own.
    pub tags: String,
    pub reason: String,
    pub attention: String,
    pub subject: String,
    pub destination: String,
    pub pending: String,
    pub account: String,
    pub since: String,
    pub until: String,
    /// Where a list goes on.
    pub before: String,
    /// How long a list may look for matches.
    pub seconds: String,
    /// Of a purchase, from 1 for its newest events.
    pub page: String,
    /// Names one replay or discard, so that a form sent twice acts once.
    pub ticket: String,
    /// When its events were counted, and their fingerprint.
    pub counted_at: String,
    pub counted: String,
}

/// The values that were not understood: each one's name in the query, and why.
#[derive(Default)]
pub struct Faults(pub Vec<(&'static str, String)>);

impl Params {
    pub fn event(id: &str, account: &str) -> Self {
        Self { id: id.into(), account: account.into(), ..Self::default() }
    }

    pub fn search(id: &str, account: &str) -> Self {
        Self { q: id.into(), account: account.into(), ..Self::default() }
    }

    /// The filters that are given, by their names in the query.
    pub fn filters(&self) -> impl Iterator<Item = (&'static str, &str)> {
        [
            ("id", &self.id),
            ("q", &self.q),
            ("purchase", &self.purchase),
            ("type", &self.kind),
            ("site", &self.site),
            ("metadata", &self.metadata),
            ("tags", &self.tags),
            ("reason", &self.reason),
            ("exact_type", &self.exact_type),
            ("attention", &self.attention),
            ("subject", &self.subject),
            ("destination", &self.destination),
            ("pending", &self.pending),
            ("account", &self.account),
            ("since", &self.since),
            ("until", &self.until),
        ]
        .into_iter()
        .filter_map(|(name, value)| given(value).map(|_| (name, value.as_str())))
    }

    pub fn link(&self, path: &str) -> String {
        let others = [
            ("state", &self.state),
            ("before", &self.before),
            ("seconds", &self.seconds),
            ("page", &self.page),
            ("ticket", &self.ticket),
            ("counted_at", &self.counted_at),
            ("counted", &self.counted),
        ];
        link(path, self.filters().chain(others.into_iter().filter_map(|(name, value)| Some((name, given(value)?)))))
    }

    /// The list at `path`, with every filter but one.
    pub fn link_without(&self, path: &str, dropped: &str) -> String {
        link(path, self.filters().filter(|(name, _)| *name != dropped))
    }

    /// Only the filters, for events in this state.
    pub fn in_state(&self, state: &str) -> Self {
        let [before, seconds, page, ticket, counted_at, counted] = Default::default();
        Self { state: state.into(), before, seconds, page, ticket, counted_at, counted, ..self.clone() }
    }

    pub fn filter(&self) -> Result<Filter, Faults> {
        let owned = |value: &str| given(value).map(str::to_owned);
        let mut faults = Faults::default();
        let filter = Filter {
            since: faults.read("since", &self.since, units::moment),
            until: faults.read("until", &self.until, units::moment),
            types: self.kind.split(',').filter_map(owned).collect(),
            exact_type: given(&self.exact_type).map(|_| self.exact_type.clone()),
            account: owned(&self.account),
            id: owned(&self.id),
            search: owned(&self.q),
            purchase: owned(&self.purchase),
            site: owned(&self.site),
            metadata: faults.read("metadata", &self.metadata, pairs).unwrap_or_default(),
            exact_tags: given(&self.tags).map(|tags| form_urlencoded::parse(tags.as_bytes()).into_owned().collect()),
            subject: owned(&self.subject),
            reason: faults.read("reason", &self.reason, |name| Reason::named(name).ok_or("there is no such reason")),
            attention: faults.read("attention", &self.attention, units::flag),
            destination: owned(&self.destination),
            pending: faults.read("pending", &self.pending, units::flag).unwrap_or_default(),
        };
        if filter.since.zip(filter.until).is_some_and(|(since, until)| until < since) {
            faults.0.push(("until", "it is earlier than Since".into()));
        }
        if faults.0.is_empty() { Ok(filter) } else { Err(faults) }
    }
}

impl Faults {
    fn read<T, E: Display>(&mut self, name: &'static str, value: &str, read: fn(&str) -> Result<T, E>) -> Option<T> {
        read(given(value)?).map_err(|cause| self.0.push((name, cause.to_string()))).ok()
    }
}

impl From<Faults> for Page {
    fn from(Faults(faults): Faults) -> Self {
        let faults: Vec<String> = faults.iter().map(|(name, cause)| format!("{name}: {cause}")).collect();
        Self::problem(StatusCode::BAD_REQUEST, "That is not understood", &faults.join("; "))
    }
}

/// A comma belongs to a value unless a pair follows each.
fn pairs(text: &str) -> Result<Vec<(String, String)>, &'static str> {
    text.split(',').map(filter::metadata).collect::<Result<_, _>>().or_else(|_| Ok(vec![filter::metadata(text)?]))
}

fn link<'a>(path: &str, pairs: impl Iterator<Item = (&'static str, &'a str)>) -> String {
    match Serializer::new(String::new()).extend_pairs(pairs).finish() {
        query if query.is_empty() => path.to_owned(),
        query => format!("{path}?{query}"),
    }
}

pub fn given(value: &str) -> Option<&str> {
    Some(value.trim()).filter(|value| !value.is_empty())
}

pub fn parse<T, E: Display>(name: &'static str, value: &str, read: fn(&str) -> Result<T, E>) -> Shown<Option<T>> {
    given(value).map(read).transpose().map_err(|cause| invalid(name, cause))
}

pub fn invalid(name: &'static str, cause: impl Display) -> Page {
    Faults(vec![(name, cause.to_string())]).into()
}

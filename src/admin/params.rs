//! The query string that the pages share. Every link is built here, so that no value can break out of one.

use axum::http::StatusCode;
use serde::Deserialize;
use url::form_urlencoded::Serializer;

use super::page::{Page, Shown};
use crate::config::units;
use crate::ops::filter::Filter;
use crate::routing::Reason;

/// An empty value is one that was not given, as forms send them.
#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub struct Params {
    /// What to replay: `parked`, `dead`, `routed`, or with none of them, the event `id` again.
    pub state: String,
    pub id: String,
    /// The id of an event, or of an object that it mentions.
    pub q: String,
    #[serde(rename = "type")]
    pub kind: String,
    pub site: String,
    pub reason: String,
    pub subject: String,
    pub destination: String,
    pub account: String,
    pub since: String,
    pub until: String,
    /// Where a list goes on.
    pub before: String,
    /// How long a list may look for matches.
    pub seconds: String,
    /// Names one replay, so that a form sent twice acts once.
    pub ticket: String,
}

impl Params {
    pub fn event(id: &str, account: &str) -> Self {
        Self { id: id.into(), account: account.into(), ..Self::default() }
    }

    pub fn search(id: &str) -> Self {
        Self { q: id.into(), ..Self::default() }
    }

    /// The filters that are given, by their names in the query.
    pub fn filters(&self) -> impl Iterator<Item = (&'static str, &str)> {
        [
            ("id", &self.id),
            ("q", &self.q),
            ("type", &self.kind),
            ("site", &self.site),
            ("reason", &self.reason),
            ("subject", &self.subject),
            ("destination", &self.destination),
            ("account", &self.account),
            ("since", &self.since),
            ("until", &self.until),
        ]
        .into_iter()
        .filter_map(|(name, value)| Some((name, given(value)?)))
    }

    pub fn link(&self, path: &str) -> String {
        let others =
            [("state", &self.state), ("before", &self.before), ("seconds", &self.seconds), ("ticket", &self.ticket)];
        let others = others.into_iter().filter_map(|(name, value)| Some((name, given(value)?)));
        match Serializer::new(String::new()).extend_pairs(self.filters().chain(others)).finish() {
            query if query.is_empty() => path.to_owned(),
            query => format!("{path}?{query}"),
        }
    }

    /// The same filters, from the newest event on.
    pub fn rewound(&self) -> Self {
        Self { before: String::new(), seconds: String::new(), ..self.clone() }
    }

    pub fn filter(&self) -> Shown<Filter> {
        let owned = |value: &str| given(value).map(str::to_owned);
        Ok(Filter {
            since: parse("since", &self.since, units::moment)?,
            until: parse("until", &self.until, units::moment)?,
            types: self.kind.split(',').filter_map(owned).collect(),
            account: owned(&self.account),
            id: owned(&self.id),
            search: owned(&self.q),
            site: owned(&self.site),
            subject: owned(&self.subject),
            reason: parse("reason", &self.reason, |name| Reason::named(name).ok_or("there is no such reason"))?,
            destination: owned(&self.destination),
        })
    }
}

pub fn given(value: &str) -> Option<&str> {
    Some(value.trim()).filter(|value| !value.is_empty())
}

pub fn parse<T, E: std::fmt::Display>(name: &str, value: &str, read: fn(&str) -> Result<T, E>) -> Shown<Option<T>> {
    given(value).map(read).transpose().map_err(|cause| invalid(name, cause))
}

pub fn invalid(name: &str, cause: impl std::fmt::Display) -> Page {
    Page::problem(StatusCode::BAD_REQUEST, "That is not understood", &format!("{name}: {cause}"))
}

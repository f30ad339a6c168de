//! The query string that the pages share. Every link is built here, so that no value can break out of one.

use std::collections::BTreeMap;
use std::fmt::Display;

use axum::extract::FromRequestParts;
use axum::http::StatusCode;
use axum::http::request::Parts;
use url::form_urlencoded::{self, Serializer};

use super::page::{Page, Shown};
use crate::ops::query::Filter;
use crate::ops::query::fields::FIELDS;

/// The [filters](FIELDS), and what else a page reads. An empty value is one that was not given, as forms send them.
#[derive(Clone, Default)]
pub struct Params(BTreeMap<String, String>);

/// The values that were not understood: each one's name in the query, and why.
#[derive(Default)]
pub struct Faults(pub Vec<(&'static str, String)>);

impl<S: Sync> FromRequestParts<S> for Params {
    type Rejection = Page;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Shown<Self> {
        let mut values = BTreeMap::new();
        for (name, value) in form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes()) {
            if values.insert(name.to_string(), value.into_owned()).is_some() {
                return Err(not_understood(&format!("{name}: it is given twice")));
            }
        }
        Ok(Self(values))
    }
}

impl Params {
    pub fn of(name: &str, value: impl ToString) -> Self {
        Self::default().with(name, value)
    }

    pub fn event(id: &str, account: &str) -> Self {
        Self::of("id", id).with("account", account)
    }

    pub fn search(id: &str, account: &str) -> Self {
        Self::of("q", id).with("account", account)
    }

    pub fn with(&self, name: &str, value: impl ToString) -> Self {
        let mut values = self.0.clone();
        values.insert(name.to_owned(), value.to_string());
        Self(values)
    }

    pub fn given(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(|value| value.trim()).filter(|value| !value.is_empty())
    }

    pub fn text(&self, name: &str) -> &str {
        self.given(name).unwrap_or_default()
    }

    pub fn parse<T: std::str::FromStr<Err: Display>>(&self, name: &'static str) -> Shown<Option<T>> {
        self.given(name).map(str::parse).transpose().map_err(|cause| invalid(name, cause))
    }

    /// The filters that are given, by their names in the query.
    pub fn filters(&self) -> impl Iterator<Item = (&'static str, &str)> {
        FIELDS.iter().filter_map(|field| self.given(field.name).map(|_| (field.name, self.0[field.name].as_str())))
    }

    /// The filters come first.
    pub fn link(&self, path: &str) -> String {
        let is_other = |name: &str| FIELDS.iter().all(|field| field.name != name) && self.given(name).is_some();
        let others = self.0.iter().filter(|(name, _)| is_other(name));
        match Serializer::new(String::new()).extend_pairs(self.filters()).extend_pairs(others).finish() {
            query if query.is_empty() => path.to_owned(),
            query => format!("{path}?{query}"),
        }
    }

    /// Only the filters, for events in this state.
    pub fn in_state(&self, state: &str) -> Self {
        self.filters().fold(Self::of("state", state), |params, (name, value)| params.with(name, value))
    }

    pub fn filter(&self) -> Result<Filter, Faults> {
        let mut filter = Filter::default();
        let given = FIELDS.iter().filter(|field| self.given(field.name).is_some());
        let mut faults = Vec::from_iter(
            given.filter_map(|field| Some((field.name, (field.set)(&mut filter, &self.0[field.name]).err()?))),
        );
        if filter.since.zip(filter.until).is_some_and(|(since, until)| until < since) {
            faults.push(("until", "it is earlier than Since".into()));
        }
        if faults.is_empty() { Ok(filter) } else { Err(Faults(faults)) }
    }
}

impl From<Faults> for Page {
    fn from(Faults(faults): Faults) -> Self {
        let faults: Vec<String> = faults.iter().map(|(name, cause)| format!("{name}: {cause}")).collect();
        not_understood(&faults.join("; "))
    }
}

fn not_understood(cause: &str) -> Page {
    Page::problem(StatusCode::BAD_REQUEST, "That is not understood", cause)
}

pub fn invalid(name: &'static str, cause: impl Display) -> Page {
    Faults(vec![(name, cause.to_string())]).into()
}

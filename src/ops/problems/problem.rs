//! One problem, and the list.

use serde::{Deserialize, Serialize};
use url::form_urlencoded::Serializer;

use super::kind::Kind;
use crate::clock::Time;
use crate::stripe::account_id::DEFAULT;
use crate::text::{clip, printable};

const MAX_NAME_BYTES: usize = 120;
const MAX_CAUSE_BYTES: usize = 600;
const OF_ACCOUNT: &str = " for the account ";

/// In its texts, backticks set off names.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Problem {
    pub kind: Kind,
    /// What it is about within its kind, such as a destination or a site. It may be empty.
    pub subject: String,
    /// The id of the account, if it concerns only one.
    pub account: Option<String>,
    /// What happened, and to what.
    pub title: String,
    pub cause: String,
    pub remedy: String,
    pub since: Time,
    /// A path of the console.
    pub page: String,
}

#[derive(Clone, Default)]
pub struct Problems {
    /// The gravest kind first, and within a kind the deployment's own before its tenants'.
    pub all: Vec<Problem>,
    /// False if some of the state could not be read, so that a problem which is not listed may not have ended.
    pub is_whole: bool,
}

impl Problem {
    pub fn new(kind: Kind, since: Time, title: impl Into<String>, cause: &str, remedy: &str) -> Self {
        Self {
            kind,
            subject: String::new(),
            account: None,
            title: title.into(),
            cause: printable(&clip(cause.trim_end_matches('.'), MAX_CAUSE_BYTES)).into_owned(),
            remedy: remedy.to_owned(),
            since,
            page: "/".into(),
        }
    }

    pub fn about(self, subject: &str) -> Self {
        Self { subject: clip(subject, MAX_NAME_BYTES).into_owned(), ..self }
    }

    /// A named account is added to the title.
    pub fn of_account(mut self, id: &str) -> Self {
        if id != DEFAULT {
            self.title = format!("{}{OF_ACCOUNT}{}", self.title, quoted(id));
        }
        Self { account: Some(id.to_owned()), ..self }
    }

    /// The title without its account.
    pub fn summary(&self) -> &str {
        self.title.rsplit_once(OF_ACCOUNT).filter(|_| self.is_a_tenants()).map_or(&self.title, |(start, _)| start)
    }

    pub fn see(self, path: &str, query: &[(&str, &str)]) -> Self {
        let query = Serializer::new(String::new()).extend_pairs(query).finish();
        Self { page: if query.is_empty() { path.to_owned() } else { format!("{path}?{query}") }, ..self }
    }

    /// The same for as long as it lasts, in every process and across restarts.
    pub fn key(&self) -> String {
        format!("{} {} {}", self.kind.name(), self.account.as_deref().unwrap_or_default(), self.subject)
    }

    pub fn is_a_tenants(&self) -> bool {
        self.account.as_ref().is_some_and(|id| id != DEFAULT)
    }
}

impl Problems {
    pub fn of_kind(&self, kind: Kind) -> impl Iterator<Item = &Problem> {
        self.all.iter().filter(move |problem| problem.kind == kind)
    }
}

/// Someone else's text as a name, which cannot end its own quotes.
pub fn quoted(name: &str) -> String {
    format!("`{}`", printable(&clip(name, MAX_NAME_BYTES)).replace('`', "'"))
}

//! One route: a subject and its conditions.

use std::borrow::Cow;

use super::values::{Values, normalise};
use crate::stripe::account_id::{DEFAULT, name_in};
use crate::stripe::event::Event;

pub const SITE: &str = "site";
/// In `connect`, the account's own events.
pub const SELF: &str = "self";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    /// Test events only until the subject has had a live one of their account.
    #[default]
    UntilLive,
    Live,
    Test,
    Any,
}

#[derive(Debug, Default)]
pub struct Route {
    pub subject: String,
    pub line: u64,
    pub short_form: bool,
    /// Sorted by key. All must match.
    pub tags: Vec<(String, Values)>,
    pub types: Option<Values>,
    pub mode: Mode,
    /// Without it, a route that goes by tags takes no connected account's events, since a seller can write any tag.
    pub connect: Option<Values>,
    pub context: Option<Values>,
    pub api_version: Option<Values>,
    pub accounts: Values,
    /// Takes events that have none of these keys.
    pub untagged: Option<Vec<String>>,
    /// Whether `untagged` lists its keys, rather than being `true`.
    pub names_untagged_keys: bool,
    pub follow: bool,
    /// Its customers buy from no other site.
    pub customers: bool,
    /// It takes thin events too, by the owner of their object.
    pub thin: bool,
    /// Why the route takes nothing at all, such as an empty list.
    pub inert: Option<String>,
}

/// A condition, other than a tag, that an event fails.
#[derive(Clone, Copy)]
pub enum Miss {
    Account,
    Type,
    Livemode,
    Connect,
    Context,
    Thin,
    Version,
}

pub(super) fn names_account(accounts: &Values, account: &str) -> bool {
    // No pattern stands for `default`, so that "*" cannot mix a platform's events with its tenants'.
    if account == DEFAULT { accounts.exact.contains(DEFAULT) } else { accounts.contains(name_in(account)) }
}

impl Route {
    /// Whether it takes events whoever owns them, as an audit route does.
    pub fn is_unconditional(&self) -> bool {
        self.tags.is_empty() && self.untagged.is_none()
    }

    /// Whether it can take the event for its owner's tags.
    pub(super) fn inherits(&self, event: &Event<'_>) -> bool {
        if event.thin { self.thin } else { self.follow }
    }

    pub fn takes_account(&self, account: &str) -> bool {
        names_account(&self.accounts, account)
    }

    pub fn takes_several_accounts(&self) -> bool {
        self.accounts.exact.len() > 1 || !self.accounts.patterns.is_empty()
    }

    /// Whether it takes the event's sender: the account itself, or that connected account.
    pub(super) fn takes_sender(&self, event: &Event<'_>) -> bool {
        // A route that names contexts has said whose thin events it trusts.
        let is_own = event.seller().is_none() || (event.connect.is_none() && self.context.is_some());
        match &self.connect {
            None => is_own || self.is_unconditional(),
            Some(ids) if is_own && ids.exact.contains(SELF) => true,
            Some(_) => event.seller().is_some_and(|seller| self.trusts(seller)),
        }
    }

    /// Whether a tag that this connected account can write may decide for it.
    pub fn trusts(&self, seller: &str) -> bool {
        self.connect.as_ref().is_some_and(|ids| seller != SELF && ids.contains(seller))
    }

    /// The connected accounts that it names in full.
    pub fn sellers(&self) -> impl Iterator<Item = &str> {
        self.connect.iter().flat_map(|ids| &ids.exact).map(String::as_str).filter(|id| *id != SELF)
    }

    /// A thin event has no version, so `thin` decides.
    pub(super) fn takes_version(&self, event: &Event<'_>) -> bool {
        let is_listed = |versions: &Values| event.api_version().is_some_and(|version| versions.contains(&version));
        self.api_version.as_ref().is_none_or(|versions| if event.thin { self.thin } else { is_listed(versions) })
    }

    fn takes_mode(&self, livemode: Option<bool>) -> bool {
        match self.mode {
            Mode::Live => livemode == Some(true),
            Mode::Test => livemode == Some(false),
            Mode::UntilLive | Mode::Any => true,
        }
    }

    /// Whether it takes the event only if its subject has had no live one, which the routes alone cannot tell.
    pub fn refuses_once_live(&self, event: &Event<'_>) -> bool {
        self.mode == Mode::UntilLive && event.livemode == Some(false)
    }

    pub(super) fn miss(&self, account: &str, event: &Event<'_>) -> Option<Miss> {
        if !self.takes_account(account) {
            Some(Miss::Account)
        } else if self.types.as_ref().is_some_and(|types| !types.contains(&event.kind)) {
            Some(Miss::Type)
        } else if !self.takes_mode(event.livemode) {
            Some(Miss::Livemode)
        } else if self.context.as_ref().is_some_and(|ids| !event.context.as_ref().is_some_and(|id| ids.contains(id))) {
            Some(Miss::Context)
        } else if !self.takes_sender(event) {
            Some(Miss::Connect)
        } else if event.thin && !self.thin && !self.is_unconditional() {
            Some(Miss::Thin)
        } else if !self.takes_version(event) {
            Some(Miss::Version)
        } else {
            None
        }
    }

    /// The first tag condition that `tag` fails.
    pub(super) fn tag_miss<'t>(&self, tag: impl Fn(&str) -> Option<Cow<'t, str>>) -> Option<&(String, Values)> {
        self.tags.iter().find(|(key, values)| !tag(key).is_some_and(|value| values.contains(&normalise(&value))))
    }

    pub fn tags_match<'t>(&self, tag: impl Fn(&str) -> Option<Cow<'t, str>>) -> bool {
        !self.tags.is_empty() && self.tag_miss(tag).is_none()
    }

    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.tags.iter().map(|(key, _)| key.as_str())
    }

    /// Each condition by its name in the file, with its values in order.
    pub fn conditions(&self) -> Vec<(String, Vec<&str>)> {
        let name = |key: &str| if key == SITE { "sites".to_owned() } else { format!("metadata.{key}") };
        let mut all: Vec<_> = self.tags.iter().map(|(key, values)| (name(key), values.sorted())).collect();
        let only_default = self.accounts.iter().eq([DEFAULT]);
        let mode = match self.mode {
            Mode::UntilLive => None,
            Mode::Live => Some("true"),
            Mode::Test => Some("false"),
            Mode::Any => Some("any"),
        };
        let others = [
            ("types", self.types.as_ref().map(Values::sorted)),
            ("livemode", mode.map(|mode| vec![mode])),
            ("connect", self.connect.as_ref().map(Values::sorted)),
            ("context", self.context.as_ref().map(Values::sorted)),
            ("api_version", self.api_version.as_ref().map(Values::sorted)),
            ("accounts", (!only_default).then(|| self.accounts.sorted())),
            ("untagged", self.untagged.as_ref().map(|keys| keys.iter().map(String::as_str).collect())),
            ("follow", self.follow.then(|| vec!["true"])),
            ("customers", self.customers.then(|| vec!["true"])),
            ("thin", self.thin.then(|| vec!["true"])),
        ];
        all.extend(others.into_iter().filter_map(|(name, values)| Some((name.to_owned(), values?))));
        all
    }
}

//! The decision in words: why each route does or does not take an event, and the likely slip.

use serde::Serialize;

use super::decision::{Decision, Tags};
use super::route::{Miss, Mode, Route, SELF};
use super::table::Table;
use super::values::{Values, glob, normalise};
use crate::stripe::event::Event;
use crate::text::{clip, some_of};

#[derive(Serialize)]
pub struct Explanation {
    /// Where the event goes now.
    pub subjects: Vec<String>,
    /// Why nowhere, if so.
    pub reason: Option<&'static str>,
    pub meaning: Option<&'static str>,
    pub tags: Tags,
    pub routes: Vec<RouteVerdict>,
}

#[derive(Serialize)]
pub struct RouteVerdict {
    pub subject: String,
    pub line: u64,
    pub takes: bool,
    /// It may take the event yet, once that has an owner or is known to have none.
    #[serde(skip)]
    pub awaits_owner: bool,
    pub why: String,
    pub hint: Option<String>,
}

impl Table {
    /// `owner` is the tags that the event inherits, where they are known.
    pub fn explain(&self, account: &str, event: &Event<'_>, owner: &Tags) -> Explanation {
        let decision = self.decide(account, event);
        let followers = self.followers(account, event, owner);
        let verdict = |route: &Route| {
            let (takes, why, hint) = if among(&followers, route) {
                (true, format!("it inherits {}", show(route.keys().filter_map(|key| owner.get_key_value(key)))), None)
            } else if among(&decision.routes, route) {
                (true, why_taken(route, event), None)
            } else {
                let (why, hint) = why_not(route, &decision, account, event, owner);
                (false, why, hint)
            };
            let awaits_owner = !takes && awaits_owner(route, &decision, account, event, owner);
            RouteVerdict { subject: route.subject.clone(), line: route.line, takes, awaits_owner, why, hint }
        };
        let routes: Vec<RouteVerdict> = self.routes.iter().map(verdict).collect();
        let subjects: Vec<String> =
            routes.iter().filter(|route| route.takes).map(|route| route.subject.clone()).collect();
        let reason = subjects.is_empty().then(|| self.reason_with(account, event, &decision, owner));
        let (reason, meaning) = reason.map(|reason| (reason.name(), reason.meaning())).unzip();
        Explanation { subjects, reason, meaning, tags: self.tags_of(event), routes }
    }

    /// For an event with no tag: the first key that the routes read of which it has a near miss, and that near miss.
    pub fn mistyped_key(&self, event: &Event<'_>) -> Tags {
        if self.keys.iter().any(|key| event.tag(key).is_some()) {
            return Tags::new();
        }
        let slip = |key: &String| {
            let found = like_key(key, event).filter(|found| event.tag(found).is_some())?;
            Some((key.clone(), clip(found, 80).into_owned()))
        };
        self.keys.iter().find_map(slip).into_iter().collect()
    }
}

fn awaits_owner(route: &Route, decision: &Decision<'_>, account: &str, event: &Event<'_>, owner: &Tags) -> bool {
    let is_unknown = |key: &str| event.tag(key).is_none() && !owner.contains_key(key);
    let may_inherit = route.inherits(event) && !route.is_unconditional() && route.keys().any(is_unknown);
    among(&decision.hand_over(owner), route)
        || (may_inherit && route.inert.is_none() && route.miss(account, event).is_none())
}

fn among(routes: &[&Route], route: &Route) -> bool {
    routes.iter().any(|other| std::ptr::eq(*other, route))
}

fn show<K: AsRef<str>, V: AsRef<str>>(tags: impl Iterator<Item = (K, V)>) -> String {
    let shown: Vec<String> =
        tags.map(|(key, value)| format!("{} `{}`", key.as_ref(), clip(value.as_ref(), 200))).collect();
    shown.join(" and ")
}

fn listed(values: &Values) -> String {
    some_of(values.sorted(), 5)
}

fn why_taken(route: &Route, event: &Event<'_>) -> String {
    match &route.untagged {
        _ if route.tags_match(|key| event.tag(key)) => {
            format!("it lists {}", show(route.keys().filter_map(|key| Some((key, event.tag(key)?)))))
        }
        Some(keys) => format!("the event is untagged: it has no {}", keys.join(" or ")),
        None => "it has no tag condition, and its other conditions hold".into(),
    }
}

fn why_not(
    route: &Route,
    decision: &Decision<'_>,
    account: &str,
    event: &Event<'_>,
    owner: &Tags,
) -> (String, Option<String>) {
    if let Some(cause) = &route.inert {
        return (format!("it takes nothing, because {cause}"), None);
    }
    if let Some(miss) = route.miss(account, event) {
        return other_condition(route, miss, account, event);
    }
    let would_inherit = route.inherits(event) && route.keys().all(|key| event.tag(key).is_none());
    if would_inherit
        && let Some((key, values)) = route.tag_miss(|key| owner.get(key).map(Into::into))
        && let Some(value) = owner.get(key)
    {
        let why = format!("its owner's {key} `{}` is not among {}", clip(value, 200), listed(values));
        return (why, near_value(value, values));
    }
    if among(&decision.fallback, route) {
        let why = match among(&decision.hand_over(owner), route) {
            true => "not yet: it gets the event once that is known to have no other owner",
            false if owner.is_empty() => "the router does not know this type, and so cannot rule out an owner",
            false => "the event is known to be someone else's",
        };
        return (why.into(), None);
    }
    let Some((key, values)) = route.tag_miss(|key| event.tag(key)) else {
        let present = route.untagged.iter().flatten().filter_map(|key| Some((key, event.tag(key)?)));
        let why = match show(present) {
            tags if tags.is_empty() => "another route takes this one by tag".into(),
            tags => format!("this one has {tags}"),
        };
        return (format!("it takes untagged events, and {why}"), None);
    };
    match event.tag(key) {
        Some(value) => {
            (format!("{key} `{}` is not among {}", clip(&value, 200), listed(values)), near_value(&value, values))
        }
        None if would_inherit => {
            (format!("not yet: the event has no metadata.{key}, and waits to inherit it"), near_key(key, event))
        }
        None => (format!("the event has no metadata.{key}"), near_key(key, event)),
    }
}

fn other_condition(route: &Route, miss: Miss, account: &str, event: &Event<'_>) -> (String, Option<String>) {
    let version = event.api_version();
    let (name, value, values) = match miss {
        Miss::Livemode => {
            let mode = |live| if live { "live" } else { "test" };
            let has = event.livemode.map_or("has no livemode".to_owned(), |live| format!("is a {} event", mode(live)));
            return (format!("livemode: it takes {} events, and this one {has}", mode(route.mode == Mode::Live)), None);
        }
        Miss::Connect if route.connect.is_none() => {
            let seller = clip(event.seller().unwrap_or_default(), 200);
            let hint = format!("a seller can write any tag; to trust this one, add `connect: [self, {seller}]`");
            return (format!("it takes the account's own events, and this one is of `{seller}`"), Some(hint));
        }
        Miss::Thin => {
            let hint = "give the route `thin: true`, or choose snapshot payloads for this endpoint in Stripe";
            return ("a thin event has no metadata".into(), Some(hint.into()));
        }
        Miss::Context => ("context", event.context.as_deref().unwrap_or("none"), route.context.as_ref()),
        Miss::Version => ("API version", version.as_deref().unwrap_or("none"), route.api_version.as_ref()),
        Miss::Account => ("account", account, Some(&route.accounts)),
        Miss::Type => ("type", event.kind.as_ref(), route.types.as_ref()),
        Miss::Connect => ("Connect account", event.seller().unwrap_or(SELF), route.connect.as_ref()),
    };
    let lower = value.to_ascii_lowercase();
    let near = values.and_then(|values| values.iter().find(|listed| glob(&listed.to_ascii_lowercase(), &lower)));
    let hint = near.map(|listed| match glob(listed, value) {
        true => format!("a pattern never stands for `{value}`: name it"),
        false => format!("the route has `{listed}`, in another letter case"),
    });
    (format!("{name} `{}` is not among {}", clip(value, 200), values.map(listed).unwrap_or_default()), hint)
}

fn like_key<'e>(key: &str, event: &'e Event<'_>) -> Option<&'e str> {
    let squash = |text: &str| text.replace(['_', '-', ' '], "").to_ascii_lowercase();
    event.tag_keys().find(|other| squash(other) == squash(key))
}

fn near_key(key: &str, event: &Event<'_>) -> Option<String> {
    let found = like_key(key, event)?;
    Some(match found == key {
        true => format!("metadata.{key} is there, but empty or not a string"),
        false => format!("the event has the key `{}`: keys match in their exact case and spelling", clip(found, 80)),
    })
}

/// Splits a site into what people add or forget, and the rest.
fn dissect(site: &str) -> (&str, bool, &str) {
    let (scheme, rest) = site.find("://").map_or(("", site), |at| site.split_at(at + 3));
    rest.strip_prefix("www.").map_or((scheme, false, rest), |rest| (scheme, true, rest))
}

fn near_value(value: &str, values: &Values) -> Option<String> {
    let value = normalise(value);
    let (scheme, www, rest) = dissect(&value);
    let host = |site: &str| site.split([':', '/']).next().unwrap_or_default().to_owned();
    let slip = |listed: &str| {
        let (listed_scheme, listed_www, listed_rest) = dissect(listed);
        if glob(listed_rest, rest) {
            let schemes = (scheme != listed_scheme).then_some(if scheme.is_empty() { listed_scheme } else { scheme });
            let parts: Vec<String> = schemes
                .into_iter()
                .chain((www != listed_www).then_some("www."))
                .map(|part| format!("`{part}`"))
                .collect();
            Some((0, format!("{} on one side only", parts.join(" and "))))
        } else if glob(&host(listed_rest), &host(rest)) {
            Some((1, "another port or path".to_owned()))
        } else {
            let close = value.len() > 4
                && value.len().abs_diff(listed.len()) <= 1
                && strsim::damerau_levenshtein(&value, listed) == 1;
            close.then(|| (2, "one character apart".to_owned()))
        }
    };
    let ((_, slip), listed) = values.iter().filter_map(|listed| Some((slip(listed)?, listed))).min()?;
    Some(format!("the route has `{listed}`: {slip}"))
}

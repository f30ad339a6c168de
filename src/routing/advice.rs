//! Things in a valid routes file that its writer probably did not mean.

use std::collections::BTreeSet;

use super::route::Route;
use super::table::Table;
use super::values::glob;
use crate::text::some_of;

/// Comparing every pattern with every site is skipped past this many pairs.
const MAX_COMPARISONS: usize = 2_000_000;
/// How the types of a purchase's events start. Most of them carry no tag of their own.
const PURCHASE_TYPES: [&str; 12] = [
    "charge.",
    "checkout.",
    "credit_note.",
    "customer.subscription.",
    "invoice",
    "payment_intent.",
    "quote.",
    "radar.early_fraud_warning.",
    "refund.",
    "review.",
    "setup_intent.",
    "subscription_schedule.",
];

impl Table {
    /// Each warning with its line.
    pub fn advice(&self) -> Vec<(u64, String)> {
        let mut advice = Vec::new();
        for route in &self.routes {
            let subject = &route.subject;
            if let Some(cause) = &route.inert {
                advice.push((route.line, format!("{subject} takes nothing, because {cause}")));
            } else if let Some(keys) = self.keys_beside_untagged(route) {
                let message = format!(
                    "{subject} also takes events tagged only with another route's key: write `untagged: [{keys}]` to leave those out"
                );
                advice.push((route.line, message));
            }
            let unfollowed = self.unfollowed_beside(route);
            if !unfollowed.is_empty() {
                let message = format!(
                    "{subject} takes untagged events, so it can get the payments and refunds of {}, which carry no tag: add `follow: true` there",
                    some_of(unfollowed, 5)
                );
                advice.push((route.line, message));
            }
            for value in route
                .tags
                .iter()
                .flat_map(|(_, values)| values.iter())
                .filter(|value| value.contains(' ') && value.contains('.'))
            {
                advice.push((
                    route.line,
                    format!("`{value}` under {subject} is one value, with its spaces: write a list as [a, b]"),
                ));
            }
        }
        advice.extend(self.short_form_overlaps());
        advice.sort();
        advice
    }

    /// The keys of the routes for the same accounts, if `untagged: true` overlooks some of them.
    fn keys_beside_untagged(&self, route: &Route) -> Option<String> {
        let own = route.untagged.as_ref().filter(|_| !route.names_untagged_keys)?;
        let neighbours = self.routes.iter().filter(|other| share_an_account(route, other));
        let keys: BTreeSet<&str> = neighbours.flat_map(Route::keys).chain(own.iter().map(String::as_str)).collect();
        (keys.len() > own.len()).then(|| Vec::from_iter(keys).join(", "))
    }

    /// The tag routes whose purchases can reach `route` as untagged events, because they do not follow.
    fn unfollowed_beside(&self, route: &Route) -> Vec<&str> {
        if route.untagged.is_none() || route.inert.is_some() || !takes_purchases(route) {
            return Vec::new();
        }
        let is_exposed = |other: &&Route| {
            let in_other_mode = route.livemode.zip(other.livemode).is_some_and(|(a, b)| a != b);
            let is_unfollowed = !other.tags.is_empty() && !other.follow && other.inert.is_none();
            is_unfollowed && other.subject != route.subject && !in_other_mode && share_an_account(route, other)
        };
        self.routes.iter().filter(is_exposed).map(|other| other.subject.as_str()).collect()
    }

    fn short_form_overlaps(&self) -> Vec<(u64, String)> {
        let short = || {
            self.routes
                .iter()
                .filter(|route| route.short_form)
                .flat_map(|route| route.tags.iter().map(move |(_, sites)| (route, sites)))
        };
        let patterns: Vec<_> =
            short().flat_map(|(route, sites)| sites.patterns.iter().map(move |pattern| (route, pattern))).collect();
        if patterns.len() * short().map(|(_, sites)| sites.iter().count()).sum::<usize>() > MAX_COMPARISONS {
            return Vec::new();
        }
        let mut overlaps = Vec::new();
        for (wide, pattern) in patterns {
            for (route, sites) in short().filter(|(route, _)| route.subject != wide.subject) {
                if let Some(site) = sites.iter().filter(|site| glob(pattern, site)).min() {
                    let message =
                        format!("`{site}` goes to both {} and {}, which has `{pattern}`", route.subject, wide.subject);
                    overlaps.push((route.line, message));
                }
            }
        }
        overlaps
    }
}

fn share_an_account(a: &Route, b: &Route) -> bool {
    let covers = |a: &Route, b: &Route| a.accounts.iter().any(|account| b.takes_account(account));
    covers(a, b) || covers(b, a)
}

fn takes_purchases(route: &Route) -> bool {
    let may_be_of_one = |kind: &str| {
        let before_wildcard = kind.split_once('*').map(|(stem, _)| stem);
        PURCHASE_TYPES
            .iter()
            .any(|start| kind.starts_with(start) || before_wildcard.is_some_and(|stem| start.starts_with(stem)))
    };
    route.types.as_ref().is_none_or(|types| types.iter().any(may_be_of_one))
}

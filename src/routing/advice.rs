//! Things in a valid routes file that its writer probably did not mean.

use std::collections::BTreeSet;

use super::route::Route;
use super::table::Table;
use super::values::glob;

/// Comparing every pattern with every site is skipped past this many pairs.
const MAX_COMPARISONS: usize = 2_000_000;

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
        let covers = |a: &Route, b: &Route| a.accounts.iter().any(|account| b.takes_account(account));
        let neighbours = self.routes.iter().filter(|other| covers(route, other) || covers(other, route));
        let keys: BTreeSet<&str> = neighbours.flat_map(Route::keys).chain(own.iter().map(String::as_str)).collect();
        (keys.len() > own.len()).then(|| Vec::from_iter(keys).join(", "))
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

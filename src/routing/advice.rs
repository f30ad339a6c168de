//! Things in a valid routes file that its writer probably did not mean.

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
            }
            let values = route.tags.iter().flat_map(|(_, values)| values.iter());
            for value in values.filter(|value| value.contains(' ') && value.contains('.')) {
                let message =
                    format!("`{value}` under {subject} is one value, with its spaces: write a list as [a, b]");
                advice.push((route.line, message));
            }
        }
        advice.extend(self.short_form_overlaps());
        advice.sort();
        advice
    }

    fn short_form_overlaps(&self) -> Vec<(u64, String)> {
        // A route in the short form has its sites as its one tag condition.
        let short = || self.routes.iter().filter(|route| route.short_form).map(|route| (route, &route.tags[0].1));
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

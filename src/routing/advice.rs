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

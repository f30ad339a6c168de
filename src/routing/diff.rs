//! What a reload changed.

use std::collections::{BTreeSet, HashMap};

use super::route::Route;
use super::table::Table;
use crate::text::some_of;

impl Table {
    /// One item for each route that differs from `old`.
    pub fn changes_from(&self, old: &Self) -> Vec<String> {
        let mut before: HashMap<&str, &Route> =
            old.routes.iter().map(|route| (route.subject.as_str(), route)).collect();
        let mut changes = Vec::new();
        for route in &self.routes {
            let now = facts(route);
            let Some(old) = before.remove(route.subject.as_str()) else {
                changes.push(format!("added {} ({})", route.subject, some_of(&now, 5)));
                continue;
            };
            let was = facts(old);
            let gained = now.difference(&was).map(|fact| format!("+{fact}"));
            let lost = was.difference(&now).map(|fact| format!("-{fact}"));
            if now != was {
                changes.push(format!("changed {} ({})", route.subject, some_of(gained.chain(lost), 10)));
            }
        }
        changes.extend(
            old.subjects().filter(|subject| before.contains_key(subject)).map(|subject| format!("removed {subject}")),
        );
        changes
    }
}

fn facts(route: &Route) -> BTreeSet<String> {
    let conditions = route.conditions();
    let facts = conditions.iter().flat_map(|(name, values)| values.iter().map(move |value| format!("{name} {value}")));
    facts.chain(route.inert.as_ref().map(|_| "takes nothing".to_owned())).collect()
}

//! A loaded routes file, indexed.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use super::index::Index;
use super::parse;
use super::route::Route;
use crate::config::fault::Faults;
use crate::config::scan::Content;

/// Routes that take events lacking all of some keys, grouped by those keys.
pub(super) type ByAbsentKeys = Vec<(Vec<String>, Index)>;

pub struct Table {
    pub routes: Vec<Route>,
    /// Every metadata key that the file routes on, sorted.
    pub keys: Vec<String>,
    pub(super) direct: Index,
    pub(super) following: ByAbsentKeys,
    pub(super) untagged: ByAbsentKeys,
}

impl Table {
    pub fn parse(file: &Path, content: &Content) -> Result<Self, Faults> {
        let bytes = content.as_ref().map_err(|cause| Faults::whole_file(file, cause))?;
        let mut faults = Faults::of(file);
        let routes = parse::routes(bytes, &mut faults);
        faults.or(routes).map(Self::new)
    }

    fn new(routes: Vec<Route>) -> Self {
        let active = || routes.iter().enumerate().filter(|(_, route)| route.inert.is_none());
        let group = |absent: fn(&Route) -> Option<Vec<String>>| -> ByAbsentKeys {
            let mut groups: BTreeMap<Vec<String>, Vec<usize>> = BTreeMap::new();
            for (keys, position) in active().filter_map(|(position, route)| Some((absent(route)?, position))) {
                groups.entry(keys).or_default().push(position);
            }
            groups.into_iter().map(|(keys, members)| (keys, Index::new(&routes, &members, false))).collect()
        };
        let direct: Vec<usize> = active()
            .filter(|(_, route)| !route.tags.is_empty() || route.untagged.is_none())
            .map(|(position, _)| position)
            .collect();
        let keys: BTreeSet<&str> = routes
            .iter()
            .flat_map(|route| route.keys().chain(route.untagged.iter().flatten().map(String::as_str)))
            .collect();
        Self {
            keys: keys.into_iter().map(Into::into).collect(),
            direct: Index::new(&routes, &direct, true),
            following: group(|route| route.follow.then(|| route.keys().map(Into::into).collect())),
            untagged: group(|route| route.untagged.clone()),
            routes,
        }
    }

    pub fn follows(&self) -> bool {
        !self.following.is_empty()
    }

    pub fn subjects(&self) -> impl Iterator<Item = &str> {
        self.routes.iter().map(|route| route.subject.as_str())
    }

    pub fn route(&self, subject: &str) -> Option<&Route> {
        self.routes.iter().find(|route| route.subject == subject)
    }
}

//! The destinations that a folder's files describe, each at its last good version.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::destination::Destination;
use crate::config::fault::Faults;
use crate::config::reload::Change;
use crate::config::scan::Content;

#[derive(Default)]
pub struct Folder {
    files: BTreeMap<PathBuf, Content>,
    good: BTreeMap<String, Arc<Destination>>,
    broken: BTreeSet<String>,
}

pub fn is_destination_file(name: &str) -> bool {
    Path::new(name).extension().is_some_and(|end| end.eq_ignore_ascii_case("yml") || end.eq_ignore_ascii_case("yaml"))
}

fn name_of(path: &Path) -> String {
    path.file_stem().unwrap_or_default().to_string_lossy().into_owned()
}

impl Folder {
    /// Returns the faults of each changed destination, and whether it has an earlier version to go on with.
    pub fn apply(&mut self, changes: Vec<Change>) -> Vec<(Faults, bool)> {
        let touched: BTreeSet<String> = changes.iter().map(|change| name_of(&change.path)).collect();
        for Change { path, content } in changes {
            match content {
                Some(content) => self.files.insert(path, content),
                None => self.files.remove(&path),
            };
        }
        let mut faults = Vec::new();
        for name in touched {
            self.broken.remove(&name);
            let mut files = self.files.iter().filter(|(path, _)| name_of(path) == name);
            let parsed = match (files.next(), files.next()) {
                (None, _) => {
                    self.good.remove(&name);
                    continue;
                }
                (Some((path, content)), None) => Destination::parse(&name, path, content),
                (Some((other, _)), Some((path, _))) => {
                    Err(Faults::whole_file(path, format!("{} has the same name: keep one", other.display())))
                }
            };
            match parsed {
                Ok(destination) => drop(self.good.insert(name, Arc::new(destination))),
                Err(found) => {
                    faults.push((found, self.good.contains_key(&name)));
                    self.broken.insert(name);
                }
            }
        }
        faults
    }

    pub fn destinations(&self) -> impl Iterator<Item = &Arc<Destination>> {
        self.good.values()
    }

    pub fn is_valid(&self) -> bool {
        self.broken.is_empty()
    }

    /// Destinations whose file has never been valid, so that their subject is unknown.
    pub fn names_without_version(&self) -> impl Iterator<Item = String> {
        self.broken.iter().filter(|name| !self.good.contains_key(*name)).cloned()
    }
}

//! The destinations that a folder's files or `DESTINATIONS_YAML` describe, each at its last good version.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::destination::{Destination, is_valid_name};
use super::expand::{Contents, References};
use crate::config::fault::Faults;
use crate::config::keyring::Keyring;
use crate::config::reload::Change;
use crate::config::scan::{Files, Target};
use crate::config::source::Source;
use crate::config::yaml::{self, Node, Value};
use crate::config::{setting, settings};

pub struct Folder {
    path: PathBuf,
    keyring: Arc<Keyring>,
    entries: BTreeMap<String, Entry>,
    /// The parts of `DESTINATIONS_YAML` by name, each of which stands for a file.
    inline: BTreeMap<String, Node>,
    /// The files that destinations name: secrets and certificates.
    pub referenced: Contents,
}

#[derive(Default)]
struct Entry {
    /// More than one is a fault.
    files: Contents,
    references: BTreeSet<PathBuf>,
    good: Option<Arc<Destination>>,
    /// The first fault of the file as it stands.
    fault: Option<String>,
}

/// What a name stands for.
#[derive(Clone)]
pub enum Version {
    Good(Arc<Destination>),
    /// Its file has not been valid since this process started.
    Broken(String),
}

/// Where the settings say that the destinations are. None if nothing is to be delivered.
pub fn target(source: &Source) -> Option<Target> {
    let folder = || Some(Target::Folder(settings::folder(source, setting::DESTINATIONS_DIR)?, is_destination_file));
    source.inline(setting::DESTINATIONS_YAML).or_else(folder)
}

/// Whether this destination is described there, validly or not.
pub fn has_file(target: &Target, name: &str) -> bool {
    match target {
        Target::Inline(..) => inline_parts(target).is_ok_and(|parts| parts.contains_key(name)),
        _ => target.scan(&Files::new()).is_ok_and(|files| files.keys().any(|file| name_of(file) == name)),
    }
}

fn inline_parts(target: &Target) -> Result<BTreeMap<String, Node>, Faults> {
    const EXPECTED: &str =
        "expected a map from each destination's name to its keys, such as {shop: {subject: …, url: …}}";
    let Target::Inline(_, text) = target else { return Ok(BTreeMap::new()) };
    let mut faults = Faults::of(target.path());
    let mut parts = BTreeMap::new();
    match yaml::parse(text, &mut faults).map(|root| root.value) {
        None | Some(Value::Empty) => {}
        Some(Value::Map(entries)) => {
            for yaml::Entry { key, line, node } in entries {
                if !matches!(node.value, Value::Map(_)) {
                    faults.add(line, EXPECTED);
                } else if key.is_empty() || key.starts_with('.') || key.contains('/') {
                    faults.add(line, "a destination's name is like a file's: it has no /, and no dot at its start");
                }
                parts.insert(key, node);
            }
        }
        Some(_) => faults.add(None, EXPECTED),
    }
    faults.or(Some(parts))
}

fn is_destination_file(name: &str) -> bool {
    let is_yaml = |end: &std::ffi::OsStr| end.eq_ignore_ascii_case("yml") || end.eq_ignore_ascii_case("yaml");
    !name.starts_with('.') && Path::new(name).extension().is_some_and(is_yaml)
}

fn name_of(path: &Path) -> String {
    path.file_stem().unwrap_or_default().to_string_lossy().into_owned()
}

impl Folder {
    /// It has no destination until it is given the target's files.
    pub fn new(target: &Target, keyring: Arc<Keyring>) -> Result<Self, Faults> {
        let path = target.path().to_owned();
        let inline = inline_parts(target)?;
        Ok(Self { path, keyring, entries: BTreeMap::new(), inline, referenced: Contents::new() })
    }

    /// The destinations as they are now, and the faults of each.
    pub fn read_once(target: &Target, keyring: Arc<Keyring>) -> Result<(Self, Vec<Faults>), Faults> {
        let mut folder = Self::new(target, keyring)?;
        let files = target.scan(&Files::new()).map_err(|cause| Faults::whole_file(target.path(), cause))?;
        let changes = files.into_iter().map(|(path, seen)| Change { path, content: Some(seen.content) });
        let faults = folder.apply(changes.collect()).into_iter().map(|(faults, _)| faults).collect();
        Ok((folder, faults))
    }

    /// Returns the faults of each changed destination, and whether it has an earlier version to go on with.
    pub fn apply(&mut self, changes: Vec<Change>) -> Vec<(Faults, bool)> {
        let mut touched = BTreeSet::new();
        for Change { path, content } in changes {
            if let Some((known, content)) = self.referenced.get_mut(&path).zip(content.clone()) {
                *known = content;
                let users = self.entries.iter().filter(|(_, entry)| entry.references.contains(&path));
                touched.extend(users.map(|(name, _)| name.clone()));
            }
            for name in self.inline.keys().filter(|_| path == self.path) {
                let label = format!("{} ({name})", path.display()).into();
                self.entries.entry(name.clone()).or_default().files.insert(label, Ok(Default::default()));
                touched.insert(name.clone());
            }
            let file_name = path.file_name().unwrap_or_default().to_string_lossy();
            if path.parent() == Some(&self.path) && is_destination_file(&file_name) {
                let name = name_of(&path);
                let files = &mut self.entries.entry(name.clone()).or_default().files;
                match content {
                    Some(content) => files.insert(path, content),
                    None => files.remove(&path),
                };
                touched.insert(name);
            }
        }
        self.entries.retain(|_, entry| !entry.files.is_empty());
        let faults = touched.iter().filter_map(|name| self.read(name)).collect();
        let in_use: BTreeSet<&PathBuf> = self.entries.values().flat_map(|entry| &entry.references).collect();
        self.referenced.retain(|path, _| in_use.contains(path));
        faults
    }

    fn read(&mut self, name: &str) -> Option<(Faults, bool)> {
        let entry = self.entries.get_mut(name)?;
        let mut files = entry.files.iter();
        let (path, content) = files.next()?;
        let mut references = References::new(path, &self.referenced, &self.keyring);
        let parsed = match files.next() {
            None => Destination::parse(name, path, content, self.inline.get(name), &mut references),
            Some((other, _)) => {
                Err(Faults::whole_file(other, format!("{} has the same name: keep one", path.display())))
            }
        };
        let used = references.used;
        entry.references = used.keys().cloned().collect();
        self.referenced.extend(used);
        entry.fault = None;
        let faults = parsed.map(|destination| entry.good = Some(Arc::new(destination))).err()?;
        entry.fault = Some(faults.list.first().map(ToString::to_string).unwrap_or_default());
        Some((faults, entry.good.is_some()))
    }

    pub fn destinations(&self) -> impl Iterator<Item = &Arc<Destination>> {
        self.entries.values().filter_map(|entry| entry.good.as_ref())
    }

    pub fn versions(&self) -> BTreeMap<&str, Version> {
        let version =
            |entry: &Entry| entry.good.clone().map(Version::Good).or(entry.fault.clone().map(Version::Broken));
        let named = self.entries.iter().filter(|(name, _)| is_valid_name(name));
        named.filter_map(|(name, entry)| Some((name.as_str(), version(entry)?))).collect()
    }

    pub fn is_valid(&self) -> bool {
        self.entries.values().all(|entry| entry.fault.is_none())
    }
}

impl Version {
    pub fn is_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Good(one), Self::Good(other)) => one.fingerprint == other.fingerprint,
            (Self::Broken(one), Self::Broken(other)) => one == other,
            _ => false,
        }
    }
}

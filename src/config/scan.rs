//! One look at a watched file or folder.

use std::collections::BTreeMap;
use std::fs::{self, File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;

use crate::clock::Time;

const MAX_FILE_BYTES: u64 = 32 << 20;

/// A file's bytes, or why they cannot be read.
pub type Content = Result<Bytes, String>;

#[derive(Clone)]
pub enum Target {
    File(PathBuf),
    /// The visible files of a folder whose names pass the test.
    Folder(PathBuf, fn(&str) -> bool),
    /// A setting's name and value, which stand for a file that never changes.
    Inline(&'static str, Bytes),
}

#[derive(Clone)]
pub struct Seen {
    pub content: Content,
    stamp: Option<Stamp>,
}

pub type Files = BTreeMap<PathBuf, Seen>;

#[derive(Clone, PartialEq)]
struct Stamp([i64; 4]);

impl Stamp {
    /// None for a file changed so lately that a second change could leave the same stamp.
    fn of(meta: &Metadata) -> Option<Self> {
        let parts = [meta.ino().cast_signed(), meta.size().cast_signed(), meta.ctime(), meta.ctime_nsec()];
        (Time::now().secs() - meta.ctime() > 2).then_some(Self(parts))
    }
}

impl Target {
    pub fn path(&self) -> &Path {
        match self {
            Self::File(path) | Self::Folder(path, _) => path,
            Self::Inline(name, _) => Path::new(name),
        }
    }

    /// The content of a target that is one file.
    pub fn read(&self) -> Content {
        match self {
            Self::Inline(_, text) => Ok(text.clone()),
            _ => read(self.path()),
        }
    }

    pub fn exists(&self) -> bool {
        matches!(self, Self::Inline(..)) || self.path().exists()
    }

    /// Reads each file that may differ from `known`. Fails only if the folder cannot be listed.
    pub fn scan(&self, known: &Files) -> Result<Files, String> {
        let (folder, wanted) = match self {
            Self::File(path) => return Ok(Files::from([(path.clone(), look(path, fs::metadata(path), known))])),
            Self::Inline(name, _) => {
                return Ok(Files::from([(name.into(), Seen { content: self.read(), stamp: None })]));
            }
            Self::Folder(folder, wanted) => (folder, wanted),
        };
        let unlisted = |error: io::Error| format!("cannot list the folder: {error}");
        let mut files = Files::new();
        for entry in fs::read_dir(folder).map_err(unlisted)? {
            let entry = entry.map_err(unlisted)?;
            let name = entry.file_name();
            let name = name.to_string_lossy();
            if name.starts_with('.') || !wanted(&name) {
                continue;
            }
            let path = entry.path();
            match fs::metadata(&path) {
                Ok(meta) if meta.is_dir() => {}
                // Kubernetes leaves a dangling link for a moment when a key is removed.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                meta => drop(files.insert(path.clone(), look(&path, meta, known))),
            }
        }
        Ok(files)
    }
}

fn look(path: &Path, meta: io::Result<Metadata>, known: &Files) -> Seen {
    let stamp = meta.as_ref().ok().and_then(Stamp::of);
    match known.get(path) {
        Some(seen) if stamp.is_some() && seen.stamp == stamp && seen.content.is_ok() => seen.clone(),
        _ if meta.is_ok_and(|meta| !meta.is_file()) => {
            Seen { content: Err("cannot read the file: it is not an ordinary file".into()), stamp }
        }
        _ => Seen { content: read(path), stamp },
    }
}

/// Adds files that may lie anywhere.
pub fn scan_also(paths: &[PathBuf], known: &Files, files: &mut Files) {
    files.extend(paths.iter().map(|path| (path.clone(), look(path, fs::metadata(path), known))));
}

/// Refuses a pipe or a device, which could block for ever.
pub fn read_ordinary(path: &Path) -> Content {
    look(path, fs::metadata(path), &Files::new()).content
}

pub fn read(path: &Path) -> Content {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read the file: {error}"))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(format!("the file is over the limit of {} MiB", MAX_FILE_BYTES >> 20));
    }
    bytes.shrink_to_fit();
    Ok(bytes.into())
}

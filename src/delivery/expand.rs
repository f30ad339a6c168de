//! `${VAR}`, `${file:PATH}` and `enc:` in a destination's values. No error shows the text, which may hold a secret.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use crate::config::decode::{decode_secret, unquoted};
use crate::config::keyring::Keyring;
use crate::config::scan::{self, Content};

const MAX_VALUE_BYTES: usize = 64 << 10;

pub type Contents = BTreeMap<PathBuf, Content>;

/// The other files that one destination's file names.
pub struct References<'a> {
    folder: PathBuf,
    /// What the reloader has accepted. Reading such a file anew could find it half-written.
    known: &'a Contents,
    keyring: &'a Keyring,
    pub used: Contents,
}

impl<'a> References<'a> {
    pub fn new(file: &Path, known: &'a Contents, keyring: &'a Keyring) -> Self {
        Self { folder: file.with_file_name(""), known, keyring, used: Contents::new() }
    }

    /// A relative path starts at the destination's folder.
    pub fn read(&mut self, path: &str) -> Content {
        let path = self.folder.join(path);
        let content = self.known.get(&path).cloned().unwrap_or_else(|| scan::read_ordinary(&path));
        self.used.insert(path, content.clone());
        content
    }

    /// `$${` stands for a literal `${`.
    pub fn expand(&mut self, text: &str) -> Result<String, String> {
        let mut expanded = String::new();
        let mut rest = text;
        while let Some((before, after)) = rest.split_once("${") {
            expanded.push_str(&self.keyring.reveal_within(before)?);
            if before.ends_with('$') {
                expanded.push('{');
                rest = after;
                continue;
            }
            let (name, after) = after.split_once('}').unwrap_or_default();
            let value = match name.strip_prefix("file:") {
                Some(path) => self.file(path.trim()).map_err(|cause| format!("${{file:…}}: {cause}"))?,
                None => variable(name)?,
            };
            expanded.push_str(&self.keyring.reveal_within(unquoted(&value))?);
            rest = after;
        }
        Ok(expanded + &self.keyring.reveal_within(rest)?)
    }

    fn file(&mut self, path: &str) -> Result<String, String> {
        let bytes = self.read(path)?;
        if bytes.len() > MAX_VALUE_BYTES {
            return Err(format!("the file is over the limit of {} KiB for one value", MAX_VALUE_BYTES >> 10));
        }
        Some(decode_secret(&bytes)?).filter(|text| !unquoted(text).is_empty()).ok_or_else(|| "the file is empty".into())
    }
}

fn variable(name: &str) -> Result<String, String> {
    if name.is_empty() || !name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_') {
        return Err("write ${NAME}, with letters, digits and _ and no default, or ${file:PATH}".into());
    }
    let value = std::env::var(name).ok().filter(|value| !unquoted(value).is_empty());
    value.ok_or_else(|| format!("the variable {name} is not set, or is empty"))
}

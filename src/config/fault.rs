//! What is wrong with a file, and where.

use std::fmt;
use std::path::Path;

use serde::Serialize;

use crate::text::{clip, printable};

const MAX_FAULTS: usize = 100;
const MAX_MESSAGE_BYTES: usize = 2000;

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Fault {
    pub file: String,
    pub line: Option<u64>,
    pub message: String,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let file = printable(&self.file);
        let message = printable(&self.message);
        match self.line {
            Some(line) => write!(f, "{file}:{line}: {message}"),
            None => write!(f, "{file}: {message}"),
        }
    }
}

/// Collects the faults of one file, so that its writer can fix them all in one go.
#[derive(Debug)]
pub struct Faults {
    file: String,
    /// The first hundred, then one that counts the rest.
    pub list: Vec<Fault>,
    found: usize,
}

impl Faults {
    pub fn of(file: &Path) -> Self {
        Self { file: file.display().to_string(), list: Vec::new(), found: 0 }
    }

    pub fn whole_file(file: &Path, message: impl Into<String>) -> Self {
        let mut faults = Self::of(file);
        faults.add(None, message);
        faults
    }

    pub fn add(&mut self, line: impl Into<Option<u64>>, message: impl Into<String>) {
        self.found += 1;
        let (line, message) = match self.found.saturating_sub(MAX_FAULTS) {
            0 => (line.into(), clip(&message.into(), MAX_MESSAGE_BYTES).into_owned()),
            more => (None, format!("and {more} more, which are not listed")),
        };
        self.list.truncate(MAX_FAULTS);
        self.list.push(Fault { file: self.file.clone(), line, message });
    }

    /// The value, unless a fault was found on the way to it.
    pub fn or<T>(mut self, value: Option<T>) -> Result<T, Self> {
        match value {
            Some(value) if self.list.is_empty() => Ok(value),
            _ => {
                self.list[..self.found.min(MAX_FAULTS)].sort_by_key(|fault| fault.line);
                Err(self)
            }
        }
    }

    /// One log line, for the first fault. `check` lists the others.
    pub fn log(&self, consequence: &str) {
        if let Some(first) = self.list.first() {
            let more = (self.found > 1).then(|| self.found - 1);
            tracing::error!(
                file = first.file,
                line = first.line,
                cause = first.message,
                more_faults = more,
                "{consequence}"
            );
        }
    }
}

impl fmt::Display for Faults {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lines: Vec<String> = self.list.iter().map(ToString::to_string).collect();
        f.write_str(&lines.join("\n"))
    }
}

impl std::error::Error for Faults {}

/// The message for a key that is none of `known`, with the likeliest one.
pub fn unknown_key(key: &str, known: &[&str]) -> String {
    let lower = key.to_ascii_lowercase();
    let nearest = known
        .iter()
        .map(|word| (strsim::jaro_winkler(&lower, word), word))
        .filter(|(likeness, _)| *likeness >= 0.8)
        .max_by(|a, b| a.0.total_cmp(&b.0));
    // A missing space after the colon turns a value, perhaps a secret, into part of the key.
    let key = key.split([':', '=', ' ']).next().unwrap_or_default();
    match nearest {
        _ if known.contains(&key) => format!("`{key}` needs a colon and a space before its value"),
        Some((_, word)) => format!("unknown key `{key}`: did you mean `{word}`?"),
        None => format!("unknown key `{key}`: the keys are {}", known.join(", ")),
    }
}

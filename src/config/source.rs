//! Where settings come from: flags, then the environment, then defaults.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::path::Path;

use secrecy::SecretString;

use super::decode::decode;
use super::scan;
use super::setting::{Secret, Setting};

/// Reads settings and collects their faults, so that all are reported at once.
#[derive(Clone)]
pub struct Source {
    flags: HashMap<&'static str, String>,
    variables: HashMap<OsString, OsString>,
    faults: Vec<String>,
}

impl Source {
    pub fn new(
        flags: HashMap<&'static str, String>,
        variables: impl IntoIterator<Item = (OsString, OsString)>,
    ) -> Self {
        Self { flags, variables: variables.into_iter().collect(), faults: Vec::new() }
    }

    fn find(&self, name: &str) -> Option<String> {
        let filled = |value: &str| Some(value.trim().to_owned()).filter(|value| !value.is_empty());
        let variable = || filled(&self.variables.get(OsStr::new(name))?.to_string_lossy());
        self.flags.get(name).and_then(|flag| filled(flag)).or_else(variable)
    }

    /// The value that the user gave. An empty one counts as unset.
    pub fn given(&self, setting: Setting) -> Option<String> {
        self.find(setting.name)
    }

    /// The value given, or else the default.
    pub fn text(&self, setting: Setting) -> Option<String> {
        self.given(setting).or_else(|| setting.default.map(str::to_owned))
    }

    pub fn parse<T>(&mut self, setting: Setting, parse: impl FnOnce(&str) -> Result<T, String>) -> Option<T> {
        let text = self.text(setting)?;
        parse(&text).map_err(|cause| self.fault(format!("{} is {text:?}: {cause}", setting.name))).ok()
    }

    /// Whether either form of the secret is given.
    pub fn has_secret(&self, secret: Secret) -> bool {
        self.find(secret.name).is_some() || self.given(secret.file).is_some()
    }

    /// From its variable, or from the file that its `_FILE` form names.
    pub fn secret(&mut self, secret: Secret) -> Option<SecretString> {
        let (name, file_form) = (secret.name, secret.file.name);
        match (self.find(name), self.given(secret.file)) {
            (value, None) => return value.map(Into::into),
            (Some(_), Some(_)) => self.fault(format!("{name} and {file_form} are both set: keep one")),
            // The path is not shown, since a secret pasted here by mistake would be.
            (None, Some(path)) => match scan::read(Path::new(&path)).map(|bytes| decode(&bytes)) {
                Ok(text) if text.trim().is_empty() => self.fault(format!("{file_form}: the file is empty")),
                Ok(text) => return Some(text.trim().into()),
                Err(cause) => self.fault(format!("{file_form}: {cause}")),
            },
        }
        None
    }

    pub fn fault(&mut self, message: impl Into<String>) {
        self.faults.push(message.into());
    }

    /// Fails with every fault so far. Until this passes, a value read from here may be a stand-in.
    pub fn finish(&mut self) -> anyhow::Result<()> {
        anyhow::ensure!(self.faults.is_empty(), std::mem::take(&mut self.faults).join("\n"));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::setting::{FOLLOW_WAIT, NATS_NAMESPACE, PARK_FOR, PORT};
    use crate::config::units;

    fn source(flags: &[(Setting, &str)], variables: &[(Setting, &str)]) -> Source {
        let flags = flags.iter().map(|(setting, value)| (setting.name, (*value).to_owned())).collect();
        Source::new(flags, variables.iter().map(|(setting, value)| (setting.name.into(), value.into())))
    }

    #[test]
    fn a_flag_beats_a_variable_which_beats_the_default_and_empty_is_unset() {
        let source = source(&[(PORT, "1"), (PARK_FOR, " ")], &[(PORT, "2"), (PARK_FOR, "3d"), (NATS_NAMESPACE, "")]);
        let read = [PORT, PARK_FOR, NATS_NAMESPACE].map(|setting| source.text(setting).unwrap());
        assert_eq!(read, ["1", "3d", "stripe-router"]);
    }

    #[test]
    fn every_fault_is_reported_at_once() {
        let mut source = source(&[(PARK_FOR, "soon")], &[(FOLLOW_WAIT, "5")]);
        assert_eq!([PARK_FOR, FOLLOW_WAIT].map(|setting| source.parse(setting, units::duration)), [None, None]);
        let report = source.finish().unwrap_err().to_string();
        assert!(report.contains("PARK_FOR is \"soon\"") && report.contains("FOLLOW_WAIT is \"5\""), "{report}");
    }
}

//! Where settings come from: flags, then the environment, then defaults.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::sync::Arc;

use secrecy::{ExposeSecret, SecretString};

use super::decode::{decode_secret, unquoted};
use super::keyring::Keyring;
use super::scan::{self, Target};
use super::setting::{DESTINATIONS_DIR, DESTINATIONS_YAML, ROUTES_FILE, ROUTES_YAML, SECRETS_KEY, Secret, Setting};

/// Two ways to give one thing.
const ALTERNATIVES: [[Setting; 2]; 2] = [[ROUTES_FILE, ROUTES_YAML], [DESTINATIONS_DIR, DESTINATIONS_YAML]];

/// Reads settings and collects their faults, so that all are reported at once.
#[derive(Clone)]
pub struct Source {
    flags: HashMap<&'static str, String>,
    variables: HashMap<OsString, OsString>,
    faults: Vec<String>,
    pub keyring: Arc<Keyring>,
}

impl Source {
    pub fn new(
        flags: HashMap<&'static str, String>,
        variables: impl IntoIterator<Item = (OsString, OsString)>,
    ) -> Self {
        let variables = variables.into_iter().collect();
        let mut source = Self { flags, variables, faults: Vec::new(), keyring: Arc::default() };
        match source.secret_text(SECRETS_KEY).map(|keys| Keyring::parse(keys.expose_secret())) {
            Some(Ok(keyring)) => source.keyring = Arc::new(keyring),
            Some(Err(cause)) => source.fault(format!("{}: {cause}", SECRETS_KEY.name)),
            None => {}
        }
        ALTERNATIVES.into_iter().for_each(|pair| source.keep_one(pair));
        source
    }

    /// A flag beats a variable here too.
    fn keep_one(&mut self, pair: [Setting; 2]) {
        if pair.iter().all(|setting| self.given(*setting).is_some()) {
            match pair.map(|setting| self.flags.contains_key(setting.name)) {
                [true, false] => drop(self.variables.remove(OsStr::new(pair[1].name))),
                [false, true] => drop(self.variables.remove(OsStr::new(pair[0].name))),
                _ => self.fault(format!("{} and {} are both set: keep one", pair[0].name, pair[1].name)),
            }
        }
    }

    fn find_untrimmed(&self, name: &str) -> Option<String> {
        let variable = self.variables.get(OsStr::new(name)).map(|value| value.to_string_lossy().into_owned());
        self.flags.get(name).cloned().into_iter().chain(variable).find(|value| !value.trim().is_empty())
    }

    fn find(&self, name: &str) -> Option<String> {
        self.find_untrimmed(name).map(|value| value.trim().to_owned())
    }

    /// A setting that holds a file's content. It is not trimmed, which would change its first line's indentation.
    pub fn inline(&self, setting: Setting) -> Option<Target> {
        Some(Target::Inline(setting.name, self.find_untrimmed(setting.name)?.into()))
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

    /// From its variable, or from the file that its `_FILE` form names. An `enc:` value is opened.
    pub fn secret(&mut self, secret: Secret) -> Option<SecretString> {
        let text = self.secret_text(secret)?;
        let revealed = self.keyring.reveal_within(text.expose_secret());
        revealed.map_err(|cause| self.fault(format!("{}: {cause}", secret.name))).ok().map(Into::into)
    }

    /// As it is written, for a list of which each item may be an `enc:` value.
    pub fn secret_text(&mut self, secret: Secret) -> Option<SecretString> {
        let name = secret.name;
        let file_form = secret.file.name;
        match (self.find(name), self.given(secret.file)) {
            (value, None) => return value.as_deref().map(unquoted).filter(|value| !value.is_empty()).map(Into::into),
            (Some(_), Some(_)) => self.fault(format!("{name} and {file_form} are both set: keep one")),
            // The path is not shown, since a secret pasted here by mistake would be.
            (None, Some(path)) => match scan::read(Path::new(&path)).and_then(|bytes| decode_secret(&bytes)) {
                Ok(text) if unquoted(&text).is_empty() => self.fault(format!("{file_form}: the file is empty")),
                Ok(text) => return Some(unquoted(&text).into()),
                Err(cause) => self.fault(format!("{file_form}: {cause}")),
            },
        }
        None
    }

    /// Every variable, with its value.
    pub fn variables(&self) -> impl Iterator<Item = (String, SecretString)> {
        let text = |text: &OsString| text.to_string_lossy().into_owned();
        self.variables.iter().map(move |(name, value)| (text(name), text(value).into()))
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

//! The result of one check.

use serde::Serialize;
use strum::IntoStaticStr;

/// From best to worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, IntoStaticStr)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum State {
    Ok,
    Skipped,
    Warning,
    Fault,
}

#[derive(Serialize)]
pub struct Check {
    pub name: String,
    pub state: State,
    pub message: String,
}

impl State {
    pub fn name(self) -> &'static str {
        self.into()
    }

    pub fn of(self, name: impl Into<String>, message: impl Into<String>) -> Check {
        Check { name: name.into(), state: self, message: message.into() }
    }
}

/// What one check has found wrong.
#[derive(Default)]
pub struct Findings(pub Vec<(State, String)>);

impl Findings {
    pub fn add(&mut self, state: State, message: impl Into<String>) {
        self.0.push((state, message.into()));
    }

    /// One check for each finding, or else one that says that all is well.
    pub fn or(self, name: &str, fine: impl Into<String>) -> Vec<Check> {
        let checks: Vec<Check> = self.0.into_iter().map(|(state, message)| state.of(name, message)).collect();
        if checks.is_empty() { vec![State::Ok.of(name, fine)] } else { checks }
    }
}

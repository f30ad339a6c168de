//! The result of one check.

use serde::Serialize;

/// From best to worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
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
        match self {
            Self::Ok => "ok",
            Self::Skipped => "skipped",
            Self::Warning => "warning",
            Self::Fault => "fault",
        }
    }

    pub fn of(self, name: impl Into<String>, message: impl Into<String>) -> Check {
        Check { name: name.into(), state: self, message: message.into() }
    }
}

impl Check {
    /// One check for each finding, or else one that says that all is well.
    pub fn all(name: &str, findings: impl IntoIterator<Item = (State, String)>, fine: impl Into<String>) -> Vec<Self> {
        let checks: Vec<Self> = findings.into_iter().map(|(state, message)| state.of(name, message)).collect();
        if checks.is_empty() { vec![State::Ok.of(name, fine)] } else { checks }
    }
}

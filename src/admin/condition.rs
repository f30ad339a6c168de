//! A destination's state in one word.

use std::time::Duration;

use crate::bus::state::Status;

/// A worker stores its status at least once a minute.
const STALE: Duration = Duration::from_secs(150);
const BEHIND: Duration = Duration::from_secs(60);

pub fn condition(status: &Status) -> &'static str {
    match () {
        () if status.updated.elapsed() > STALE => "stale",
        () if status.off.is_some() => "off",
        () if status.last_failure > status.last_success => "failing",
        () if status.oldest.is_some_and(|oldest| oldest.elapsed() > BEHIND) => "behind",
        () if status.last_success.is_none() => "untried",
        () => "ok",
    }
}

pub fn is_trouble(condition: &str) -> bool {
    !matches!(condition, "ok" | "untried")
}

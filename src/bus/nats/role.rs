//! What a process may change in NATS.

/// Only a router brings existing streams in line with its settings. A command run from another shell, with
/// other settings, must not shorten what is kept.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Router,
    Guest,
}

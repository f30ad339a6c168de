//! Reaching a handler through a `listen` command.
//!
//! The command keeps a WebSocket to any router, which relays over NATS to the destination's worker. The worker alone
//! knows the token, and decides who listens under each name. Everything else about delivery is as for a URL.

pub(super) mod listeners;
pub mod protocol;
pub(super) mod roster;
pub mod token;

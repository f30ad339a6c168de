//! The pure core: what to read, claim, publish or park next. It has no I/O and no clock.
//!
//! A [`RoutingAttempt`] takes one event from its arrival to an [`Outcome`]. It asks for work with [`Request`]s and is told
//! the results with [`Reply`]s. `dispatch` runs it against the bus, and the simulation runs it against maps.
//! docs/architecture.md explains why the steps are safe in any order and can be cut short anywhere.

mod answers;
mod asking;
mod attempt;
mod entry;
pub mod format1;
mod graph;
mod input;
mod inquiry;
mod learn;
mod lookup;
mod node;
mod plan;
mod protocol;
mod published;
mod record;
mod search;
#[cfg(test)]
mod simulation;
mod sources;
mod uptime;
mod versions;
mod wait;
mod wake;

pub use attempt::RoutingAttempt;
pub use entry::{Basis, Entry, EntryState, UnledgeredMessage};
pub use graph::{Graph, Owner};
pub use input::{Input, Origin, Policy};
pub use node::{Changed, Node, NodeUpdate};
pub use protocol::{Job, LookupError, Outcome, Parking, Publication, Reply, Request, Scope, Step};
pub use uptime::{Heartbeat, SESSION_LIFETIME, Uptime};
pub use versions::Versions;
pub use wake::Wake;

//! Learning whose an object is, and finding an untagged event's owner.
//!
//! Each Stripe object has one record: its own tags, its links, and the events that wait on it. Every write is a
//! compare-and-set. An event that finds no owner signs on to each record that it read, at the version that it
//! read; whoever changes a record wakes the events on it. So of two racing routers, either the waiting one fails
//! to sign on and looks again, or the teaching one sees its name.

mod learn;
mod node;
mod verdict;
mod walk;

use std::collections::HashMap;

pub use verdict::Verdict;
pub use walk::Owner;

use crate::bus::names::token;
use crate::bus::{Bus, BusError};
use crate::stripe::links::Links;
use crate::stripe::signature::Signed;
use node::Node;

/// The objects around one event, each read at most once.
pub struct Graph<'a> {
    bus: &'a Bus,
    signed: &'a Signed<'a>,
    links: Links,
    /// Owners never cross an account, a Connect account or a mode.
    scope: String,
    /// By object id, with the sequence read; 0 for an object that has no record.
    known: HashMap<String, (u64, Node)>,
}

impl<'a> Graph<'a> {
    pub fn new(bus: &'a Bus, signed: &'a Signed<'a>) -> Self {
        let event = &signed.event;
        let connect = event.connect.as_deref().map_or("=".into(), token);
        let mode = event.livemode.map_or("none", |live| if live { "live" } else { "test" });
        let scope = format!("{}.{connect}.{mode}", token(signed.account));
        Self { bus, signed, links: Links::of(event), scope, known: HashMap::new() }
    }

    /// Whether anything could ever show the event's owner.
    pub fn is_followable(&self) -> bool {
        self.links.ids().next().is_some()
    }

    fn key(&self, id: &str) -> String {
        format!("{}.{}", self.scope, token(id))
    }

    async fn read(&self, id: &str) -> Result<(u64, Node), BusError> {
        Ok(self.bus.owners.get_json(&self.key(id)).await?.unwrap_or_default())
    }

    /// None if the record is no longer the one at `seq`.
    async fn write(&self, id: &str, seq: u64, node: &mut Node) -> Result<Option<u64>, BusError> {
        node.touch(self.bus.settings.park_for);
        self.bus.owners.swap_json(&self.key(id), seq, node).await
    }
}

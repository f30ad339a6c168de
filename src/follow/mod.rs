//! Learning whose an object is, and finding an untagged event's owner.
//!
//! Each Stripe object has one record: its own tags, its links, and the events that wait on it. Every write is a
//! compare-and-set. An event that finds no owner signs on to each record that it read, at the version that it
//! read; whoever changes a record wakes the events on it. So of two racing routers, either the waiting one fails
//! to sign on and looks again, or the teaching one sees its name.

mod learn;
mod node;
mod recent;
mod verdict;
mod walk;

use std::collections::HashMap;

pub use recent::Recent;
pub use verdict::Verdict;
pub use walk::Owner;

use crate::bus::names::token;
use crate::bus::{Bus, BusError, headers};
use crate::stripe::links::Links;
use crate::stripe::signature::Signed;
use node::Node;

/// Larger records are not worth the memory to remember.
const MAX_RECENT_BYTES: usize = 1024;

/// The objects around one event, each read at most once.
pub struct Graph<'a> {
    bus: &'a Bus,
    recent: &'a Recent,
    signed: &'a Signed<'a>,
    links: Links,
    /// Owners never cross an account, a Connect account or a mode.
    scope: String,
    /// By object id.
    known: HashMap<String, Seen>,
}

#[derive(Clone, Default)]
struct Seen {
    /// 0 for an object that has no record.
    seq: u64,
    node: Node,
    /// From [`Recent`], so another router may have changed it since.
    guessed: bool,
}

impl<'a> Graph<'a> {
    pub fn new(bus: &'a Bus, recent: &'a Recent, signed: &'a Signed<'a>) -> Self {
        let event = &signed.event;
        let connect = event.connect.as_deref().map_or("=".into(), token);
        let mode = event.livemode.map_or("none", |live| if live { "live" } else { "test" });
        let scope = [&token(signed.account), &*connect, mode].join(".");
        Self { bus, recent, signed, links: Links::of(event), scope, known: HashMap::new() }
    }

    /// Whether anything could ever show the event's owner.
    pub fn is_followable(&self) -> bool {
        self.links.ids().next().is_some()
    }

    /// Starts from what the event that woke this one has just read and written. That can show an owner, but
    /// not that there is none: two routers may each lack the other's half of a chain.
    pub fn borrow_from(&mut self, teacher: &Graph<'_>) {
        if self.scope == teacher.scope {
            self.known.clone_from(&teacher.known);
            self.drop_guesses();
        }
    }

    pub fn forget(&mut self) {
        self.known.clear();
    }

    /// True if there were any.
    pub fn drop_guesses(&mut self) -> bool {
        self.known.extract_if(|_, seen| seen.guessed).count() > 0
    }

    fn key(&self, id: &str) -> String {
        [&self.scope, &*token(id)].join(".")
    }

    async fn read(&self, id: &str) -> Result<Seen, BusError> {
        let (seq, node) = self.bus.owners.get_json(&self.key(id)).await?.unwrap_or_default();
        Ok(Seen { seq, node, guessed: false })
    }

    /// False if the record is no longer the one that was seen.
    async fn write(&self, id: &str, seen: &mut Seen) -> Result<bool, BusError> {
        seen.node.touch(self.bus.settings.park_for);
        let (key, json) = (self.key(id), serde_json::to_vec(&seen.node)?);
        let small = json.len() <= MAX_RECENT_BYTES;
        let Some(seq) = self.bus.owners.put_if(&key, seen.seq, headers::versioned(), json.into()).await? else {
            return Ok(false);
        };
        (seen.seq, seen.guessed) = (seq, false);
        if small {
            self.recent.put(key, seq, &seen.node);
        }
        Ok(true)
    }
}

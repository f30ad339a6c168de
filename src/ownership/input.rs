//! What an attempt starts from.

use std::time::Duration;

use super::entry::{Entry, UnledgeredMessage};
use super::graph::Graph;
use super::learn::is_tag;
use super::protocol::Parking;
use crate::clock::Time;
use crate::routing::Table;
use crate::stripe::signature::Signed;

/// Why the event is looked at this time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Webhook,
    Backfill,
    /// Stripe's list has the event. It is treated as a backfill is.
    Reconcile,
    /// The operator asks for a parked event to be routed by today's routes.
    Replay,
    /// The operator asks for a routed event to go where today's routes put it.
    Reroute,
    /// A tag has come within reach of a waiting event.
    Wake,
    /// It may be time to ask Stripe about a waiting event, or to end its wait.
    Timer,
    /// A parked event is compared with its entry, which a crash or a late write can leave behind.
    Sweep,
    /// Only its tags and links are wanted.
    Learn,
}

impl Origin {
    /// Whether the event comes out of the parked stream, and so needs nothing more once it has left it.
    pub(super) fn is_parked(self) -> bool {
        matches!(self, Self::Replay | Self::Wake | Self::Timer | Self::Sweep)
    }

    /// Whether the event may be new to the graph.
    pub(super) fn learns(self) -> bool {
        !matches!(self, Self::Wake | Self::Timer | Self::Sweep)
    }

    /// Whether it wakes waiting events itself, after its own publish. That is safe where a failure brings it back.
    pub(super) fn wakes_at_once(self) -> bool {
        self == Self::Webhook || self.is_listed()
    }

    /// Whether the event comes from Stripe's list of events.
    pub(super) fn is_listed(self) -> bool {
        matches!(self, Self::Backfill | Self::Reconcile)
    }

    /// Whether the attempt may wait for Stripe's API. No webhook's answer does.
    pub fn may_ask(self) -> bool {
        matches!(self, Self::Timer | Self::Replay)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Pass {
    /// It skips the reads that are rarely needed. A compare-and-set tells if they were.
    First,
    /// The attempt has started over, and reads everything anew.
    Later,
}

#[derive(Clone, Copy)]
pub struct Policy {
    /// Whether every event gets an entry. One whose routes depend on its owner always does.
    pub ledger: bool,
    pub parking: bool,
    pub follow_wait: Duration,
    /// Whether this process asks Stripe about the event's account.
    pub lookups: bool,
    /// Where Stripe is not asked, the end of `FOLLOW_WAIT` is enough for a hand-over.
    pub may_guess: bool,
}

/// An event, and what its caller knows of it already.
pub struct Input<'a> {
    pub signed: &'a Signed<'a>,
    pub origin: Origin,
    /// When it was received. It is only recorded: no decision depends on it.
    pub received: Time,
    pub parked: Option<Parking>,
    /// A cached version of its entry, to save a read. A compare-and-set confirms it.
    pub entry: Option<(u64, Entry)>,
    /// Its messages that the ledger does not list.
    pub unledgered: &'a [UnledgeredMessage],
    /// Objects that have just been read, to save reading them again.
    pub graph: Graph,
    /// An operator may have tagged its payment since Stripe was asked about it, and Stripe sends no event for that.
    pub may_be_retagged: bool,
}

impl<'a> Input<'a> {
    pub fn new(signed: &'a Signed<'a>, origin: Origin, received: Time) -> Self {
        Self {
            signed,
            origin,
            received,
            parked: None,
            entry: None,
            unledgered: &[],
            graph: Graph::default(),
            may_be_retagged: false,
        }
    }

    /// The event's entry as it stands, with all that is known beside the `stored` one.
    pub(super) fn known_entry(&self, stored: Option<Entry>, table: &Table) -> Entry {
        let event = &self.signed.event;
        let known = self.unledgered.iter().fold(stored, |known, message| Some(Entry::import(known, event, message)));
        let new = || Entry { listed: self.origin.is_listed(), ..Entry::new(event, self.received) };
        let mut known = known.unwrap_or_else(new);
        if table.has_versions() && !known.state.is_final() {
            known.tags = table.tags_of(event).into_iter().filter(|(_, value)| is_tag(value)).collect();
        }
        known.received = self.parked.as_ref().map_or(known.received, |parked| parked.received.min(known.received));
        known
    }
}

//! Reading what `follow` stored in format 1.

use serde::Deserialize;

use super::entry::{Basis, Entry, EntryState, EventCopy};
use super::learn::is_tag;
use super::node::{Node, OwnTags, Parent, Waiter};
use super::protocol::Job;
use crate::clock::Time;
use crate::routing::Tags;
use crate::stripe::account_id::AccountId;
use crate::stripe::event::Event;
use crate::stripe::links::Tie;

/// Its links have no direction, and are stored at both ends.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct OldNode {
    own: Option<OwnTags>,
    links: Vec<String>,
    /// A subscription's tagged invoices.
    witnesses: Vec<(String, Tags)>,
    waiters: Vec<(String, Time)>,
    changed_by: String,
}

impl From<OldNode> for Node {
    fn from(mut old: OldNode) -> Self {
        old.own.iter_mut().for_each(|own| own.tags.retain(|_, value| is_tag(value)));
        let peers = old.links.into_iter().chain(old.witnesses.into_iter().map(|(invoice, _)| invoice));
        let waiter =
            |(arrival, (event, since)): (u64, (String, Time))| Waiter::Event { event, created: since.secs(), arrival };
        Self {
            own: old.own.filter(|own| !own.tags.is_empty()),
            parents: peers.map(|id| (id, Parent { tie: Tie::Peer, added_by: None })).collect(),
            waiters: (0..).zip(old.waiters).map(waiter).collect(),
            woken_by: old.changed_by,
            ..Self::default()
        }
    }
}

/// The subjects that were claimed for an untagged event.
#[derive(Deserialize)]
pub struct Verdict {
    subjects: Vec<String>,
    #[serde(default)]
    shared: Vec<String>,
    inherited: Tags,
    handed_over: bool,
}

impl Verdict {
    pub fn into_entry(self, stored: Time) -> Entry {
        let basis = if self.handed_over { Basis::HandOver } else { Basis::Follow };
        let copy = |subject: &String| EventCopy::on(subject.clone(), basis, self.shared.contains(subject));
        let copies = self.subjects.iter().map(copy).collect();
        Entry { state: EntryState::Routed, copies, inherited: self.inherited, ..Entry::new(&Event::default(), stored) }
            .stamped(stored)
    }
}

#[derive(Deserialize)]
pub struct OldJob {
    account: AccountId,
    event: String,
    due: Option<Time>,
}

impl From<OldJob> for Job {
    fn from(OldJob { account, event, due }: OldJob) -> Self {
        if due.is_some() { Self::Timer { account, event, at_once: false } } else { Self::Review { account, event } }
    }
}

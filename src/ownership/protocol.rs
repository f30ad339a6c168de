//! What the core asks of its driver, and what it is told.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::entry::Entry;
use super::node::{Node, NodeUpdate};
use super::uptime::Uptime;
use crate::clock::Time;
use crate::routing::{Reason, Tags};
use crate::stripe::account_id::AccountId;
use crate::stripe::kind::account_of;
use crate::stripe::query::{Answer, Query};
use crate::stripe::signature::Signed;

pub enum Step {
    /// Run these, in any order or side by side, and give each one's reply.
    Run(Vec<Request>),
    Done(Outcome),
    /// A request failed. Any part may have been stored, and another attempt completes the rest.
    Failed,
}

/// Each is about the attempt's own event, or an object in its [`Scope`].
#[derive(Clone, Debug)]
pub enum Request {
    /// With `cached`, an earlier version will do.
    ReadObject {
        id: String,
        cached: bool,
    },
    /// Applies the update atomically. The reply may be any version that includes it.
    UpdateObject {
        id: String,
        update: Box<NodeUpdate>,
    },
    ReadUptime,
    /// Whether the subject has had a live event of this account.
    ReadMode(String),
    ReadEntry,
    /// Compare-and-set on the entry's version, where 0 stands for none.
    WriteEntry {
        version: u64,
        entry: Entry,
    },
    ReadParked,
    /// Compare-and-set on `Parking::seq`, where 0 stands for none.
    Park(Parking),
    /// Removes the parked event. Its sequence, if known, saves a read.
    Unpark(Option<u64>),
    Publish(Publication),
    AddJob(Job),
    /// Asks Stripe, with a key of the event's own account and mode.
    Ask(Box<Query>),
}

impl Request {
    /// Makes an update of another account's object name its objects as that account does.
    pub(super) fn rebase(&mut self, home: &str) {
        if let Self::UpdateObject { id, update } = self
            && let Some(account) = account_of(id)
        {
            update.rebase(home, account);
        }
    }
}

/// Why a question has no answer yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LookupError {
    /// It was not put: another event of the purchase is asking, too many questions are open, or this is a dry run.
    Busy,
    /// Stripe failed, or there is no good key. That may change at any moment.
    Unavailable,
    /// Stripe refused the request, or its answer makes no sense.
    Refused,
    /// The object cannot be shown. If that is still so when the event is a day old, it is parked for this reason.
    Lasting(Reason),
}

pub enum Reply {
    Object {
        id: String,
        node: Arc<Node>,
        cached: bool,
    },
    Uptime(Option<Uptime>),
    Mode {
        subject: String,
        is_live: bool,
    },
    Entry(Option<(u64, Entry)>),
    EntryWritten(u64),
    Parked(Option<Parking>),
    /// With its new sequence.
    ParkWritten(Parking),
    /// `confirm` asks for `seq` to be written to the entry, because a repeat could not cheaply find it otherwise.
    Published {
        subject: String,
        seq: u64,
        duplicate: bool,
        confirm: bool,
    },
    Answer(Result<Answer, LookupError>),
    /// A compare-and-set lost.
    Conflict,
    Done,
    /// The request may still take effect, now or later.
    Failed,
}

/// What is kept beside a parked event's body.
#[derive(Clone, Debug)]
pub struct Parking {
    pub seq: u64,
    pub received: Time,
    /// When it was written, on NATS's clock. Only a read tells.
    pub stored: Option<Time>,
    pub reason: Reason,
    pub owner: Tags,
    /// It was parked ahead of a claim, rather than by a router that keeps no entry for it.
    pub recorded: bool,
    /// It is parked under its API version, so that other versions can be parked beside it.
    pub by_version: bool,
}

impl Parking {
    /// No route took the event for the tags that it had. One might, for a further key.
    pub(super) fn is_disowned(&self) -> bool {
        self.reason == Reason::UnknownSite || (self.reason == Reason::NoRoute && !self.owner.is_empty())
    }
}

/// Makes sure that one subject holds the event. If that is live, the subject is first noted as having had one.
#[derive(Clone, Debug)]
pub struct Publication {
    pub subject: String,
    pub shared: bool,
    pub part: bool,
    pub inherited: Tags,
    pub via: Option<&'static str>,
    /// The ledger has an entry that lists this subject.
    pub recorded: bool,
    /// The route has no tag condition.
    pub unconditional: bool,
    /// How often the event has been rerouted back to this subject.
    pub returns: u32,
    /// When an earlier attempt claimed the subject, which may have published too.
    pub claimed: Option<Time>,
    /// Where an earlier attempt saw the message.
    pub seq: Option<u64>,
}

/// Owners never cross an account or a mode. They cross between a platform and its seller only by a link that says so.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scope {
    pub account: AccountId,
    pub connect: Option<String>,
    pub livemode: Option<bool>,
}

impl Scope {
    pub fn of(signed: &Signed<'_>) -> Self {
        let event = &signed.event;
        Self { account: signed.account.clone(), connect: event.seller().map(Into::into), livemode: event.livemode }
    }
}

/// Work that any router may take, and takes over from one that has died.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Job {
    /// A tag has come within reach of the events that wait on these objects, brought `by` that event.
    Wake { scope: Scope, objects: Vec<String>, by: String },
    /// Look again at one waiting event.
    Review { account: AccountId, event: String },
    /// Ask Stripe for an event's owner, and end its wait in due time. A thin event has no other event to wait for, so
    /// its timer starts `at_once`.
    Timer {
        account: AccountId,
        event: String,
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        at_once: bool,
    },
}

impl Job {
    pub fn wake(by: &Signed<'_>, objects: Vec<String>) -> Self {
        Self::Wake { scope: Scope::of(by), objects, by: by.event.id.to_string() }
    }

    pub(super) fn review(signed: &Signed<'_>) -> Self {
        Self::Review { account: signed.account.to_owned(), event: signed.event.id.to_string() }
    }

    pub(super) fn timer(signed: &Signed<'_>) -> Self {
        let Signed { account, event, .. } = signed;
        Self::Timer { account: (*account).to_owned(), event: event.id.to_string(), at_once: event.thin }
    }
}

#[derive(Default)]
pub struct Outcome {
    /// The subjects that hold the event.
    pub subjects: Vec<String>,
    /// Those of them that did not have it before.
    pub sent: Vec<String>,
    /// Whether an owner has it, rather than only routes with no tag condition.
    pub owned: bool,
    /// Why the event is still open, if it is.
    pub reason: Option<Reason>,
    /// Why it was parked before this attempt, if the attempt saw that.
    pub earlier_reason: Option<Reason>,
    /// The sequence of its parked record, if this attempt has since written an open entry.
    pub parked_at: Option<u64>,
    /// It is open but not parked, as `PARK_FOR` is 0.
    pub dropped: bool,
    /// It had been discarded or erased, and stays so.
    pub removed: bool,
    /// Stripe has still to be asked about it, and why this attempt got no answer if it tried.
    pub lookup: Option<LookupError>,
    /// Another version of it is parked, and is to be looked at again.
    pub wakes_versions: bool,
    /// A webhook has brought it before, in this other API version.
    pub other_version: Option<String>,
    /// For a timer that came early: when to try again.
    pub retry_in: Option<Duration>,
}

impl Outcome {
    /// A job is about to release the event. Its timer comes once more, in case that job does not.
    pub(super) fn deferred() -> Self {
        Self { retry_in: Some(Duration::ZERO), ..Self::default() }
    }

    /// For two versions of one event: the outcome whose timer is due first.
    pub fn and(self, other: Self) -> Self {
        let wakes_versions = self.wakes_versions || other.wakes_versions;
        let is_sooner = self.retry_in.is_some_and(|own| other.retry_in.is_none_or(|others| own < others));
        Self { wakes_versions, ..if is_sooner { self } else { other } }
    }

    /// The reason to count and log. An event that some subject holds, and that is only waiting, has none.
    pub fn unrouted(&self) -> Option<Reason> {
        self.reason.filter(|reason| self.subjects.is_empty() || !(self.owned || reason.is_waiting()))
    }
}

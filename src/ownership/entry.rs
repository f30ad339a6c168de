//! An event's record in the ledger. Subjects are claimed here before anything is published to them.

use serde::{Deserialize, Serialize};

use crate::clock::Time;
use crate::routing::{Reason, Route, Tags};
use crate::stripe::event::Event;
use crate::text::clip;

const MAX_TEXT_BYTES: usize = 255;
/// Past this many copies, those that only `trace` reads are no longer listed.
const MAX_COPIES: usize = 100;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub received: Time,
    #[serde(rename = "type")]
    pub kind: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub object: Option<String>,
    /// That of the body which it was first seen with.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub api_version: Option<String>,
    /// That body came from Stripe's list of events, whose version is no endpoint's.
    #[serde(default, skip_serializing_if = "is_false")]
    pub listed: bool,
    /// Its own tags, where routes tell API versions apart.
    #[serde(default, skip_serializing_if = "Tags::is_empty")]
    pub tags: Tags,
    /// The same event in other API versions.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub versions: Vec<Entry>,
    pub state: EntryState,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub copies: Vec<EventCopy>,
    /// Why it is parked, or last was.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<Reason>,
    /// Its wait for an owner has an end.
    #[serde(default, skip_serializing_if = "is_false")]
    pub timed: bool,
    #[serde(default, skip_serializing_if = "Tags::is_empty")]
    pub inherited: Tags,
    /// The tagged object that it inherited from.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub owner_from: Option<String>,
    /// It was to be parked and was not.
    #[serde(default, skip_serializing_if = "is_false")]
    pub dropped: bool,
    /// When it was discarded or erased.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub removed: Option<Time>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum EntryState {
    /// It is parked, or was dropped. It can still be given an owner.
    Open,
    /// Its subjects are final.
    Routed,
    /// It was stored with no claim, so it may have been meant for more subjects than were found.
    Imported,
    /// An operator deleted it from the parked stream. It keeps the subjects that it had, and gets no other.
    Discarded,
    /// Its body was deleted, and must not be stored again.
    Erased,
}

/// The event on one subject.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EventCopy {
    pub subject: String,
    pub basis: Basis,
    /// The route takes several accounts.
    #[serde(default, skip_serializing_if = "is_false")]
    pub shared: bool,
    /// On NATS's clock. The write that claims the subject leaves it out, since NATS stamps that write.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub claimed: Option<Time>,
    /// The message's place in its stream, where that had to be noted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub seq: Option<u64>,
    /// `replay --reroute` has taken the event from this subject.
    #[serde(default, skip_serializing_if = "is_false")]
    pub former: bool,
    /// How often it has brought the event back since.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub returns: u32,
}

/// Why a subject has the event.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Basis {
    /// The route has no tag condition, so it is not an owner.
    Unconditional,
    Tag,
    /// An `untagged` route that took the event without a wait, as in formats 1 and 2.
    Untagged,
    Follow,
    /// As `Follow`, for an event that waited while Stripe was asked about its purchase.
    Lookup,
    Customer,
    HandOver,
    /// `replay --id` stored it again.
    Resend,
    /// Another system or deployment stored it.
    Foreign,
}

/// A message that is in a stream without having been claimed.
#[derive(Clone)]
pub struct UnledgeredMessage {
    pub subject: String,
    pub basis: Basis,
    pub inherited: Tags,
    pub shared: bool,
    pub seq: u64,
    pub time: Time,
    /// This message does not prove that the event reached all its subjects.
    pub part: bool,
}

fn is_false(flag: &bool) -> bool {
    !flag
}

fn is_zero(count: &u32) -> bool {
    *count == 0
}

impl EntryState {
    /// Whether no repeat can give the event another subject, or park it.
    pub fn is_final(self) -> bool {
        self == Self::Routed || self.is_removed()
    }

    pub fn is_removed(self) -> bool {
        matches!(self, Self::Discarded | Self::Erased)
    }
}

impl Basis {
    pub fn is_owner(self) -> bool {
        self.is_inherited() || matches!(self, Self::Tag | Self::Untagged)
    }

    pub fn is_inherited(self) -> bool {
        matches!(self, Self::Follow | Self::Lookup | Self::Customer | Self::HandOver)
    }
}

impl EventCopy {
    pub fn new(route: &Route, basis: Basis) -> Self {
        Self::on(route.subject.clone(), basis, route.takes_several_accounts())
    }

    pub fn on(subject: String, basis: Basis, shared: bool) -> Self {
        Self { subject, basis, shared, claimed: None, seq: None, former: false, returns: 0 }
    }

    /// Whether a repeat must complete it.
    pub fn is_due(&self) -> bool {
        !self.former && !matches!(self.basis, Basis::Resend | Basis::Foreign)
    }
}

impl Entry {
    pub fn new(event: &Event<'_>, received: Time) -> Self {
        Self {
            received,
            kind: clip(&event.kind, MAX_TEXT_BYTES).into_owned(),
            object: event.object_id().map(|id| clip(&id, MAX_TEXT_BYTES).into_owned()),
            api_version: Self::version_of(event),
            listed: false,
            tags: Tags::new(),
            versions: Vec::new(),
            state: EntryState::Open,
            copies: Vec::new(),
            reason: None,
            timed: false,
            inherited: Tags::new(),
            owner_from: None,
            dropped: false,
            removed: None,
        }
    }

    pub(super) fn version_of(event: &Event<'_>) -> Option<String> {
        event.api_version().map(|version| clip(&version, MAX_TEXT_BYTES).into_owned())
    }

    /// Completes an entry that was just read with NATS's stamp on it.
    pub fn stamped(mut self, stored: Time) -> Self {
        self.copies.iter_mut().for_each(|copy| copy.claimed = copy.claimed.or(Some(stored)));
        self.versions = self.versions.into_iter().map(|other| other.stamped(stored)).collect();
        self
    }

    /// The copies that a repeat must complete.
    pub fn due(&self) -> impl Iterator<Item = &EventCopy> {
        self.copies.iter().filter(|copy| copy.is_due() && self.state != EntryState::Erased)
    }

    /// None if the event has found its subjects since it was read from the parked stream.
    pub(super) fn discard(self, reason: Reason, now: Time) -> Option<Self> {
        match self.state {
            EntryState::Routed => None,
            EntryState::Discarded | EntryState::Erased => Some(self),
            EntryState::Open | EntryState::Imported => Some(Self {
                state: EntryState::Discarded,
                reason: Some(reason),
                timed: false,
                removed: Some(now),
                ..self
            }),
        }
    }

    /// In every API version.
    pub fn erase(self, now: Time) -> Self {
        let removed = self.removed.filter(|_| self.state == EntryState::Erased).or(Some(now));
        let versions = self.versions.into_iter().map(|other| other.erase(now)).collect();
        Self { state: EntryState::Erased, timed: false, removed, versions, ..self }
    }

    pub fn owners(&self) -> impl Iterator<Item = &EventCopy> {
        self.due().filter(|copy| copy.basis.is_owner())
    }

    pub fn has_owner(&self) -> bool {
        self.owners().next().is_some()
    }

    /// For an imported event that is found parked. No `untagged` route has such an event, so a message that was taken
    /// for one's is that of a route with no tag condition, which has since been removed.
    pub(super) fn reopen(&mut self) {
        self.state = EntryState::Open;
        self.copies
            .iter_mut()
            .filter(|copy| copy.basis == Basis::Untagged)
            .for_each(|copy| copy.basis = Basis::Unconditional);
    }

    /// Lists the subject. If it is listed already, what is known of its message stays.
    pub(super) fn claim(&mut self, new: EventCopy) {
        match self.copies.iter_mut().find(|copy| copy.subject == new.subject && copy.basis != Basis::Resend) {
            Some(copy) if copy.is_due() && (copy.basis.is_owner() || !new.basis.is_owner()) => {}
            Some(copy) => (copy.basis, copy.former) = (new.basis, false),
            None => self.copies.push(new),
        }
    }

    /// Adds a message that was found in a stream to `known`, the event's entry so far.
    pub fn import(known: Option<Self>, event: &Event<'_>, sighting: &UnledgeredMessage) -> Self {
        let UnledgeredMessage { subject, basis, inherited, shared, seq, time, part } = sighting.clone();
        let mut entry = known.unwrap_or_else(|| Self { state: EntryState::Imported, ..Self::new(event, time) });
        entry.received = entry.received.min(time);
        if entry.kind.is_empty() {
            // A verdict of format 1 did not say what its event was about.
            Self { kind: entry.kind, object: entry.object, .. } = Self::new(event, time);
        }
        if entry.inherited.is_empty() && !entry.has_owner() && basis.is_inherited() {
            entry.inherited = inherited;
        }
        let new = EventCopy { claimed: Some(time), seq: Some(seq), ..EventCopy::on(subject, basis, shared) };
        let is_resend = |copy: &EventCopy| copy.basis == Basis::Resend;
        let same = |copy: &&mut EventCopy| {
            copy.subject == new.subject
                && is_resend(copy) == is_resend(&new)
                && (!is_resend(copy) || copy.seq == new.seq)
        };
        let is_final = !part && new.is_due() && (basis.is_owner() || entry.state == EntryState::Imported);
        if let Some(copy) = entry.copies.iter_mut().find(same) {
            copy.seq = copy.seq.or(new.seq.filter(|_| copy.returns == 0));
            copy.basis = if copy.basis == Basis::Foreign { basis } else { copy.basis };
        } else if new.is_due() || entry.copies.len() < MAX_COPIES {
            entry.copies.push(new);
        }
        if is_final && !entry.state.is_removed() {
            entry.state = EntryState::Routed;
        }
        entry
    }
}

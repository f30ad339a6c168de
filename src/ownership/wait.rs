//! When an open event's wait for an owner is over, and when its timer is to look again.

use std::time::Duration;

use super::entry::Entry;
use super::input::{Input, Origin, Pass};
use super::inquiry::Evidence;
use super::protocol::LookupError;
use super::search::Findings;
use super::uptime::{self, Uptime};
use crate::clock::DAY;
use crate::routing::Reason;

/// A timer looks again this often, in case the reason for a long wait has gone.
const MAX_TIMER: Duration = Duration::from_secs(3600);

pub(super) struct Wait<'a> {
    pub input: &'a Input<'a>,
    pub entry: Option<&'a Entry>,
    pub found: &'a Findings,
    pub uptime: Option<Uptime>,
    pub follow_wait: Duration,
    pub pass: Pass,
}

impl Wait<'_> {
    /// Whether the attempt goes by `FOLLOW_WAIT`, and so reads the uptime.
    pub fn reads_clock(&self) -> bool {
        match self.input.origin {
            Origin::Timer | Origin::Replay | Origin::Reroute => true,
            Origin::Wake => self.pass == Pass::Later,
            Origin::Webhook | Origin::Backfill | Origin::Reconcile | Origin::Sweep | Origin::Learn => false,
        }
    }

    /// A change of routes releases nothing by itself, so most attempts end only a wait that was meant to end.
    fn may_end(&self) -> bool {
        let is_timed = self.entry.is_some_and(|entry| entry.timed);
        match self.input.origin {
            Origin::Webhook | Origin::Timer | Origin::Replay | Origin::Reroute => true,
            // What the waking event knew can show an owner, but not that there is none.
            Origin::Wake => is_timed && self.pass == Pass::Later,
            Origin::Backfill | Origin::Reconcile => is_timed || self.input.parked.is_none(),
            Origin::Sweep | Origin::Learn => false,
        }
    }

    /// What is left of `FOLLOW_WAIT`. None if this attempt may not end the wait by the clock.
    fn remaining(&self, session_is_open: bool) -> Option<Duration> {
        let left = |stored| uptime::remaining(self.uptime, stored, self.follow_wait, session_is_open);
        let parked = self.input.parked.as_ref();
        (self.reads_clock() && self.may_end()).then(|| parked.map_or(Duration::ZERO, |parked| left(parked.stored)))
    }

    /// The same, with the further wait for a Checkout Session that only its own event can show.
    fn time_left(&self) -> Option<Duration> {
        self.remaining(self.found.session_is_open && self.found.evidence == Evidence::LookupsOff)
    }

    pub fn has_waited(&self) -> bool {
        self.remaining(false) == Some(Duration::ZERO)
    }

    /// Whether the event may be taken to have no further owner.
    pub fn is_over(&self) -> bool {
        match self.found.evidence {
            // A thin event shows nothing, so time alone proves nothing.
            Evidence::LookupsOff if self.input.signed.event.thin => false,
            Evidence::LookupsOff | Evidence::NothingToAsk | Evidence::Unknowable(_) => {
                self.time_left() == Some(Duration::ZERO)
            }
            Evidence::Shown => self.may_end(),
            Evidence::Missing(_) | Evidence::Early => false,
        }
    }

    /// Why to stop asking. A missing permission or a wrong key is mended within a day, and a deleted object never is.
    pub fn gives_up(&self, lookup_error: Option<LookupError>) -> Option<Reason> {
        let Some(LookupError::Lasting(reason)) = lookup_error else { return None };
        let parked = self.input.parked.as_ref().and_then(|parked| parked.stored);
        let now = self.uptime.map(|uptime| uptime.until).max(parked)?;
        let created = self.input.signed.event.created.unwrap_or(self.input.received.secs());
        (now.secs().saturating_sub(created) >= DAY.as_secs().cast_signed()).then_some(reason)
    }

    /// `lookup_error` is why a look-up did not finish. Retries slow down as the event grows older, since reads are rationed.
    pub fn retry_in(&self, lookup_error: Option<LookupError>) -> Option<Duration> {
        let stored = self.input.parked.as_ref().and_then(|parked| parked.stored);
        let age = self.uptime.zip(stored).map(|(uptime, stored)| uptime.until.after(stored)).unwrap_or_default();
        let backoff = |share: u32, max_secs| (age / share).clamp(Duration::from_secs(1), Duration::from_secs(max_secs));
        match (&self.found.evidence, lookup_error) {
            (Evidence::Missing(_), Some(LookupError::Refused | LookupError::Lasting(_))) => Some(backoff(1, 24 * 3600)),
            (Evidence::Missing(_), Some(LookupError::Unavailable)) => Some(backoff(2, 300)),
            (Evidence::Missing(_), Some(LookupError::Busy) | None) => Some(backoff(8, 60)),
            (Evidence::Shown, _) => None,
            _ => self.time_left().filter(|left| !left.is_zero()).map(|left| left.min(MAX_TIMER)),
        }
    }
}

//! What must hold, worked out from the scenario alone and with none of the core's logic.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::scenario::{Event, Scenario};
use super::store::Store;
use crate::clock::Time;
use crate::ownership::Outcome;
use crate::ownership::entry::{Entry, EntryState};
use crate::routing::Reason;
use crate::stripe::query::Topic;

pub const FOLLOW_WAIT: Duration = Duration::from_secs(10);
const SESSION_LIFETIME: Duration = Duration::from_secs(25 * 3600);

/// What has happened outside the store.
#[derive(Default)]
pub struct History {
    /// When each event first got 200.
    pub accepted: BTreeMap<usize, Time>,
    /// When each event first reached a router.
    pub arrived: BTreeMap<usize, Time>,
    /// When each outage began and ended.
    pub outages: Vec<(Time, Time)>,
    /// How often Stripe was asked each question.
    pub questions: BTreeMap<(String, Topic), u32>,
    /// By event: when it was discarded or erased, and the entry that first said so.
    pub removed: BTreeMap<usize, (Time, Entry)>,
    /// The sequences of the bodies that were parked when their records were final already.
    pub parked_late: BTreeSet<u64>,
}

pub struct Checks<'a> {
    pub scenario: &'a Scenario,
    pub store: &'a Store,
    pub history: &'a History,
}

macro_rules! require {
    ($holds:expr, $($fault:tt)*) => {
        if !$holds {
            return Err(format!($($fault)*));
        }
    };
}

fn has_claim(entry: &Entry, subject: &str) -> bool {
    entry.copies.iter().any(|copy| copy.subject == subject)
}

impl Checks<'_> {
    fn subjects(&self, event: usize) -> impl Iterator<Item = &str> {
        let messages = self.store.messages.range((event, String::new())..(event + 1, String::new()));
        messages.map(|((_, subject), _)| subject.as_str())
    }

    fn owners(&self, event: usize) -> Vec<&str> {
        self.subjects(event).filter(|subject| *subject != "audit").collect()
    }

    /// When the subject got its first live event.
    fn first_live(&self, subject: &str) -> Option<Time> {
        let live =
            self.store.messages.iter().filter(|((event, on), _)| on == subject && self.scenario.events[*event].is_live);
        live.map(|(_, (_, time))| *time).min()
    }

    /// After each write for `event`.
    pub fn is_safe(&self, event: usize) -> Result<(), String> {
        let owners = self.owners(event);
        let site = self.scenario.events[event].site;
        require!(owners.len() <= 1, "evt_{event} has the owners {owners:?}");
        let is_right = |subject: &&str| subject.starts_with("legacy") || subject.split('.').next() == site;
        require!(owners.iter().all(is_right), "evt_{event} of {site:?} went to {owners:?}");
        let truth = &self.scenario.events[event];
        require!(owners.is_empty() || !truth.is_strangers, "evt_{event} of a seller went to {owners:?}");
        let has_its_version = |subject: &&str| subject.ends_with(".next") == truth.is_next_version;
        require!(owners.iter().all(has_its_version), "evt_{event} went to {owners:?} in the wrong version");
        let all = self
            .scenario
            .versions_of(&format!("evt_{}", truth.number))
            .flat_map(|version| self.owners(version))
            .collect::<Vec<_>>();
        let sites: BTreeSet<_> = all.iter().map(|subject| subject.split('.').next()).collect();
        require!(sites.len() <= 1, "the versions of evt_{event} have the owners {all:?}");
        let is_decided = owners.iter().any(|subject| !subject.starts_with("legacy"));
        require!(!(truth.has_strangers_tag && is_decided), "a seller's tag gave evt_{event} to {owners:?}");
        let was_live =
            |subject: &&str| self.first_live(subject).is_some_and(|time| time < self.history.arrived[&event]);
        require!(truth.is_live || !owners.iter().any(was_live), "the test event evt_{event} went to live {owners:?}");
        Ok(())
    }

    /// After each write of the event's record.
    pub fn stays_removed(&self, event: usize) -> Result<(), String> {
        let Some((_, removed)) = self.history.removed.get(&event) else { return Ok(()) };
        let entry = self.store.entry(&self.scenario.events[event]);
        let state = entry.map(|entry| entry.state);
        require!(
            [Some(removed.state), Some(EntryState::Erased)].contains(&state),
            "evt_{event} was {:?} and is {state:?}",
            removed.state
        );
        let mut claims = entry.into_iter().flat_map(|entry| &entry.copies);
        require!(claims.all(|copy| has_claim(removed, &copy.subject)), "evt_{event} got a claim after its removal");
        Ok(())
    }

    /// A discarded event keeps the subjects that it had. An erased one is stored only by an attempt that was under way.
    pub fn may_publish(&self, event: usize, subject: &str, began: Time) -> Result<(), String> {
        let Some((time, removed)) = self.history.removed.get(&event) else { return Ok(()) };
        require!(has_claim(removed, subject), "evt_{event} went to {subject} after its removal");
        require!(removed.state != EntryState::Erased || began <= *time, "evt_{event} was stored after its erasure");
        Ok(())
    }

    /// The scan skips a body that its attempt reports as parked and recorded, so nothing would take it out.
    pub fn may_report(&self, event: usize, outcome: &Outcome) -> Result<(), String> {
        let is_late = outcome.parked_at.is_some_and(|seq| self.history.parked_late.contains(&seq));
        require!(!is_late, "evt_{event} was parked after it had been routed or removed, and left there");
        Ok(())
    }

    /// When `entry` is written, by an attempt that last read its entry at `began`.
    pub fn may_claim(&self, event: usize, entry: &Entry, began: Time) -> Result<(), String> {
        if !entry.copies.iter().any(|copy| copy.subject.starts_with("legacy") && copy.claimed.is_none()) {
            return Ok(());
        }
        if self.scenario.options.lookups {
            let site = self.site_at_stripe(event);
            require!(site.is_none(), "evt_{event} was handed over though Stripe shows it to be {site:?}");
            return Ok(());
        }
        require!(self.scenario.options.guess, "evt_{event} was handed over on a guess");
        let mut known = self.known_keys(event, began);
        known.retain(|key| !self.scenario.events[event].keys.contains(key));
        require!(known.is_empty(), "evt_{event} was handed over though {known:?} was known");
        let arrived = self.history.arrived[&event];
        let now = self.store.now;
        let ends = self.history.outages.iter().map(|(_, end)| *end);
        let has_waited = ends.chain([arrived]).filter(|start| *start >= arrived).any(|start| {
            let end = start.plus(FOLLOW_WAIT);
            end <= now && self.history.outages.iter().all(|(down, up)| *up <= start || *down >= end)
        });
        require!(has_waited, "evt_{event} was handed over before it had waited, with NATS up, for FOLLOW_WAIT");
        let has_come = |session: &String| {
            self.history.arrived.keys().any(|other| self.scenario.events[*other].objects[0] == *session)
        };
        let is_open = self.scenario.events[event].session.as_ref().is_some_and(|session| !has_come(session));
        require!(
            !is_open || now >= arrived.plus(SESSION_LIFETIME),
            "evt_{event} was handed over while its session was open"
        );
        Ok(())
    }

    /// The site that look-ups must find. A customer's events have one only with `customers`.
    fn site_at_stripe(&self, event: usize) -> Option<&str> {
        let truth = &self.scenario.events[event];
        let is_found = !truth.is_customers || (self.scenario.options.customers && truth.site != Some("unlisted"));
        // A session that has only one of two keys leaves its customer without a route.
        truth.site.filter(|_| is_found && !(truth.is_customers && self.scenario.options.two_keys))
    }

    /// With no faults, each question is put once, and once more if its answer came too soon. An object is also
    /// fetched for each thin event that may tell of a change.
    pub fn is_frugal(&self) -> Result<(), String> {
        for ((id, topic), times) in &self.history.questions {
            let thin = self.scenario.events.iter().filter(|event| event.is_thin && event.objects[0] == *id).count();
            let allowed = 2 + if *topic == Topic::Object { thin as u32 } else { 0 };
            require!(*times <= allowed, "Stripe was asked {times} times for {topic:?} of {id}");
        }
        Ok(())
    }

    /// The keys of the event's purchase that the events accepted before `time` tie to it.
    fn known_keys(&self, event: usize, time: Time) -> BTreeSet<&str> {
        let events = &self.scenario.events;
        let this = &self.scenario.events[event];
        let accepted = || self.history.accepted.iter().filter(|(_, at)| **at < time).map(|(other, _)| &events[*other]);
        let mut objects: BTreeSet<&String> = this.objects.iter().collect();
        let touches = |objects: &BTreeSet<&String>, other: &Event| other.objects.iter().any(|id| objects.contains(id));
        while let Some(other) =
            accepted().find(|other| touches(&objects, other) && other.objects.iter().any(|id| !objects.contains(id)))
        {
            objects.extend(&other.objects);
        }
        let by_customer = this.is_customers && self.scenario.options.customers && this.site != Some("unlisted");
        let counts =
            |other: &&Event| objects.contains(&other.objects[0]) || (by_customer && other.customer == this.customer);
        let keys: BTreeSet<&str> = accepted().filter(counts).flat_map(|other| other.keys.iter().copied()).collect();
        // Half of a customer's tags name no route, and do not make its events someone else's.
        if by_customer && keys.len() < self.keys_needed() { BTreeSet::new() } else { keys }
    }

    fn keys_needed(&self) -> usize {
        1 + usize::from(self.scenario.options.two_keys)
    }

    /// Once every event has had its 200, and all work is done.
    pub fn is_complete(&self) -> Result<(), String> {
        let options = self.scenario.options;
        for (event, truth) in self.scenario.events.iter().enumerate() {
            let parked = self.store.parked.get(&event);
            let has_owner = !self.owners(event).is_empty();
            if let Some((_, removed)) = self.history.removed.get(&event) {
                require!(parked.is_none(), "evt_{event} is both parked and {:?}", removed.state);
                continue;
            }
            if truth.is_strangers {
                let is_tagged = truth.keys.len() == self.keys_needed() && truth.site != Some("unlisted");
                let is_audited = self.subjects(truth.number).next().is_some() && (!is_tagged || options.sellers);
                let reason = parked.map(|parked| parked.reason);
                require!(
                    reason.map_or(is_audited, |reason| reason == Reason::ConnectedAccount),
                    "a seller's evt_{event} is {reason:?}"
                );
                continue;
            }
            require!(has_owner || parked.is_some(), "evt_{event} got 200 and is lost");
            require!(
                !options.audit || self.subjects(truth.number).any(|subject| subject == "audit"),
                "audit lacks evt_{event}"
            );
            if let Some(entry) = self.store.entry(truth) {
                let is_stored = |subject: &str| {
                    self.subjects(event).chain(self.subjects(truth.number)).any(|stored| stored == subject)
                };
                require!(entry.due().all(|copy| is_stored(&copy.subject)), "evt_{event} has a claim with no message");
                require!(has_owner == (entry.state == EntryState::Routed), "evt_{event} is {:?}", entry.state);
            }
            // Without a ledger there is no scan, which is what takes out a record that was parked late.
            require!(!(has_owner && parked.is_some() && options.ledger), "evt_{event} is both parked and owned");
            if parked.is_some_and(|parked| parked.reason == Reason::WrongMode) {
                let is_its_own =
                    |subject: &String| subject.starts_with("legacy") || subject.split('.').next() == truth.site;
                require!(!truth.is_live && self.store.live.iter().any(is_its_own), "evt_{event} has the right mode");
                continue;
            }
            let Some(parked) = parked.filter(|_| !has_owner && truth.keys.is_empty()) else { continue };
            if parked.reason == Reason::ConnectedAccount {
                require!(truth.has_strangers_tag && truth.site.is_some(), "evt_{event} owes nothing to a stranger");
                continue;
            }
            if parked.reason == Reason::ObjectMissing {
                let shows_it =
                    |other: &Event| other.is_deletion && !other.is_thin && other.objects[0] == truth.objects[0];
                let has_invoice =
                    |other: &Event| other.is_deletion && !other.is_thin && other.objects[0].starts_with("in_");
                let is_shown = self.scenario.events.iter().any(shows_it)
                    && self
                        .scenario
                        .events
                        .iter()
                        .any(|other| has_invoice(other) && truth.objects.contains(&other.objects[0]));
                require!(truth.is_gone && !is_shown, "evt_{event} is said to be about a missing object");
                continue;
            }
            if parked.reason == Reason::NoRoute {
                let is_listed = truth.site.is_some_and(|site| site != "unlisted");
                require!(is_listed && !options.follow && !truth.is_thin, "evt_{event} has a route");
                continue;
            }
            if options.lookups {
                let site = self.site_at_stripe(event);
                require!(site.is_none_or(|site| site == "unlisted"), "evt_{event} of {site:?} is still parked");
                require!(site.is_none() || parked.reason == Reason::UnknownSite, "evt_{event} is {:?}", parked.reason);
                let is_settled = truth.is_customers || truth.site.is_some() || parked.reason == Reason::NoOwner;
                require!(is_settled, "evt_{event} has no owner, and is parked as {:?}", parked.reason);
            }
            let known = self.known_keys(event, self.store.now.plus(FOLLOW_WAIT));
            let has_route = known.len() == self.keys_needed() && truth.site != Some("unlisted");
            require!(!has_route, "evt_{event} is parked as {:?} though its owner is known", parked.reason);
            require!(
                known.is_empty() || !parked.reason.is_waiting(),
                "evt_{event} is said to wait though {known:?} is known"
            );
            let hands_over = options.untagged && (options.lookups || options.guess);
            require!(!hands_over || !parked.reason.is_waiting(), "evt_{event} was never handed over");
        }
        Ok(())
    }
}

//! What an event's entry should say, given the routes and all that is known of the event.

use std::collections::BTreeMap;

use super::entry::{Basis, Entry, EntryState, EventCopy};
use super::graph::Owner;
use super::input::Origin;
use super::inquiry::Evidence;
use super::protocol::{Parking, Publication};
use super::search::Findings;
use super::versions::Versions;
use crate::routing::{Decision, Reason, Route, Table, Tags};
use crate::stripe::query::Query;
use crate::stripe::signature::Signed;

pub(super) struct Planner<'a> {
    pub signed: &'a Signed<'a>,
    pub table: &'a Table,
    pub decision: &'a Decision<'a>,
    pub origin: Origin,
    pub parked: Option<&'a Parking>,
    pub found: &'a Findings,
    pub versions: &'a Versions,
    pub wait_is_over: bool,
    pub may_guess: bool,
    /// Until this attempt it was parked as one that Stripe cannot help with, and so has no timer.
    pub was_unknowable: bool,
    /// By subject, as far as it has been read: whether it has had a live event of this account.
    pub live: &'a BTreeMap<String, bool>,
    /// The event was parked by an attempt that never got as far as its claim.
    pub is_unclaimed: bool,
}

impl Planner<'_> {
    /// None if the event is to be left as it is.
    pub fn plan(&self, mut entry: Entry) -> Option<Entry> {
        match (self.origin, entry.state) {
            (_, EntryState::Discarded | EntryState::Erased) => return Some(entry),
            (Origin::Reroute, _) => return self.reroute(entry),
            (_, EntryState::Routed) => return Some(entry),
            // The entry tells a later attempt that the event is parked. Its routes are for that attempt to apply.
            (Origin::Sweep, _) if self.is_unclaimed => return Some(entry),
            (Origin::Backfill, _) if entry.copies.iter().any(|copy| copy.basis == Basis::Foreign) => return None,
            (_, EntryState::Imported) if self.parked.is_some() => entry.reopen(),
            _ => {}
        }
        let listed = entry.due().count();
        if self.applies_new_routes() {
            self.claim_direct(&mut entry);
        }
        let inherited = self.may_inherit() && self.claim_inherited(&mut entry);
        let Decision { needs_owner, is_stray, .. } = *self.decision;
        self.versions.share_claims(&mut entry);
        let is_final = match entry.has_owner() {
            // An event that has reached the routes of its own tag waits a while for the keys of other routes.
            true => inherited || !needs_owner || self.wait_is_over || !self.waits_for_second_key(&entry),
            false if self.is_spare(&entry) => true,
            false if needs_owner || is_stray || self.is_owner_live() => false,
            false => entry.due().count() > listed || (listed > 0 && entry.state == EntryState::Imported),
        };
        if is_final {
            (entry.state, entry.timed) = (EntryState::Routed, false);
            entry.reason = entry.reason.or(self.parked.map(|parked| parked.reason));
        } else {
            let has_ended = self.wait_is_over && self.found.evidence == Evidence::Shown;
            entry.timed = !has_ended && (entry.timed || self.sets_timer(&entry));
            (entry.state, entry.reason) = (EntryState::Open, Some(self.reason(&entry)));
        }
        Some(entry)
    }

    /// The version that has decided who owns the event.
    fn owned_version(&self) -> Option<&Entry> {
        self.versions.owned().filter(|_| self.origin != Origin::Reroute)
    }

    /// Whether routes have the event in another version, and none wants this one.
    fn is_spare(&self, entry: &Entry) -> bool {
        let is_routed = || self.versions.iter().any(|other| other.state == EntryState::Routed);
        match self.owned_version() {
            _ if !self.applies_new_routes() => false,
            Some(_) => !matches!(self.reason(entry), Reason::WrongMode | Reason::ConnectedAccount),
            None => is_routed() && self.reason(entry) == Reason::WrongVersion,
        }
    }

    /// The subjects that could get this test event, and whose mode must be read first.
    pub fn unread_modes(&self, is_final: bool) -> Vec<String> {
        if self.signed.event.livemode != Some(false) || (is_final && self.origin != Origin::Reroute) {
            return Vec::new();
        }
        let direct = self.decision.routes.iter().copied().filter(|_| self.applies_new_routes());
        let is_unread =
            |route: &&Route| route.refuses_once_live(&self.signed.event) && !self.live.contains_key(&route.subject);
        direct.chain(self.possible_owners()).filter(is_unread).map(|route| route.subject.clone()).collect()
    }

    /// The routes that the event would go to by inheritance, whatever their modes.
    fn possible_owners(&self) -> Vec<&Route> {
        let found = if self.may_inherit() { self.inheriting_routes() } else { None };
        found.map(|(_, routes, _)| routes).unwrap_or_default()
    }

    /// Whether the route refuses the event for its mode.
    fn is_live(&self, route: &Route) -> bool {
        route.refuses_once_live(&self.signed.event) && self.live.get(&route.subject) == Some(&true)
    }

    /// Whether a route that would own the event refuses it for its mode.
    fn is_owner_live(&self) -> bool {
        self.decision
            .routes
            .iter()
            .copied()
            .chain(self.possible_owners())
            .any(|route| !route.is_unconditional() && self.is_live(route))
    }

    fn waits_for_second_key(&self, entry: &Entry) -> bool {
        entry.state == EntryState::Open && entry.owners().all(|copy| copy.basis == Basis::Tag)
    }

    /// A change of routes releases nothing by itself, since the site may have handled those events some other way.
    fn applies_new_routes(&self) -> bool {
        match self.origin {
            Origin::Webhook | Origin::Replay | Origin::Reroute => true,
            Origin::Backfill | Origin::Reconcile => self.parked.is_none() || self.is_unclaimed,
            // Once one version is released, so are the others.
            Origin::Wake | Origin::Timer => {
                self.versions.iter().any(|other| other.has_owner() || other.state == EntryState::Routed)
            }
            Origin::Sweep | Origin::Learn => false,
        }
    }

    /// For the same reason, an event that was parked with a known owner or in conflict stays until it is replayed.
    /// Only a further key of the same owner is a reason to look again.
    fn may_inherit(&self) -> bool {
        let owner = || self.found.owner.tags();
        match self.parked {
            _ if !self.decision.needs_owner || self.origin == Origin::Sweep => false,
            Some(parked) if !self.applies_new_routes() => match parked.reason {
                reason if reason.is_waiting() => true,
                Reason::UnknownSite if parked.owner.is_empty() => !self.origin.is_listed(),
                _ if parked.is_disowned() => {
                    let owner = owner();
                    owner.len() > parked.owner.len()
                        && parked.owner.iter().all(|(key, value)| owner.get(key) == Some(value))
                }
                _ => false,
            },
            _ => true,
        }
    }

    /// Whether a tag that is learnt later could release the parked event.
    pub fn is_waiting(&self, keys: &[&str]) -> bool {
        let Findings { owner, .. } = self.found;
        let may_release = |parked: &Parking| parked.reason.is_waiting() || parked.is_disowned();
        self.decision.needs_owner
            && self.parked.is_some_and(may_release)
            && !owner.conflict
            && owner.sources.len() < keys.len()
    }

    /// What Stripe is to be asked about an event that stays open, if an answer could release it.
    pub fn question(&self) -> Option<&Query> {
        match &self.found.evidence {
            Evidence::Missing(query) if self.may_inherit() || self.may_gain_key() => Some(query),
            _ => None,
        }
    }

    /// No route takes the tags that the event has so far, and Stripe may show a further one.
    fn may_gain_key(&self) -> bool {
        self.origin != Origin::Sweep
            && self.parked.is_some_and(Parking::is_disowned)
            && matches!(self.found.evidence, Evidence::Missing(_) | Evidence::Early)
    }

    /// Whether a look-up or the end of `FOLLOW_WAIT` could change the entry.
    pub fn is_timed(&self, entry: &Entry) -> bool {
        let Findings { owner, customer_after_wait, evidence, .. } = self.found;
        let may_change = || match evidence {
            Evidence::Missing(_) | Evidence::Early => true,
            Evidence::LookupsOff if self.signed.event.thin => false,
            Evidence::Unknowable(_) if owner.is_unknown() => false,
            _ => *customer_after_wait || !self.hand_over().is_empty(),
        };
        let may_inherit = self.may_inherit() && !owner.conflict && may_change();
        self.decision.needs_owner && (entry.has_owner() || may_inherit || self.may_gain_key())
    }

    pub fn sets_timer(&self, entry: &Entry) -> bool {
        let is_resumed =
            (self.origin.is_listed() && entry.timed) || (self.origin == Origin::Wake && self.was_unknowable);
        (self.applies_new_routes() || is_resumed) && self.is_timed(entry)
    }

    /// Whether the parked event's reason is to be worked out anew.
    fn updates_reason(&self) -> bool {
        self.applies_new_routes() || self.may_inherit()
    }

    /// What the parked record of an open event should say.
    pub fn parking(&self, entry: &Entry, recorded: bool) -> Parking {
        let owner = match self.parked {
            Some(parked) if !self.updates_reason() => parked.owner.clone(),
            _ => self.found.owner.tags(),
        };
        let (seq, stored) = self.parked.map_or((0, None), |parked| (parked.seq, parked.stored));
        let received = self.parked.map_or(entry.received, |parked| parked.received);
        let by_version =
            self.parked.map_or(self.table.has_versions() && entry.api_version.is_some(), |parked| parked.by_version);
        Parking { seq, received, stored, reason: self.reason(entry), owner, recorded, by_version }
    }

    /// How one of the entry's copies is to be stored.
    pub fn publication(&self, entry: &Entry, copy: &EventCopy, recorded: bool) -> Publication {
        let inherits = copy.basis.is_inherited();
        let has_siblings = entry.due().filter(|other| other.basis.is_inherited() == inherits).count() > 1;
        Publication {
            subject: copy.subject.clone(),
            shared: copy.shared,
            part: has_siblings || (!inherits && (self.decision.needs_owner || entry.state == EntryState::Open)),
            inherited: if inherits { entry.inherited.clone() } else { Tags::new() },
            via: match (copy.basis, self.origin) {
                (Basis::HandOver, _) => Some("hand-over"),
                (Basis::Customer, _) => Some("customer"),
                (_, Origin::Reconcile) => Some("reconcile"),
                (Basis::Follow, _) => Some("follow"),
                (Basis::Lookup, _) => Some("lookup"),
                (_, Origin::Backfill) => Some("backfill"),
                (_, Origin::Replay) => Some("replay"),
                (_, Origin::Reroute) => Some("reroute"),
                _ => None,
            },
            recorded,
            unconditional: copy.basis == Basis::Unconditional,
            returns: copy.returns,
            claimed: copy.claimed,
            seq: copy.seq,
        }
    }

    fn reason(&self, entry: &Entry) -> Reason {
        let Decision { routes, needs_owner, is_stray, .. } = self.decision;
        let is_refused_by_all = || !needs_owner && !is_stray && routes.iter().any(|route| self.is_live(route));
        let Signed { account, event, .. } = self.signed;
        let has_no_owner = || {
            self.found.evidence == Evidence::Shown || self.parked.is_some_and(|parked| parked.reason == Reason::NoOwner)
        };
        match (self.parked, self.table.reason_with(account, event, self.decision, &self.found.owner.tags())) {
            (Some(parked), _) if !self.updates_reason() => parked.reason,
            _ if !entry.has_owner() && (self.is_owner_live() || is_refused_by_all()) => Reason::WrongMode,
            _ if self.found.owner.conflict => Reason::OwnerConflict,
            _ if self.is_owner_distrusted() => Reason::ConnectedAccount,
            (_, reason) if let Some(unknowable) = self.unknowable().filter(|_| reason.is_waiting()) => unknowable,
            (_, Reason::AwaitingOwner) if has_no_owner() => Reason::NoOwner,
            (_, reason) => reason,
        }
    }

    /// Why Stripe cannot show the event's owner, as this attempt or an earlier one has found.
    fn unknowable(&self) -> Option<Reason> {
        match self.found.evidence {
            Evidence::Unknowable(reason) => Some(reason),
            Evidence::Missing(_) | Evidence::LookupsOff => {
                self.parked.map(|parked| parked.reason).filter(|reason| reason.is_unknowable())
            }
            _ => None,
        }
    }

    /// Whether a route would take the event, but that its tag comes from a seller whom the route does not list.
    fn is_owner_distrusted(&self) -> bool {
        let Signed { account, event, .. } = self.signed;
        let is_refused = |owner: &Owner| {
            let routes = || {
                self.table
                    .followers(account, event, &owner.tags())
                    .into_iter()
                    .chain(self.decision.hand_over(&owner.tags()))
            };
            owner.sellers().next().is_some() && routes().any(|route| !is_trusted(owner, route))
        };
        is_refused(&self.found.owner) || is_refused(&self.found.customer)
    }

    fn claim_direct(&self, entry: &mut Entry) {
        let basis = |route: &Route| if route.is_unconditional() { Basis::Unconditional } else { Basis::Tag };
        let mut routes = self.decision.routes.clone();
        if let Some(owned) = self.owned_version() {
            routes.retain(|route| route.is_unconditional() || owned.allows(route, &self.signed.event));
        }
        let free = [false, true].map(|owners| is_free(entry, owners, &routes));
        for route in routes.iter().filter(|route| free[usize::from(!route.is_unconditional())] && !self.is_live(route))
        {
            entry.claim(EventCopy::new(route, basis(route)));
        }
    }

    /// True if the event has found its owner.
    fn claim_inherited(&self, entry: &mut Entry) -> bool {
        let Some((basis, mut routes, owner)) = self.inheriting_routes() else { return false };
        routes.retain(|route| !self.is_live(route));
        let is_followed = matches!(basis, Basis::Follow | Basis::Lookup);
        if routes.is_empty() || !(is_free(entry, true, &routes) || (is_followed && self.waits_for_second_key(entry))) {
            return false;
        }
        routes.into_iter().for_each(|route| entry.claim(EventCopy::new(route, basis)));
        entry.inherited = owner.tags();
        entry.owner_from = owner.sources.first().map(|source| source.object.clone());
        true
    }

    /// The routes that get the event: its owner's, or else its customer's, or else the `untagged` ones.
    fn inheriting_routes(&self) -> Option<(Basis, Vec<&Route>, &Owner)> {
        let Findings { owner, customer, customer_after_wait, .. } = self.found;
        let followers = |owner: &Owner| {
            let mut routes = match owner.sources.is_empty() {
                true => Vec::new(),
                false => self.table.followers(self.signed.account, &self.signed.event, &owner.tags()),
            };
            routes.retain(|route| is_trusted(owner, route));
            routes
        };
        let has_no_other = self.wait_is_over && self.unknowable().is_none();
        let mut customers = followers(customer);
        customers.retain(|route| route.customers && (has_no_other || !customer_after_wait));
        let fallback = if self.wait_is_over && !owner.conflict { self.hand_over() } else { Vec::new() };
        let followed = if self.found.was_looked_up && self.origin.is_parked() { Basis::Lookup } else { Basis::Follow };
        [
            (followed, followers(owner), owner),
            (Basis::Customer, customers, customer),
            (Basis::HandOver, fallback, owner),
        ]
        .into_iter()
        .find(|(_, routes, _)| !routes.is_empty())
    }

    /// The `untagged` routes that get the event once its wait is over.
    fn hand_over(&self) -> Vec<&Route> {
        let Findings { owner, evidence, .. } = self.found;
        let is_unproven = (*evidence == Evidence::LookupsOff && !self.may_guess) || self.unknowable().is_some();
        let is_unproven = self.owned_version().map_or(is_unproven, |owned| !owned.is_nobodys());
        let is_barred = (owner.is_unknown() && is_unproven) || self.is_owner_distrusted();
        if is_barred { Vec::new() } else { self.decision.hand_over(&owner.tags()) }
    }

    /// An event is never taken from its owner, or out of the parked stream, unless it gets another.
    fn reroute(&self, mut entry: Entry) -> Option<Entry> {
        let mut today = Entry::new(&self.signed.event, entry.received);
        self.claim_direct(&mut today);
        self.claim_inherited(&mut today);
        self.versions.share_claims(&mut today);
        let needs_owner = entry.has_owner() || entry.state == EntryState::Open;
        if today.copies.is_empty() || (needs_owner && !today.has_owner()) {
            return None;
        }
        let is_back = |copy: &&mut EventCopy| copy.former && today.copies.iter().any(|new| new.subject == copy.subject);
        for copy in entry.copies.iter_mut().filter(is_back) {
            // Its consumers have dealt with the earlier message, so it needs a new one.
            (copy.claimed, copy.seq, copy.returns) = (None, None, copy.returns + 1);
        }
        entry.copies.iter_mut().filter(|copy| copy.is_due()).for_each(|copy| copy.former = true);
        today.copies.into_iter().for_each(|copy| entry.claim(copy));
        Some(Entry { state: EntryState::Routed, inherited: today.inherited, owner_from: today.owner_from, ..entry })
    }
}

/// Trust runs one way: the platform's tags count for a seller's events, and a seller's only for a route that lists it.
fn is_trusted(owner: &Owner, route: &Route) -> bool {
    owner.sellers().all(|seller| route.trusts(seller))
}

/// The owners' subjects are claimed once, and so are the others. An imported entry may lack some, so it can be
/// completed by routes that still lead to all that it has.
fn is_free(entry: &Entry, owners: bool, routes: &[&Route]) -> bool {
    let mut claimed = entry.due().filter(|copy| copy.basis.is_owner() == owners);
    claimed.all(|copy| entry.state == EntryState::Imported && routes.iter().any(|route| route.subject == copy.subject))
}

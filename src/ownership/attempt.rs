//! One event's way from its arrival to an outcome, as a state machine.

use std::collections::BTreeMap;

use super::asking::{Asked, Asking};
use super::entry::{Basis, Entry, EntryState};
use super::graph::{Graph, Owner};
use super::input::{Input, Origin, Policy};
use super::inquiry::{Evidence, Inquiry};
use super::learn::{Learner, Learning, is_tag};
use super::lookup::Lookup;
use super::plan::Planner;
use super::protocol::{Job, LookupError, Outcome, Parking, Reply, Request, Step};
use super::search::{Findings, Search};
use super::uptime::Uptime;
use super::versions::Versions;
use super::wait::Wait;
use crate::routing::{Decision, Reason, Table};
use crate::stripe::accounts::DEFAULT;
use crate::stripe::kind::{Kind, PLATFORM, account_of};
use crate::stripe::links::{Links, NO_OBJECT};

/// In their usual order. A lost compare-and-set leads back to `Load`, and `Ask` and `Wait` lead back to `Resolve`.
#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// Read the entry, the parked record and the uptime, as far as they matter.
    Load,
    /// Store the event's tags and links.
    Learn,
    /// Search for its owner.
    Resolve,
    /// Work out what its entry should say.
    Decide,
    /// Put a question to Stripe about an event that would stay open, and store what it shows.
    Ask,
    /// Park an event that stays open. This comes first, so that an open entry always has its body.
    Park,
    /// Write the entry.
    Claim,
    /// Make sure that each claimed subject holds the event.
    Publish,
    /// Note where a message is, if a repeat could not cheaply find it otherwise.
    Confirm,
    /// Take a routed event out of the parked stream.
    Unpark,
    /// Set an open event's timer, and register it on the objects that could give it an owner.
    Wait,
    /// Leave the event to a job that releases its whole purchase in order.
    Deferred,
    Done,
    Failed,
}

/// A state's work, and the state that follows once that has succeeded.
struct Next {
    requests: Vec<Request>,
    then: State,
    /// The state that follows if a request fails.
    otherwise: State,
}

/// A message that this attempt has stored or found.
struct Published {
    subject: String,
    is_new: bool,
    /// Its sequence, if the entry should have that.
    confirm: Option<u64>,
}

pub struct RoutingAttempt<'a> {
    /// Its `entry`, `parked` and `graph` are kept up to date with each reply. The entry is that of this API version.
    input: Input<'a>,
    versions: Versions,
    /// The ledger record's, for a compare-and-set.
    revision: u64,
    table: &'a Table,
    policy: Policy,
    decision: Decision<'a>,
    links: Links,
    keys: Vec<&'a str>,
    state: State,
    on_failure: State,
    /// The first pass skips the reads that are rarely needed. A compare-and-set tells if they were.
    is_first_pass: bool,
    /// The entry is written even if it is unchanged, so that an attempt that has read less loses its claim.
    must_claim: bool,
    /// Another attempt has been here before, and may have parked the event.
    may_be_parked: bool,
    earlier_reason: Option<Reason>,
    uptime: Option<Uptime>,
    learner: Option<Learner>,
    asking: Asking<'a>,
    found: Findings,
    /// By subject: whether it has had a live event of this account.
    live: BTreeMap<String, bool>,
    /// What the entry should say. None if the event is left alone.
    plan: Option<Entry>,
    /// The parked record that is being written.
    parking: Option<Parking>,
    published: Vec<Published>,
    has_told_buyer: bool,
    has_timer: bool,
    registered: Vec<String>,
    woken: Vec<String>,
}

fn go(then: State) -> Next {
    run([], then)
}

fn run(requests: impl IntoIterator<Item = Request>, then: State) -> Next {
    Next { requests: requests.into_iter().collect(), then, otherwise: State::Failed }
}

impl Next {
    fn or(self, otherwise: State) -> Self {
        Self { otherwise, ..self }
    }
}

impl<'a> RoutingAttempt<'a> {
    pub fn new(mut input: Input<'a>, table: &'a Table, policy: Policy) -> Self {
        let home = input.signed.event.seller().unwrap_or(PLATFORM);
        // A platform's event can wake a seller's, and the reverse.
        if input.graph.home() != home {
            input.graph = Graph::new(home);
        }
        let account = input.signed.account;
        let event = &input.signed.event;
        let origin = input.origin;
        let decision = table.decide(account, event);
        let links = if table.follows() { Links::of(event) } else { Links::default() };
        let is_instructive = !event.thin || (policy.lookups && links.is_deleted && links.own != NO_OBJECT);
        let learner = || {
            if event.thin {
                return Learner::for_deleted(&event.id, &links.own);
            }
            let learner = Learner::new(event, &links, table.tags_of(event), !table.customer_keys.is_empty());
            if policy.lookups { learner.for_lookups(event, &links) } else { learner }
        };
        Self {
            learner: (table.follows() && origin.learns() && is_instructive).then(learner),
            asking: Asking::default(),
            keys: if decision.needs_owner { table.owner_keys(account, event) } else { Vec::new() },
            earlier_reason: input.parked.as_ref().map(|parked| parked.reason),
            may_be_parked: input.parked.is_some(),
            revision: input.entry.as_ref().map_or(0, |(revision, _)| *revision),
            versions: Versions::default(),
            input,
            table,
            policy,
            decision,
            links,
            state: State::Load,
            on_failure: State::Failed,
            is_first_pass: true,
            must_claim: false,
            uptime: None,
            found: Findings::default(),
            live: BTreeMap::new(),
            plan: None,
            parking: None,
            published: Vec::new(),
            has_told_buyer: false,
            has_timer: false,
            registered: Vec::new(),
            woken: Vec::new(),
        }
    }

    /// `replies` answer the requests of the last step. The first step takes none.
    pub fn step(&mut self, replies: Vec<Reply>) -> Step {
        let failed = replies.iter().any(|reply| matches!(reply, Reply::Failed));
        replies.into_iter().for_each(|reply| self.absorb(reply));
        if failed {
            self.state = self.on_failure;
        }
        loop {
            let mut next = match self.state {
                State::Load => self.load(),
                State::Learn => self.learn(),
                State::Resolve => self.resolve(),
                State::Decide => self.decide(),
                State::Ask => self.ask(),
                State::Park => self.park(),
                State::Claim => self.claim(),
                State::Publish => self.publish(),
                State::Confirm => self.confirm(),
                State::Unpark => self.unpark(),
                State::Wait => self.wait(),
                State::Deferred => return Step::Done(Outcome::deferred()),
                State::Done => return Step::Done(self.outcome()),
                State::Failed => return Step::Failed,
            };
            (self.state, self.on_failure) = (next.then, next.otherwise);
            for request in &mut next.requests {
                if let Request::UpdateObject { id, update } = request
                    && let Some(account) = account_of(id)
                {
                    update.rebase(self.input.graph.home(), account);
                }
            }
            if !next.requests.is_empty() {
                return Step::Run(next.requests);
            }
        }
    }

    /// The objects whose waiters the caller must wake, even if the attempt has failed.
    pub fn woken(&self) -> &[String] {
        &self.woken
    }

    pub fn graph(&self) -> &Graph {
        &self.input.graph
    }

    /// What the event inherits, as far as that is known.
    pub fn owner(&self) -> &Owner {
        &self.found.owner
    }

    /// The parked record and the entry of an event that waits and is on no subject: an [`Input`] for waking it.
    pub fn waiting(&self) -> Option<(&Parking, &(u64, Entry))> {
        let entry = self.input.entry.as_ref().filter(|(_, entry)| {
            entry.copies.is_empty() && !self.table.has_versions() && self.versions.iter().next().is_none()
        });
        self.input.parked.as_ref().zip(entry).filter(|_| !self.registered.is_empty())
    }

    fn absorb(&mut self, reply: Reply) {
        match reply {
            Reply::Object { id, node, cached } => self.input.graph.insert(id, node, cached),
            Reply::Uptime(uptime) => self.uptime = uptime,
            Reply::Mode { subject, is_live } => drop(self.live.insert(subject, is_live)),
            Reply::Entry(entry) => {
                self.may_be_parked |= entry.is_some();
                self.revision = entry.as_ref().map_or(0, |(revision, _)| *revision);
                let split = |(_, record)| Versions::split(record, &self.input.signed.event, self.table.has_versions());
                let (own, versions) = entry.map(split).unwrap_or_default();
                self.input.entry = own.map(|own| (self.revision, own));
                self.versions = versions;
            }
            Reply::EntryWritten(version) => {
                self.revision = version;
                (self.input.entry, self.must_claim) = (self.plan.clone().map(|entry| (version, entry)), false);
            }
            Reply::Parked(parked) => {
                self.may_be_parked |= parked.is_some();
                self.earlier_reason = self.earlier_reason.or(parked.as_ref().map(|parked| parked.reason));
                self.input.parked = parked;
            }
            Reply::ParkWritten(seq) => {
                self.input.parked = self.parking.take().map(|parking| Parking { seq, ..parking })
            }
            Reply::Published { subject, seq, duplicate, confirm } => {
                // An open event is looked at again, and its copies are checked each time.
                let confirm = confirm || self.plan.as_ref().is_some_and(|plan| plan.state == EntryState::Open);
                self.published.push(Published { subject, is_new: !duplicate, confirm: confirm.then_some(seq) });
            }
            Reply::Answer(answer) => self.asking.absorb(answer),
            Reply::Conflict => self.state = self.start_over(),
            Reply::Done | Reply::Failed => {}
        }
    }

    /// Objects are read after the entry and the uptime, so that no claim rests on less than an earlier one knew.
    fn start_over(&mut self) -> State {
        (self.is_first_pass, self.input.graph) = (false, Graph::new(self.input.graph.home()));
        State::Load
    }

    fn is_recorded(&self) -> bool {
        self.policy.ledger || self.decision.needs_owner
    }

    fn is_final(&self) -> bool {
        self.input.entry.as_ref().is_some_and(|(_, entry)| entry.state.is_final())
    }

    fn load(&mut self) -> Next {
        let origin = self.input.origin;
        let again = !self.is_first_pass;
        self.must_claim = matches!(origin, Origin::Webhook | Origin::Wake | Origin::Timer);
        let (entry, parked) = match origin {
            Origin::Learn => (false, false),
            _ if again => (true, true),
            Origin::Webhook => (false, false),
            _ => (self.input.entry.is_none(), self.input.parked.is_none()),
        };
        let reads = [
            (entry && self.is_recorded()).then_some(Request::ReadEntry),
            (parked && (self.policy.parking || origin.is_parked())).then_some(Request::ReadParked),
            (self.decision.needs_owner && self.timing().reads_clock()).then_some(Request::ReadUptime),
        ];
        run(reads.into_iter().flatten(), State::Learn)
    }

    fn learn(&mut self) -> Next {
        let objects = match self.learner.as_mut().map(|learner| learner.step(&self.input.graph)) {
            Some(Learning::Run(requests)) => return run(requests, State::Learn),
            Some(Learning::Done(woken)) => woken,
            None => Vec::new(),
        };
        self.learner = None;
        if objects.is_empty() || self.input.origin.wakes_at_once() {
            self.woken.extend(objects);
            return go(State::Resolve);
        }
        // Before the claim, since nothing brings this event back once it has left the parked stream.
        run([Request::AddJob(Job::wake(self.input.signed, objects))], State::Resolve)
    }

    fn resolve(&mut self) -> Next {
        let origin = self.input.origin;
        let inherits = self.decision.needs_owner && (!self.is_final() || origin == Origin::Reroute);
        let buyer = self.links.buyer().filter(|_| !self.has_told_buyer && !self.table.customer_keys.is_empty());
        if origin == Origin::Sweep || (!inherits && buyer.is_none()) {
            return go(State::Decide);
        }
        if let Some(owned) = self.deciding_version().filter(|_| inherits) {
            self.found = owned.findings(&self.keys);
            return go(State::Decide);
        }
        let buyer_keys: Vec<&str> = buyer.iter().flat_map(|_| &self.table.customer_keys).map(String::as_str).collect();
        let search = Search {
            links: &self.links,
            keys: &self.keys,
            buyer_keys: &buyer_keys,
            by_customer: self.decision.by_customer,
            may_use_cache: origin == Origin::Webhook && self.is_first_pass,
            inquiry: inherits.then(|| self.inquiry()).flatten(),
        };
        self.found = match search.run(&self.input.graph) {
            Ok(found) => found,
            Err(reads) => return run(reads, State::Resolve),
        };
        if let (Evidence::Missing(_), Some(reason)) =
            (&self.found.evidence, self.timing().gives_up(self.asking.lookup_error))
        {
            self.found.evidence = Evidence::Unknowable(reason);
        }
        match buyer.filter(|_| !self.found.for_buyer.is_empty()) {
            // Before the claim, since nothing searches again for an event that is routed.
            Some(buyer) => {
                let tags = std::mem::take(&mut self.found.for_buyer).into_iter();
                self.learner = Some(Learner::for_customer(&self.input.signed.event.id, buyer, tags));
                self.has_told_buyer = true;
                go(State::Learn)
            }
            None => go(State::Decide),
        }
    }

    /// The version whose owner this one takes. Two that both have a tag of their own may each go on to find a second key.
    fn deciding_version(&self) -> Option<&Entry> {
        let has_own_tag = || self.decision.routes.iter().any(|route| !route.is_unconditional());
        let owned = self.versions.owned().filter(|_| self.input.origin != Origin::Reroute);
        owned.filter(|owned| owned.state.is_final() || !has_own_tag())
    }

    /// None unless this process or the running routers ask Stripe.
    fn inquiry(&self) -> Option<Inquiry<'_>> {
        let routers_ask = self.input.signed.account == DEFAULT && self.uptime.is_some_and(|uptime| uptime.lookups);
        (self.policy.lookups || routers_ask).then(|| Inquiry {
            event: &self.input.signed.event,
            links: &self.links,
            follow_wait: self.policy.follow_wait,
            has_waited: self.timing().has_waited(),
        })
    }

    fn timing(&self) -> Wait<'_> {
        let Self { input, found, uptime, is_first_pass, .. } = self;
        Wait { input, found, uptime: *uptime, follow_wait: self.policy.follow_wait, is_first_pass: *is_first_pass }
    }

    fn planner(&self) -> Planner<'_> {
        let is_blank = |(_, entry): &(u64, Entry)| entry.reason.is_none() && entry.copies.is_empty();
        let is_recorded = self.input.parked.as_ref().is_some_and(|parked| parked.recorded);
        Planner {
            is_unclaimed: is_recorded
                && self.input.entry.as_ref().is_none_or(is_blank)
                && self.input.unledgered.is_empty(),
            signed: self.input.signed,
            table: self.table,
            decision: &self.decision,
            origin: self.input.origin,
            parked: self.input.parked.as_ref(),
            found: &self.found,
            versions: &self.versions,
            wait_is_over: self.timing().is_over() || self.deciding_version().is_some(),
            may_guess: self.policy.may_guess,
            was_unknowable: self.earlier_reason.is_some_and(Reason::is_unknowable),
            live: &self.live,
        }
    }

    fn decide(&mut self) -> Next {
        let Input { signed, origin, received, parked, entry, unledgered, .. } = &self.input;
        if *origin == Origin::Learn || (origin.is_parked() && parked.is_none() && !self.is_final()) {
            self.plan = None;
            return go(State::Done);
        }
        let stored = entry.as_ref().map(|(_, entry)| entry.clone());
        let known = unledgered.iter().fold(stored, |known, seen| Some(Entry::import(known, &signed.event, seen)));
        let mut known =
            known.unwrap_or_else(|| Entry { listed: origin.is_listed(), ..Entry::new(&signed.event, *received) });
        if self.table.has_versions() && !known.state.is_final() {
            known.tags = self.table.tags_of(&signed.event).into_iter().filter(|(_, value)| is_tag(value)).collect();
        }
        known.received = parked.as_ref().map_or(known.received, |parked| parked.received.min(known.received));
        let planner = self.planner();
        let unread = planner.unread_modes(&known);
        if !unread.is_empty() {
            return run(unread.into_iter().map(Request::ReadMode), State::Decide);
        }
        self.plan = planner.plan(known);
        if let Some(payment) = self.payment_to_refetch() {
            return run([Lookup::mark_stale(&payment)], State::Resolve);
        }
        match &self.plan {
            None => go(State::Done),
            Some(plan) if plan.state != EntryState::Open => self.release(),
            // What the waking event knew can show an owner, but not that there is none.
            Some(_) if self.input.origin == Origin::Wake && self.is_first_pass => go(self.start_over()),
            Some(_) => go(State::Ask),
        }
    }

    /// Once, for an event that would otherwise stay open or be handed over.
    fn payment_to_refetch(&mut self) -> Option<String> {
        let is_wanted = std::mem::take(&mut self.input.may_be_retagged) && self.inquiry().is_some();
        let is_hand_over =
            |plan: &Entry| plan.due().any(|copy| copy.basis == Basis::HandOver && copy.claimed.is_none());
        self.plan.as_ref().filter(|plan| is_wanted && (plan.state == EntryState::Open || is_hand_over(plan)))?;
        self.found.searched.iter().find(|id| Kind::of(id) == Some(Kind::Payment)).cloned()
    }

    /// What a timer has learnt from Stripe concerns the whole purchase, whose events are to be stored in order.
    fn release(&self) -> Next {
        let Asking { asked, has_woken, .. } = &self.asking;
        let signed = self.input.signed;
        if self.input.origin != Origin::Timer || asked.is_empty() || self.is_final() {
            go(State::Claim)
        } else if self.found.evidence == Evidence::Shown && !signed.event.thin {
            run(Lookup::wake_job(signed, asked.clone()), State::Deferred)
        } else {
            go(if *has_woken { State::Deferred } else { State::Claim })
        }
    }

    fn ask(&mut self) -> Next {
        let may_ask = self.policy.lookups && self.input.origin.may_ask() && self.asking.may_begin();
        if may_ask && let Some(query) = self.planner().question().cloned() {
            let has_waited = self.timing().has_waited();
            self.asking.begin(query, &self.input, self.table, self.uptime, has_waited);
        }
        match self.asking.step(&self.input.graph) {
            Asked::Run(requests) => run(requests, State::Ask),
            Asked::Answered => go(State::Resolve),
            Asked::Nothing
                if matches!(self.found.evidence, Evidence::Missing(_))
                    && self.timing().gives_up(self.asking.lookup_error).is_some() =>
            {
                go(State::Resolve)
            }
            Asked::Nothing => go(State::Park),
        }
    }

    fn park(&mut self) -> Next {
        let Some(plan) = &self.plan else { return go(State::Done) };
        let parked = self.input.parked.as_ref();
        let parking = self.planner().parking(plan, self.is_recorded());
        if self.input.origin == Origin::Sweep {
            // Format 1 may have dropped a waiting event from a long list of waiters.
            let is_adopted = parked.is_some_and(|parked| !parked.recorded)
                && self.input.entry.as_ref().is_none_or(|(_, entry)| entry.state != EntryState::Open);
            let (account, event) = self.names();
            let review = is_adopted && self.decision.needs_owner && parking.reason.is_waiting();
            return run(review.then_some(Request::AddJob(Job::Review { account, event })), State::Claim);
        }
        if parked.map_or(!self.policy.parking, |old| (old.reason, &old.owner) == (parking.reason, &parking.owner)) {
            return go(State::Claim);
        }
        // The claim then shows whether another attempt has routed the event, and taken it out, in the meantime.
        (self.must_claim, self.may_be_parked, self.parking) = (true, true, Some(parking.clone()));
        run([Request::Park(parking)], State::Claim)
    }

    fn write_entry(&self, force: bool) -> Option<Request> {
        let plan = self.plan.as_ref().filter(|_| self.is_recorded())?;
        let stored = self.input.entry.as_ref();
        (force || stored.is_none_or(|(_, entry)| entry != plan))
            .then(|| Request::WriteEntry { version: self.revision, entry: self.versions.join(plan) })
    }

    fn claim(&mut self) -> Next {
        if let Some(plan) = self.plan.as_mut().filter(|plan| plan.state == EntryState::Open) {
            plan.dropped = self.input.parked.is_none();
        }
        run(self.write_entry(self.must_claim && !self.is_final()), State::Publish)
    }

    fn publish(&mut self) -> Next {
        let Some(plan) = &self.plan else { return go(State::Done) };
        if self.input.origin == Origin::Sweep && plan.state == EntryState::Open {
            return go(State::Done);
        }
        let planner = self.planner();
        let unchecked = plan.due().filter(|copy| !self.is_published(&copy.subject));
        let publications = unchecked.map(|copy| Request::Publish(planner.publication(plan, copy, self.is_recorded())));
        // The subjects that did take the event are confirmed either way.
        run(publications, State::Confirm).or(State::Confirm)
    }

    fn is_published(&self, subject: &str) -> bool {
        self.published.iter().any(|published| published.subject == subject)
    }

    fn confirm(&mut self) -> Next {
        let Some(plan) = &mut self.plan else { return go(State::Done) };
        for Published { subject, confirm, .. } in &self.published {
            let copies = plan.copies.iter_mut().filter(|copy| copy.is_due() && copy.subject == *subject);
            copies.for_each(|copy| copy.seq = confirm.or(copy.seq));
        }
        let then = match &self.plan {
            Some(plan) if !plan.due().all(|copy| self.is_published(&copy.subject)) => State::Failed,
            Some(plan) if plan.state == EntryState::Open => State::Wait,
            _ => State::Unpark,
        };
        // The event is stored whether or not this write succeeds.
        run(self.write_entry(false), then).or(then)
    }

    fn unpark(&mut self) -> Next {
        let seq = self.input.parked.as_ref().map(|parked| parked.seq);
        run((seq.is_some() || (self.may_be_parked && self.policy.parking)).then_some(Request::Unpark(seq)), State::Done)
    }

    fn wait(&mut self) -> Next {
        let (Some(plan), Some(parked)) = (&self.plan, &self.input.parked) else { return go(State::Done) };
        let planner = self.planner();
        let (account, event) = self.names();
        let needs_timer = !self.has_timer && !planner.wait_is_over && planner.sets_timer(plan);
        let is_waiting = planner.is_waiting(&self.keys);
        let objects: Vec<String> =
            self.found.searched.iter().filter(|id| is_waiting && !self.registered.contains(id)).cloned().collect();
        let register = |id: &String| Learner::register_waiter(&self.input.signed.event, parked.seq, id.clone());
        let at_once = self.input.signed.event.thin;
        let timer = needs_timer.then_some(Request::AddJob(Job::Timer { account, event, at_once }));
        // Each reply shows the object as it is with the waiter on it, so no change can slip between the two.
        let next = run(
            objects.iter().map(register).chain(timer),
            if objects.is_empty() { State::Done } else { State::Resolve },
        );
        self.has_timer |= needs_timer;
        self.registered.extend(objects);
        next
    }

    fn names(&self) -> (String, String) {
        (self.input.signed.account.to_owned(), self.input.signed.event.id.to_string())
    }

    fn other_version(&self, plan: &Entry) -> Option<String> {
        let is_repeat = self.input.origin == Origin::Webhook && !self.is_first_pass;
        let own = is_repeat.then(|| Entry::version_of(&self.input.signed.event))??;
        let sent = self.versions.iter().chain([plan]).filter(|entry| !entry.listed);
        sent.filter_map(|entry| entry.api_version.clone()).find(|version| *version != own)
    }

    fn outcome(&self) -> Outcome {
        let Some(plan) = &self.plan else { return Outcome::default() };
        let is_open = plan.state == EntryState::Open;
        let holder = self
            .versions
            .iter()
            .find(|other| !is_open && plan.copies.is_empty() && !other.copies.is_empty())
            .unwrap_or(plan);
        let sent = self.published.iter().filter(|published| published.is_new);
        let lookup_error = self.asking.lookup_error;
        let is_timed = is_open && self.planner().is_timed(plan);
        let lacks_answer = (is_timed || (is_open && lookup_error.is_some())) && self.planner().question().is_some();
        Outcome {
            subjects: holder.due().map(|copy| copy.subject.clone()).collect(),
            wakes_versions: (plan.has_owner() || !is_open)
                && self.versions.iter().any(|other| other.state == EntryState::Open),
            other_version: self.other_version(plan),
            sent: sent.map(|published| published.subject.clone()).collect(),
            owned: plan.has_owner(),
            reason: plan.reason.filter(|_| is_open),
            earlier_reason: self.earlier_reason,
            parked_at: self
                .input
                .parked
                .as_ref()
                .filter(|_| is_open && self.is_recorded() && !self.must_claim)
                .map(|parked| parked.seq),
            dropped: is_open && self.input.parked.is_none(),
            removed: plan.state.is_removed(),
            lookup: (lacks_answer || self.timing().gives_up(lookup_error).is_some())
                .then(|| lookup_error.unwrap_or(LookupError::Busy)),
            retry_in: is_timed.then(|| self.timing().retry_in(lookup_error)).flatten(),
        }
    }
}

//! One event's way from its arrival to an outcome, as a state machine.

use std::collections::BTreeMap;

use super::asking::{Asked, Asking};
use super::entry::{Basis, Entry, EntryState};
use super::graph::{Graph, Owner};
use super::input::{Input, Origin, Pass, Policy};
use super::inquiry::{Evidence, Inquiry};
use super::learn::{Learner, Learning};
use super::lookup::Lookup;
use super::plan::Planner;
use super::protocol::{Job, LookupError, Outcome, Parking, Reply, Request, Step};
use super::published::{Message, Published};
use super::record::{Record, Write};
use super::search::{Findings, Search};
use super::uptime::Uptime;
use super::wait::Wait;
use crate::routing::{Decision, Reason, Table};
use crate::stripe::kind::{Kind, PLATFORM};
use crate::stripe::links::Links;
use crate::stripe::signature::Signed;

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
    /// Note where a message is, if a repeat could not cheaply find it otherwise. This follows a failed publish too.
    Confirm,
    /// Take a routed event out of the parked stream. It is stored whether or not `Confirm` has succeeded.
    Settle,
    /// Set an open event's timer, and register it on the objects that could give it an owner.
    Wait,
    /// Leave the event to a job that releases its whole purchase in order.
    Deferred,
    Done,
    Failed,
}

/// A state's requests, and the state that follows them.
type Next = (Vec<Request>, State);

/// What earlier attempts have left behind, as far as this one has seen.
#[derive(Clone, Copy)]
enum Earlier {
    Nothing,
    /// The attempt that wrote it may be parking the event just now.
    Record,
    Parked(Reason),
}

/// What will bring an open event back.
#[derive(PartialEq, Eq)]
enum Trigger {
    Timer,
    Object(String),
}

pub struct RoutingAttempt<'a> {
    /// Its `parked` and `graph` are kept up to date with each reply.
    input: Input<'a>,
    table: &'a Table,
    policy: Policy,
    decision: Decision<'a>,
    links: Links,
    keys: Vec<&'a str>,
    state: State,
    pass: Pass,
    record: Record,
    earlier: Earlier,
    uptime: Option<Uptime>,
    /// By subject: whether it has had a live event of this account.
    live: BTreeMap<String, bool>,
    learner: Option<Learner>,
    /// The customer who has yet to be told whose its purchase is.
    buyer: Option<String>,
    asking: Asking<'a>,
    found: Findings,
    /// What the entry should say. None if the event is left alone.
    plan: Option<Entry>,
    published: Published,
    triggers: Vec<Trigger>,
    woken: Vec<String>,
}

fn go(then: State) -> Next {
    (Vec::new(), then)
}

fn run(requests: impl IntoIterator<Item = Request>, then: State) -> Next {
    (requests.into_iter().collect(), then)
}

impl Earlier {
    fn reason(self) -> Option<Reason> {
        if let Self::Parked(reason) = self { Some(reason) } else { None }
    }
}

impl<'a> RoutingAttempt<'a> {
    pub fn new(mut input: Input<'a>, table: &'a Table, policy: Policy) -> Self {
        let Signed { account, event, .. } = input.signed;
        let home = event.seller().unwrap_or(PLATFORM);
        // A platform's event can wake a seller's, and the reverse.
        if input.graph.home() != home {
            input.graph = Graph::new(home);
        }
        let decision = table.decide(account, event);
        let links = if table.follows() { Links::of(event) } else { Links::default() };
        let learns = table.follows() && input.origin.learns();
        Self {
            keys: if decision.needs_owner { table.owner_keys(account, event) } else { Vec::new() },
            state: State::Load,
            pass: Pass::First,
            record: Record::cached(input.entry.take()),
            earlier: input.parked.as_ref().map_or(Earlier::Nothing, |parked| Earlier::Parked(parked.reason)),
            uptime: None,
            live: BTreeMap::new(),
            learner: learns.then(|| Learner::for_event(event, &links, table, policy.lookups)).flatten(),
            buyer: links.buyer().filter(|_| !table.customer_keys.is_empty()).map(Into::into),
            asking: Asking::default(),
            found: Findings::default(),
            plan: None,
            published: Published::default(),
            triggers: Vec::new(),
            woken: Vec::new(),
            input,
            table,
            policy,
            decision,
            links,
        }
    }

    /// `replies` answer the requests of the last step. The first step takes none.
    pub fn step(&mut self, replies: Vec<Reply>) -> Step {
        let goes_on = matches!(self.state, State::Confirm | State::Settle);
        let has_failed = replies.iter().any(|reply| matches!(reply, Reply::Failed));
        replies.into_iter().for_each(|reply| self.absorb(reply));
        if has_failed && !goes_on {
            return Step::Failed;
        }
        loop {
            let (mut requests, then) = match self.state {
                State::Load => self.load(),
                State::Learn => self.learn(),
                State::Resolve => self.resolve(),
                State::Decide => self.decide(),
                State::Ask => self.ask(),
                State::Park => self.park(),
                State::Claim => self.claim(),
                State::Publish => self.publish(),
                State::Confirm => self.confirm(),
                State::Settle => self.settle(),
                State::Wait => self.wait(),
                State::Deferred => return Step::Done(Outcome::deferred()),
                State::Done => return Step::Done(self.outcome()),
                State::Failed => return Step::Failed,
            };
            self.state = then;
            if !requests.is_empty() {
                requests.iter_mut().for_each(|request| request.rebase(self.input.graph.home()));
                return Step::Run(requests);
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

    /// The parked record, revision and entry of an event that waits and is on no subject: an [`Input`] for waking it.
    pub fn waiting(&self) -> Option<(&Parking, u64, &Entry)> {
        let Record { revision, entry, versions, .. } = &self.record;
        let is_alone = !self.table.has_versions() && versions.iter().next().is_none();
        let is_registered = self.triggers.iter().any(|trigger| *trigger != Trigger::Timer);
        let entry = entry.as_ref().filter(|entry| entry.copies.is_empty() && is_alone && is_registered)?;
        Some((self.input.parked.as_ref()?, *revision, entry))
    }

    fn absorb(&mut self, reply: Reply) {
        match reply {
            Reply::Object { id, node, cached } => self.input.graph.insert(id, node, cached),
            Reply::Uptime(uptime) => self.uptime = uptime,
            Reply::Mode { subject, is_live } => drop(self.live.insert(subject, is_live)),
            Reply::Entry(stored) => {
                if let (Earlier::Nothing, Some(_)) = (self.earlier, &stored) {
                    self.earlier = Earlier::Record;
                }
                self.record.read(stored, &self.input.signed.event, self.table.has_versions());
            }
            Reply::EntryWritten(revision) => self.record.written(revision, self.plan.clone()),
            Reply::Parked(parked) => {
                if let (Earlier::Nothing | Earlier::Record, Some(parked)) = (self.earlier, &parked) {
                    self.earlier = Earlier::Parked(parked.reason);
                }
                self.input.parked = parked;
            }
            Reply::ParkWritten(parked) => self.input.parked = Some(parked),
            Reply::Published { subject, seq, duplicate, confirm } => {
                // An open event is looked at again, and its copies are checked each time.
                let confirm = (confirm || self.stays_open()).then_some(seq);
                self.published.add(Message { subject, is_new: !duplicate, confirm });
            }
            Reply::Answer(answer) => self.asking.absorb(answer),
            Reply::Conflict => self.state = self.start_over(),
            Reply::Done | Reply::Failed => {}
        }
    }

    /// Objects are read after the entry and the uptime, so that no claim rests on less than an earlier one knew.
    fn start_over(&mut self) -> State {
        self.pass = Pass::Later;
        self.input.graph = Graph::new(self.input.graph.home());
        State::Load
    }

    fn is_recorded(&self) -> bool {
        self.policy.ledger || self.decision.needs_owner
    }

    fn stays_open(&self) -> bool {
        self.plan.as_ref().is_some_and(|plan| plan.state == EntryState::Open)
    }

    fn load(&mut self) -> Next {
        let origin = self.input.origin;
        // Each brings news, so an attempt that has read less must lose its claim.
        let is_news = matches!(origin, Origin::Webhook | Origin::Wake | Origin::Timer);
        self.record.write = if is_news { Write::Always } else { Write::IfChanged };
        let (entry, parked) = match (origin, self.pass) {
            (Origin::Learn, _) | (Origin::Webhook, Pass::First) => (false, false),
            (_, Pass::First) => (self.record.entry.is_none(), self.input.parked.is_none()),
            (_, Pass::Later) => (true, true),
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
        let inherits = self.decision.needs_owner && (!self.record.is_final() || origin == Origin::Reroute);
        if origin == Origin::Sweep || (!inherits && self.buyer.is_none()) {
            return go(State::Decide);
        }
        if let Some(owned) = self.record.versions.deciding(origin, &self.decision).filter(|_| inherits) {
            self.found = owned.findings(&self.keys);
            return go(State::Decide);
        }
        let buyer_keys: Vec<&str> =
            self.buyer.iter().flat_map(|_| &self.table.customer_keys).map(String::as_str).collect();
        let search = Search {
            links: &self.links,
            keys: &self.keys,
            buyer_keys: &buyer_keys,
            by_customer: self.decision.by_customer,
            may_use_cache: origin == Origin::Webhook && self.pass == Pass::First,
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
        match self.buyer.take_if(|_| !self.found.for_buyer.is_empty()) {
            // Before the claim, since nothing searches again for an event that is routed.
            Some(buyer) => {
                let tags = std::mem::take(&mut self.found.for_buyer).into_iter();
                self.learner = Some(Learner::for_customer(&self.input.signed.event.id, &buyer, tags));
                go(State::Learn)
            }
            None => go(State::Decide),
        }
    }

    /// None unless this process or the running routers ask Stripe.
    fn inquiry(&self) -> Option<Inquiry<'_>> {
        let routers_ask = self.input.signed.account.is_default() && self.uptime.is_some_and(|uptime| uptime.lookups);
        (self.policy.lookups || routers_ask).then(|| Inquiry {
            event: &self.input.signed.event,
            links: &self.links,
            follow_wait: self.policy.follow_wait,
            has_waited: self.timing().has_waited(),
        })
    }

    fn timing(&self) -> Wait<'_> {
        let Self { input, found, record, policy, .. } = self;
        let entry = record.entry.as_ref();
        Wait { input, entry, found, uptime: self.uptime, follow_wait: policy.follow_wait, pass: self.pass }
    }

    fn planner(&self) -> Planner<'_> {
        let is_blank = |entry: &Entry| entry.reason.is_none() && entry.copies.is_empty();
        let is_recorded = self.input.parked.as_ref().is_some_and(|parked| parked.recorded);
        Planner {
            is_unclaimed: is_recorded
                && self.record.entry.as_ref().is_none_or(is_blank)
                && self.input.unledgered.is_empty(),
            signed: self.input.signed,
            table: self.table,
            decision: &self.decision,
            origin: self.input.origin,
            parked: self.input.parked.as_ref(),
            found: &self.found,
            versions: &self.record.versions,
            wait_is_over: self.timing().is_over()
                || self.record.versions.deciding(self.input.origin, &self.decision).is_some(),
            may_guess: self.policy.may_guess,
            was_unknowable: self.earlier.reason().is_some_and(Reason::is_unknowable),
            live: &self.live,
        }
    }

    fn decide(&mut self) -> Next {
        let origin = self.input.origin;
        if origin == Origin::Learn || (origin.is_parked() && self.input.parked.is_none() && !self.record.is_final()) {
            self.plan = None;
            return go(State::Done);
        }
        let planner = self.planner();
        let unread = planner.unread_modes(self.record.is_final());
        if !unread.is_empty() {
            return run(unread.into_iter().map(Request::ReadMode), State::Decide);
        }
        self.plan = planner.plan(self.input.known_entry(self.record.entry.clone(), self.table));
        if let Some(payment) = self.payment_to_refetch() {
            return run([Lookup::mark_stale(&payment)], State::Resolve);
        }
        match &self.plan {
            None => go(State::Done),
            Some(plan) if plan.state != EntryState::Open => self.release(),
            // What the waking event knew can show an owner, but not that there is none.
            Some(_) if origin == Origin::Wake && self.pass == Pass::First => go(self.start_over()),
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
        if self.input.origin != Origin::Timer || asked.is_empty() || self.record.is_final() {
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
            let is_adopted = parked.is_some_and(|parked| !parked.recorded) && !self.record.is_open();
            let review = is_adopted && self.decision.needs_owner && parking.reason.is_waiting();
            return run(review.then(|| Request::AddJob(Job::review(self.input.signed))), State::Claim);
        }
        if parked.map_or(!self.policy.parking, |old| (old.reason, &old.owner) == (parking.reason, &parking.owner)) {
            return go(State::Claim);
        }
        // The event may have been routed or removed since its entry was read, and its body must then go again.
        self.record.write = Write::Always;
        run([Request::Park(parking)], State::Claim)
    }

    fn write_entry(&self) -> Option<Request> {
        self.record.update(self.plan.as_ref().filter(|_| self.is_recorded())?)
    }

    fn claim(&mut self) -> Next {
        if let Some(plan) = self.plan.as_mut().filter(|plan| plan.state == EntryState::Open) {
            plan.dropped = self.input.parked.is_none();
        }
        run(self.write_entry(), State::Publish)
    }

    fn publish(&self) -> Next {
        let Some(plan) = &self.plan else { return go(State::Done) };
        if self.input.origin == Origin::Sweep && self.stays_open() {
            return go(State::Done);
        }
        let publish = |copy| Request::Publish(self.planner().publication(plan, copy, self.is_recorded()));
        run(self.published.missing(plan).map(publish), State::Confirm)
    }

    fn confirm(&mut self) -> Next {
        self.plan.iter_mut().for_each(|plan| self.published.confirm(plan));
        run(self.write_entry(), State::Settle)
    }

    fn settle(&self) -> Next {
        if self.plan.iter().any(|plan| self.published.missing(plan).next().is_some()) {
            return go(State::Failed);
        }
        match (&self.input.parked, self.earlier) {
            _ if self.stays_open() => go(State::Wait),
            (Some(parked), _) => run([Request::Unpark(Some(parked.seq))], State::Done),
            (None, Earlier::Nothing) => go(State::Done),
            (None, _) => run(self.policy.parking.then_some(Request::Unpark(None)), State::Done),
        }
    }

    fn wait(&mut self) -> Next {
        let (Some(plan), Some(parked)) = (&self.plan, &self.input.parked) else { return go(State::Done) };
        let planner = self.planner();
        let is_waiting = planner.is_waiting(&self.keys);
        let objects = self.found.searched.iter().filter(|_| is_waiting).cloned().map(Trigger::Object);
        let timer = (!planner.wait_is_over && planner.sets_timer(plan)).then_some(Trigger::Timer);
        let new: Vec<Trigger> = objects.chain(timer).filter(|trigger| !self.triggers.contains(trigger)).collect();
        let set = |trigger: &Trigger| match trigger {
            Trigger::Timer => Request::AddJob(Job::timer(self.input.signed)),
            Trigger::Object(id) => Learner::register_waiter(&self.input.signed.event, parked.seq, id.clone()),
        };
        // Each reply shows the object as it is with the waiter on it, so no change can slip between the two.
        let then = if new.iter().all(|trigger| *trigger == Trigger::Timer) { State::Done } else { State::Resolve };
        let next = run(new.iter().map(set), then);
        self.triggers.extend(new);
        next
    }

    fn outcome(&self) -> Outcome {
        let Some(plan) = &self.plan else { return Outcome::default() };
        let Record { versions, write, .. } = &self.record;
        let is_open = self.stays_open();
        let is_repeat = self.input.origin == Origin::Webhook && self.pass == Pass::Later;
        let lookup_error = self.asking.lookup_error;
        let is_timed = is_open && self.planner().is_timed(plan);
        let lacks_answer = (is_timed || (is_open && lookup_error.is_some())) && self.planner().question().is_some();
        Outcome {
            subjects: versions.holder(plan).due().map(|copy| copy.subject.clone()).collect(),
            wakes_versions: versions.are_woken_by(plan),
            other_version: is_repeat.then(|| versions.other_than(plan, &self.input.signed.event)).flatten(),
            sent: self.published.new_subjects(),
            owned: plan.has_owner(),
            reason: plan.reason.filter(|_| is_open),
            earlier_reason: self.earlier.reason(),
            parked_at: self.input.parked.as_ref().filter(|_| is_open && *write == Write::Done).map(|parked| parked.seq),
            dropped: is_open && self.input.parked.is_none(),
            removed: plan.state.is_removed(),
            lookup: (lacks_answer || self.timing().gives_up(lookup_error).is_some())
                .then(|| lookup_error.unwrap_or(LookupError::Busy)),
            retry_in: is_timed.then(|| self.timing().retry_in(lookup_error)).flatten(),
        }
    }
}

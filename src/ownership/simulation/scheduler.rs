//! One run: Stripe, the routers' attempts and jobs, the clock and the faults, taking turns at random.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;

use super::checks::{Checks, FOLLOW_WAIT, History};
use super::removal::{Kind, Removal};
use super::scenario::{Options, Scenario};
use super::store::Store;
use crate::clock::Time;
use crate::ownership::{
    EntryState, Graph, Input, Job, LookupError, Origin, Outcome, Policy, Reply, Request, RoutingAttempt, Step,
    Versions, Wake,
};
use crate::stripe::kind::{PLATFORM, bare};
use crate::stripe::query::Query;
use crate::stripe::signature::Signed;

const MAX_STEPS: u32 = 500_000;
const SECOND: Duration = Duration::from_secs(1);

/// Work that comes again unless its task succeeds.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Cause {
    Webhook(usize),
    Job(u64),
    /// With the sequence of the parked record.
    Sweep(u64),
    Replay,
    Backfill,
}

/// A router's work for one cause: attempts, one after the other.
struct Task<'a> {
    router: usize,
    cause: Cause,
    running: Option<Running<'a>>,
    /// The events still to look at, the next one last.
    queue: Vec<(usize, Origin)>,
    /// What the waking event had read.
    graph: Graph,
    has_failed: bool,
    outcome: Outcome,
    /// By event. Two open versions would otherwise wake each other for ever.
    may_wake_versions: Vec<bool>,
}

struct Running<'a> {
    event: usize,
    cause: Cause,
    attempt: RoutingAttempt<'a>,
    /// When it started, or last lost a compare-and-set.
    began: Time,
    requests: Vec<Request>,
    replies: Vec<Reply>,
}

pub struct Run<'a> {
    scenario: &'a Scenario,
    signed: &'a [Signed<'a>],
    rng: Rng,
    store: Store,
    history: History,
    /// What Stripe has still to send, or send again.
    unsent: Vec<usize>,
    tasks: Vec<Task<'a>>,
    removals: Vec<Removal>,
    /// How many more the operator may start.
    removals_left: u32,
    /// Requests that their routers have given up on.
    late: Vec<(usize, Time, Request)>,
    /// The parked records that the scan has passed, or skips.
    swept: BTreeSet<u64>,
    /// A removal has left a body behind, which only the hourly sweep finds.
    needs_sweep: bool,
    /// By event: the job that first asked Stripe about it.
    first_askers: BTreeMap<usize, Cause>,
    /// In a thousand steps.
    fault_rate: u32,
    faults_left: u32,
    is_stripe_behind: bool,
    seen: BTreeMap<String, u64>,
    is_verbose: bool,
}

impl<'a> Run<'a> {
    pub fn new(scenario: &'a Scenario, signed: &'a [Signed<'a>], mut rng: Rng, is_verbose: bool) -> Self {
        let mut store = Store::default();
        store.now = Time::from_secs(1_000_000);
        store.lookups = scenario.options.lookups;
        Self {
            unsent: (0..signed.len()).flat_map(|event| vec![event; 1 + usize::from(rng.u8(..4) == 0)]).collect(),
            fault_rate: [0, 10, 40, 120][rng.usize(..4)],
            faults_left: 30,
            is_stripe_behind: rng.u8(..3) == 0,
            history: History::default(),
            tasks: Vec::new(),
            removals: Vec::new(),
            removals_left: [0, 0, 2, 8][rng.usize(..4)] * u32::from(scenario.options.ledger),
            needs_sweep: false,
            late: Vec::new(),
            swept: BTreeSet::new(),
            first_askers: BTreeMap::new(),
            seen: BTreeMap::new(),
            scenario,
            signed,
            rng,
            store,
            is_verbose,
        }
    }

    /// Gives how often each thing of interest happened, or the first fault.
    pub fn finish(mut self) -> Result<BTreeMap<String, u64>, String> {
        // Some runs send everything at once, and others one event at a time.
        let eagerness = [2, 10, 40][self.rng.usize(..3)];
        for _ in 0..MAX_STEPS {
            self.store.now = self.store.now.plus(Duration::from_millis(1));
            match self.rng.u32(..100) {
                0 => self.pass(1),
                1..3 if !self.late.is_empty() => self.land_late_write()?,
                roll if roll < 3 + eagerness && self.start_task() => {}
                _ if !self.removals.is_empty() && (self.tasks.is_empty() || self.rng.bool()) => self.remove()?,
                _ if !self.tasks.is_empty() => self.advance()?,
                _ if self.start_task() => {}
                _ if !self.late.is_empty() => self.land_late_write()?,
                _ => match self.store.jobs.values().filter_map(|queued| queued.due).min() {
                    Some(due) => self.pass(1 + due.after(self.store.now).as_secs()),
                    None if std::mem::take(&mut self.needs_sweep) => self.sweep_all(),
                    // Most records that can come back are deleted late in a run.
                    None if self.fault_rate > 0 && self.rng.u8(..3) == 0 => self.interrupt(None),
                    None => return self.conclude(),
                },
            }
        }
        Err("the run does not end".into())
    }

    fn conclude(mut self) -> Result<BTreeMap<String, u64>, String> {
        self.checks().is_complete()?;
        if self.fault_rate == 0 && !self.seen.contains_key("replay") && self.history.removed.is_empty() {
            self.checks().is_frugal()?;
        }
        let reasons: BTreeSet<&str> = self.store.parked.values().map(|parked| parked.reason.name()).collect();
        reasons.into_iter().chain(self.scenario.options.thin.then_some("thin")).for_each(|what| self.note(what));
        let is_across = |event: &usize| {
            let truth = &self.scenario.events[*event];
            ["fee_", "py_"].iter().any(|prefix| truth.objects[0].starts_with(prefix))
        };
        if self.store.messages.iter().any(|((event, _), (via, _))| is_across(event) && *via == Some("follow")) {
            self.note("across accounts");
        }
        if self.store.messages.keys().any(|(_, subject)| subject.ends_with(".next")) {
            self.note("two versions");
        }
        let vias: Vec<&str> = self.store.messages.values().map(|(via, _)| via.unwrap_or("direct")).collect();
        vias.into_iter().chain((self.store.pages > 0).then_some("page")).for_each(|what| self.note(what));
        Ok(self.seen)
    }

    fn checks(&self) -> Checks<'_> {
        Checks { scenario: self.scenario, store: &self.store, history: &self.history }
    }

    fn home(&self, event: usize) -> &'a str {
        self.signed[event].event.seller().unwrap_or(PLATFORM)
    }

    fn note(&mut self, what: &str) {
        *self.seen.entry(what.to_owned()).or_default() += 1;
    }

    /// Time passes with NATS up.
    fn pass(&mut self, seconds: u64) {
        self.store.beat_for(SECOND * seconds as u32);
    }

    fn start_task(&mut self) -> bool {
        let now = self.store.now;
        let job =
            self.store.jobs.iter().find(|(_, queued)| queued.due.is_some_and(|due| due <= now)).map(|(id, _)| *id);
        let unswept = self
            .store
            .parked
            .iter()
            .find(|(_, parked)| self.scenario.options.ledger && !self.swept.contains(&parked.seq));
        // The scan runs seconds behind, so it mostly comes last.
        let unswept = unswept
            .filter(|_| self.unsent.is_empty() || self.rng.u8(..20) == 0)
            .map(|(event, parked)| (*event, parked.seq));
        let (cause, queue) = match (job, unswept) {
            (Some(id), _) if self.unsent.is_empty() || self.rng.bool() => (Cause::Job(id), self.take_job(id)),
            (_, Some((event, seq))) => {
                self.swept.insert(seq);
                (Cause::Sweep(seq), vec![(event, Origin::Sweep)])
            }
            _ if self.unsent.is_empty() => return false,
            _ if self.rng.u8(..12) == 0 => {
                self.note("replay");
                (Cause::Replay, self.store.parked.keys().take(3).map(|event| (*event, Origin::Replay)).collect())
            }
            _ if self.rng.u8(..4) == 0
                && let Some(event) = self.rng.choice(self.store.parked.keys().copied())
                && self.history.accepted.contains_key(&event) =>
            {
                (Cause::Backfill, vec![(event, Origin::Backfill)])
            }
            _ => {
                if self.rng.u8(..12) == 0 {
                    let seconds = self.rng.u64(..2 * FOLLOW_WAIT.as_secs());
                    self.pass(seconds);
                }
                let event = self.unsent.swap_remove(self.rng.usize(..self.unsent.len()));
                self.history.arrived.entry(event).or_insert(self.store.now);
                (Cause::Webhook(event), vec![(event, Origin::Webhook)])
            }
        };
        let router = self.rng.usize(..self.scenario.routers.len());
        let (graph, outcome) = Default::default();
        self.tasks.push(Task {
            router,
            cause,
            running: None,
            queue,
            graph,
            has_failed: false,
            outcome,
            may_wake_versions: vec![true; self.signed.len()],
        });
        true
    }

    /// The sweep of all bodies, which looks at those whose records are final, whether the scan has passed them or not.
    fn sweep_all(&mut self) {
        for (event, parked) in &self.store.parked {
            if self.is_final(*event) {
                self.swept.remove(&parked.seq);
            }
        }
    }

    /// The operator picks an event that is stored, and that a router is about to look at.
    fn start_removal(&mut self, event: usize) {
        let is_stored = self.store.parked.contains_key(&event) || self.history.accepted.contains_key(&event);
        let removal = match self.store.parked.get(&event) {
            Some(parked) if self.rng.bool() => Removal::new(event, Kind::Discard(parked.clone()), vec![event]),
            _ if is_stored => Removal::new(event, Kind::Erase, self.versions_of(event)),
            _ => return,
        };
        self.removals.push(removal);
        self.removals_left -= 1;
    }

    /// One step of one removal. A fault ends the command, and the operator does not run it again.
    fn remove(&mut self) -> Result<(), String> {
        let mut removal = self.removals.swap_remove(self.rng.usize(..self.removals.len()));
        let Some((event, request)) = removal.requests.pop() else { return Ok(()) };
        if self.rng.u32(..1000) < self.fault_rate {
            self.note("removal cut short");
            self.late.extend(self.rng.bool().then_some((event, self.store.now, request)));
            self.needs_sweep = true;
            return Ok(());
        }
        let reply = self.apply(event, self.store.now, request)?;
        if matches!(reply, Reply::Conflict) {
            self.note("removal raced");
        }
        removal.absorb(reply, &self.signed[removal.event].event, self.store.now);
        self.removals.push(removal);
        Ok(())
    }

    fn is_final(&self, event: usize) -> bool {
        self.store.entry(&self.scenario.events[event]).is_some_and(|entry| entry.state.is_final())
    }

    fn versions_of(&self, event: usize) -> Vec<usize> {
        self.scenario.versions_of(&self.signed[event].event.id).collect()
    }

    fn queue(&self, ids: &[String], origin: Origin) -> Vec<(usize, Origin)> {
        ids.iter().rev().flat_map(|id| self.scenario.versions_of(id)).map(|event| (event, origin)).collect()
    }

    fn take_job(&mut self, id: u64) -> Vec<(usize, Origin)> {
        let queued = self.store.jobs.get_mut(&id).unwrap();
        queued.due = None;
        match queued.job.clone() {
            Job::Timer { event, .. } => self.queue(&[event], Origin::Timer),
            Job::Review { event, .. } => self.queue(&[event], Origin::Wake),
            Job::Wake { scope, objects, by } => {
                let mut wake = Wake::new(objects);
                while let Some(id) = wake.next_object() {
                    wake.add(&self.store.node(scope.connect.as_deref().unwrap_or(PLATFORM), &id));
                }
                self.queue(&wake.into_events(&by), Origin::Wake)
            }
        }
    }

    /// One step of one task, or a fault in its place.
    fn advance(&mut self) -> Result<(), String> {
        let mut task = self.tasks.swap_remove(self.rng.usize(..self.tasks.len()));
        let fault = (self.faults_left > 0 && self.rng.u32(..1000) < self.fault_rate).then(|| self.rng.u8(..10));
        self.faults_left -= u32::from(fault.is_some());
        match (fault, &mut task.running) {
            (Some(kind @ 0..3), _) => {
                let router = task.router;
                self.tasks.push(task);
                self.interrupt((kind > 0).then_some(router));
                return Ok(());
            }
            (_, Some(running)) if !running.requests.is_empty() => self.serve(running, fault)?,
            (_, Some(_)) => self.step(&mut task)?,
            (_, None) => match task.queue.pop() {
                Some((event, origin)) => task.running = self.begin(&task, event, origin),
                None => {
                    self.end(&task);
                    return Ok(());
                }
            },
        }
        self.tasks.push(task);
        Ok(())
    }

    /// A router crashes, or NATS goes down for all. What was on its way may still arrive.
    fn interrupt(&mut self, router: Option<usize>) {
        self.note(if router.is_some() { "crash" } else { "outage" });
        let cut: Vec<Task<'_>> =
            self.tasks.extract_if(.., |task| router.is_none_or(|router| router == task.router)).collect();
        for mut task in cut {
            if let Some(Running { event, began, mut requests, .. }) = task.running.take() {
                requests.retain(|request| !matches!(request, Request::Ask(_)) && self.rng.bool());
                self.late.extend(requests.into_iter().map(|request| (event, began, request)));
            }
            self.end(&Task { has_failed: true, ..task });
        }
        if router.is_none() {
            let down = self.store.now;
            self.store.now = down.plus(SECOND * self.rng.u32(3..30));
            self.history.outages.push((down, self.store.now));
            if self.store.kill(&mut self.rng) {
                self.note("came back");
            }
            // As a router does on each new connection.
            self.sweep_all();
        }
        self.store.beat(router.is_some());
    }

    fn begin(&mut self, task: &Task<'a>, event: usize, origin: Origin) -> Option<Running<'a>> {
        let router = &self.scenario.routers[task.router];
        let mut input =
            Input::new(&self.signed[event], origin, Time::from_secs(self.store.now.secs() + router.clock_skew));
        if self.removals_left > 0 && (origin == Origin::Backfill || self.rng.u8(..8) == 0) {
            self.start_removal(event);
        }
        if origin.is_parked() {
            input.parked = Some(self.store.parked.get(&event)?.clone());
            input.graph = task.graph.clone();
            input.may_be_retagged = origin == Origin::Replay && self.rng.bool();
        }
        let Options { ledger, lookups, guess, .. } = self.scenario.options;
        // An operator may replay from a shell that lacks the routers' settings.
        let lookups = lookups && (origin != Origin::Replay || self.rng.bool());
        let policy = Policy { ledger, parking: true, follow_wait: FOLLOW_WAIT, lookups, may_guess: guess };
        let attempt = RoutingAttempt::new(input, &router.table, policy);
        Some(Running {
            event,
            cause: task.cause,
            attempt,
            began: self.store.now,
            requests: Vec::new(),
            replies: Vec::new(),
        })
    }

    fn serve(&mut self, running: &mut Running<'_>, fault: Option<u8>) -> Result<(), String> {
        let request = running.requests.swap_remove(self.rng.usize(..running.requests.len()));
        let reply = match fault {
            _ if let Request::Ask(query) = &request => self.ask(running, query, fault)?,
            None => self.apply(running.event, running.began, request)?,
            Some(3..6) => {
                self.note("lost reply");
                self.apply(running.event, running.began, request).map(|_| Reply::Failed)?
            }
            Some(6..9) => {
                self.late.push((running.event, running.began, request));
                Reply::Failed
            }
            Some(_) => Reply::Failed,
        };
        if matches!(reply, Reply::Conflict) {
            self.note("conflict");
            running.began = self.store.now;
        }
        running.replies.push(reply);
        Ok(())
    }

    /// Stripe may be slow, failing, or behind with its lists for up to `FOLLOW_WAIT` after an event.
    fn ask(&mut self, running: &Running<'_>, query: &Query, fault: Option<u8>) -> Result<Reply, String> {
        let Running { event, cause, .. } = *running;
        let is_young = self.store.now < self.history.arrived[&event].plus(FOLLOW_WAIT);
        let is_behind = is_young && self.is_stripe_behind;
        let answer = match fault {
            Some(3..6) => Err(LookupError::Unavailable),
            Some(6..8) => Err(LookupError::Refused),
            _ => self.scenario.stripe.answer(query, self.home(event), is_behind, self.store.now.secs()),
        };
        if self.is_verbose {
            println!("{} evt_{event} {query:?} {:?}", self.store.now, answer.as_ref().map(|answer| &answer.objects));
        }
        let remarks = [("refused", answer.is_err()), ("behind", is_behind), ("slow", fault >= Some(8))];
        remarks.into_iter().filter(|(_, holds)| *holds).for_each(|(what, _)| self.note(what));
        if fault >= Some(8) {
            // Sometimes past the end of the lease.
            let seconds = self.rng.u64(..90);
            self.pass(seconds);
        }
        // A webhook that came twice has two timers, and a lease is the event's, so both may ask at once.
        if answer.is_ok() && *self.first_askers.entry(self.scenario.events[event].number).or_insert(cause) == cause {
            *self.history.questions.entry((bare(&query.id).into(), query.topic)).or_default() += 1;
        }
        Ok(Reply::Answer(answer))
    }

    fn land_late_write(&mut self) -> Result<(), String> {
        self.note("late write");
        let (event, began, request) = self.late.swap_remove(self.rng.usize(..self.late.len()));
        self.apply(event, began, request).map(drop)
    }

    fn apply(&mut self, event: usize, began: Time, request: Request) -> Result<Reply, String> {
        if self.is_verbose {
            println!("{} evt_{event} {request:?}", self.store.now);
        }
        let claim = if let Request::WriteEntry { entry, .. } = &request { Some(entry.clone()) } else { None };
        let number = self.scenario.events[event].number;
        let had_owner =
            self.store.entries.get(&number).is_some_and(|(_, record)| Versions::merge(record.clone()).has_owner());
        if let Request::Publish(publication) = &request {
            self.checks().may_publish(event, &publication.subject, began)?;
            self.store.live.extend(self.scenario.events[event].is_live.then(|| publication.subject.clone()));
        }
        let reply = self.store.apply(event, number, self.home(event), request, &mut self.rng);
        if matches!(reply, Reply::EntryWritten(_)) {
            self.versions_of(event).into_iter().try_for_each(|version| self.note_removal(version))?;
        }
        match (&reply, claim) {
            (Reply::EntryWritten(_), Some(entry)) if !had_owner => self.checks().may_claim(event, &entry, began)?,
            (Reply::ParkWritten(parked), _) if self.is_final(event) => {
                self.history.parked_late.insert(parked.seq);
            }
            (Reply::Published { .. }, _) => self.checks().is_safe(event)?,
            _ => {}
        }
        Ok(reply)
    }

    fn note_removal(&mut self, event: usize) -> Result<(), String> {
        self.checks().stays_removed(event)?;
        let known = self.history.removed.get(&event).map(|(_, entry)| entry.state);
        let entry = self.store.entry(&self.scenario.events[event]);
        if let Some(entry) = entry.filter(|entry| entry.state.is_removed() && known != Some(entry.state)).cloned() {
            self.note(if entry.state == EntryState::Erased { "erased" } else { "discarded" });
            self.history.removed.insert(event, (self.store.now, entry));
        }
        Ok(())
    }

    fn step(&mut self, task: &mut Task<'a>) -> Result<(), String> {
        let Some(running) = &mut task.running else { return Ok(()) };
        match running.attempt.step(std::mem::take(&mut running.replies)) {
            Step::Run(requests) => {
                running.requests = requests;
                return Ok(());
            }
            Step::Done(outcome) => {
                self.checks().may_report(running.event, &outcome)?;
                if outcome.wakes_versions && std::mem::take(&mut task.may_wake_versions[running.event]) {
                    task.queue.extend(self.queue(&[self.signed[running.event].event.id.to_string()], Origin::Wake));
                }
                self.swept.extend(outcome.parked_at.filter(|_| !matches!(task.cause, Cause::Job(_))));
                task.outcome = std::mem::take(&mut task.outcome).and(outcome);
            }
            Step::Failed => task.has_failed = true,
        }
        let objects = running.attempt.woken().to_vec();
        let graph = running.attempt.graph();
        match Wake::at_once(&objects, &self.signed[running.event].event.id, graph) {
            Some(events) if events.is_empty() => {}
            Some(events) => {
                task.queue.extend(self.queue(&events, Origin::Wake));
                task.graph = graph.clone();
            }
            None => {
                let job = Job::wake(&self.signed[running.event], objects);
                self.store.apply(running.event, running.event, PLATFORM, Request::AddJob(job), &mut self.rng);
            }
        }
        task.running = None;
        Ok(())
    }

    fn end(&mut self, task: &Task<'_>) {
        if self.is_verbose {
            println!("{} {:?} ends, failed: {}", self.store.now, task.cause, task.has_failed);
        }
        match (task.cause, task.has_failed) {
            (Cause::Webhook(event), true) => self.unsent.push(event),
            (Cause::Webhook(event), false) => drop(self.history.accepted.entry(event).or_insert(self.store.now)),
            (Cause::Sweep(seq), true) => drop(self.swept.remove(&seq)),
            (Cause::Sweep(_), false) if task.outcome.owned => self.note("swept"),
            (Cause::Job(id), has_failed) => {
                let mut queued = self.store.jobs.remove(&id).unwrap();
                let retry_in = task.outcome.retry_in.filter(|_| matches!(queued.job, Job::Timer { .. }));
                if let Some(delay) = if has_failed { Some(SECOND) } else { retry_in } {
                    queued.due = Some(self.store.now.plus(delay));
                    self.store.jobs.insert(id, queued);
                }
            }
            (Cause::Sweep(_) | Cause::Replay | Cause::Backfill, _) => {}
        }
    }
}

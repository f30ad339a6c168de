//! Putting one question to Stripe, and storing what it shows as an event's tags and links are stored.

use std::collections::VecDeque;

use super::answers::{Answered, AnswersUpdate, Lease};
use super::graph::Graph;
use super::learn::{Learner, Learning};
use super::node::NodeUpdate;
use super::protocol::{Job, LookupError, Request, Scope};
use crate::clock::Time;
use crate::routing::Table;
use crate::stripe::event::Event;
use crate::stripe::kind::{Kind, PLATFORM, account_of};
use crate::stripe::links::{Links, NO_OBJECT, Tie};
use crate::stripe::query::{Answer, Query, Topic};
use crate::stripe::signature::Signed;

/// In their order.
enum State {
    /// Take the object's lease, at this time.
    Lease(Time),
    /// See who got it. The answer was `known` before.
    CheckLease {
        known: Option<Answered>,
    },
    Ask,
    Asked(Option<Result<Answer, LookupError>>),
    /// Store each object's tags and links.
    Learn,
    /// Note a customer's purchases on it.
    NotePurchases,
    /// Wake the events that can now reach a tag. This comes first, since nothing asks again once the answer is noted.
    Wake,
    NoteObjects,
    NoteAnswer,
    Done,
}

pub(super) enum Progress {
    Run(Vec<Request>),
    /// The question has an answer now. `has_woken` says that a job is to release the events that it concerns.
    Done {
        has_woken: bool,
    },
    Halted(LookupError),
}

pub(super) struct Lookup<'a> {
    signed: &'a Signed<'a>,
    table: &'a Table,
    query: Query,
    has_waited: bool,
    state: State,
    learners: VecDeque<Learner>,
    /// The objects that Stripe showed, and when.
    shown: Vec<String>,
    at: i64,
    woken: Vec<String>,
}

impl<'a> Lookup<'a> {
    /// With no time for a `lease`, it asks even if another event is asking too.
    pub fn new(signed: &'a Signed<'a>, table: &'a Table, query: Query, has_waited: bool, lease: Option<Time>) -> Self {
        let state = lease.map_or(State::Ask, State::Lease);
        let learners = VecDeque::new();
        Self { signed, table, query, has_waited, state, learners, shown: Vec::new(), at: 0, woken: Vec::new() }
    }

    pub fn absorb(&mut self, answer: Result<Answer, LookupError>) {
        self.state = State::Asked(Some(answer));
    }

    pub fn step(&mut self, graph: &Graph) -> Progress {
        loop {
            let answers = graph.get(&self.query.id).map(|node| &node.answers);
            let known = answers.and_then(|answers| answers.asked.get(&self.query.topic).copied());
            let (requests, next) = match std::mem::replace(&mut self.state, State::Done) {
                State::Lease(taken) => {
                    let lease = Lease { event: self.event(), topic: self.query.topic, taken };
                    let lease = update(&self.query.id, AnswersUpdate::Lease { lease, known }, Vec::new());
                    (vec![lease], State::CheckLease { known })
                }
                State::CheckLease { known: before } if known != before => (Vec::new(), State::Done),
                State::CheckLease { .. }
                    if answers.is_some_and(|answers| answers.is_leased_to(&self.event(), self.query.topic)) =>
                {
                    (Vec::new(), State::Ask)
                }
                State::CheckLease { .. } | State::Asked(None) => return Progress::Halted(LookupError::Busy),
                State::Ask => (vec![Request::Ask(Box::new(self.query.clone()))], State::Asked(None)),
                State::Asked(Some(Err(lookup_error))) => return Progress::Halted(lookup_error),
                State::Asked(Some(Ok(answer))) => {
                    self.read(&answer);
                    (Vec::new(), State::Learn)
                }
                State::Learn => self
                    .learn(graph)
                    .map_or_else(|| (Vec::new(), self.note_purchases(graph)), |requests| (requests, State::Learn)),
                State::NotePurchases => {
                    self.learn(graph).map_or((Vec::new(), State::Wake), |requests| (requests, State::NotePurchases))
                }
                State::Wake => (Vec::from_iter(self.wake(self.woken.clone())), State::NoteObjects),
                State::NoteObjects => (self.note_objects(), State::NoteAnswer),
                State::NoteAnswer => (vec![self.note_answer()], State::Done),
                State::Done => return Progress::Done { has_woken: !self.woken.is_empty() },
            };
            self.state = next;
            if !requests.is_empty() {
                return Progress::Run(requests);
            }
        }
    }

    fn event(&self) -> String {
        self.signed.event.id.to_string()
    }

    /// Stands for the look-up where an event's id would. It is not the asking event's, since that one is woken too.
    fn name(signed: &Signed<'_>) -> String {
        format!("lookup {}", signed.event.id)
    }

    /// The job that wakes the events that wait on `objects`, if there are any such objects.
    pub fn wake_job(signed: &Signed<'_>, objects: Vec<String>) -> Option<Request> {
        let job = || Job::Wake { scope: Scope::of(signed), objects: objects.clone(), by: Self::name(signed) };
        (!objects.is_empty()).then(|| Request::AddJob(job()))
    }

    /// Has the object fetched again before any event is handed over for lack of its tag. This is stored, so that it outlasts a failed fetch.
    pub fn mark_stale(id: &str) -> Request {
        update(id, AnswersUpdate::Stale, Vec::new())
    }

    fn wake(&self, objects: Vec<String>) -> Option<Request> {
        Self::wake_job(self.signed, objects)
    }

    fn read(&mut self, answer: &Answer) {
        self.at = answer.at;
        let home = self.signed.event.seller().unwrap_or(PLATFORM);
        let account = account_of(&self.query.id).unwrap_or(home);
        for mut object in answer.objects.iter().filter_map(|json| Event::of_object(json)) {
            // It shows the present, so it replaces the tags of all earlier events.
            (object.id, object.created) = (Self::name(self.signed).into(), Some(answer.at));
            object.connect = Some(account.into()).filter(|_| account != PLATFORM);
            let links = Links::of(&object).rebased(account, home);
            if links.is_deleted {
                self.learners.push_back(Learner::for_deleted(&object.id, &links.own));
            } else if links.own != NO_OBJECT {
                self.learners.push_back(Learner::for_fetched(&object, &links, self.table.tags_of(&object)));
                self.shown.push(links.own);
            }
        }
    }

    /// None once every learner has finished.
    fn learn(&mut self, graph: &Graph) -> Option<Vec<Request>> {
        while let Some(learner) = self.learners.front_mut() {
            match learner.step(graph) {
                Learning::Run(requests) => return Some(requests),
                Learning::Done(woken) => self.woken.extend(woken),
            }
            self.learners.pop_front();
        }
        None
    }

    fn note_purchases(&mut self, graph: &Graph) -> State {
        if matches!(Kind::of(&self.query.id), Some(Kind::Customer | Kind::Account)) && self.query.topic != Topic::Object
        {
            let tags = self.shown.iter().filter_map(|id| Some(graph.get(id)?.own_sources(id))).flatten();
            let tags = tags.filter(|source| self.table.customer_keys.contains(&source.key));
            self.learners.push_back(Learner::for_customer(&Self::name(self.signed), &self.query.id, tags));
        }
        State::NotePurchases
    }

    fn answered(&self, id: &str, topic: Topic, settled: bool) -> AnswersUpdate {
        let event = &self.signed.event;
        // Stripe was asked after the event came, even if both fall within one second.
        let is_own = event.id == id || event.object_id().is_some_and(|own| own == id);
        let at = event.created.filter(|_| is_own).map_or(self.at, |created| self.at.max(created.saturating_add(1)));
        AnswersUpdate::Answered { topic, answer: Answered { at, settled } }
    }

    /// Those of the shown objects that an inquiry could otherwise ask for again.
    fn note_objects(&self) -> Vec<Request> {
        let is_asked_for = |id: &&String| **id == self.query.id && self.query.topic == Topic::Object;
        let shown = self.shown.iter().filter(|id| !is_asked_for(id));
        shown.map(|id| update(id, self.answered(id, Topic::Object, self.has_waited), Vec::new())).collect()
    }

    fn note_answer(&self) -> Request {
        let Query { id, topic, .. } = &self.query;
        let settled = self.has_waited || (*topic != Topic::Object && !self.shown.is_empty());
        // An invoice does not lead to its payments, whose sessions are to be asked for next.
        let payments = self.shown.iter().filter(|id| *topic == Topic::Payments && Kind::of(id) == Some(Kind::Payment));
        update(id, self.answered(id, *topic, settled), payments.map(|id| (id.clone(), Tie::Inherit)).collect())
    }
}

fn update(id: &str, answers: AnswersUpdate, parents: Vec<(String, Tie)>) -> Request {
    let update = NodeUpdate { answers: Some(answers), parents, ..NodeUpdate::default() };
    Request::UpdateObject { id: id.to_owned(), update: update.into() }
}

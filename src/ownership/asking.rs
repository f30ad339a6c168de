//! The look-ups of one attempt, which puts one question at a time.

use super::graph::Graph;
use super::input::{Input, Origin};
use super::lookup::{Lookup, Progress};
use super::protocol::{LookupError, Request};
use super::uptime::Uptime;
use crate::routing::Table;
use crate::stripe::query::{Answer, Query};

/// No purchase needs as many, and the timer goes on later if one does.
const MAX_QUESTIONS: usize = 16;

#[derive(Default)]
pub(super) struct Asking<'a> {
    /// Boxed, since most attempts have none.
    current: Option<Box<Lookup<'a>>>,
    /// The object of each question so far.
    pub asked: Vec<String>,
    /// A job is to release the events that the answers concern.
    pub has_woken: bool,
    /// Why the last question has no answer. No further one is put.
    pub lookup_error: Option<LookupError>,
}

pub(super) enum Asked {
    Run(Vec<Request>),
    /// What Stripe showed is stored, so the search may now end differently.
    Answered,
    /// No question is open, or it could not be put.
    Nothing,
}

impl<'a> Asking<'a> {
    pub fn may_begin(&self) -> bool {
        self.current.is_none() && self.lookup_error.is_none() && self.asked.len() < MAX_QUESTIONS
    }

    pub fn begin(&mut self, query: Query, input: &Input<'a>, table: &'a Table, uptime: Option<Uptime>, waited: bool) {
        // The latest that is known of NATS's clock.
        let now = uptime.map(|uptime| uptime.until).max(input.parked.as_ref().and_then(|parked| parked.stored));
        // A replay takes one event at a time, and its operator wants an answer now.
        let lease = (input.origin == Origin::Timer).then(|| now.unwrap_or_default());
        self.asked.push(query.id.clone());
        self.current = Some(Box::new(Lookup::new(input.signed, table, query, waited, lease)));
    }

    pub fn absorb(&mut self, answer: Result<Answer, LookupError>) {
        if let Some(lookup) = &mut self.current {
            lookup.absorb(answer);
        }
    }

    pub fn step(&mut self, graph: &Graph) -> Asked {
        let Some(mut lookup) = self.current.take() else { return Asked::Nothing };
        match lookup.step(graph) {
            Progress::Run(requests) => {
                self.current = Some(lookup);
                Asked::Run(requests)
            }
            Progress::Done { has_woken } => {
                self.has_woken |= has_woken;
                Asked::Answered
            }
            Progress::Halted(lookup_error) => {
                self.lookup_error = Some(lookup_error);
                Asked::Nothing
            }
        }
    }
}

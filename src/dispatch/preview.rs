//! What dispatching an event would do. The same attempt runs, with real reads and with its writes only pretended.

use std::collections::{BTreeSet, HashMap};

use super::{Dispatcher, objects};
use crate::bus::BusError;
use crate::clock::Time;
use crate::ownership::{
    Changed, Input, Job, LookupError, Node, NodeUpdate, Origin, Outcome, Owner, Parking, Policy, Reply, Request,
    RoutingAttempt, Scope, Step, Wake,
};
use crate::stripe::account_id::AccountId;
use crate::stripe::signature::Signed;

/// A dry run of any number of events, in which each sees the tags and links that the earlier ones would have stored.
pub struct Preview<'a> {
    dispatcher: &'a Dispatcher,
    /// Whether there is a ledger to read.
    ledger: bool,
    /// The nodes that would have changed, by their keys.
    nodes: HashMap<String, Node>,
    /// The objects whose waiters would have been woken, and the event that would have woken them.
    woken: Vec<(Scope, Vec<String>, String)>,
}

impl Dispatcher {
    /// `ledger` says whether there is a ledger to read.
    pub fn previews(&self, ledger: bool) -> Preview<'_> {
        Preview { dispatcher: self, ledger, nodes: HashMap::new(), woken: Vec::new() }
    }

    /// What the event inherits, as far as that is known now.
    pub async fn owner(&self, signed: &Signed<'_>) -> Result<Owner, BusError> {
        self.previews(false).owner(signed).await
    }
}

impl Preview<'_> {
    pub async fn run(&mut self, input: Input<'_>) -> Result<Outcome, BusError> {
        self.pretend(input).await.map(|(outcome, _)| outcome)
    }

    pub async fn owner(&mut self, signed: &Signed<'_>) -> Result<Owner, BusError> {
        self.pretend(Input::new(signed, Origin::Learn, Time::now())).await.map(|(_, owner)| owner)
    }

    /// The account and id of each waiting event that the runs since the last call would have woken.
    pub async fn take_woken(&mut self) -> Result<BTreeSet<(AccountId, String)>, BusError> {
        let mut events = BTreeSet::new();
        for (scope, objects, by) in std::mem::take(&mut self.woken) {
            let mut wake = Wake::new(objects);
            while let Some(id) = wake.next_object() {
                wake.add(&self.node(&scope, &id, None).await?);
            }
            events.extend(wake.into_events(&by).into_iter().map(|event| (scope.account.clone(), event)));
        }
        Ok(events)
    }

    async fn pretend(&mut self, input: Input<'_>) -> Result<(Outcome, Owner), BusError> {
        let dispatcher = self.dispatcher;
        let signed = input.signed;
        let table = dispatcher.routes.load_full();
        let scope = Scope::of(signed);
        let mut attempt =
            RoutingAttempt::new(input, &table, Policy { ledger: self.ledger, ..dispatcher.policy(signed.account) });
        let mut replies = Vec::new();
        let outcome = loop {
            let requests = match attempt.step(std::mem::take(&mut replies)) {
                Step::Run(requests) => requests,
                Step::Done(outcome) => break outcome,
                Step::Failed => unreachable!("a request that fails ends the preview before its reply is given"),
            };
            for request in requests {
                let (id, update) = match request {
                    Request::ReadObject { id, .. } => (id, None),
                    Request::UpdateObject { id, update } => (id, Some(update)),
                    request => {
                        if let Request::AddJob(Job::Wake { scope, objects, by }) = &request {
                            self.woken.push((scope.clone(), objects.clone(), by.clone()));
                        }
                        replies.push(match pretended(&request) {
                            Some(reply) => reply,
                            None => dispatcher.driver(&table, signed).execute(request, 0).await?,
                        });
                        continue;
                    }
                };
                let node = self.node(&scope, &id, update.as_deref()).await?;
                replies.push(Reply::Object { id, node: node.into(), cached: false });
            }
        };
        if !attempt.woken().is_empty() {
            self.woken.push((scope, attempt.woken().to_vec(), signed.event.id.to_string()));
        }
        Ok((outcome, attempt.owner().clone()))
    }

    /// The node as it would be with the update.
    async fn node(&mut self, scope: &Scope, id: &str, update: Option<&NodeUpdate>) -> Result<Node, BusError> {
        let key = objects::key(scope, id);
        let node = match self.nodes.get(&key) {
            Some(node) => node.clone(),
            None => objects::peek(&self.dispatcher.bus, scope, id).await?,
        };
        // A page of waiters is named after the version, which must be neither a real one nor an earlier page's.
        let version = u64::MAX - self.nodes.len() as u64;
        let Some(Changed { node, page }) = update.and_then(|update| node.apply(id, version, update)) else {
            return Ok(node);
        };
        self.nodes.extend(page.map(|(id, page)| (objects::key(scope, &id), page)));
        self.nodes.insert(key, node.clone());
        Ok(node)
    }
}

/// None for a read.
fn pretended(request: &Request) -> Option<Reply> {
    Some(match request {
        Request::ReadUptime
        | Request::ReadMode(_)
        | Request::ReadEntry
        | Request::ReadParked
        | Request::ReadObject { .. } => return None,
        Request::WriteEntry { version, .. } => Reply::EntryWritten(version + 1),
        Request::Park(parking) => Reply::ParkWritten(Parking { seq: parking.seq + 1, ..parking.clone() }),
        Request::Publish(publication) => {
            let subject = publication.subject.clone();
            let duplicate = publication.claimed.is_some();
            Reply::Published { subject, seq: 0, duplicate, confirm: false }
        }
        Request::Ask(_) => Reply::Answer(Err(LookupError::Busy)),
        Request::Unpark(_) | Request::AddJob(_) | Request::UpdateObject { .. } => Reply::Done,
    })
}

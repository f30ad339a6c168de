//! What dispatching an event would do. The same attempt runs, with real reads and with its writes only pretended.

use std::collections::HashMap;

use super::{Dispatcher, policy};
use crate::bus::BusError;
use crate::clock::Time;
use crate::ownership::{Attempt, Input, Node, Origin, Outcome, Reply, Request, Scope, Step};
use crate::routing::Tags;
use crate::stripe::signature::Signed;

impl Dispatcher {
    /// `ledger` says whether there is a ledger to read.
    pub async fn preview(&self, input: Input<'_>, ledger: bool) -> Result<Outcome, BusError> {
        self.pretend(input, ledger).await.map(|(outcome, _)| outcome)
    }

    /// The tags that the event inherits, as far as they are known now.
    pub async fn owner(&self, signed: &Signed<'_>) -> Result<Tags, BusError> {
        self.pretend(Input::new(signed, Origin::Learn, Time::now()), false).await.map(|(_, owner)| owner)
    }

    async fn pretend(&self, input: Input<'_>, ledger: bool) -> Result<(Outcome, Tags), BusError> {
        let (table, signed) = (self.routes.load_full(), input.signed);
        let mut attempt = Attempt::new(input, &table, policy(&self.bus.settings, ledger));
        let (mut replies, mut nodes) = (Vec::new(), HashMap::<String, Node>::new());
        loop {
            let requests = match attempt.step(std::mem::take(&mut replies)) {
                Step::Run(requests) => requests,
                Step::Done(outcome) => return Ok((outcome, attempt.owner())),
                Step::Failed => return Err(BusError::Other("the preview could not be completed".into())),
            };
            for request in requests {
                let (id, update) = match request {
                    Request::ReadObject { id, .. } => (id, None),
                    Request::UpdateObject { id, update } => (id, Some(update)),
                    request => {
                        replies.push(match pretended(&request) {
                            Some(reply) => reply,
                            None => self.driver(&table, signed).execute(request).await?,
                        });
                        continue;
                    }
                };
                let node = match nodes.remove(&id) {
                    Some(node) => node,
                    None => self.objects.peek(&Scope::of(signed), &id).await?,
                };
                let node = update.and_then(|update| node.apply(&id, 0, &update)).map_or(node, |changed| changed.node);
                nodes.insert(id.clone(), node.clone());
                replies.push(Reply::Object { id, node: node.into(), cached: false });
            }
        }
    }
}

/// None for a read.
fn pretended(request: &Request) -> Option<Reply> {
    Some(match request {
        Request::ReadUptime | Request::ReadEntry | Request::ReadParked | Request::ReadObject { .. } => return None,
        Request::WriteEntry { version, .. } => Reply::EntryWritten(version + 1),
        Request::Park(parking) => Reply::ParkWritten(parking.seq + 1),
        Request::Publish(publication) => {
            let (subject, duplicate) = (publication.subject.clone(), publication.claimed.is_some());
            Reply::Published { subject, seq: 0, duplicate, confirm: false }
        }
        Request::Unpark(_) | Request::AddJob(_) | Request::UpdateObject { .. } => Reply::Done,
    })
}

//! An operator's `discard` or `erase`, in the steps of `ops::remove`: the record by compare-and-set, then the bodies.

use crate::clock::Time;
use crate::ownership::{Entry, Parking, Reply, Request, Versions};
use crate::stripe::event::Event;

pub enum Kind {
    /// With the parked record that the operator's list showed.
    Discard(Parking),
    Erase,
}

pub struct Removal {
    pub event: usize,
    kind: Kind,
    /// The events whose parked bodies are to go: each version for an erasure.
    bodies: Vec<usize>,
    /// The requests to come, the next one last, each with the event that it is about.
    pub requests: Vec<(usize, Request)>,
}

impl Removal {
    pub fn new(event: usize, kind: Kind, bodies: Vec<usize>) -> Self {
        Self { event, kind, bodies, requests: vec![(event, Request::ReadEntry)] }
    }

    pub fn absorb(&mut self, reply: Reply, event: &Event<'_>, now: Time) {
        match reply {
            Reply::Entry(stored) => {
                let (version, record) = stored.unzip();
                let entry = match &self.kind {
                    Kind::Discard(parked) => Versions::discard(record, event, parked, now),
                    Kind::Erase => Some(record.unwrap_or_else(|| Entry::new(event, now)).erase(now)),
                };
                let write = |entry| (self.event, Request::WriteEntry { version: version.unwrap_or(0), entry });
                self.requests.extend(entry.map(write));
            }
            Reply::Conflict => self.requests.push((self.event, Request::ReadEntry)),
            Reply::EntryWritten(_) => {
                self.requests.extend(self.bodies.iter().map(|event| (*event, Request::Unpark(None))));
            }
            _ => {}
        }
    }
}

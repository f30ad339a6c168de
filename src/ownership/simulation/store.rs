//! The simulated bus: maps, with each request applied at one moment.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;

use super::scenario::Event;
use crate::clock::Time;
use crate::ownership::{Changed, Entry, Heartbeat, Job, Node, Parking, Reply, Request, Uptime};
use crate::stripe::kind::{is_elsewhere, of_account};

/// A job, with when it is next handed out. None while a router has it.
pub struct Queued {
    pub job: Job,
    pub due: Option<Time>,
}

#[derive(Default)]
pub struct Store {
    /// NATS's clock.
    pub now: Time,
    sequence: u64,
    /// Every version of each object, since a cache may hold any of them.
    nodes: BTreeMap<String, Vec<Node>>,
    /// By the number in the event's id.
    pub entries: BTreeMap<usize, (u64, Entry)>,
    pub parked: BTreeMap<usize, Parking>,
    /// By event: a parked record that a later one has replaced.
    replaced: BTreeMap<usize, Parking>,
    /// By event and subject: how it came there, and when.
    pub messages: BTreeMap<(usize, String), (Option<&'static str>, Time)>,
    /// The subjects that are marked as having had a live event.
    pub live: BTreeSet<String>,
    pub jobs: BTreeMap<u64, Queued>,
    uptime: Option<Uptime>,
    pub pages: u64,
    pub lookups: bool,
}

/// `home` is the connected account of the event that names the object.
fn key(home: &str, id: &str) -> String {
    if is_elsewhere(id) { id.to_owned() } else { of_account(id, home) }
}

impl Store {
    pub fn beat(&mut self, interrupted: bool) {
        self.uptime = Some(Heartbeat::after(self.uptime, interrupted, self.lookups).uptime(self.now));
    }

    /// As if a heartbeat came each second.
    pub fn beat_for(&mut self, span: Duration) {
        self.beat(false);
        self.now = self.now.plus(span);
        self.uptime = self.uptime.map(|uptime| Uptime { until: self.now, ..uptime });
    }

    /// A NATS that is killed can bring back a record whose successor has been deleted. True if it has.
    pub fn kill(&mut self, rng: &mut Rng) -> bool {
        let before = self.parked.len();
        let back =
            Vec::from_iter(self.replaced.extract_if(.., |event, _| !self.parked.contains_key(event) && rng.bool()));
        self.parked.extend(back);
        self.parked.len() > before
    }

    /// The entry of the event's own API version. One that has none shares the removal of another.
    pub fn entry(&self, event: &Event) -> Option<&Entry> {
        let (_, record) = self.entries.get(&event.number)?;
        let own = [record]
            .into_iter()
            .chain(&record.versions)
            .find(|entry| (entry.api_version.as_deref() == Some("2026")) == event.is_next_version);
        own.or(record.state.is_removed().then_some(record))
    }

    pub fn node(&self, home: &str, id: &str) -> Node {
        self.nodes.get(&key(home, id)).and_then(|versions| versions.last()).cloned().unwrap_or_default()
    }

    pub fn apply(&mut self, event: usize, number: usize, home: &str, request: Request, rng: &mut Rng) -> Reply {
        self.sequence += 1;
        match request {
            Request::ReadObject { id, cached } => {
                let versions = self.nodes.entry(key(home, &id)).or_insert_with(|| vec![Node::default()]);
                let version = if cached { rng.usize(..versions.len()) } else { versions.len() - 1 };
                Reply::Object { node: versions[version].clone().into(), id, cached }
            }
            Request::UpdateObject { id, update } => {
                let versions = self.nodes.entry(key(home, &id)).or_insert_with(|| vec![Node::default()]);
                let stale = &versions[rng.usize(..versions.len())];
                if stale.apply(&id, 0, &update).is_none() {
                    return Reply::Object { node: stale.clone().into(), id, cached: true };
                }
                if let Some(Changed { node, page }) =
                    versions[versions.len() - 1].apply(&id, versions.len() as u64, &update)
                {
                    versions.push(node);
                    self.pages += u64::from(page.is_some());
                    self.nodes.extend(page.map(|(id, page)| (key(home, &id), vec![page])));
                }
                Reply::Object { node: self.node(home, &id).into(), id, cached: false }
            }
            Request::ReadUptime => Reply::Uptime(self.uptime),
            Request::ReadMode(subject) => Reply::Mode { is_live: self.live.contains(&subject), subject },
            Request::ReadEntry => Reply::Entry(self.entries.get(&number).cloned()),
            Request::WriteEntry { version, .. } if version != self.entries.get(&number).map_or(0, |old| old.0) => {
                Reply::Conflict
            }
            Request::WriteEntry { entry, .. } => {
                self.entries.insert(number, (self.sequence, entry.stamped(self.now)));
                Reply::EntryWritten(self.sequence)
            }
            Request::ReadParked => Reply::Parked(self.parked.get(&event).cloned()),
            Request::Park(parking) if parking.seq != self.parked.get(&event).map_or(0, |old| old.seq) => {
                Reply::Conflict
            }
            Request::Park(parking) => {
                let parking = Parking { seq: self.sequence, ..parking };
                let old = self.parked.insert(event, Parking { stored: Some(self.now), ..parking.clone() });
                self.replaced.extend(old.map(|old| (event, old)));
                Reply::ParkWritten(parking)
            }
            Request::Unpark(_) => {
                self.parked.remove(&event);
                Reply::Done
            }
            Request::Publish(publication) => {
                // Only the audit route takes both versions, and its subject holds an id once.
                let key = (if publication.subject == "audit" { number } else { event }, publication.subject.clone());
                let duplicate = self.messages.contains_key(&key);
                self.messages.entry(key).or_insert((publication.via, self.now));
                Reply::Published { subject: publication.subject, seq: 1, duplicate, confirm: rng.u8(..4) == 0 }
            }
            Request::Ask(_) => unreachable!("Stripe is asked, not the bus"),
            Request::AddJob(job) => {
                self.jobs.insert(self.sequence, Queued { job, due: Some(self.now) });
                Reply::Done
            }
        }
    }
}

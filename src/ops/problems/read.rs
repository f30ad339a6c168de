//! Gathering the facts, and leaving a note of what only this process can see.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;

use super::dead::DeadCounter;
use super::facts::{Asking, Facts, Nats, Note, Process};
use super::kind::{Kind, Scope};
use super::problem::Problems;
use super::rules;
use crate::bus::records::state::Status;
use crate::bus::{Bus, BusError, StreamInfo};
use crate::clock::Time;
use crate::dispatch::Dispatcher;
use crate::ops::activity;
use crate::ops::destinations::{Destinations, state};
use crate::ops::query::Query;
use crate::ops::query::parked_counts::ParkedCounter;
use crate::routing::Table;
use crate::telemetry::metrics;

/// The kinds of file that are reloaded.
pub const FILES: [&str; 3] = ["routes", "destinations", "accounts"];

/// An unchanged note is stored again after this long, to show that its process lives.
const REWRITE_NOTE: Duration = Duration::from_secs(30);
const NOTE_LIFETIME: Duration = Duration::from_secs(180);
/// A stream with no room for an event of the usual size is full.
const USUAL_BYTES: u64 = 4096;
const MAX_NOTED_PROBLEMS: usize = 100;
const MAX_NOTED_STARTS: usize = 300;

/// What the one who asks knows, beside what NATS holds.
pub struct View<'a> {
    pub health: Result<(), String>,
    pub table: Option<&'a Table>,
    pub asking: Option<Asking>,
    /// What has not been read by then is left out, and the list says so.
    pub patience: Duration,
}

/// Lets each read fail by itself, and keeps the first cause.
struct Reads {
    patience: Duration,
    /// The plain router may be allowed to read nothing.
    is_plain: bool,
    failure: OnceLock<String>,
}

impl Reads {
    async fn get<T: Default>(&self, read: impl Future<Output = Result<T, BusError>>) -> T {
        match tokio::time::timeout(self.patience, read).await.unwrap_or(Err(BusError::Timeout)) {
            Ok(value) => return value,
            Err(BusError::Denied(_)) if self.is_plain => {}
            Err(cause) => drop(self.failure.set(cause.to_string())),
        }
        T::default()
    }
}

/// Looks for problems.
pub struct Monitor {
    pub bus: Arc<Bus>,
    /// None in a process that only delivers, and in `doctor`.
    dispatcher: Option<Arc<Dispatcher>>,
    destinations: Destinations,
    parked_counts: Arc<ParkedCounter>,
    /// Names this process's note, and its claim to send an alert.
    pub id: String,
    dead: tokio::sync::Mutex<DeadCounter>,
    memory: Mutex<Memory>,
}

/// What a process keeps from one reading of the problems to the next.
#[derive(Default)]
struct Memory {
    starts: BTreeMap<String, Time>,
    receivers: BTreeMap<&'static str, String>,
    /// The note that it last stored, and when.
    stored: (Note, Time),
}

impl Monitor {
    pub fn new(query: &Query, destinations: Destinations, parked_counts: Arc<ParkedCounter>) -> Self {
        let Query { bus, dispatcher } = query.clone();
        let id = format!("{:016x}", fastrand::u64(..));
        Self { bus, dispatcher, destinations, parked_counts, id, dead: Default::default(), memory: Mutex::default() }
    }

    /// Notes why the receiver that `setting` names is failing, or with no `cause` that it is not.
    pub fn note_receiver(&self, setting: &'static str, cause: Option<String>) {
        let receivers = &mut self.memory.lock().receivers;
        receivers.remove(setting);
        receivers.extend(cause.map(|cause| (setting, cause)));
    }

    /// As a running process sees them.
    pub async fn problems(&self, patience: Duration) -> Problems {
        let table = self.dispatcher.as_ref().map(|dispatcher| dispatcher.routes.load_full());
        let asking = self.dispatcher.as_ref().map(|dispatcher| Asking {
            settings: dispatcher.stripe.settings.clone(),
            looks_up: dispatcher.has_lookups(),
            reconciled: dispatcher.stripe.reconciled().clone().into_iter().collect(),
        });
        self.problems_from(View { health: self.bus.health.status(), table: table.as_deref(), asking, patience }).await
    }

    pub async fn problems_from(&self, view: View<'_>) -> Problems {
        let (mut facts, is_whole) = match self.bus.nats.connected() {
            Ok(()) => Box::pin(self.stored_facts(&view)).await,
            Err(_) => (Facts::default(), false),
        };
        facts.nats.is_connected = self.bus.nats.connected().is_ok();
        facts.nats.obstacles.splice(..0, view.health.err());
        facts.asking = view.asking;
        facts.process = self.process_facts();
        let mut known = self.memory.lock();
        facts.starts = std::mem::take(&mut known.starts);
        let all = rules::find(&facts, Time::now());
        if !is_whole {
            known.starts = facts.starts;
            // What needs no reading has ended for certain if it is not listed.
            known.starts.retain(|key, _| !key.starts_with(Kind::NatsDown.name()));
        }
        known.starts.extend(all.iter().map(|problem| (problem.key(), problem.since)));
        Problems { all, is_whole }
    }

    /// With whether they are all there.
    async fn stored_facts(&self, view: &View<'_>) -> (Facts, bool) {
        let bus = &self.bus;
        let reads = Reads { patience: view.patience, is_plain: bus.settings.is_plain(), failure: OnceLock::new() };
        let dead = async { self.dead.lock().await.count(bus, view.patience / 3).await.map(Some) };
        let parked = async { self.parked_counts.recent().await.map(Some) };
        let lookups = async {
            match view.asking.as_ref().is_some_and(|asking| asking.looks_up) {
                true => Ok(bus.lookups.failures().await?.current),
                false => Ok(Vec::new()),
            }
        };
        let versions =
            async { if view.asking.is_some() { bus.state.mixed_versions(view.table).await } else { Ok(Vec::new()) } };
        let (nats, destinations, dead, parked, activity, mut accounts, lookups, versions, notes) = tokio::join!(
            reads.get(self.nats_facts(view)),
            reads.get(self.destination_facts()),
            reads.get(dead),
            reads.get(parked),
            reads.get(activity::read(&bus.state)),
            reads.get(bus.last_seen.all()),
            reads.get(lookups),
            reads.get(versions),
            reads.get(bus.state.notes::<Note>(&self.id, NOTE_LIFETIME)),
        );
        accounts.retain(|id, _| !bus.accounts.is_removed(id));
        let is_counting = matches!(dead, Some((_, false))) || matches!(parked, Some(None));
        let facts = Facts {
            nats,
            destinations,
            dead: dead.unwrap_or_default().0,
            parked: parked.flatten().unwrap_or_else(Arc::default),
            activity,
            accounts,
            lookups,
            versions,
            notes,
            unread: reads.failure.into_inner(),
            ..Facts::default()
        };
        let is_whole = facts.unread.is_none() && !is_counting;
        (facts, is_whole)
    }

    async fn nats_facts(&self, view: &View<'_>) -> Result<Nats, BusError> {
        let bus = &self.bus;
        let subjects: Vec<&str> = view.table.iter().flat_map(|table| table.subjects()).collect();
        let (streams, stores) = tokio::try_join!(bus.streams.holding(&subjects), bus.stores.existing())?;
        let is_parked = |info: &&StreamInfo| info.name() == bus.parked.stream_name();
        let of_stores = stores.iter().filter(|info| !is_parked(info)).filter_map(|info| info.obstacle(USUAL_BYTES));
        let is_filling = |info: &&StreamInfo| info.is_nearly_full() && info.obstacle(USUAL_BYTES).is_none();
        Ok(Nats {
            is_connected: true,
            obstacles: streams.iter().filter_map(|info| info.obstacle(512)).chain(of_stores).collect(),
            parking_obstacle: stores.iter().find(is_parked).and_then(|info| info.obstacle(USUAL_BYTES)),
            nearly_full: streams.iter().chain(&stores).filter(is_filling).map(|info| info.name().to_owned()).collect(),
            storage: if view.asking.is_some() { bus.usage.capacity.storage(false).await? } else { None },
        })
    }

    async fn destination_facts(&self) -> Result<Vec<Status>, BusError> {
        let mut statuses = self.destinations.statuses().await?;
        for status in statuses.iter_mut().filter(|status| state(status) == "stale") {
            status.backlog = self.bus.backlogs.of(status).await?.events;
        }
        Ok(statuses)
    }

    fn process_facts(&self) -> Process {
        let metrics = metrics::get();
        let refused = |files| metrics.last_reload(files).and_then(|(ok, time)| (!ok).then_some((files, time)));
        let unreadable = self.bus.accounts.trouble().filter(|_| self.dispatcher.is_some());
        let is_outdated = metrics.accounts_failing.get() == 1;
        Process {
            refused_files: FILES.into_iter().filter_map(refused).collect(),
            accounts: unreadable.or_else(|| is_outdated.then(|| "they cannot be read or recorded in NATS".into())),
            cannot_count_usage: metrics.usage_failing.get() == 1,
            cannot_scan_ledger: metrics.import_failing.get() == 1,
            receivers: self.memory.lock().receivers.clone(),
        }
    }

    /// Stores what the other processes and `doctor` could not find by themselves. While all is well it writes nothing.
    pub async fn leave_note(&self, problems: &Problems) -> Result<(), BusError> {
        let process = rules::of_process(&self.process_facts(), Time::now());
        let mut own_first: Vec<_> = problems.all.iter().collect();
        own_first.sort_by_key(|problem| problem.is_a_tenants());
        let starts = own_first.iter().take(MAX_NOTED_STARTS).map(|problem| (problem.key(), problem.since)).collect();
        // Another process's problem is not passed on, or the two would keep it alive between them.
        own_first.retain(|problem| match problem.kind.scope() {
            Scope::Anyone => false,
            Scope::Routers => self.dispatcher.is_some(),
            Scope::Process => process.iter().any(|own| own.key() == problem.key()),
        });
        let problems = own_first.into_iter().take(MAX_NOTED_PROBLEMS).cloned().collect();
        self.store_note(Note { problems, starts }).await?;
        self.bus.state.delete_notes_older_than(NOTE_LIFETIME).await
    }

    /// For a process that stops. Its own problems end with it, and the next one learns when the others began.
    pub async fn withdraw_note(&self) -> Result<(), BusError> {
        let starts = self.memory.lock().stored.0.starts.clone();
        self.store_note(Note { problems: Vec::new(), starts }).await
    }

    async fn store_note(&self, note: Note) -> Result<(), BusError> {
        let (last, written) = self.memory.lock().stored.clone();
        if note == last && (note.starts.is_empty() || written.elapsed() < REWRITE_NOTE) {
            return Ok(());
        }
        self.bus.state.put_note(&self.id, Some(&note).filter(|note| !note.starts.is_empty())).await?;
        self.memory.lock().stored = (note, Time::now());
        Ok(())
    }
}

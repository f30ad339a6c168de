//! Keeping the quota's counts up to date, and admitting named accounts' events by them.
//!
//! Each router counts for itself. A reading adds the messages that have come since the last. Messages that have left
//! show only in a recount, which runs beside the readings, a stretch at a time.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, SetOnce};

use super::bytes_by_account::{Count, StreamKind};
use super::capacity::Capacity;
use super::rule::{Added, Gauge, Quota, Room};
use crate::bus::nats::error::{BusError, unless_denied};
use crate::bus::nats::stream_info::StreamInfo;
use crate::bus::stores::Stores;
use crate::bus::streams::Streams;
use crate::bus::streams::floors::Floors;
use crate::stripe::account_id::DEFAULT;

/// The most messages that one reading takes from a stream, for its count and again for its recount.
const STRETCH: u64 = 20_000;
/// A recount is followed by a rest of this many times the work that it took, unless an account is being refused.
const REST: u32 = 100;
/// A process that only delivers reads the streams when it has a dead letter and its last reading is older than this.
const RECENT: Duration = Duration::from_secs(2);
/// How long an event waits for the first reading, after a start.
const FIRST_READING: Duration = Duration::from_secs(2);
/// A count that a page has asked for is kept up for this long, so that the next page need not wait.
const KEPT_FOR_PAGES: Duration = Duration::from_secs(300);

pub struct Usage {
    streams: Arc<Streams>,
    stores: Stores,
    pub capacity: Capacity,
    quota: Mutex<Quota>,
    /// Held during a reading.
    reader: tokio::sync::Mutex<Reader>,
    has_refused: AtomicBool,
    wanted_until: Mutex<Option<Instant>>,
    /// Set once the streams have been read, or tried.
    first_reading: SetOnce<()>,
    due: Notify,
}

#[derive(Default)]
struct Reader {
    /// By stream.
    recounts: HashMap<String, Recount>,
    /// Of our own stream.
    floors: Floors,
    last_reading: Option<Instant>,
}

#[derive(Default)]
struct Recount {
    running: Option<Count>,
    took: Duration,
    rest_until: Option<Instant>,
}

/// Stands for an event on its way into the stores.
pub struct Ticket<'a> {
    usage: &'a Usage,
    account: &'a str,
    bytes: u64,
}

impl Usage {
    pub(in crate::bus) fn new(streams: Arc<Streams>, stores: Stores, capacity: Capacity) -> Self {
        Self {
            quota: Mutex::new(Quota { cap: streams.settings.accounts.max_bytes, ..Quota::default() }),
            reader: tokio::sync::Mutex::default(),
            has_refused: AtomicBool::new(false),
            wanted_until: Mutex::default(),
            first_reading: SetOnce::new(),
            due: Notify::new(),
            streams,
            stores,
            capacity,
        }
    }

    /// Returns when a reading should not wait for its time.
    pub async fn due(&self) {
        self.due.notified().await;
    }

    /// Gives the first reading a moment.
    pub async fn ready(&self) {
        if !self.first_reading.initialized() {
            self.due.notify_one();
            let _ = Box::pin(tokio::time::timeout(FIRST_READING, self.first_reading.wait())).await;
        }
    }

    pub fn room(&self, account: &str, bytes: usize) -> Room {
        let room = self.quota.lock().room(account, bytes as u64);
        self.has_refused.fetch_or(room != Room::Enough, Relaxed);
        room
    }

    /// How many events are on their way: the account's, and those of all named accounts.
    pub fn in_flight(&self, account: &str) -> (u64, u64) {
        let quota = self.quota.lock();
        (quota.in_flight.of(account).events, quota.in_flight.all.events)
    }

    pub fn admit<'a>(&'a self, account: &'a str, bytes: usize) -> Ticket<'a> {
        self.quota.lock().in_flight.add(account, Added::event(bytes as u64, true));
        Ticket { usage: self, account, bytes: bytes as u64 }
    }

    /// Each account's bytes, as of the last reading.
    pub fn held(&self) -> HashMap<String, u64> {
        let quota = self.quota.lock();
        let mut all = HashMap::new();
        for (account, bytes) in quota.gauges.values().flat_map(|gauge| &gauge.count.bytes.by_account) {
            *all.entry(account.clone()).or_default() += bytes;
        }
        all
    }

    /// False while the account's webhooks may be getting 429.
    pub fn may_store(&self, account: &str) -> bool {
        account == DEFAULT || self.room(account, 16 << 10) == Room::Enough
    }

    /// Fails if the letter would take the account past its quota. Its event then stays where it is.
    pub async fn admit_dead_letter(&self, account: &str, bytes: usize) -> Result<(), BusError> {
        if account == DEFAULT {
            return Ok(());
        }
        let mut reader = self.reader.lock().await;
        if reader.last_reading.is_none_or(|last| last.elapsed() > RECENT) {
            // Counts that cannot be read are no reason to hold a letter back.
            let _ = Box::pin(self.read_with(&mut reader)).await;
        }
        let mut quota = self.quota.lock();
        if let Room::Full(cause) = quota.room_for_dead_letter(account, bytes as u64) {
            self.has_refused.store(true, Relaxed);
            return Err(BusError::OverQuota(cause));
        }
        quota.recent[0].add(account, Added::dead_letter(bytes as u64));
        Ok(())
    }

    /// Reads every stream for [`Self::held`]. False if that takes longer than `patience`; the next call goes on.
    pub async fn measure(&self, patience: Duration) -> Result<bool, BusError> {
        let began = Instant::now();
        *self.wanted_until.lock() = Some(began + KEPT_FOR_PAGES);
        while !self.read().await? {
            if began.elapsed() > patience {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// One reading. False if it has not reached the end of every stream that it counts.
    pub async fn read(&self) -> Result<bool, BusError> {
        self.read_with(&mut *self.reader.lock().await).await
    }

    /// The streams that hold accounts' data, as far as they exist and may be read.
    pub async fn account_streams(&self) -> Result<Vec<(StreamKind, StreamInfo)>, BusError> {
        let Stores { parked, ledger, owners, jobs, deliveries, dead, redo, .. } = &self.stores;
        let stores = [
            (StreamKind::Parked, parked),
            (StreamKind::Ledger, ledger),
            (StreamKind::Owners, owners),
            (StreamKind::Jobs, jobs),
            (StreamKind::Deliveries, deliveries),
            (StreamKind::Dead, dead),
            (StreamKind::Redo, redo),
        ];
        let mut routed = self.streams.in_use();
        routed.extend(self.streams.settings.stream.clone());
        let mut names: Vec<(StreamKind, String)> = stores.map(|(kind, store)| (kind, store.name.clone())).into();
        names.extend(routed.into_iter().map(|name| (StreamKind::Routed, name)));
        let infos = futures_util::future::join_all(names.iter().map(|(_, name)| self.streams.info(name))).await;
        let mut found = Vec::new();
        for ((kind, _), info) in names.into_iter().zip(infos) {
            found.extend(unless_denied(info)?.map(|info| (kind, info)));
        }
        Ok(found)
    }

    async fn read_with(&self, reader: &mut Reader) -> Result<bool, BusError> {
        {
            let mut quota = self.quota.lock();
            let recent = std::mem::take(&mut quota.recent[0]);
            recent.by_account.iter().for_each(|(account, added)| quota.recent[1].add(account, *added));
        }
        let result = self.read_streams(reader).await;
        reader.last_reading = Some(Instant::now());
        // A stream that refuses to be read must not leave every account's estimate to grow for good.
        if result.as_ref().map_or_else(|error| !error.is_outage(), |is_whole| *is_whole) {
            self.quota.lock().recent[1] = Default::default();
        }
        let _ = self.first_reading.set(());
        result
    }

    async fn read_streams(&self, reader: &mut Reader) -> Result<bool, BusError> {
        let is_urgent = self.has_refused.swap(false, Relaxed);
        let (streams, storage) =
            tokio::try_join!(self.account_streams(), self.capacity.storage_per_replica(is_urgent))?;
        let is_wanted = self.wanted_until.lock().is_some_and(|until| until > Instant::now());
        let mut counted = Vec::new();
        {
            let mut quota = self.quota.lock();
            let mut old = std::mem::take(&mut quota.gauges);
            quota.storage = storage;
            for (kind, info) in &streams {
                // A stream that drops its oldest messages at a limit refuses nobody.
                let limit = |field| info.limit(field).filter(|_| info.config["discard"] == "new");
                let is_own = self.streams.eviction.applies_to(info.name());
                let mut gauge = Gauge {
                    kind: *kind,
                    created: info.created.clone(),
                    bytes: info.state.bytes,
                    messages: info.state.messages,
                    max_bytes: limit("max_bytes"),
                    max_messages: limit("max_msgs"),
                    count: Count::default(),
                    undelivered: None,
                };
                let is_counted = is_wanted || quota.needs_count(&gauge);
                match old.remove(info.name()).filter(|old| is_counted && old.created == gauge.created) {
                    Some(old) => (gauge.count, gauge.undelivered) = (old.count, old.undelivered),
                    None => drop(reader.recounts.remove(info.name())),
                }
                if is_own && is_counted {
                    // Until it is counted, a stream full of delivered events must not look full.
                    gauge.undelivered.get_or_insert_default();
                }
                counted.extend(is_counted.then_some((*kind, info, gauge.count.seq)));
                quota.gauges.insert(info.name().into(), gauge);
            }
        }
        let mut is_whole = true;
        let mut failure = None;
        for (kind, info, seq) in counted {
            let read = async {
                let later = Count::after(&self.streams.api, info, kind, seq, STRETCH).await?;
                is_whole &= later.seq == info.state.last_seq;
                self.quota.lock().gauges.entry(info.name().into()).and_modify(|gauge| gauge.count.add(later));
                self.recount(info, reader.recounts.entry(info.name().into()).or_default(), is_urgent).await?;
                self.count_undelivered(info, &mut reader.floors).await
            };
            failure = failure.or(read.await.err());
        }
        failure.map_or(Ok(is_whole), Err)
    }

    async fn count_undelivered(&self, info: &StreamInfo, floors: &mut Floors) -> Result<(), BusError> {
        if self.quota.lock().gauges.get(info.name()).is_none_or(|gauge| gauge.undelivered.is_none()) {
            return Ok(());
        }
        // If they cannot be read, the last ones serve.
        let read = Floors::read(&self.stores.state, info).await.map(|read| *floors = read);
        if let Some(gauge) = self.quota.lock().gauges.get_mut(info.name()) {
            let done = |subject: &str, account: &str| floors.done_for(subject, account);
            gauge.undelivered = Some(gauge.count.runs.undelivered(info.state.first_seq, done));
        }
        read
    }

    async fn recount(&self, info: &StreamInfo, recount: &mut Recount, is_urgent: bool) -> Result<(), BusError> {
        let seen =
            |gauge: &Gauge| (gauge.kind, gauge.count.messages.all > info.state.messages && gauge.count.has_named());
        let Some((kind, is_stale)) = self.quota.lock().gauges.get(info.name()).map(seen) else { return Ok(()) };
        let began = Instant::now();
        if recount.running.is_none() && is_stale && (is_urgent || recount.rest_until.is_none_or(|until| until <= began))
        {
            *recount = Recount { running: Some(Count::default()), ..Recount::default() };
        }
        let Some(count) = &mut recount.running else { return Ok(()) };
        count.add(Count::after(&self.streams.api, info, kind, count.seq, STRETCH).await?);
        recount.took += began.elapsed();
        if let Some(count) = recount.running.take_if(|count| count.seq == info.state.last_seq) {
            recount.rest_until = Some(Instant::now() + recount.took * REST);
            self.quota.lock().gauges.entry(info.name().into()).and_modify(|gauge| gauge.count = count);
        }
        Ok(())
    }
}

impl Ticket<'_> {
    /// Counts the event as stored until a reading shows what it took.
    pub fn stored(self, is_parked: bool) {
        let mut quota = self.usage.quota.lock();
        quota.recent[0].add(self.account, Added::event(self.bytes, is_parked));
        if quota.is_reading_due(self.account) {
            self.usage.due.notify_one();
        }
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        self.usage.quota.lock().in_flight.remove(self.account, Added::event(self.bytes, true));
    }
}

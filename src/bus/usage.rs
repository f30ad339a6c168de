//! Keeping the walls' counts up to date, and admitting named accounts' events by them.
//!
//! Each router counts for itself. A reading adds the messages that have come since the last. Messages that have left
//! show only in a recount, which runs beside the readings, a stretch at a time.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::{Notify, watch};

use super::Bus;
use super::capacity::ServerLimit;
use super::error::BusError;
use super::holdings::Count;
use super::stream_info::StreamInfo;
use super::walls::{Added, Gauge, Room, Walls};
use crate::stripe::accounts::DEFAULT;

/// The most messages that one reading takes from a stream, for its count and again for its recount.
const STRETCH: u64 = 20_000;
/// A recount is followed by a rest of this many times the work that it took, unless an account is being refused.
const REST: u32 = 100;
/// A process that only delivers reads the streams when it has a dead letter and its last reading is older than this.
const RECENT: Duration = Duration::from_secs(2);
/// A count that a page has asked for is kept up for this long, so that the next page need not wait.
const KEPT_FOR_PAGES: Duration = Duration::from_secs(300);

pub struct Usage {
    walls: Mutex<Walls>,
    /// Held during a reading.
    reader: tokio::sync::Mutex<Reader>,
    has_refused: AtomicBool,
    wanted_until: Mutex<Option<Instant>>,
    /// Whether the streams have been read, or tried, once.
    is_ready: watch::Sender<bool>,
    due: Notify,
}

#[derive(Default)]
struct Reader {
    /// By stream.
    recounts: HashMap<String, Recount>,
    server_limit: ServerLimit,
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
    pub(super) fn new(quota: Option<u64>) -> Self {
        Self {
            walls: Mutex::new(Walls { quota, ..Walls::default() }),
            reader: tokio::sync::Mutex::default(),
            has_refused: AtomicBool::new(false),
            wanted_until: Mutex::default(),
            is_ready: watch::Sender::new(false),
            due: Notify::new(),
        }
    }

    fn walls(&self) -> MutexGuard<'_, Walls> {
        self.walls.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn wanted_until(&self) -> MutexGuard<'_, Option<Instant>> {
        self.wanted_until.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns when a reading should not wait for its time.
    pub async fn due(&self) {
        self.due.notified().await;
    }

    /// Gives the first reading a moment.
    pub async fn ready(&self) {
        if !*self.is_ready.borrow() {
            self.due.notify_one();
            let mut is_ready = self.is_ready.subscribe();
            let _ = Box::pin(tokio::time::timeout(Duration::from_millis(400), is_ready.wait_for(|is| *is))).await;
        }
    }

    pub fn room(&self, account: &str, bytes: usize) -> Room {
        let room = self.walls().room(account, bytes as u64);
        self.has_refused.fetch_or(room != Room::Enough, Relaxed);
        room
    }

    /// How many events are on their way: the account's, and those of all named accounts.
    pub fn in_flight(&self, account: &str) -> (u64, u64) {
        let walls = self.walls();
        (walls.in_flight.of(account).events, walls.in_flight.all.events)
    }

    pub fn admit<'a>(&'a self, account: &'a str, bytes: usize) -> Ticket<'a> {
        self.walls().in_flight.add(account, Added::event(bytes as u64, true));
        Ticket { usage: self, account, bytes: bytes as u64 }
    }

    /// Each account's bytes, as of the last reading.
    pub fn held(&self) -> HashMap<String, u64> {
        let (walls, mut all) = (self.walls(), HashMap::new());
        for (account, bytes) in walls.gauges.values().flat_map(|gauge| &gauge.count.bytes) {
            *all.entry(account.clone()).or_default() += bytes;
        }
        all
    }
}

impl Ticket<'_> {
    /// Counts the event as stored until a reading shows what it took.
    pub fn stored(self, is_parked: bool) {
        let mut walls = self.usage.walls();
        walls.recent[0].add(self.account, Added::event(self.bytes, is_parked));
        if walls.is_reading_due(self.account) {
            self.usage.due.notify_one();
        }
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        self.usage.walls().in_flight.remove(self.account, Added::event(self.bytes, true));
    }
}

impl Bus {
    /// False while the account's webhooks may be getting 429.
    pub fn may_store(&self, account: &str) -> bool {
        account == DEFAULT || self.usage.room(account, 16 << 10) == Room::Enough
    }

    /// Fails if the letter would take the account past its share. Its event then stays where it is.
    pub async fn admit_dead_letter(&self, account: &str, bytes: usize) -> Result<(), BusError> {
        if account == DEFAULT {
            return Ok(());
        }
        let mut reader = self.usage.reader.lock().await;
        if reader.last_reading.is_none_or(|last| last.elapsed() > RECENT) {
            // Counts that cannot be read are no reason to hold a letter back.
            let _ = Box::pin(self.read_with(&mut reader)).await;
        }
        let mut walls = self.usage.walls();
        if let Room::Full(cause) = walls.room_for_dead_letter(account, bytes as u64) {
            self.usage.has_refused.store(true, Relaxed);
            return Err(BusError::Other(cause));
        }
        walls.recent[0].add(account, Added::dead_letter(bytes as u64));
        Ok(())
    }

    /// Reads every stream for [`Usage::held`]. False if that takes longer than `patience`; the next call goes on.
    pub async fn measure_usage(&self, patience: Duration) -> Result<bool, BusError> {
        let began = Instant::now();
        *self.usage.wanted_until() = Some(began + KEPT_FOR_PAGES);
        while !self.read_usage().await? {
            if began.elapsed() > patience {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// One reading. False if it has not reached the end of every stream that it counts.
    pub async fn read_usage(&self) -> Result<bool, BusError> {
        self.read_with(&mut *self.usage.reader.lock().await).await
    }

    async fn read_with(&self, reader: &mut Reader) -> Result<bool, BusError> {
        {
            let mut walls = self.usage.walls();
            let recent = std::mem::take(&mut walls.recent[0]);
            recent.by_account.iter().for_each(|(account, added)| walls.recent[1].add(account, *added));
        }
        let result = self.read_streams(reader).await;
        reader.last_reading = Some(Instant::now());
        // A stream that refuses to be read must not leave every account's estimate to grow for good.
        if result.as_ref().map_or_else(|error| !error.is_outage(), |is_whole| *is_whole) {
            self.usage.walls().recent[1] = Default::default();
        }
        self.usage.is_ready.send_if_modified(|is_ready| !std::mem::replace(is_ready, true));
        result
    }

    async fn read_streams(&self, reader: &mut Reader) -> Result<bool, BusError> {
        let is_urgent = self.usage.has_refused.swap(false, Relaxed);
        let (streams, storage) = tokio::try_join!(self.holdings(), self.storage(&mut reader.server_limit, is_urgent))?;
        let is_wanted = self.usage.wanted_until().is_some_and(|until| until > Instant::now());
        let mut counted = Vec::new();
        {
            let mut walls = self.usage.walls();
            let mut old = std::mem::take(&mut walls.gauges);
            walls.storage = storage;
            for (holding, info) in &streams {
                let (created, used, limit) = (info.created.clone(), info.state.bytes, info.limit("max_bytes"));
                let mut gauge = Gauge { holding: *holding, created, used, limit, count: Count::default() };
                let is_counted = is_wanted || walls.needs_count(&gauge);
                match old.remove(info.name()).filter(|old| is_counted && old.created == gauge.created) {
                    Some(old) => gauge.count = old.count,
                    None => drop(reader.recounts.remove(info.name())),
                }
                counted.extend(is_counted.then_some((*holding, info, gauge.count.seq)));
                walls.gauges.insert(info.name().into(), gauge);
            }
        }
        let (mut is_whole, mut failure) = (true, None);
        for (holding, info, seq) in counted {
            let read = async {
                let later = Count::after(&self.api, info, holding, seq, STRETCH).await?;
                is_whole &= later.seq == info.state.last_seq;
                self.usage.walls().gauges.entry(info.name().into()).and_modify(|gauge| gauge.count.add(later));
                self.recount(info, reader.recounts.entry(info.name().into()).or_default(), is_urgent).await
            };
            failure = failure.or(read.await.err());
        }
        failure.map_or(Ok(is_whole), Err)
    }

    async fn recount(&self, info: &StreamInfo, recount: &mut Recount, is_urgent: bool) -> Result<(), BusError> {
        let seen =
            |gauge: &Gauge| (gauge.holding, gauge.count.messages > info.state.messages && gauge.count.has_named());
        let Some((holding, is_stale)) = self.usage.walls().gauges.get(info.name()).map(seen) else { return Ok(()) };
        let began = Instant::now();
        if recount.running.is_none() && is_stale && (is_urgent || recount.rest_until.is_none_or(|until| until <= began))
        {
            *recount = Recount { running: Some(Count::default()), ..Recount::default() };
        }
        let Some(count) = &mut recount.running else { return Ok(()) };
        count.add(Count::after(&self.api, info, holding, count.seq, STRETCH).await?);
        recount.took += began.elapsed();
        if let Some(count) = recount.running.take_if(|count| count.seq == info.state.last_seq) {
            recount.rest_until = Some(Instant::now() + recount.took * REST);
            self.usage.walls().gauges.entry(info.name().into()).and_modify(|gauge| gauge.count = count);
        }
        Ok(())
    }
}

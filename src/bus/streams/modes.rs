//! Which subjects have had a live event, for each account. Such a subject takes no more of the account's test events.
//!
//! A read for each test event would slow them by a third. So a router trusts "none yet" for a moment, and the first live
//! event of a subject waits out that moment after its mark is stored.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::time::Instant;

use super::Streams;
use crate::bus::nats::api::Record;
use crate::bus::nats::error::BusError;
use crate::bus::nats::headers::RoutedHeaders;
use crate::bus::nats::names::token;
use crate::bus::nats::store::{Role, Store};
use crate::clock::DAY;
use crate::stripe::account_id::AccountId;
use crate::stripe::event::Event;

const TRUSTED_FOR: Duration = Duration::from_millis(100);
/// Before the trust ends, or every event in flight would then read the mark.
const REREAD_AFTER: Duration = Duration::from_millis(75);
/// A mark is written again at this age, since the state stream's records expire.
const RENEW_AFTER: Duration = Duration::from_secs(7 * DAY.as_secs());
/// The search for earlier live events stores its position after this many sequences.
const STRETCH: u64 = 5000;

pub struct Modes {
    streams: Arc<Streams>,
    store: Arc<Store>,
    /// By account, and then by subject.
    known: Mutex<HashMap<AccountId, HashMap<String, Known>>>,
    /// The streams whose earlier live events have their marks.
    searched: Mutex<HashSet<String>>,
    searching: tokio::sync::Mutex<()>,
}

#[derive(Clone, Copy)]
enum Known {
    /// The mark was stored by then.
    Live(Instant),
    /// There was no mark then.
    NotLive(Instant),
    /// The same, and one event is reading it again while the others go on.
    Rereading(Instant),
}

/// How far a stream's messages from before the marks have been read.
#[derive(Serialize, Deserialize)]
struct Search {
    created: String,
    seq: u64,
    until: u64,
}

fn key(account: &AccountId, subject: &str) -> String {
    format!("stripe.{}.live.{}", token(account), token(subject))
}

impl Modes {
    pub(in crate::bus) fn new(streams: Arc<Streams>, store: Arc<Store>) -> Self {
        Self { streams, store, known: Mutex::default(), searched: Mutex::default(), searching: Default::default() }
    }

    fn get(&self, account: &AccountId, subject: &str) -> Option<Known> {
        self.known.lock().get(account)?.get(subject).copied()
    }

    /// A mark is never forgotten for the answer of a slower read.
    fn set(&self, account: &AccountId, subject: &str, new: Known) {
        let mut all = self.known.lock();
        let known = all.entry(account.to_owned()).or_default().entry(subject.to_owned()).or_insert(new);
        if !matches!(known, Known::Live(_)) {
            *known = new;
        }
    }

    /// The plain router stores no marks, and so knows only what it has routed since it started.
    pub async fn has_had_live(&self, account: &AccountId, subject: &str) -> Result<bool, BusError> {
        match self.get(account, subject) {
            Some(Known::Live(_)) => Ok(true),
            _ if self.streams.settings.is_plain() => Ok(false),
            Some(Known::NotLive(read)) if read.elapsed() < REREAD_AFTER => Ok(false),
            Some(Known::Rereading(read)) if read.elapsed() < TRUSTED_FOR => Ok(false),
            Some(Known::NotLive(read)) => {
                self.set(account, subject, Known::Rereading(read));
                Box::pin(self.read_mark(account, subject)).await
            }
            _ => Box::pin(self.read_mark(account, subject)).await,
        }
    }

    async fn read_mark(&self, account: &AccountId, subject: &str) -> Result<bool, BusError> {
        let stream = match self.streams.role {
            Role::Router => Some(self.streams.stream_of(subject).await?.stream.clone()),
            // A dry run must not create the stream.
            Role::Guest => self.streams.locate(subject).await?.map(|info| info.name().to_owned()),
        };
        if let Some(stream) = stream {
            self.mark_earlier(&stream).await?;
        }
        let began = Instant::now();
        let is_live = self.store.get(&key(account, subject)).await?.is_some();
        self.set(account, subject, if is_live { Known::Live(Instant::now()) } else { Known::NotLive(began) });
        Ok(is_live)
    }

    /// Must come before a live event is published.
    pub async fn note_live(&self, account: &AccountId, subject: &str) -> Result<(), BusError> {
        let since = match self.get(account, subject) {
            Some(Known::Live(since)) => since,
            _ => Box::pin(self.mark(account, subject)).await?,
        };
        if since.elapsed() < TRUSTED_FOR {
            Box::pin(tokio::time::sleep_until(since + TRUSTED_FOR)).await;
        }
        Ok(())
    }

    async fn mark(&self, account: &AccountId, subject: &str) -> Result<Instant, BusError> {
        let key = key(account, subject);
        // A full state stream refuses even a write that would change nothing.
        if !self.streams.settings.is_plain() && self.store.get(&key).await?.is_none() {
            self.store.swap_json(&key, 0, &Value::Null).await?;
        }
        let now = Instant::now();
        self.set(account, subject, Known::Live(now));
        Ok(now)
    }

    /// Marks the subject of a live event that was stored without that being done.
    pub async fn mark_stored(&self, record: &Record) -> Result<(), BusError> {
        let account = RoutedHeaders::read(&record.headers).account;
        let is_marked = matches!(self.get(&account, &record.subject), Some(Known::Live(_)));
        if !is_marked && Event::parse(&record.body).is_ok_and(|event| event.livemode == Some(true)) {
            self.mark(&account, &record.subject).await?;
        }
        Ok(())
    }

    /// Reads, once for the deployment, what a stream held before any marks were kept. It resumes where it was cut short.
    pub async fn mark_earlier(&self, stream: &str) -> Result<(), BusError> {
        if self.streams.settings.is_plain() || self.searched.lock().contains(stream) {
            return Ok(());
        }
        let _turn = self.searching.lock().await;
        let Some(info) = self.streams.info(stream).await? else { return Ok(()) };
        let key = format!("live.{}", token(stream));
        let stored: Option<Search> = self.store.value(&key).await?;
        let mut search = match stored.filter(|search| search.created == info.created) {
            Some(search) => search,
            None => {
                let seq = info.state.first_seq.saturating_sub(1);
                let search = Search { created: info.created.clone(), seq, until: info.state.last_seq };
                self.store.put_json(&key, &search).await?;
                search
            }
        };
        while search.seq < search.until {
            let last = search.until.min(search.seq + STRETCH);
            let mut scan = self.streams.scan(&info).between(search.seq + 1, last);
            while let Some(record) = scan.next().await? {
                self.mark_stored(&record).await?;
            }
            search.seq = last;
            self.store.put_json(&key, &search).await?;
        }
        self.searched.lock().insert(stream.to_owned());
        Ok(())
    }

    /// Keeps the marks from expiring, however long a subject goes without a live event.
    pub async fn renew_marks(&self) -> Result<(), BusError> {
        for pattern in ["stripe.*.live.*", "live.*"] {
            let mut marks = self.store.each(pattern);
            while let Some(old) = marks.try_next().await?.filter(|mark| mark.time.elapsed() > RENEW_AFTER) {
                let value: Value = serde_json::from_slice(&old.body)?;
                self.store.swap_json(self.store.key_of(&old), old.seq, &value).await?;
            }
        }
        Ok(())
    }
}

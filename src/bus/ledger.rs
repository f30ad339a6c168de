//! The ledger: one record for each account and event id, and how far each stream has been scanned for it.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::error::{BusError, code, optional};
use super::names::{event_key, token, untoken};
use super::store::Store;
use super::stream_info::StreamInfo;
use super::versioned::Versioned;
use crate::clock::Time;
use crate::telemetry::metrics;

pub struct Ledger {
    pub(super) store: Store,
    /// Format 1 kept the subjects of untagged events here. It is only read.
    verdicts: Store,
    is_wanted: bool,
    known: Mutex<Known>,
}

/// What NATS has shown so far.
#[derive(Default)]
struct Known {
    is_allowed: Option<bool>,
    has_verdicts: Option<bool>,
}

/// The ledger lists each event in a stream up to `seq`, from `since` on.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor {
    /// When the stream was created, which tells it from an earlier one of its name.
    pub created: String,
    pub seq: u64,
    pub since: Time,
    /// The ledger's age limit when this was written, in seconds.
    pub kept_for: u64,
}

impl Cursor {
    /// The records of events before this may have expired.
    pub fn horizon(&self, ledger: &StreamInfo) -> Time {
        let kept_for = Duration::from_secs(self.kept_for).min(ledger.max_age().unwrap_or(Duration::MAX));
        self.since.max(Time::now().minus(kept_for))
    }
}

/// The event comes first, so that it can be found in any account by a prefix.
fn key(account: &str, id: &str) -> String {
    [token(id), token(account)].join(".")
}

fn cursor_key(stream: &str) -> String {
    format!("scan.cursor.{}", token(stream))
}

/// A user that may not read the ledger has none.
fn unless_denied<T: Default>(result: Result<T, BusError>) -> Result<T, BusError> {
    match result {
        Err(BusError::Denied(_)) => Ok(T::default()),
        other => other,
    }
}

impl Ledger {
    pub(super) fn new(store: Store, verdicts: Store, is_wanted: bool) -> Self {
        Self { store, verdicts, is_wanted, known: Mutex::default() }
    }

    fn known(&self) -> MutexGuard<'_, Known> {
        self.known.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether every event is to get a record. The first call creates the stream.
    pub async fn is_kept(&self) -> bool {
        if self.is_wanted && self.known().is_allowed.is_none() {
            // A failure that is no refusal shows again in the write that follows.
            let _ = Box::pin(self.check()).await;
        }
        self.is_wanted && self.known().is_allowed != Some(false)
    }

    /// Finds out whether NATS lets us keep the ledger. An error means that it does, but cannot store now.
    pub(super) async fn check(&self) -> Result<(), BusError> {
        if !self.is_wanted {
            return Ok(());
        }
        let info = match self.store.info().await {
            Err(error @ BusError::Denied(_)) => return self.note(Err(&error)),
            info => info?,
        };
        if let Some(obstacle) = info.as_ref().and_then(|info| self.store.obstacle(info)) {
            return Err(BusError::Other(obstacle));
        }
        match self.store.ensure().await {
            Err(error @ (BusError::Denied(_) | BusError::Api { .. })) if info.is_none() => {
                return self.note(Err(&error));
            }
            result => result?,
        }
        if self.known().is_allowed == Some(true) {
            return Ok(());
        }
        // Only a write and a read show the permissions for them.
        let probe = async { self.store.put_json("probe", &Value::Null).await.and(self.store.get("probe").await) };
        match probe.await {
            Err(error @ BusError::Denied(_)) => self.note(Err(&error)),
            result => result.and_then(|_| self.note(Ok(()))),
        }
    }

    fn note(&self, access: Result<(), &BusError>) -> Result<(), BusError> {
        metrics::get().ledger_unavailable.set(access.is_err().into());
        match (self.known().is_allowed.replace(access.is_ok()), access) {
            (Some(true) | None, Err(cause)) => tracing::error!(
                stream = self.store.name,
                %cause,
                "the ledger is off, as NATS will not let it be kept: the router works as with REMEMBER_FOR=0"
            ),
            (Some(false), Ok(())) => tracing::info!("the ledger is on"),
            _ => {}
        }
        Ok(())
    }

    pub async fn info(&self) -> Result<Option<StreamInfo>, BusError> {
        unless_denied(self.store.info().await)
    }

    pub async fn get<T: DeserializeOwned>(&self, account: &str, id: &str) -> Result<Option<Versioned<T>>, BusError> {
        self.store.get(&key(account, id)).await?.as_ref().map(Versioned::read::<T>).transpose()
    }

    /// Gives the new version, or None if the record is not at `version`, where 0 stands for none.
    pub async fn swap(
        &self,
        account: &str,
        id: &str,
        version: u64,
        entry: &impl Serialize,
    ) -> Result<Option<u64>, BusError> {
        let written = self.store.swap_json(&key(account, id), version, entry).await;
        if let Err(error @ BusError::Denied(_)) = &written {
            self.note(Err(error))?;
        }
        written
    }

    /// The accounts that have a record of this event.
    pub async fn accounts_with(&self, id: &str) -> Result<Vec<String>, BusError> {
        let filter = json!({"subjects_filter": self.store.subject(&format!("{}.*", token(id)))});
        let info = self.store.api.call::<Value>(&format!("STREAM.INFO.{}", self.store.name), &filter).await;
        let info = unless_denied(optional(info, &[code::STREAM_NOT_FOUND]))?.unwrap_or_default();
        let subjects = info["state"]["subjects"].as_object().into_iter().flat_map(|subjects| subjects.keys());
        Ok(subjects.filter_map(|subject| Some(untoken(subject.rsplit_once('.')?.1))).collect())
    }

    pub async fn has_verdicts(&self) -> bool {
        let known = self.known().has_verdicts;
        match known {
            Some(known) => known,
            // Reading a verdict that is not there does no harm.
            None => Box::pin(self.look_for_verdicts()).await.unwrap_or_else(|_| self.store.api.connected().is_ok()),
        }
    }

    /// Brings [`Self::has_verdicts`] up to date.
    pub async fn look_for_verdicts(&self) -> Result<bool, BusError> {
        let found = unless_denied(self.verdicts.count().await)? > 0;
        self.known().has_verdicts = Some(found);
        Ok(found)
    }

    pub async fn verdict<T: DeserializeOwned>(
        &self,
        account: &str,
        id: &str,
    ) -> Result<Option<Versioned<T>>, BusError> {
        if !self.has_verdicts().await {
            return Ok(None);
        }
        self.verdicts.get(&event_key(account, id)).await?.as_ref().map(Versioned::read::<T>).transpose()
    }

    /// None if the stream has not been scanned since it was created.
    pub async fn cursor(&self, stream: &StreamInfo) -> Result<Option<Cursor>, BusError> {
        let cursor = self.store.get_json::<Cursor>(&cursor_key(stream.name())).await?.map(|(_, cursor)| cursor);
        Ok(cursor.filter(|cursor| cursor.created == stream.created && cursor.seq <= stream.state.last_seq))
    }

    /// The names of the streams that have been scanned, which outlast the routes that led to them.
    pub async fn scanned_streams(&self) -> Result<Vec<String>, BusError> {
        let cursors = unless_denied(self.store.find("scan.cursor.*").await)?;
        Ok(cursors.iter().filter_map(|cursor| Some(untoken(cursor.subject.rsplit_once('.')?.1))).collect())
    }

    pub async fn save_cursor(&self, stream: &str, cursor: &Cursor) -> Result<(), BusError> {
        self.store.put_json(&cursor_key(stream), cursor).await
    }
}

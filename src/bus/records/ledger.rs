//! The ledger: one record for each account and event id, and how far each stream has been scanned for it.

use std::time::Duration;

use futures_util::TryStreamExt;
use futures_util::stream::FuturesUnordered;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::bus::nats::error::{BusError, code, optional};
use crate::bus::nats::names::{token, untoken};
use crate::bus::nats::scan::Scan;
use crate::bus::nats::store::Store;
use crate::bus::nats::stream_info::StreamInfo;
use crate::bus::nats::versioned::Versioned;
use crate::clock::Time;

const MIGRATED_AT_ONCE: usize = 64;

pub struct Ledger {
    pub(in crate::bus) store: Store,
    /// Format 1 kept the subjects of untagged events here.
    pub(in crate::bus) verdicts: Store,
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

/// The plain router's user may not read the ledger, and has none.
fn unless_denied<T: Default>(result: Result<T, BusError>) -> Result<T, BusError> {
    match result {
        Err(BusError::Denied(_)) => Ok(T::default()),
        other => other,
    }
}

impl Ledger {
    /// Creates the stream, unless it is known to exist.
    pub async fn ensure(&self) -> Result<(), BusError> {
        self.store.ensure().await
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
        self.store.swap_json(&key(account, id), version, entry).await
    }

    /// The accounts that have a record of this event.
    pub async fn accounts_with(&self, id: &str) -> Result<Vec<String>, BusError> {
        let filter = json!({"subjects_filter": self.store.subject(&format!("{}.*", token(id)))});
        let info = self.store.api.call::<Value>(&format!("STREAM.INFO.{}", self.store.name), &filter).await;
        let info = unless_denied(optional(info, &[code::STREAM_NOT_FOUND]))?.unwrap_or_default();
        let subjects = info["state"]["subjects"].as_object().into_iter().flat_map(|subjects| subjects.keys());
        Ok(subjects.filter_map(|subject| Some(untoken(subject.rsplit_once('.')?.1))).collect())
    }

    /// Turns each verdict of format 1 into a record, unless its event has one, and then deletes their stream.
    pub async fn migrate_verdicts<V: DeserializeOwned, E: Serialize>(
        &self,
        convert: impl Fn(V, Time) -> E,
    ) -> Result<(), BusError> {
        let Some(info) = self.verdicts.info().await? else { return Ok(()) };
        let mut scan = Scan::new(&self.verdicts.api, &info);
        let mut writes = FuturesUnordered::new();
        while let Some(record) = scan.next().await? {
            let key = record.subject.rsplit('.').take(2).collect::<Vec<_>>().join(".");
            let entry = convert(serde_json::from_slice(&record.body)?, record.time);
            writes.push(async move { self.store.swap_json(&key, 0, &entry).await });
            if writes.len() == MIGRATED_AT_ONCE {
                while writes.try_next().await?.is_some() {}
            }
        }
        while writes.try_next().await?.is_some() {}
        let deleted = self.verdicts.api.call::<Value>(&format!("STREAM.DELETE.{}", info.name()), &Value::Null).await;
        optional(deleted, &[code::STREAM_NOT_FOUND])?;
        tracing::info!(verdicts = info.state.messages, "the verdicts of format 1 are now in the ledger");
        Ok(())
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

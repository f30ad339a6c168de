//! The ledger: one record for each account and event id, and how far each stream has been scanned for it.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::bus::nats::api::Record;
use crate::bus::nats::error::{BusError, code, optional, unless_denied};
use crate::bus::nats::names::{token, untoken};
use crate::bus::nats::scan::Scan;
use crate::bus::nats::store::Store;
use crate::bus::nats::stream_info::StreamInfo;
use crate::bus::nats::versioned::Versioned;
use crate::clock::Time;
use crate::stripe::account_id::AccountId;

pub struct Ledger {
    pub(in crate::bus) store: Arc<Store>,
    /// Format 1 kept the subjects of untagged events here.
    pub(in crate::bus) verdicts: Arc<Store>,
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
fn key(account: &AccountId, id: &str) -> String {
    [token(id), token(account)].join(".")
}

fn cursor_key(stream: &str) -> String {
    format!("scan.cursor.{}", token(stream))
}

impl Ledger {
    /// Creates the stream, unless it is known to exist.
    pub async fn ensure(&self) -> Result<(), BusError> {
        self.store.ensure().await
    }

    pub async fn info(&self) -> Result<Option<StreamInfo>, BusError> {
        unless_denied(self.store.info().await)
    }

    pub async fn get<T: DeserializeOwned>(
        &self,
        account: &AccountId,
        id: &str,
    ) -> Result<Option<Versioned<T>>, BusError> {
        self.store.get(&key(account, id)).await?.as_ref().map(Versioned::read::<T>).transpose()
    }

    /// Gives the new version, or None if the record is not at `version`, where 0 stands for none.
    pub async fn swap(
        &self,
        account: &AccountId,
        id: &str,
        version: u64,
        entry: &impl Serialize,
    ) -> Result<Option<u64>, BusError> {
        self.store.swap_json(&key(account, id), version, entry).await
    }

    /// The accounts that have a record of this event.
    pub async fn accounts_with(&self, id: &str) -> Result<Vec<AccountId>, BusError> {
        let keys = unless_denied(self.store.keys(&format!("{}.*", token(id))).await)?;
        Ok(keys.iter().filter_map(|key| Some(AccountId::stored(untoken(key.rsplit_once('.')?.1)))).collect())
    }

    /// Lets an event that is about to lose its body still be found by the id of an object that it names.
    pub async fn note_mention(&self, account: &AccountId, object: &str, id: &str) -> Result<(), BusError> {
        self.store.put_json(&["mentions", &token(account), &token(object), &token(id)].join("."), &Value::Null).await
    }

    /// The account and id of each event that [`Self::note_mention`] has been told of.
    pub async fn mentions_of(&self, object: &str) -> Result<Vec<(AccountId, String)>, BusError> {
        let keys = unless_denied(self.store.keys(&format!("mentions.*.{}.*", token(object))).await)?;
        let read =
            |key: &String| Some((AccountId::stored(untoken(key.split('.').nth(1)?)), untoken(key.rsplit_once('.')?.1)));
        Ok(keys.iter().filter_map(read).collect())
    }

    /// Turns each verdict of format 1 into a record, unless its event has one, and then deletes their stream.
    pub async fn migrate_verdicts<V: DeserializeOwned, E: Serialize>(
        &self,
        convert: impl Fn(V, Time) -> E,
    ) -> Result<(), BusError> {
        let Some(info) = self.verdicts.info().await? else { return Ok(()) };
        let mut scan = Scan::new(&self.verdicts.api, &info);
        while let Some(batch) = scan.next_batch().await? {
            let migrate = async |record: &Record| {
                let key = record.subject.rsplit('.').take(2).collect::<Vec<_>>().join(".");
                self.store.swap_json(&key, 0, &convert(serde_json::from_slice(&record.body)?, record.time)).await
            };
            try_join_all(batch.iter().map(migrate)).await?;
        }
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

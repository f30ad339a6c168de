//! The stream of accounts' records, by name. It is created with the first record, and nothing in it expires.

use std::sync::Arc;

use super::record::AccountRecord;
use crate::bus::nats::api::Record;
use crate::bus::nats::error::BusError;
use crate::bus::nats::headers::check_version;
use crate::bus::nats::scan::Scan;
use crate::bus::nats::store::Store;
use crate::bus::nats::versioned::Versioned;

/// Under constant writes, a reader stops after it has been within so few records of the end this many times.
const FEW: u64 = 8;
const NEAR_ROUNDS: u32 = 16;

#[derive(Clone)]
pub struct AccountStore(pub(in crate::bus) Arc<Store>);

/// How far a reader has come.
#[derive(Clone, Default, PartialEq, Eq)]
pub(in crate::bus) struct Position {
    /// When the stream was created. Empty while there is none.
    created: String,
    seq: u64,
}

#[derive(Default)]
pub(in crate::bus) struct Changes {
    /// They are all that is stored, so any other record is gone.
    pub is_whole: bool,
    pub records: Vec<(String, Result<AccountRecord, BusError>)>,
    pub position: Position,
}

fn read(record: &Record) -> Result<AccountRecord, BusError> {
    check_version(&record.headers)?;
    Ok(serde_json::from_slice(&record.body)?)
}

impl AccountStore {
    pub fn stream_name(&self) -> &str {
        &self.0.name
    }

    /// Creates the stream, or for a router brings it in line with `NATS_REPLICAS`.
    pub async fn ensure(&self) -> Result<(), BusError> {
        self.0.ensure().await
    }

    pub async fn get(&self, name: &str) -> Result<Option<Versioned<AccountRecord>>, BusError> {
        self.0.get(name).await?.as_ref().map(Versioned::read::<AccountRecord>).transpose()
    }

    /// False if the record is not at `version`, where 0 stands for none.
    pub async fn swap(&self, name: &str, version: u64, record: &AccountRecord) -> Result<bool, BusError> {
        Ok(self.0.swap_json(name, version, record).await?.is_some())
    }

    /// Stores what `change` makes of the record, if anything. Returns whether it did.
    pub async fn update(
        &self,
        name: &str,
        change: impl Fn(Option<&AccountRecord>) -> Option<AccountRecord>,
    ) -> Result<bool, BusError> {
        let change = |record: &mut Option<_>| change(record.as_ref()).map(|new| *record = Some(new)).is_some();
        Ok(self.0.update(name, change).await?.1)
    }

    /// What has been written since `position`, to a reader that has seen `known` names.
    pub(in crate::bus) async fn changes(&self, position: &Position, known: usize) -> Result<Changes, BusError> {
        let Some(mut info) = self.0.info().await? else { return Ok(Changes { is_whole: true, ..Changes::default() }) };
        let is_whole = info.created != position.created
            || info.state.last_seq < position.seq
            || info.state.messages < known as u64;
        let mut seq = if is_whole { 0 } else { position.seq };
        let mut records = Vec::new();
        let mut near_rounds = 0;
        // A record that is replaced while we read moves past the end, so the end is read again.
        while info.state.last_seq > seq && near_rounds < NEAR_ROUNDS {
            near_rounds += u32::from(info.state.last_seq <= seq + FEW);
            let mut scan = Scan::new(&self.0.api, &info).between(seq + 1, u64::MAX);
            while let Some(record) = scan.next().await? {
                records.push((self.0.key_of(&record).to_owned(), read(&record)));
            }
            seq = info.state.last_seq;
            let again = self.0.info().await?.filter(|again| again.created == info.created);
            info = again.ok_or(BusError::NoResponders)?;
        }
        Ok(Changes { is_whole, records, position: Position { created: info.created, seq } })
    }
}

//! A JSON record with what a compare-and-set needs.

use serde::de::DeserializeOwned;

use super::api::Record;
use super::error::BusError;
use super::headers::Format;
use crate::clock::Time;

pub struct Versioned<T> {
    pub version: u64,
    /// When it was written, on NATS's clock.
    pub stored: Time,
    pub value: T,
}

impl<T: DeserializeOwned> Versioned<T> {
    /// `Old` is the record's layout in format 1.
    pub fn read<Old: DeserializeOwned + Into<T>>(record: &Record) -> Result<Self, BusError> {
        let value = match Format::Two.check(&record.headers)? {
            Format::One => serde_json::from_slice::<Old>(&record.body)?.into(),
            Format::Two => serde_json::from_slice(&record.body)?,
        };
        Ok(Self { version: record.seq, stored: record.time, value })
    }
}

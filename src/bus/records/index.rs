//! Where the index is kept: one record for each full block of a stream's sequences.

use std::ops::RangeInclusive;
use std::time::Duration;

use bytes::Bytes;

use super::state::State;
use crate::bus::nats::error::{BusError, unless_denied};
use crate::bus::nats::headers;
use crate::bus::nats::names::{digest, token};
use crate::bus::nats::scan::Scan;
use crate::bus::nats::stream_info::StreamInfo;

const BLOCK: u64 = 512;
/// A block's record is younger than its messages, as far as two servers' clocks agree.
const CLOCK_SLACK: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Block(u64);

/// The stored records of one stream, in no order.
pub struct Blocks(Option<Scan>);

impl Block {
    pub fn of(seq: u64) -> Self {
        Self(seq / BLOCK)
    }

    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }

    pub fn seqs(self) -> RangeInclusive<u64> {
        self.0 * BLOCK..=self.0 * BLOCK + BLOCK - 1
    }
}

/// A stream that was deleted and made again has other messages at the same sequences.
fn key(stream: &StreamInfo, block: impl std::fmt::Display) -> String {
    format!("index.{}.{}.{block}", token(stream.name()), &digest(stream.created.as_bytes())[..12])
}

impl State {
    pub async fn is_indexed(&self, stream: &StreamInfo, block: Block) -> Result<bool, BusError> {
        Ok(self.store.get(&key(stream, block.0)).await?.is_some())
    }

    pub async fn put_index(&self, stream: &StreamInfo, block: Block, filter: Bytes) -> Result<(), BusError> {
        self.store.put(&key(stream, block.0), headers::versioned(), filter).await.map(drop)
    }

    pub async fn index(&self, stream: &StreamInfo) -> Result<Blocks, BusError> {
        let scan = unless_denied(self.store.scan(&key(stream, "*")).await)?;
        Ok(Blocks(scan.map(|scan| scan.since(stream.oldest().map(|oldest| oldest.minus(CLOCK_SLACK))))))
    }
}

impl Blocks {
    pub async fn next(&mut self) -> Result<Option<(Block, Bytes)>, BusError> {
        let Some(scan) = &mut self.0 else { return Ok(None) };
        while let Some(record) = scan.next().await? {
            let number = record.subject.rsplit('.').next().and_then(|number| number.parse().ok());
            if let Some(number) = number.filter(|_| headers::check_version(&record.headers).is_ok()) {
                return Ok(Some((Block(number), record.body)));
            }
        }
        Ok(None)
    }
}

//! Making NATS drop the bytes of a store's deleted and replaced records.
//!
//! Those stay in their file for as long as it holds any other message, and no request reaches them. So every record
//! is written anew, into a new file, and NATS then removes the old files as empty.

use async_nats::{HeaderMap, HeaderName};
use futures_util::future::try_join_all;

use super::api::Record;
use super::error::{BusError, StreamFault};
use super::headers;
use super::store::Store;
use crate::clock::Time;

/// NATS starts a new file once it has written this much to the last, if not before.
const FILE_BYTES: usize = 8 << 20;
const MAX_PADDING: usize = 32 << 10;
/// About what a record gains when it is first rewritten.
const GROWTH: usize = 64;
const WRITTEN: HeaderName = HeaderName::from_static("Stripe-Router-Written");
const PADDING: HeaderName = HeaderName::from_static("Stripe-Router-Padding");

/// When the record was written, however often it has been rewritten since.
pub fn written(record: &Record) -> Time {
    headers::text(&record.headers, WRITTEN).and_then(|time| time.parse().ok()).unwrap_or(record.time)
}

impl Store {
    /// Whether a record is far enough from NATS's size limit to be rewritten later.
    pub fn can_hold(&self, headers: &HeaderMap, body: &[u8]) -> bool {
        headers::size(headers) + body.len() + 2 * GROWTH <= self.api.client.max_payload()
    }

    /// The records keep their order, and get new sequences.
    pub async fn rewrite(&self) -> Result<(), BusError> {
        let Some(info) = self.info().await?.filter(|info| (1..info.state.last_seq).contains(&info.state.messages))
        else {
            return Ok(());
        };
        let result = match info.obstacle(info.state.messages * GROWTH as u64 + 2 * MAX_PADDING as u64) {
            Some(obstacle) => Err(StreamFault::Obstacle(obstacle).into()),
            None => self.write_all_again().await,
        };
        result.map_err(|cause| match cause {
            cause if cause.is_outage() => cause,
            cause => StreamFault::NotRewritten(self.name.clone(), cause.into()).into(),
        })
    }

    async fn write_all_again(&self) -> Result<(), BusError> {
        self.fill_file().await?;
        let Some(mut scan) = self.scan(">").await? else { return Ok(()) };
        while let Some(batch) = scan.next_batch().await? {
            try_join_all(batch.iter().map(|record| self.write_again(record, 0))).await?;
        }
        Ok(())
    }

    /// Writes the newest record again and again, padded, until the file that has the latest writes is closed.
    async fn fill_file(&self) -> Result<(), BusError> {
        let mut filled = 0;
        while filled <= FILE_BYTES
            && let Some(newest) = self.get(">").await?
        {
            let size = headers::size(&newest.headers).min(8192) + newest.body.len() + 1024;
            let room = self.api.client.max_payload().saturating_sub(size);
            filled += self.write_again(&newest, room.min(MAX_PADDING)).await?;
        }
        Ok(())
    }

    /// Gives at least how many bytes it wrote. None are if another writer has replaced or deleted the record.
    async fn write_again(&self, record: &Record, padding: usize) -> Result<usize, BusError> {
        let is_own = |name: &HeaderName| !AsRef::<str>::as_ref(name).starts_with("Nats-") && *name != PADDING;
        let own = record.headers.iter().filter(|(name, _)| is_own(name));
        let mut headers: HeaderMap =
            own.filter_map(|(name, values)| Some((name.clone(), values.last()?.clone()))).collect();
        headers.insert(WRITTEN, written(record).to_string());
        if padding > 0 {
            headers.insert(PADDING, "-".repeat(padding));
        }
        let seq = self.put_if(self.key_of(record), record.seq, || headers.clone(), record.body.clone()).await?;
        Ok(seq.map_or(0, |_| record.subject.len() + record.body.len() + padding))
    }
}

//! Making NATS drop the bytes of a store's deleted and replaced records.
//!
//! Those stay in their file for as long as it holds any other message, and no request reaches them. So every record
//! is written anew, into a new file, and NATS then removes the old files as empty.

use async_nats::{HeaderMap, HeaderName};
use futures_util::future::try_join_all;

use super::api::Record;
use super::error::BusError;
use super::headers;
use super::store::Store;
use crate::clock::Time;

/// NATS starts a new file once it has written this much to the last, if not before.
const FILE_BYTES: usize = 8 << 20;
const MAX_PADDING: usize = 32 << 10;
const WRITTEN: HeaderName = HeaderName::from_static("Stripe-Router-Written");
const PADDING: HeaderName = HeaderName::from_static("Stripe-Router-Padding");

/// When the record was written, however often it has been rewritten since.
pub fn written(record: &Record) -> Time {
    headers::text(&record.headers, WRITTEN).and_then(|time| time.parse().ok()).unwrap_or(record.time)
}

impl Store {
    /// The records keep their order, and get new sequences.
    pub async fn rewrite(&self) -> Result<(), BusError> {
        if self.info().await?.is_none_or(|info| info.state.messages == info.state.last_seq) {
            return Ok(());
        }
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
            let room = self.api.client.max_payload().saturating_sub(newest.body.len() + 4096);
            filled += self.write_again(&newest, room.min(MAX_PADDING)).await?;
        }
        Ok(())
    }

    /// Gives at least how many bytes it wrote. None are if another writer has replaced or deleted the record.
    async fn write_again(&self, record: &Record, padding: usize) -> Result<usize, BusError> {
        let is_own = |name: &HeaderName| !AsRef::<str>::as_ref(name).starts_with("Nats-") && *name != PADDING;
        let own = record.headers.iter().filter(|(name, _)| is_own(name));
        let same: HeaderMap = own.filter_map(|(name, values)| Some((name.clone(), values.last()?.clone()))).collect();
        let mut marked = same.clone();
        marked.insert(WRITTEN, written(record).to_string());
        if padding > 0 {
            marked.insert(PADDING, "-".repeat(padding));
        }
        let put = async |headers: HeaderMap, padding: usize| {
            let seq = self.put_if(self.key_of(record), record.seq, headers, record.body.clone()).await?;
            Ok(seq.map_or(0, |_| record.subject.len() + record.body.len() + padding))
        };
        match put(marked, padding).await {
            // A full store still takes a record in place of one that is as large.
            Err(error) if BusError::is_out_of_room(&error) || matches!(error, BusError::TooLarge) => put(same, 0).await,
            result => result,
        }
    }
}

//! Telling a silent destination from a long run of events that make its handler hang.
//!
//! In the order of the stream the two look alike. So while first attempts go unanswered, the newest events are sent
//! ahead of their turn. Their attempts are recorded, and when their turn comes that record is looked up.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::worker::{Feed, Worker};
use crate::bus::{BusError, Record};

const EVERY: Duration = Duration::from_secs(1);

impl Worker {
    pub(super) async fn overtake(&self, feed: &Feed) {
        while self.stop.run_until_cancelled(tokio::time::sleep(EVERY)).await.is_some() && !feed.lost.is_cancelled() {
            if self.lanes.is_clogged()
                && let Err(cause) = self.send_newest(feed).await
            {
                tracing::debug!(destination = self.destination.name, %cause, "cannot send the newest events first");
            }
        }
    }

    /// Goes backwards for as long as the destination answers.
    async fn send_newest(&self, feed: &Feed) -> Result<(), BusError> {
        let (bus, marks) = (&self.bus, &feed.marks);
        let Some(_slot) = self.stop.run_until_cancelled(self.lanes.slot()).await else { return Ok(()) };
        let (Some(stream), Some(consumer)) =
            (bus.streams.info(&feed.stream).await?, bus.consumers.get(&feed.stream, &feed.consumer).await?)
        else {
            return Ok(());
        };
        let mut last = stream.state.last_seq;
        let floor = marks.overtaken.fetch_max(last, SeqCst).max(consumer.delivered.stream_seq).max(feed.start - 1);
        while let Some(record) = self.newest_within(feed, floor + 1, last).await? {
            last = record.seq - 1;
            marks.sending.store(record.seq, SeqCst);
            let ours = record.seq > marks.pulled.load(SeqCst) && !self.stop.is_cancelled() && !feed.lost.is_cancelled();
            let go_on = if ours { self.send_early(feed, &record).await } else { Ok(false) };
            marks.sending.store(0, SeqCst);
            if !go_on? {
                break;
            }
        }
        Ok(())
    }

    /// JetStream only looks forwards, so this bisects, starting with the likeliest place.
    async fn newest_within(&self, feed: &Feed, mut first: u64, mut last: u64) -> Result<Option<Record>, BusError> {
        let (mut newest, mut from) = (None, last);
        while first <= last {
            let found = self.bus.streams.next_record(&feed.stream, &self.destination.subject, from).await?;
            match found.filter(|record| record.seq <= last) {
                Some(record) => (first, newest) = (record.seq + 1, Some(record)),
                None => last = from - 1,
            }
            from = first.midpoint(last).max(first);
        }
        Ok(newest)
    }
}

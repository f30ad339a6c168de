//! The ledger's scan. It enters the messages that were stored without a record, by an earlier version or by another
//! system, and compares each parked event with its record. Its position is stored, so any router resumes it.

use futures_util::future::try_join_all;
use tokio::sync::OnceCell;

use super::Recovery;
use crate::bus::nats::headers::{check_version, ledger_of};
use crate::bus::records::ledger::Cursor;
use crate::bus::records::parked::ParkedEvent;
use crate::bus::{BusError, Record, StreamInfo};
use crate::clock::Time;
use crate::dispatch::entries;
use crate::ops::query::unrecorded::Classifier;
use crate::ops::query::{Item, parked_input};
use crate::ownership::Origin;
use crate::stripe::signature::Verified;

/// The position is stored after this many sequences.
const STRETCH: u64 = 20_000;

/// One pass over one stream.
struct Pass<'a> {
    recovery: &'a Recovery,
    ledger: &'a StreamInfo,
    stream: &'a StreamInfo,
    classifier: OnceCell<Classifier>,
}

impl Recovery {
    /// Enters the routed messages that have come since the last call.
    pub async fn import_routed(&self, ledger: &StreamInfo) -> Result<(), BusError> {
        for name in self.bus.streams.in_use() {
            if let Some(stream) = &self.bus.streams.info(&name).await? {
                Pass { recovery: self, ledger, stream, classifier: OnceCell::new() }.run().await?;
            }
        }
        Ok(())
    }

    /// Looks at the events that have been parked since the last call, and still are.
    pub async fn sweep_parked(&self, ledger: &StreamInfo) -> Result<(), BusError> {
        let Some(stream) = &self.bus.parked.info().await? else { return Ok(()) };
        Pass { recovery: self, ledger, stream, classifier: OnceCell::new() }.run().await
    }
}

impl Pass<'_> {
    fn is_of_parked(&self) -> bool {
        self.stream.name() == self.recovery.bus.parked.stream_name()
    }

    async fn run(self) -> Result<(), BusError> {
        let bus = &self.recovery.bus;
        let state = &self.stream.state;
        let mut saved = bus.ledger.cursor(self.stream).await?;
        let kept_for = self.ledger.max_age().unwrap_or_default();
        let since = saved.as_ref().map_or_else(|| Time::now().minus(kept_for), |saved| saved.horizon(self.ledger));
        let seq = saved.as_ref().map_or(0, |saved| saved.seq);
        // With no position, what this process remembers may be of an earlier stream of this name.
        let ours = Some(bus.streams.acked.skip(self.stream.name(), seq)).filter(|_| saved.is_some());
        let seq = ours.unwrap_or(0).max(state.first_seq.saturating_sub(1)).min(state.last_seq);
        let mut cursor = Cursor { created: self.stream.created.clone(), seq, since, kept_for: kept_for.as_secs() };
        loop {
            let last = state.last_seq.min(cursor.seq + STRETCH);
            self.read(cursor.seq + 1, last, since).await?;
            cursor.seq = last;
            if saved.as_ref().is_none_or(|saved| (saved.seq, saved.kept_for) != (cursor.seq, cursor.kept_for)) {
                bus.ledger.save_cursor(self.stream.name(), &cursor).await?;
                saved = Some(cursor.clone());
            }
            if last == state.last_seq {
                return Ok(());
            }
        }
    }

    async fn read(&self, first: u64, last: u64, since: Time) -> Result<(), BusError> {
        let streams = &self.recovery.bus.streams;
        let is_wanted = |record: &Record| self.is_of_parked() || (record.time >= since && !self.is_recorded(record));
        // Other routers' messages have their records, which their headers show.
        let mut headers = streams.scan(self.stream).between(first, last).headers_only();
        let first = loop {
            match headers.next().await? {
                Some(record) if is_wanted(&record) => break record.seq,
                Some(_) => {}
                None => return Ok(()),
            }
        };
        drop(headers);
        let mut scan = streams.scan(self.stream).between(first, last);
        while let Some(batch) = scan.next_batch().await? {
            try_join_all(batch.into_iter().filter(is_wanted).map(|record| self.enter(record))).await?;
        }
        Ok(())
    }

    /// A message that is older than all of the ledger has lost its record, as when the ledger was deleted or purged.
    fn is_recorded(&self, record: &Record) -> bool {
        ledger_of(&record.headers) == Some(&self.recovery.bus.settings.namespace)
            && self.ledger.oldest().is_some_and(|oldest| record.time >= oldest)
    }

    async fn enter(&self, record: Record) -> Result<(), BusError> {
        // A later version keeps the records of what it stores.
        if check_version(&record.headers).is_err() {
            return Ok(());
        }
        let Recovery { bus, query, dispatcher } = self.recovery;
        if self.is_of_parked() {
            let parked = ParkedEvent::read(record)?;
            // It may be being erased, and its record would come back.
            if bus.accounts.is_removed(&parked.account) {
                return Ok(());
            }
            let Ok(signed) = &Verified::vouch(&parked.account, &parked.body).parse() else { return Ok(()) };
            return dispatcher.sweep(parked_input(&parked, signed, Origin::Sweep)).await;
        }
        let Some(item) = Item::routed(self.stream.name(), record) else { return Ok(()) };
        let (Item::Routed { record, .. }, event) = (&item, item.event()) else { return Ok(()) };
        if event.id.is_empty() {
            return Ok(());
        }
        bus.modes.mark_stored(record).await?;
        let classifier = self.classifier.get_or_try_init(|| query.classifier()).await?;
        let Some(message) = classifier.describe(&item) else { return Ok(()) };
        entries::import(bus, item.account(), &event, &message).await
    }
}

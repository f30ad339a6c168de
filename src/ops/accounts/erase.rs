//! Deleting everything that removed accounts stored.

use std::collections::{BTreeMap, HashSet};

use futures_util::future::try_join_all;

use super::AccountAdmin;
use crate::bus::delivery::erasure::body_key;
use crate::bus::nats::api::Deletion;
use crate::bus::quota::bytes_by_account::StreamKind;
use crate::bus::{BusError, Record, StreamInfo};
use crate::ops::progress::Progress;
use crate::ops::query::State;
use crate::stripe::account_id::AccountId;

const AT_ONCE: usize = 8;

#[derive(Default)]
pub struct Erasure {
    /// Events and records together.
    pub deleted: u64,
    /// How many events are in each stream that someone else owns, and that is therefore left alone.
    pub left: BTreeMap<String, u64>,
}

impl AccountAdmin {
    /// Running it again completes one that was cut short.
    pub(super) async fn erase_accounts(&self, ids: &[AccountId], progress: Progress<'_>) -> Result<Erasure, BusError> {
        let bus = &self.bus;
        let mut erasure = Erasure::default();
        let mut large_bodies = HashSet::new();
        let routed = self.query.sources(&[State::Routed]).await?.into_iter();
        let stores = bus.usage.account_streams().await?.into_iter().filter(|(kind, _)| *kind != StreamKind::Routed);
        for (kind, info) in Vec::from_iter(routed.map(|source| (StreamKind::Routed, source.info)).chain(stores)) {
            let scan = bus.streams.scan(&info);
            let mut scan = if kind == StreamKind::Deliveries { scan } else { scan.headers_only() };
            let mut found = Vec::new();
            let mut has_others = false;
            while let Some(record) = scan.next().await? {
                if kind.account_of(&record).is_some_and(|id| ids.contains(&AccountId::stored(id))) {
                    large_bodies.extend(body_key(&record));
                    found.push((record.seq, deletion(kind, &record)));
                } else {
                    has_others = true;
                }
            }
            if kind == StreamKind::Routed && info.name() != bus.streams.own() {
                erasure.left.extend((!found.is_empty()).then(|| (info.name().into(), found.len() as u64)));
                continue;
            }
            // Files that hold nothing else are simply removed, which spares writing them again for each message.
            let is_unchanged = |now: StreamInfo| now.state.last_seq == info.state.last_seq;
            if !has_others && !found.is_empty() && bus.streams.info(info.name()).await?.is_some_and(is_unchanged) {
                bus.nats.purge(info.name(), None, info.state.last_seq + 1).await?;
                erasure.deleted += std::mem::take(&mut found).len() as u64;
            }
            for some in found.chunks(AT_ONCE) {
                try_join_all(some.iter().map(|(seq, deletion)| bus.nats.delete(info.name(), *seq, *deletion))).await?;
                erasure.deleted += some.len() as u64;
                progress("erasing", erasure.deleted);
            }
        }
        bus.migrator.clear_old_replies().await?;
        bus.letters.erase_bodies(&large_bodies).await?;
        bus.stores.drop_deleted_bodies().await?;
        try_join_all(ids.iter().map(|id| bus.last_seen.forget(id))).await?;
        Ok(erasure)
    }
}

/// Overwriting is slow, so it is kept for bodies and replies. Parked events and dead letters are rewritten as a whole.
fn deletion(kind: StreamKind, record: &Record) -> Deletion {
    match kind {
        StreamKind::Routed | StreamKind::Redo => Deletion::Overwrite,
        StreamKind::Deliveries if memchr::memmem::find(&record.body, br#""reply":"#).is_some() => Deletion::Overwrite,
        _ => Deletion::Mark,
    }
}

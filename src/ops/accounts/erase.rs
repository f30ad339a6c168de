//! Deleting everything that removed accounts stored.

use std::collections::BTreeMap;

use futures_util::future::try_join_all;

use crate::bus::delivery::erase::Erased;
use crate::bus::quota::bytes_by_account::StreamKind;
use crate::bus::{BusError, StreamInfo};
use crate::ops::query::item::State;
use crate::ops::{Ops, Progress};

const AT_ONCE: usize = 32;

#[derive(Default)]
pub struct Erasure {
    /// Events and records together.
    pub deleted: u64,
    /// How many events are in each stream that someone else owns, and that is therefore left alone.
    pub left: BTreeMap<String, u64>,
}

impl Ops {
    /// Running it again completes one that was cut short.
    pub(super) async fn erase_accounts(&self, ids: &[String], progress: Progress<'_>) -> Result<Erasure, BusError> {
        let bus = &self.bus;
        let mut erasure = Erasure::default();
        let mut letters = Erased::default();
        for (kind, info) in self.streams_to_erase().await? {
            let is_ours = kind != StreamKind::Routed || info.name() == bus.streams.own();
            let mut walk = bus.walk(&info);
            let mut batch = Vec::new();
            let mut is_last = false;
            while !is_last {
                let record = walk.next().await?;
                is_last = record.is_none();
                if let Some(record) = record.filter(|one| kind.account_of(one).is_some_and(|id| ids.contains(&id))) {
                    letters.add_letter(&record);
                    match is_ours {
                        true => batch.push(record.seq),
                        false => *erasure.left.entry(info.name().into()).or_default() += 1,
                    }
                }
                if is_last || batch.len() == AT_ONCE {
                    erasure.deleted += batch.len() as u64;
                    try_join_all(batch.drain(..).map(|seq| bus.erase_message(info.name(), seq))).await?;
                    progress("erasing", erasure.deleted);
                }
            }
        }
        bus.clear_old_replies().await?;
        bus.erase_bodies(&letters).await?;
        try_join_all(ids.iter().map(|id| bus.forget_account(id))).await?;
        Ok(erasure)
    }

    async fn streams_to_erase(&self) -> Result<Vec<(StreamKind, StreamInfo)>, BusError> {
        let stores = self.bus.account_streams().await?.into_iter().filter(|(kind, _)| *kind != StreamKind::Routed);
        let routed = self.sources(State::Routed).await?.into_iter().map(|source| (StreamKind::Routed, source.info));
        Ok(routed.chain(stores).collect())
    }
}

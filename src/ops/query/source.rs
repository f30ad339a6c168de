//! The streams that hold events, and reading one of their messages as an event.

use std::collections::BTreeSet;

use super::item::{Item, State};
use crate::bus::nats::headers::check_version;
use crate::bus::records::parked::ParkedEvent;
use crate::bus::{BusError, Record, StreamInfo};
use crate::ops::Ops;

/// A stream that holds events in one state.
pub struct Source {
    pub state: State,
    pub info: StreamInfo,
}

impl Ops {
    pub async fn sources(&self, state: State) -> Result<Vec<Source>, BusError> {
        let streams = match state {
            State::Parked => Vec::from_iter(self.bus.parked.info().await?),
            State::Dead => Vec::from_iter(self.bus.letters.dead_info().await?),
            State::Routed => {
                let table = self.dispatcher.as_ref().map(|dispatcher| dispatcher.routes.load_full());
                let statuses = self.bus.state.statuses().await.unwrap_or_default();
                let delivered = statuses.iter().flat_map(|status| status.subjects());
                let subjects: BTreeSet<&str> =
                    table.iter().flat_map(|table| table.subjects()).chain(delivered).collect();
                self.bus.streams.holding(&Vec::from_iter(subjects)).await?
            }
        };
        Ok(streams.into_iter().map(|info| Source { state, info }).collect())
    }

    pub async fn sources_of(&self, states: &[State]) -> Result<Vec<Source>, BusError> {
        let mut sources = Vec::new();
        for state in states {
            sources.extend(self.sources(*state).await?);
        }
        Ok(sources)
    }

    /// Also the streams of routes that have since been removed, as far as the ledger remembers them.
    pub async fn all_sources(&self) -> Result<Vec<Source>, BusError> {
        let mut sources = self.sources_of(&State::ALL).await?;
        for name in self.bus.ledger.scanned_streams().await? {
            if sources.iter().all(|source| source.info.name() != name) {
                sources.extend(self.bus.streams.info(&name).await?.map(|info| Source { state: State::Routed, info }));
            }
        }
        Ok(sources)
    }

    /// None for another system's message in a shared stream.
    pub async fn open(&self, source: &Source, record: Record) -> Result<Option<Item>, BusError> {
        Ok(match source.state {
            State::Parked => Some(Item::Parked(ParkedEvent::read(record)?)),
            State::Dead => Some(Item::Dead(self.bus.letters.open(record).await?)),
            State::Routed => {
                check_version(&record.headers)?;
                Item::routed(source.info.name(), record)
            }
        })
    }
}

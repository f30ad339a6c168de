//! The one way to find stored events, for lists, counts, replays and removals alike.
//!
//! The streams only hold bodies. [`bodies`] reads them, [`select`] judges each by a [`filter`], and [`standing`] asks
//! the event's records whether the body still counts.

pub mod attention;
pub mod backwards;
mod bloom;
pub mod bodies;
pub mod deliveries;
pub mod fields;
mod filter;
pub mod find;
pub mod groups;
pub mod index;
mod item;
mod list;
pub mod members;
pub mod page;
pub mod parked_counts;
mod select;
pub mod standing;
pub mod unledgered_messages;
pub mod unrecorded;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;

use crate::bus::nats::headers::check_version;
use crate::bus::records::parked::ParkedEvent;
use crate::bus::{Bus, BusError, Record, StreamInfo};
use crate::dispatch::Dispatcher;
use crate::routing::{Table, Tags};
use crate::stripe::event::Event;
pub use filter::{Filter, is_account};
pub use item::{Item, Row, State, parked_input};

/// How far Stripe's clock, NATS's and ours may differ. A search by time reaches back this much further.
pub const CLOCK_SLACK: Duration = Duration::from_secs(600);
pub const NO_ROUTES: &str = "this needs the routes, and no routes file is loaded here: set ROUTES_FILE";

#[derive(Clone)]
pub struct Query {
    pub bus: Arc<Bus>,
    /// Its routes tell which streams hold events, and which metadata keys are tags.
    pub dispatcher: Option<Arc<Dispatcher>>,
}

/// A stream that holds events in one state.
#[derive(Clone)]
pub struct Source {
    pub state: State,
    pub info: StreamInfo,
}

impl Query {
    pub fn table(&self) -> Option<Arc<Table>> {
        self.dispatcher.as_ref().map(|dispatcher| dispatcher.routes.load_full())
    }

    pub fn dispatcher(&self) -> anyhow::Result<&Dispatcher> {
        self.dispatcher.as_deref().context(NO_ROUTES)
    }

    /// Whether every event has a record, which stops a repeat of one that is removed.
    pub async fn has_ledger(&self) -> Result<bool, BusError> {
        Ok(self.bus.settings.has_ledger() && self.bus.ledger.info().await?.is_some())
    }

    pub async fn sources(&self, states: &[State]) -> Result<Vec<Source>, BusError> {
        let mut sources = Vec::new();
        for &state in states {
            let streams = match state {
                State::Parked => Vec::from_iter(self.bus.parked.info().await?),
                State::Dead => Vec::from_iter(self.bus.letters.dead_info().await?),
                State::Routed => {
                    let table = self.table();
                    let statuses = self.bus.state.statuses().await.unwrap_or_default();
                    let delivered = statuses.iter().flat_map(|status| status.subjects());
                    let subjects: BTreeSet<&str> =
                        table.iter().flat_map(|table| table.subjects()).chain(delivered).collect();
                    self.bus.streams.holding(&Vec::from_iter(subjects)).await?
                }
            };
            sources.extend(streams.into_iter().map(|info| Source { state, info }));
        }
        Ok(sources)
    }

    /// Also the streams of routes that have since been removed, as far as the ledger remembers them.
    pub async fn all_sources(&self) -> Result<Vec<Source>, BusError> {
        let mut sources = self.sources(&State::ALL).await?;
        for name in self.bus.ledger.scanned_streams().await? {
            if sources.iter().all(|source| source.info.name() != name) && name != self.bus.parked.stream_name() {
                sources.extend(self.bus.streams.info(&name).await?.map(|info| Source { state: State::Routed, info }));
            }
        }
        Ok(sources)
    }

    /// None for another system's message in a shared stream.
    pub async fn open(&self, source: &Source, record: Record) -> Result<Option<Item>, BusError> {
        Ok(match source.state {
            State::Parked => Some(Item::Parked(ParkedEvent::read(record)?)),
            State::Dead => Some(Item::Dead(self.bus.letters.open_for_listing(record).await?)),
            State::Routed => {
                check_version(&record.headers)?;
                Item::routed(source.info.name(), record)
            }
        })
    }

    pub async fn open_all(&self, source: &Source, records: Vec<Record>) -> Result<Vec<Item>, BusError> {
        let mut items = Vec::new();
        for record in records {
            items.extend(self.open(source, record).await?);
        }
        Ok(items)
    }

    /// The event's own values of the keys that the routes read.
    pub fn tags_of(&self, event: &Event<'_>) -> Tags {
        match self.table() {
            Some(table) => table.tags_of(event),
            None => event.tag("site").map(|site| ("site".into(), site.into_owned())).into_iter().collect(),
        }
    }

    pub fn row(&self, item: &Item) -> Row {
        let event = item.event();
        Row {
            id: item.id(&event),
            object: event.object_id().map(Into::into),
            livemode: event.livemode,
            tags: item.parked().map_or_else(|| self.tags_of(&event), |parked| parked.tags.clone()),
            kind: event.kind.into_owned(),
            state: item.state(),
            account: item.account().to_owned(),
            time: item.time(),
            subject: item.subject().map(Into::into),
            reason: item.parked().map(|parked| parked.reason.name()),
            discarded: None,
            inherited: item.inherited().clone(),
            destination: item.dead().map(|dead| dead.destination.clone()),
            attempts: item.dead().map(|dead| dead.attempts),
            last_error: item.dead().map(|dead| dead.error.clone()),
        }
    }
}

//! What the commands and the console share: finding, tracing, replaying, removing and backfilling.

pub mod accounts;
pub mod action_report;
pub mod activity;
pub mod alerts;
pub mod bulk_action;
pub mod destinations;
pub mod doctor;
pub mod inspect;
pub mod problems;
pub mod progress;
pub mod query;
pub mod recover;
pub mod remove;
pub mod replay;
mod runner;

use std::sync::Arc;

use anyhow::Context;

use crate::bus::Bus;
use crate::config::scan::Target;
use crate::dispatch::Dispatcher;
use accounts::AccountAdmin;
use action_report::ActionReport;
use destinations::Destinations;
use inspect::Inspector;
use problems::Monitor;
use progress::Progress;
use query::parked_counts::ParkedCounter;
use query::{Filter, Query};
use recover::Recovery;
use remove::Remover;
use replay::Replayer;

/// It holds each folder's type, or makes one for a run. Each holds what it uses, and none knows this whole.
#[derive(Clone)]
pub struct Ops {
    pub bus: Arc<Bus>,
    /// None where there is no routes file, as in `deliver`.
    pub dispatcher: Option<Arc<Dispatcher>>,
    pub query: Query,
    pub parked_counts: Arc<ParkedCounter>,
    pub destinations: Destinations,
    pub inspector: Inspector,
    pub remover: Remover,
    pub monitor: Arc<Monitor>,
    pub accounts: AccountAdmin,
}

impl Ops {
    /// `files` are this process's destinations. Other processes may have others.
    pub fn new(bus: Arc<Bus>, dispatcher: Option<Arc<Dispatcher>>, files: Option<Target>) -> Self {
        let query = Query { bus: bus.clone(), dispatcher: dispatcher.clone() };
        let parked_counts = Arc::new(ParkedCounter::new(query.clone()));
        let destinations = Destinations { bus: bus.clone(), files };
        Self {
            inspector: Inspector {
                query: query.clone(),
                parked_counts: parked_counts.clone(),
                destinations: destinations.clone(),
            },
            remover: Remover { query: query.clone() },
            monitor: Arc::new(Monitor::new(&query, destinations.clone(), parked_counts.clone())),
            accounts: AccountAdmin { bus: bus.clone(), query: query.clone() },
            bus,
            dispatcher,
            query,
            parked_counts,
            destinations,
        }
    }

    pub fn replayer<'a>(
        &'a self,
        filter: &'a Filter,
        report: &'a mut ActionReport,
        progress: Progress<'a>,
    ) -> Replayer<'a> {
        Replayer { query: &self.query, destinations: &self.destinations, filter, report, progress }
    }

    pub fn recovery(&self) -> anyhow::Result<Recovery> {
        let dispatcher = self.dispatcher.clone().context(query::NO_ROUTES)?;
        Ok(Recovery { bus: self.bus.clone(), query: self.query.clone(), dispatcher })
    }
}

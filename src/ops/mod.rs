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
pub mod query;
pub mod recover;
pub mod remove;
mod replay;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;

use crate::bus::Bus;
use crate::config::scan::Target;
use crate::dispatch::Dispatcher;
use query::parked_counts::ParkedCounter;

/// How far Stripe's clock, NATS's and ours may differ. A search by time reaches back this much further.
const CLOCK_SLACK: Duration = Duration::from_secs(600);

#[derive(Clone)]
pub struct Ops {
    pub bus: Arc<Bus>,
    /// None where there is no routes file, as in `deliver`.
    pub dispatcher: Option<Arc<Dispatcher>>,
    /// This process's `DESTINATIONS_DIR` or `DESTINATIONS_YAML`. Other processes may have other destinations.
    pub destination_files: Option<Target>,
    pub parked_counts: Arc<ParkedCounter>,
    pub memory: Arc<problems::Memory>,
}

/// Told what is being done, and to how many events so far.
pub type Progress<'a> = &'a (dyn Fn(&'static str, u64) + Sync);

pub const NO_PROGRESS: Progress<'static> = &|_, _| {};

impl Ops {
    pub fn new(bus: Arc<Bus>, dispatcher: Option<Arc<Dispatcher>>, destination_files: Option<Target>) -> Self {
        Self { bus, dispatcher, destination_files, parked_counts: Arc::default(), memory: Arc::default() }
    }

    fn dispatcher(&self) -> anyhow::Result<&Dispatcher> {
        self.dispatcher.as_deref().context("this needs the routes, and no routes file is loaded here: set ROUTES_FILE")
    }
}

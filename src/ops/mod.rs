//! What the commands and the console share: finding, tracing, replaying, removing and backfilling.

pub mod accounts;
pub mod activity;
pub mod alerts;
mod amount;
pub mod attention;
pub mod backfill;
mod backwards;
mod bloom;
pub mod census;
mod choose;
pub mod deliveries;
pub mod destinations;
mod discard;
pub mod doctor;
mod endpoints;
pub mod erase;
mod explain;
pub mod filter;
mod find;
pub mod groups;
pub mod import;
pub mod index;
pub mod item;
mod leftovers;
pub mod list;
mod members;
pub mod objects;
pub mod order;
pub mod page;
pub mod problems;
pub mod purchase;
pub mod reconcile;
mod replay;
mod replay_parked;
mod reroute;
mod resend;
mod select;
mod sightings;
mod source;
pub mod story;
pub mod summary;
pub mod tally;
pub mod trace;
mod unrecorded;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;

use crate::bus::Bus;
use crate::config::scan::Target;
use crate::dispatch::Dispatcher;
use census::Census;

/// How far Stripe's clock, NATS's and ours may differ. A search by time reaches back this much further.
const CLOCK_SLACK: Duration = Duration::from_secs(600);

#[derive(Clone)]
pub struct Ops {
    pub bus: Arc<Bus>,
    /// None where there is no routes file, as in `deliver`.
    pub dispatcher: Option<Arc<Dispatcher>>,
    /// This process's `DESTINATIONS_DIR` or `DESTINATIONS_YAML`. Other processes may have other destinations.
    pub destination_files: Option<Target>,
    pub census: Arc<Census>,
    pub memory: Arc<problems::Memory>,
}

/// Told what is being done, and to how many events so far.
pub type Progress<'a> = &'a (dyn Fn(&'static str, u64) + Sync);

pub const NO_PROGRESS: Progress<'static> = &|_, _| {};

impl Ops {
    pub fn new(bus: Arc<Bus>, dispatcher: Option<Arc<Dispatcher>>, destination_files: Option<Target>) -> Self {
        Self { bus, dispatcher, destination_files, census: Arc::default(), memory: Arc::default() }
    }

    fn dispatcher(&self) -> anyhow::Result<&Dispatcher> {
        self.dispatcher.as_deref().context("this needs the routes, and no routes file is loaded here: set ROUTES_FILE")
    }
}

//! What the commands and the console share: listing, tracing, replaying and backfilling.

pub mod backfill;
pub mod destinations;
mod explain;
pub mod filter;
mod find;
pub mod import;
pub mod item;
pub mod list;
pub mod page;
pub mod replay;
mod reroute;
mod resend;
mod sightings;
pub mod summary;
mod tally;
pub mod trace;
mod unrecorded;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;

use crate::bus::Bus;
use crate::dispatch::Dispatcher;

/// How far Stripe's clock, NATS's and ours may differ. A search by time reaches back this much further.
const CLOCK_SLACK: Duration = Duration::from_secs(600);

#[derive(Clone)]
pub struct Ops {
    pub bus: Arc<Bus>,
    /// None where there is no routes file, as in `deliver`.
    pub dispatcher: Option<Arc<Dispatcher>>,
    /// This process's `DESTINATIONS_DIR`. Other processes may have other destinations.
    pub destinations_dir: Option<PathBuf>,
}

/// Told what is being done, and to how many events so far.
pub type Progress<'a> = &'a (dyn Fn(&'static str, u64) + Sync);

pub const NO_PROGRESS: Progress<'static> = &|_, _| {};

impl Ops {
    fn dispatcher(&self) -> anyhow::Result<&Dispatcher> {
        self.dispatcher.as_deref().context("this needs the routes, and no routes file is loaded here: set ROUTES_FILE")
    }
}

//! Bringing in what the ledger lacks, from Stripe or from the streams.

pub mod backfill;
pub mod endpoints;
mod import;
mod intake;
pub mod reconcile;

use std::sync::Arc;

use super::query::Query;
use crate::bus::Bus;
use crate::dispatch::Dispatcher;

pub struct Recovery {
    pub bus: Arc<Bus>,
    pub query: Query,
    pub dispatcher: Arc<Dispatcher>,
}

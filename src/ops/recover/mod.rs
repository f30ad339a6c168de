//! Bringing in what the ledger lacks, from Stripe or from the streams.

pub mod backfill;
pub mod endpoints;
pub mod import;
pub mod reconcile;

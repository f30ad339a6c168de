//! The ledger, the parked events, and the other records that routing keeps.

pub mod activity;
pub mod erasures;
pub mod index;
pub mod jobs;
pub mod ledger;
pub mod lookups;
pub mod owners;
pub mod parked;
pub mod problems;
pub mod reconciled;
pub mod state;

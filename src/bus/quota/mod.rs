//! How much each account holds, and whether it may store more.

pub mod amounts;
pub mod bytes_by_account;
pub mod capacity;
pub mod rule;
pub mod undelivered;
pub mod usage;

//! The pages of the console, one to a file.

pub mod accounts;
pub mod actions;
pub mod destination;
pub mod event;
pub mod list;
pub mod overview;
pub mod purchase;
pub mod runbook;
pub mod runs;

//! What delivery stores: its records, letters, leases and pauses.

pub mod backlog;
pub mod controls;
pub mod erasure;
pub mod leases;
pub mod letters;
pub mod migration;
pub mod records;
pub mod relay;

//! The accounts, stored or in files, and when each was last seen.

pub mod known;
pub mod last_seen;
pub mod record;
pub mod registry;
pub mod rhythm;
pub mod store;
pub mod streak;

//! Discarding and erasing.

pub mod discard;
pub mod erase;
pub mod orphaned_events;

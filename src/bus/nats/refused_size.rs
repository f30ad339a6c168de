//! How much room a stream needs before it counts as healthy again.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A stream with this much room is not full, though it has refused a larger message. Otherwise one huge event
/// would take every router out of its load balancer, and stop the events that do fit.
const ENOUGH_ROOM: u64 = 64 << 10;

/// The size of the last message refused for lack of room; 0 once one is stored.
#[derive(Default)]
pub(in crate::bus) struct RefusedSize(AtomicU64);

impl RefusedSize {
    pub fn set(&self, bytes: u64) {
        self.0.store(bytes, Relaxed);
    }

    pub fn room_needed(&self) -> u64 {
        self.0.load(Relaxed).min(ENOUGH_ROOM)
    }
}

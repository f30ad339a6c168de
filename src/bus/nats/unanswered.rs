//! Publishes that got no answer.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Counts the publishes that got no answer, and how many of them have been looked into.
pub(in crate::bus) struct Unanswered {
    pub publishes: AtomicU64,
    pub checked: AtomicU64,
}

/// A publish on its way. Its caller may give up before it times out, so it counts when it is dropped.
pub(in crate::bus) struct Pending<'a>(&'a Unanswered);

impl Default for Unanswered {
    /// A stream may have broken before this process started.
    fn default() -> Self {
        Self { publishes: AtomicU64::new(1), checked: AtomicU64::new(0) }
    }
}

impl Unanswered {
    pub fn begin(&self) -> Pending<'_> {
        Pending(self)
    }
}

impl Pending<'_> {
    pub fn answered(self) {
        std::mem::forget(self);
    }
}

impl Drop for Pending<'_> {
    fn drop(&mut self) {
        self.0.publishes.fetch_add(1, Relaxed);
    }
}

//! How far the consumer and the overtaking sender have each come.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

/// Sequences by which the overtaking sender and the consumer keep out of each other's way.
#[derive(Default)]
pub struct Marks {
    pub pulled: AtomicU64,
    pub overtaken: AtomicU64,
    pub sending: AtomicU64,
}

impl Marks {
    /// Takes the message for the consumer. Returns whether the overtaking sender may have tried it.
    pub async fn claim(&self, seq: u64) -> bool {
        self.pulled.fetch_max(seq, SeqCst);
        while self.sending.load(SeqCst) == seq {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        seq <= self.overtaken.load(SeqCst)
    }
}

//! The deliveries that the destination's position has not passed yet. Nearly all are passed within a moment, and so
//! are never stored.

use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::bus::state::State;

/// Bounds the memory while NATS cannot be asked for the position.
const MAX_UNSTORED: usize = 100_000;

#[derive(Default)]
pub struct Receipts(Mutex<Unstored>);

#[derive(Default)]
struct Unstored {
    consumer: String,
    stream_created: String,
    /// Since the position was last measured.
    recent: Vec<u64>,
    /// Those that were ahead of it then.
    ahead: Vec<u64>,
}

impl Receipts {
    fn unstored(&self) -> MutexGuard<'_, Unstored> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn add(&self, consumer: &str, stream_created: &str, seq: u64) {
        let mut unstored = self.unstored();
        if unstored.stream_created != stream_created {
            *unstored =
                Unstored { consumer: consumer.into(), stream_created: stream_created.into(), ..Unstored::default() };
        }
        if unstored.recent.len() < MAX_UNSTORED {
            unstored.recent.push(seq);
        }
    }

    /// Stores those that are ahead of the position, `done`, for the second time in a row.
    pub async fn store_ahead_of(&self, done: u64, state: &State) {
        self.unstored().ahead.retain(|seq| *seq > done);
        self.store_ahead(state).await;
        let unstored = &mut *self.unstored();
        unstored.ahead.extend(unstored.recent.drain(..).filter(|seq| *seq > done));
        unstored.ahead.truncate(MAX_UNSTORED);
    }

    /// For a worker that stops, and so will not see the position pass them.
    pub async fn store_all(&self, state: &State) {
        {
            let unstored = &mut *self.unstored();
            unstored.ahead.append(&mut unstored.recent);
        }
        self.store_ahead(state).await;
    }

    /// After a failure they stay, for the next call.
    async fn store_ahead(&self, state: &State) {
        let (consumer, created, seqs) = {
            let unstored = self.unstored();
            (unstored.consumer.clone(), unstored.stream_created.clone(), unstored.ahead.clone())
        };
        if state.add_receipts(&consumer, &created, &seqs).await.is_ok() {
            self.unstored().ahead.clear();
        }
    }
}

//! A handler that answers at once, and notes when each event of a sign-up came.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use anyhow::{Context, Result};
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use crate::load::await_count;
use crate::signup::EventId;
use crate::{report, sink};

/// When each event first arrived.
pub struct Receipts(pub HashMap<EventId, Instant>);

impl Receipts {
    pub fn first(&self) -> Result<Instant> {
        self.0.values().min().copied().context("nothing was delivered")
    }

    /// Events a second, from `since` to the last of them.
    pub fn rate(&self, since: Instant) -> f64 {
        let last = self.0.values().max().unwrap_or(&since);
        report::per_second(self.0.len(), *last - since)
    }
}

pub struct Receiver {
    pub addr: SocketAddr,
    receipts: Arc<Mutex<Receipts>>,
    _serving: AbortOnDropHandle<Result<()>>,
}

impl Receiver {
    pub async fn start() -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let addr = listener.local_addr()?;
        let receipts = Arc::new(Mutex::new(Receipts(HashMap::new())));
        let shared = receipts.clone();
        let serving = tokio::spawn(sink::serve(listener, move |body| {
            if let Some(id) = EventId::in_body(body) {
                lock(&shared).0.entry(id).or_insert_with(Instant::now);
            }
        }));
        Ok(Self { addr, receipts, _serving: AbortOnDropHandle::new(serving) })
    }

    /// Waits for `count` different events.
    pub async fn finish(self, count: usize) -> Result<Receipts> {
        await_count("delivered", count, async || Ok(lock(&self.receipts).0.len())).await?;
        Ok(Receipts(std::mem::take(&mut lock(&self.receipts).0)))
    }
}

fn lock(receipts: &Mutex<Receipts>) -> MutexGuard<'_, Receipts> {
    receipts.lock().expect("nothing panics while holding it")
}

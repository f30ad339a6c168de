//! The open connections. When there are too many, the one that has gone longest without a verified event makes
//! way, so idle or stalled connections cannot lock Stripe out.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use crate::telemetry::metrics;

/// A body that has held budget for this long without arriving whole may lose it to another.
const STALLED_MILLIS: u64 = 500;

/// Takes a socket over from HTTP, with the token that tells it to stop.
pub type Upgrade = Box<dyn FnOnce(TcpStream, CancellationToken) -> BoxFuture<'static, ()> + Send>;

pub struct Connections {
    max: usize,
    epoch: Instant,
    next_id: AtomicU64,
    open: Mutex<HashMap<u64, Arc<Connection>>>,
}

pub struct Connection {
    id: u64,
    all: Arc<Connections>,
    /// When it opened, or last finished a verified event.
    useful_at: AtomicU64,
    working: AtomicBool,
    /// The budget that its unfinished body holds, and since when.
    held: AtomicUsize,
    held_since: AtomicU64,
    pub evicted: Notify,
    /// The last token that it sent was right.
    pub has_token: AtomicBool,
    upgrade: Mutex<Option<Upgrade>>,
}

impl Connections {
    pub fn new(max: usize) -> Arc<Self> {
        Arc::new(Self { max, epoch: Instant::now(), next_id: AtomicU64::new(0), open: Mutex::default() })
    }

    fn now(&self) -> u64 {
        self.epoch.elapsed().as_millis() as u64
    }

    /// None if every connection is busy with a verified event.
    pub fn admit(self: &Arc<Self>) -> Option<Arc<Connection>> {
        if self.open.lock().len() >= self.max && !self.evict_one() {
            return None;
        }
        let connection = Arc::new(Connection {
            id: self.next_id.fetch_add(1, Relaxed),
            all: self.clone(),
            useful_at: AtomicU64::new(self.now()),
            working: AtomicBool::new(false),
            held: AtomicUsize::new(0),
            held_since: AtomicU64::new(0),
            evicted: Notify::new(),
            has_token: AtomicBool::new(false),
            upgrade: Mutex::default(),
        });
        self.open.lock().insert(connection.id, connection.clone());
        Some(connection)
    }

    pub fn evict_one(&self) -> bool {
        let idlest = self
            .open
            .lock()
            .values()
            .filter(|open| !open.is_working())
            .min_by_key(|open| (open.useful_at.load(Relaxed), open.id))
            .cloned();
        idlest.inspect(|idlest| idlest.evict()).is_some()
    }
}

impl Connection {
    fn evict(&self) {
        metrics::get().connections_evicted.inc();
        self.close();
        self.evicted.notify_one();
    }

    pub fn close(&self) {
        self.all.open.lock().remove(&self.id);
    }

    /// For a handler that answers 101. From then on the connection no longer counts here.
    pub fn upgrade(&self, upgrade: Upgrade) {
        *self.upgrade.lock() = Some(upgrade);
    }

    pub fn take_upgrade(&self) -> Option<Upgrade> {
        self.upgrade.lock().take()
    }

    pub fn is_working(&self) -> bool {
        self.working.load(Relaxed)
    }

    /// Protects the connection until the result is dropped.
    pub fn work(&self) -> impl Drop + '_ {
        struct Working<'a>(&'a Connection);
        impl Drop for Working<'_> {
            fn drop(&mut self) {
                self.0.working.store(false, Relaxed);
                self.0.useful_at.store(self.0.all.now(), Relaxed);
            }
        }
        self.working.store(true, Relaxed);
        Working(self)
    }

    pub fn hold(&self, bytes: usize) {
        if self.held.swap(bytes, Relaxed) == 0 && bytes > 0 {
            self.held_since.store(self.all.now(), Relaxed);
        }
    }

    /// Closes the connections whose bodies have been arriving longest, until `bytes` of budget are freed.
    pub fn evict_stalled_others(&self, bytes: usize) {
        let now = self.all.now();
        let is_stalled = |open: &&Arc<Self>| {
            open.id != self.id && open.held.load(Relaxed) > 0 && now - open.held_since.load(Relaxed) >= STALLED_MILLIS
        };
        let mut stalled: Vec<Arc<Self>> = self.all.open.lock().values().filter(is_stalled).cloned().collect();
        stalled.sort_by_key(|open| open.held_since.load(Relaxed));
        let mut freed = 0;
        for open in stalled {
            if freed >= bytes {
                break;
            }
            freed += open.held.load(Relaxed);
            open.evict();
        }
    }
}

//! Reading and updating the records of Stripe objects.
//!
//! A payment's events come close together, so most updates can start from a cached record and skip a read. A
//! compare-and-set confirms the cache. Updates of one object take turns, so that a flood on it causes no retries.

use std::num::NonZero;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;

use crate::bus::records::owners::{UPTIME, object_key};
use crate::bus::{Bus, BusError};
use crate::clock::DAY;
use crate::ownership::format1::OldNode;
use crate::ownership::{Changed, Heartbeat, Node, NodeUpdate, Scope, Uptime};
use crate::stripe::kind::{PLATFORM, account_of, bare};

const CACHED_OBJECTS: NonZero<usize> = NonZero::new(512).unwrap();
const CACHED_FOR: Duration = Duration::from_secs(60);
/// A record in use is written again this often, which restarts its 18 months.
const REFRESH: Duration = Duration::from_secs(7 * DAY.as_secs());

type Slot = Arc<tokio::sync::Mutex<Option<Cached>>>;

struct Cached {
    /// 0 for an object that has no record.
    version: u64,
    node: Arc<Node>,
    since: Instant,
}

pub(super) struct Objects {
    bus: Arc<Bus>,
    cache: Mutex<LruCache<String, Slot>>,
}

pub(super) fn key(scope: &Scope, id: &str) -> String {
    let connect = account_of(id).or(scope.connect.as_deref()).filter(|account| *account != PLATFORM);
    object_key(&scope.account, connect, scope.livemode, bare(id))
}

/// Reads an object's node and changes nothing.
pub async fn peek(bus: &Bus, scope: &Scope, id: &str) -> Result<Node, BusError> {
    Ok(bus.owners.get::<Node, OldNode>(&key(scope, id)).await?.map(|found| found.value).unwrap_or_default())
}

/// With the version of its record.
pub(super) async fn read_uptime(bus: &Bus) -> Result<Option<(u64, Uptime)>, BusError> {
    let heartbeat = bus.owners.get::<Heartbeat, Heartbeat>(UPTIME).await?;
    Ok(heartbeat.map(|heartbeat| (heartbeat.version, heartbeat.value.uptime(heartbeat.stored))))
}

impl Cached {
    fn new(version: u64, node: Node) -> Self {
        Self { version, node: Arc::new(node), since: Instant::now() }
    }

    fn is_recent(&self) -> bool {
        self.since.elapsed() < CACHED_FOR
    }
}

impl Objects {
    pub fn new(bus: Arc<Bus>) -> Self {
        Self { bus, cache: Mutex::new(LruCache::new(CACHED_OBJECTS)) }
    }

    fn slot(&self, key: &str) -> Slot {
        self.cache.lock().get_or_insert_ref(key, Slot::default).clone()
    }

    async fn fetch(&self, key: &str) -> Result<Cached, BusError> {
        loop {
            let Some(found) = self.bus.owners.get::<Node, OldNode>(key).await? else {
                return Ok(Cached::new(0, Node::default()));
            };
            let version = match found.stored.elapsed() > REFRESH {
                true => self.bus.owners.swap(key, found.version, &found.value).await?,
                false => Some(found.version),
            };
            if let Some(version) = version {
                return Ok(Cached::new(version, found.value));
            }
        }
    }

    /// The node, and whether it came from the cache.
    pub async fn read(&self, scope: &Scope, id: &str, may_be_cached: bool) -> Result<(Arc<Node>, bool), BusError> {
        let key = key(scope, id);
        let slot = self.slot(&key);
        if may_be_cached && let Some(cached) = slot.lock().await.as_ref().filter(|cached| cached.is_recent()) {
            return Ok((cached.node.clone(), true));
        }
        let found = self.fetch(&key).await?;
        let node = found.node.clone();
        if let Ok(mut cached) = slot.try_lock()
            && cached.as_ref().is_none_or(|cached| cached.version <= found.version || !cached.is_recent())
        {
            *cached = Some(found);
        }
        Ok((node, false))
    }

    /// The node with the update in it, and whether it came from the cache.
    pub async fn update(&self, scope: &Scope, id: &str, update: &NodeUpdate) -> Result<(Arc<Node>, bool), BusError> {
        let own_key = key(scope, id);
        let slot = self.slot(&own_key);
        let mut slot = slot.lock().await;
        // Taken, so that a write with an unknown result leaves nothing cached. An unknown object is most likely new.
        let mut known = slot.take().filter(Cached::is_recent).unwrap_or_else(|| Cached::new(0, Node::default()));
        let mut is_cached = true;
        while let Some(Changed { node, page }) = known.node.apply(id, known.version, update) {
            if let Some((id, page)) = page {
                self.bus.owners.swap(&key(scope, &id), 0, &page).await?;
            }
            is_cached = false;
            match self.bus.owners.swap(&own_key, known.version, &node).await? {
                Some(version) => {
                    known = Cached::new(version, node);
                    break;
                }
                None => known = self.fetch(&own_key).await?,
            }
        }
        Ok((slot.insert(known).node.clone(), is_cached))
    }
}

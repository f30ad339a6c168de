//! Reading a request's body within the limits on its size, its time, and all bodies together.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::answer::{Refusal, Refused};
use super::connections::Connection;
use crate::config::settings::Limits;

/// This much of each body is free of the shared budget, so that a flood of large ones cannot shut out ordinary
/// events. The limit on connections bounds it.
const ALLOWANCE: usize = 16 << 10;
const WAIT_FOR_ROOM: Duration = Duration::from_millis(100);
const WAITS: u32 = 12;

pub struct Bodies {
    limits: Limits,
    budget: Arc<Semaphore>,
    /// The part of the budget that each named account's URL may use, while it uses any.
    shares: Mutex<HashMap<String, Weak<Semaphore>>>,
}

/// The budget is given back when the last user of the bytes, perhaps the NATS client, lets go of them.
#[derive(Default)]
struct Buffer {
    bytes: Vec<u8>,
    paid: usize,
    charges: Vec<OwnedSemaphorePermit>,
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Bodies {
    pub fn new(limits: Limits) -> Self {
        Self { limits, budget: Arc::new(Semaphore::new(limits.buffered_bytes)), shares: Mutex::default() }
    }

    /// `account` is None for `default`, and empty for every name that is no account's.
    pub async fn read(&self, body: Incoming, account: Option<&str>, connection: &Connection) -> Result<Bytes, Refused> {
        let read = tokio::time::timeout(self.limits.body_timeout, self.collect(body, account, connection)).await;
        connection.hold(0);
        read.unwrap_or_else(|_| Err((Refusal::Timeout, "the body did not arrive within BODY_TIMEOUT".into())))
    }

    async fn collect(
        &self,
        mut body: Incoming,
        account: Option<&str>,
        connection: &Connection,
    ) -> Result<Bytes, Refused> {
        let limit = self.limits.body_bytes;
        let too_large = || (Refusal::TooLarge, format!("the body is over MAX_BODY_BYTES ({limit})"));
        let announced =
            usize::try_from(body.size_hint().lower()).ok().filter(|size| *size <= limit).ok_or_else(too_large)?;
        let mut buffer = Buffer::default();
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|_| (Refusal::Timeout, "the body broke off".to_owned()))?;
            let Ok(data) = frame.into_data() else { continue };
            let size = buffer.bytes.len() + data.len();
            if size > limit {
                return Err(too_large());
            }
            if buffer.bytes.is_empty() && size == announced && size <= ALLOWANCE {
                return Ok(data);
            }
            if size > buffer.bytes.capacity() {
                // It grows as it arrives: announcing a large body costs nothing, so it must reserve nothing.
                let most = if announced > 0 { announced } else { limit };
                let wanted = if size > ALLOWANCE { 2 * size } else { ALLOWANCE };
                Box::pin(self.grow(&mut buffer, wanted.min(most).max(size), account, connection)).await?;
            }
            buffer.bytes.extend_from_slice(&data);
        }
        Ok(Bytes::from_owner(buffer))
    }

    /// The budget pays for the memory reserved, filled or not.
    async fn grow(
        &self,
        buffer: &mut Buffer,
        capacity: usize,
        account: Option<&str>,
        connection: &Connection,
    ) -> Result<(), Refused> {
        let due = capacity.saturating_sub(ALLOWANCE);
        if due > buffer.paid {
            // The share comes first, so that a flood on one URL queues there and not ahead of the others.
            for budget in account.map(|account| self.share(account)).into_iter().chain([self.budget.clone()]) {
                buffer.charges.push(self.charge(budget, due - buffer.paid, connection).await?);
            }
            buffer.paid = due;
            connection.hold(due);
        }
        buffer.bytes.reserve_exact(capacity - buffer.bytes.len());
        Ok(())
    }

    fn share(&self, account: &str) -> Arc<Semaphore> {
        let mut shares = self.shares.lock();
        shares.get(account).and_then(Weak::upgrade).unwrap_or_else(|| {
            let share = Arc::new(Semaphore::new((self.limits.buffered_bytes / 4).max(self.limits.body_bytes)));
            shares.retain(|_, share| share.strong_count() > 0);
            shares.insert(account.to_owned(), Arc::downgrade(&share));
            share
        })
    }

    async fn charge(
        &self,
        budget: Arc<Semaphore>,
        bytes: usize,
        connection: &Connection,
    ) -> Result<OwnedSemaphorePermit, Refused> {
        let mut granted = std::pin::pin!(budget.acquire_many_owned(bytes as u32));
        for _ in 0..WAITS {
            if let Ok(Ok(charge)) = tokio::time::timeout(WAIT_FOR_ROOM, &mut granted).await {
                return Ok(charge);
            }
            connection.evict_stalled_others(self.limits.body_bytes);
        }
        Err((Refusal::Overloaded, "request bodies fill MAX_BUFFERED_BYTES, or this URL's quarter of it".into()))
    }
}

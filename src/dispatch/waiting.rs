//! The events that this process has just parked to wait. Most are woken within seconds, and need not be read back.

use std::num::NonZero;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use crate::ownership::{Entry, Parking};
use crate::stripe::account_id::AccountId;
use crate::stripe::signature::Signed;

const EVENTS: NonZero<usize> = NonZero::new(256).unwrap();
const MAX_BODY_BYTES: usize = 8 << 10;

pub(super) struct Waiting {
    pub body: Bytes,
    pub parking: Parking,
    /// With its version, which a compare-and-set confirms before anything is published.
    pub entry: Option<(u64, Entry)>,
}

/// By account and event id.
pub(super) struct WaitingCache(Mutex<LruCache<(AccountId, String), Waiting>>);

impl Default for WaitingCache {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(EVENTS)))
    }
}

impl WaitingCache {
    pub fn put(&self, signed: &Signed<'_>, parking: &Parking, revision: u64, entry: &Entry) {
        if signed.body.len() <= MAX_BODY_BYTES {
            // A copy, since the request's own bytes count against MAX_BUFFERED_BYTES.
            let body = Bytes::copy_from_slice(signed.body);
            let waiting = Waiting { body, parking: parking.clone(), entry: Some((revision, entry.clone())) };
            self.0.lock().put((signed.account.to_owned(), signed.event.id.to_string()), waiting);
        }
    }

    pub fn take(&self, account: &AccountId, id: &str) -> Option<Waiting> {
        self.0.lock().pop(&(account.to_owned(), id.to_owned()))
    }
}

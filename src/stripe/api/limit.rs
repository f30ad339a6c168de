//! Spacing each account's requests, which share Stripe's limits with the sites' own payments.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

const MAX_IDLE_ACCOUNTS: usize = 256;

pub(super) struct RateLimit {
    spacing: Duration,
    /// By account: when its next request may go.
    next: Mutex<HashMap<String, Instant>>,
}

impl RateLimit {
    pub fn new(per_second: u32) -> Self {
        Self { spacing: Duration::from_secs(1) / per_second.max(1), next: Mutex::default() }
    }

    /// Waits for the account's turn. Turns are taken on waking, so a pause also holds those that are waiting.
    pub async fn turn(&self, account: &str) {
        while let Err(next) = self.take(account) {
            tokio::time::sleep_until(next).await;
        }
    }

    fn take(&self, account: &str) -> Result<(), Instant> {
        let mut all = self.next.lock();
        let now = Instant::now();
        if let Some(next) = all.get(account).filter(|next| **next > now) {
            return Err(*next);
        }
        if all.len() > MAX_IDLE_ACCOUNTS {
            all.retain(|_, next| *next > now);
        }
        all.insert(account.to_owned(), now + self.spacing);
        Ok(())
    }

    /// Holds back all of the account's requests.
    pub fn pause(&self, account: &str, span: Duration) {
        let mut all = self.next.lock();
        let until = Instant::now() + span;
        all.entry(account.to_owned()).and_modify(|next| *next = until.max(*next)).or_insert(until);
    }
}

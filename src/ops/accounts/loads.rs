//! What each account has waiting for delivery, and how many bytes it holds.

use std::collections::HashMap;
use std::time::Duration;

use super::AccountAdmin;
use crate::ops::query::{Filter, Item, State};
use crate::stripe::account_id::AccountId;

/// By account id.
pub struct Loads {
    /// The routed messages that a destination has yet to get.
    backlogs: HashMap<AccountId, u64>,
    bytes: HashMap<String, u64>,
    /// False if the time ran out first.
    pub has_all_backlogs: bool,
    pub has_all_bytes: bool,
}

impl Loads {
    pub fn backlog(&self, id: &str) -> u64 {
        self.backlogs.get(id).copied().unwrap_or(0)
    }

    pub fn bytes(&self, id: &str) -> u64 {
        self.bytes.get(id).copied().unwrap_or(0)
    }
}

impl AccountAdmin {
    pub async fn loads(&self, patience: Duration) -> anyhow::Result<Loads> {
        let mut backlogs = HashMap::new();
        let filter = Filter { pending: true, ..Filter::default() };
        let add = |item: Item| *backlogs.entry(item.account().to_owned()).or_default() += 1;
        let count = self.query.for_each(&[State::Routed], &filter, add);
        let (counted, measured) = tokio::join!(tokio::time::timeout(patience, count), self.bus.usage.measure(patience));
        let has_all_backlogs = counted.ok().transpose()?.is_some();
        Ok(Loads { backlogs, has_all_backlogs, has_all_bytes: measured?, bytes: self.bus.usage.held() })
    }
}

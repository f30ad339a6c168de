//! Sums by account.

use std::collections::HashMap;

/// Bytes or messages, in all and by account id.
#[derive(Default)]
pub(in crate::bus) struct Amounts {
    pub all: u64,
    pub by_account: HashMap<String, u64>,
}

impl Amounts {
    /// An empty `account` is none.
    pub fn add(&mut self, account: &str, amount: u64) {
        self.all += amount;
        match self.by_account.get_mut(account) {
            Some(known) => *known += amount,
            None if account.is_empty() || amount == 0 => {}
            None => drop(self.by_account.insert(account.into(), amount)),
        }
    }

    pub fn extend(&mut self, later: Self) {
        self.all += later.all;
        later.by_account.into_iter().for_each(|(id, amount)| *self.by_account.entry(id).or_default() += amount);
    }

    pub fn of(&self, account: &str) -> u64 {
        self.by_account.get(account).copied().unwrap_or(0)
    }
}

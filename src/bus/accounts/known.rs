//! One process's view of the accounts: its own variables and files, joined with the stored records. No I/O.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use super::record::{AccountRecord, AccountState};
use super::store::Changes;
use crate::config::keyring::{KeyError, Keyring};
use crate::stripe::account_id::{AccountId, DEFAULT};
use crate::stripe::accounts::{Account, AccountSource, Accounts, Fingerprints};

#[derive(Default)]
pub(in crate::bus) struct KnownAccounts {
    pub accounts: Arc<Accounts>,
    /// The stored accounts that cannot be read, and the files that are ignored, by name. One that could be read before keeps its last good secrets.
    pub unreadable: BTreeMap<String, Unreadable>,
    pub local: Accounts,
    /// Why each of the files that have never been valid is not, by name.
    pub invalid_files: BTreeMap<String, String>,
    pub records: HashMap<String, AccountRecord>,
    /// The files that have gone, and those that have been read, of which the records have yet to be told.
    pub gone: HashMap<String, Fingerprints>,
    pub fresh: HashSet<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unreadable {
    #[error("its secrets cannot be decrypted: {0}")]
    Secrets(KeyError),
    #[error("its record cannot be read: {0}")]
    Record(String),
    #[error(
        "its file in ACCOUNTS_DIR is ignored, since the name belongs to an account with other secrets: remove that file"
    )]
    ClashingFile,
}

impl Unreadable {
    /// Whether the fault is in this process's `SECRETS_KEY`, rather than in the one record.
    pub fn lacks_key(&self) -> bool {
        matches!(self, Self::Secrets(KeyError::NoKey | KeyError::UnknownKey(_)))
    }
}

impl KnownAccounts {
    /// With a removal in it that this process has yet to store.
    pub fn record(&self, name: &str) -> Option<AccountRecord> {
        let stored = self.records.get(name);
        self.gone.get(name).and_then(|secrets| AccountRecord::without_file(stored, secrets)).or_else(|| stored.cloned())
    }

    /// Whether there are stored accounts, and this process has the key of none.
    pub fn lacks_every_key(&self) -> bool {
        self.unreadable.values().any(Unreadable::lacks_key)
            && self.accounts.values().all(|account| account.source != AccountSource::Api)
    }

    pub fn set_local(&mut self, local: Accounts, keyring: &Keyring) {
        let old = std::mem::replace(&mut self.local, local);
        let mut changed = Vec::new();
        for (name, account) in old.iter().filter(|(name, _)| !self.local.contains_key(*name)) {
            if account.source == AccountSource::File {
                self.gone.entry(name.clone()).or_insert_with(|| account.fingerprints());
            }
            changed.push(name.clone());
        }
        let is_same = |name: &String, account| old.get(name).is_some_and(|old| Arc::ptr_eq(old, account));
        for (name, account) in self.local.iter().filter(|(name, account)| !is_same(name, account)) {
            if account.source == AccountSource::File {
                self.fresh.insert(name.clone());
            }
            changed.push(name.clone());
        }
        changed.iter().for_each(|name| self.refresh(name, keyring));
    }

    /// Returns what has become of each account from the API, for the log.
    pub fn apply(&mut self, changes: Changes, keyring: &Keyring) -> Vec<String> {
        let mut names: HashSet<String> = HashSet::new();
        if changes.is_whole {
            names.extend(std::mem::take(&mut self.records).into_keys());
            names.extend(std::mem::take(&mut self.unreadable).into_keys());
        }
        for (name, record) in changes.records.into_iter().filter(|(name, _)| name != DEFAULT) {
            match record {
                Ok(record) => {
                    self.unreadable.remove(&name);
                    self.records.insert(name.clone(), record);
                }
                Err(cause) => drop(self.unreadable.insert(name.clone(), Unreadable::Record(cause.to_string()))),
            }
            names.insert(name);
        }
        let describe = |name: String| {
            let is_stored =
                |known: &Self| known.accounts.get(&name).is_some_and(|one| one.source == AccountSource::Api);
            let was_stored = is_stored(self);
            self.refresh(&name, keyring);
            let change = match (was_stored, is_stored(self)) {
                (false, false) => return None,
                (false, true) => "added",
                (true, true) => "changed",
                (true, false) => "removed",
            };
            Some(format!("{change} {name}"))
        };
        names.into_iter().filter_map(describe).collect()
    }

    /// A file comes before a stored account that shares a secret with it. Any other is another tenant's, who must get
    /// none of the recorded account's events, nor sign any as that account.
    pub fn refresh(&mut self, name: &str, keyring: &Keyring) {
        let record = self.record(name);
        let is_another = |local: &Account, record: &AccountRecord| match record.open(name, keyring) {
            Some(stored) => !stored.is_ok_and(|stored| stored.fingerprints().overlaps(&local.fingerprints())),
            None => record.has_replaced(&local.fingerprints()),
        };
        let local = self.local.get(name);
        let clashes = local.zip(record.as_ref()).is_some_and(|(local, record)| is_another(local, record));
        if clashes {
            self.unreadable.insert(name.to_owned(), Unreadable::ClashingFile);
        } else if self.unreadable.get(name) == Some(&Unreadable::ClashingFile) {
            self.unreadable.remove(name);
        }
        let account = match (local.filter(|_| !clashes), record) {
            (Some(local), None) => Some(local.clone()),
            (Some(local), Some(record)) => {
                let id = AccountId::new(name, record.generation_for(&local.fingerprints()));
                Some(Arc::new(Account { id, ..Account::clone(local) }))
            }
            (None, None) => None,
            (None, Some(record)) => match record.open(name, keyring) {
                Some(Err(cause)) => {
                    self.unreadable.insert(name.to_owned(), Unreadable::Secrets(cause));
                    let id = AccountId::new(name, record.generation);
                    self.accounts.get(name).filter(|last| last.id == id && last.source == AccountSource::Api).cloned()
                }
                opened => opened.and_then(Result::ok).map(Arc::new),
            },
        };
        match account {
            Some(account) => Arc::make_mut(&mut self.accounts).insert(name.to_owned(), account),
            None => Arc::make_mut(&mut self.accounts).remove(name),
        };
    }

    /// The files whose records should change: each one's name, its fingerprints, and whether it is fresh.
    pub fn files_to_record(&mut self) -> Vec<(String, Fingerprints, bool)> {
        self.fresh.retain(|name| self.records.contains_key(name) && self.local.contains_key(name));
        let due = |(name, local): (&String, &Arc<Account>)| {
            let record = self.records.get(name)?;
            let is_fresh = self.fresh.contains(name);
            let may_change = is_fresh || record.is_removed() || matches!(record.state, AccountState::Missing { .. });
            let secrets = may_change.then(|| local.fingerprints())?;
            (is_fresh || record.with_file(&secrets, false).is_some()).then(|| (name.clone(), secrets, is_fresh))
        };
        if self.records.is_empty() { Vec::new() } else { self.local.iter().filter_map(due).collect() }
    }
}

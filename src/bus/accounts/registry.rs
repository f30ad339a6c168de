//! The accounts that this process knows, kept in step with the stored ones.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::watch;

use super::known::{KnownAccounts, Unreadable};
use super::record::{AccountRecord, AccountState, Standing};
use super::store::{AccountStore, Changes, Position};
use crate::bus::nats::error::BusError;
use crate::bus::nats::store::Role;
use crate::config::accounts::AccountSettings;
use crate::stripe::account_id::{AccountId, DEFAULT, name_in};
use crate::stripe::accounts::{Account, AccountSource, Accounts, Fingerprints};
use crate::text::{count, some_of};

/// No delivery starts on a view that is older than this, and a removed account's name is given to no other sooner.
pub const MAX_STALENESS: Duration = Duration::from_secs(2);

pub struct Registry {
    pub store: AccountStore,
    pub settings: AccountSettings,
    known: Mutex<KnownAccounts>,
    /// Held while the stream is read.
    position: tokio::sync::Mutex<Position>,
    /// When the last reading that succeeded began.
    checked: Mutex<Option<Instant>>,
    /// NATS does not let this user read the stream, which then counts as empty.
    is_denied: AtomicBool,
    role: Role,
    is_locked_out: AtomicBool,
    changed: watch::Sender<()>,
}

impl Registry {
    pub(in crate::bus) fn new(store: AccountStore, settings: AccountSettings, role: Role) -> Self {
        Self {
            store,
            settings,
            known: Mutex::default(),
            position: tokio::sync::Mutex::default(),
            checked: Mutex::default(),
            is_denied: AtomicBool::new(false),
            role,
            is_locked_out: AtomicBool::new(false),
            changed: watch::Sender::new(()),
        }
    }

    /// By the id that events, jobs and keys carry. None for an account that has been removed.
    pub fn get(&self, id: &AccountId) -> Option<Arc<Account>> {
        self.named(id.name()).filter(|account| account.id == *id)
    }

    /// By a name in a URL, or one that a user gave.
    pub fn named(&self, name: &str) -> Option<Arc<Account>> {
        self.known.lock().accounts.get(name).cloned()
    }

    /// The id under which this name's events are stored now, whether or not this process has its secrets.
    pub fn id_of(&self, name: &str) -> AccountId {
        let recorded = || AccountId::new(name, self.known.lock().record(name).map_or(1, |record| record.generation));
        self.named(name).map_or_else(recorded, |account| account.id.clone())
    }

    pub fn all(&self) -> Arc<Accounts> {
        self.known.lock().accounts.clone()
    }

    pub fn has_named(&self) -> bool {
        self.known.lock().accounts.keys().any(|name| name != DEFAULT)
    }

    pub fn has_records(&self) -> bool {
        !self.known.lock().records.is_empty()
    }

    /// An account that this process does not know counts as current: another may have its file.
    pub fn standing(&self, id: &AccountId) -> Standing {
        let known = self.known.lock();
        let name = id.name();
        let generation = id.generation();
        let is_superseded = || known.accounts.get(name).is_some_and(|account| account.id.generation() > generation);
        match known.record(name).map_or(Standing::Current, |record| record.standing(generation)) {
            Standing::Current if is_superseded() => Standing::Removed,
            standing => standing,
        }
    }

    pub fn is_removed(&self, id: &AccountId) -> bool {
        self.standing(id) != Standing::Current
    }

    /// Whether the name is that of a file here, valid or not.
    pub fn has_file(&self, name: &str) -> bool {
        self.known.lock().local.get(name).is_some_and(|account| account.source == AccountSource::File)
            || self.settings.folder.as_ref().is_some_and(|folder| folder.join(name).is_file())
    }

    pub fn unreadable(&self, name: &str) -> Option<Unreadable> {
        self.known.lock().unreadable.get(name).cloned()
    }

    pub fn all_unreadable(&self) -> BTreeMap<String, Unreadable> {
        self.known.lock().unreadable.clone()
    }

    /// The fault of the name's file, if the name has no account because of it.
    pub fn invalid_file(&self, name: &str) -> Option<String> {
        let known = self.known.lock();
        known.invalid_files.get(name).filter(|_| !known.accounts.contains_key(name)).cloned()
    }

    pub fn with_invalid_files(&self) -> Vec<String> {
        self.known.lock().invalid_files.keys().cloned().collect()
    }

    /// The names whose record passes the test.
    pub fn recorded(&self, test: impl Fn(&AccountState) -> bool) -> Vec<String> {
        let known = self.known.lock();
        known.records.iter().filter(|(_, record)| test(&record.state)).map(|(name, _)| name.clone()).collect()
    }

    /// Why stored accounts are of no use to this process, if that is so.
    pub fn trouble(&self) -> Option<String> {
        if self.is_denied.load(Relaxed) && self.settings.keyring.newest().is_some() {
            return Some(format!("NATS does not let this user read the stream {}", self.store.stream_name()));
        }
        let known = self.known.lock();
        let (name, cause) = known.unreadable.first_key_value()?;
        Some(match cause {
            Unreadable::ClashingFile => format!("{name}: {cause}"),
            _ => format!("{} cannot be read; {name}: {cause}", count(known.unreadable.len(), "stored account")),
        })
    }

    /// Whether this is a router that was started with a `SECRETS_KEY` that opens no stored account, or with none. It is
    /// then unhealthy, so that a rollout stops. A record that comes later never makes a router unhealthy, since one
    /// account would then take every router out of service.
    pub fn is_locked_out(&self) -> bool {
        self.is_locked_out.load(Relaxed)
    }

    /// Wakes its receiver when an account may have come or gone.
    pub fn subscribe(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    /// The accounts of this process's variables and files, and the fault of each file that gives none.
    pub fn set_local(&self, accounts: Accounts, invalid_files: BTreeMap<String, String>) {
        self.known.lock().invalid_files = invalid_files;
        self.known.lock().set_local(accounts, &self.settings.keyring);
        self.changed.send_replace(());
    }

    /// Until then, even the id of a file's account is unknown.
    pub fn is_loaded(&self) -> bool {
        self.checked.lock().is_some()
    }

    /// Reads what has been stored up to now.
    pub async fn sync(&self) -> Result<(), BusError> {
        self.sync_within(Duration::ZERO).await
    }

    /// The same, unless that was done within `age`.
    pub async fn sync_within(&self, age: Duration) -> Result<(), BusError> {
        let asked = Instant::now();
        let is_recent = || self.checked.lock().is_some_and(|checked| checked + age >= asked);
        if is_recent() {
            return Ok(());
        }
        let mut position = self.position.lock().await;
        if is_recent() {
            return Ok(());
        }
        let began = Instant::now();
        let known = self.known.lock().records.len();
        let changes = Box::pin(self.store.changes(&position, known)).await;
        self.is_denied.store(matches!(changes, Err(BusError::Denied(_))), Relaxed);
        let changes = match changes {
            Err(BusError::Denied(_)) => Changes { position: position.clone(), ..Changes::default() },
            changes => changes?,
        };
        if changes.position != *position || changes.is_whole && known > 0 {
            *position = changes.position.clone();
            let mut differences = self.known.lock().apply(changes, &self.settings.keyring);
            if !differences.is_empty() {
                differences.sort_unstable();
                let accounts = self.known.lock().accounts.len();
                tracing::info!(accounts, changes = some_of(differences, 20), "stored accounts loaded");
            }
            let may_be = self.role == Role::Router && (self.is_locked_out() || !self.is_loaded());
            self.is_locked_out.store(may_be && self.known.lock().lacks_every_key(), Relaxed);
            self.changed.send_replace(());
        }
        *self.checked.lock() = Some(began);
        Ok(())
    }

    /// Stores which files have gone from this process's folder, and which have come under a name that had an account.
    pub async fn record_files(&self) -> Result<(), BusError> {
        let gone = self.known.lock().gone.clone();
        for (name, secrets) in gone {
            self.store.update(&name, |record| AccountRecord::without_file(record, &secrets)).await?;
            self.sync().await?;
            let mut known = self.known.lock();
            known.gone.remove(&name);
            known.refresh(&name, &self.settings.keyring);
        }
        let files = self.known.lock().files_to_record();
        for (name, secrets, is_fresh) in files {
            self.known.lock().fresh.remove(&name);
            let stored = self.store.update(&name, |record| record?.with_file(&secrets, is_fresh)).await;
            if stored.inspect_err(|_| self.known.lock().fresh.extend(is_fresh.then_some(name)))? {
                self.sync().await?;
            }
        }
        Ok(())
    }

    /// Notes that a file has gone which this process could never read, so that its secrets are known only from before.
    /// `seen` is as for [`Self::record_missing`].
    pub fn forget_invalid_file(&self, name: &str, seen: &BTreeMap<String, Fingerprints>) {
        let mut known = self.known.lock();
        let secrets = match known.records.get(name).map(|record| &record.state) {
            Some(AccountState::File { fingerprints } | AccountState::Missing { fingerprints }) => Some(fingerprints),
            Some(_) => None,
            None => seen.get(name),
        };
        if let Some(secrets) = secrets.cloned() {
            known.gone.entry(name.to_owned()).or_insert(secrets);
        }
    }

    /// Stores which files went while no router ran. `seen` has the fingerprints of the files that events came for, by id.
    pub async fn record_missing(&self, seen: BTreeMap<String, Fingerprints>) -> Result<(), BusError> {
        let recorded = self.recorded(|state| matches!(state, AccountState::File { .. }));
        let unrecorded = seen.keys().filter(|id| !self.known.lock().records.contains_key(name_in(id))).cloned();
        let names: Vec<String> = unrecorded.chain(recorded).filter(|name| !self.has_file(name)).collect();
        for name in names {
            let missing = |fingerprints: &Fingerprints| AccountState::Missing { fingerprints: fingerprints.clone() };
            let change = |record: Option<&AccountRecord>| match record.map(|record| (record, &record.state)) {
                None => seen.get(&name).map(missing).map(AccountRecord::first),
                Some((record, AccountState::File { fingerprints })) => Some(record.with(missing(fingerprints))),
                Some(_) => None,
            };
            if self.store.update(&name, change).await? {
                tracing::warn!(
                    account = name,
                    "its file is missing: `accounts remove` ends the delivery of its events"
                );
            }
        }
        Ok(())
    }
}

//! Storing, removing and encrypting anew. Each is a compare-and-set on the account's record.

use futures_util::{StreamExt, TryStreamExt, stream};

use super::AccountAdmin;
use super::erase::Erasure;
use super::error::AccountError;
use super::request::check_name;
use crate::bus::BusError;
use crate::bus::accounts::record::{AccountRecord, AccountState};
use crate::bus::accounts::registry::MAX_STALENESS;
use crate::bus::nats::versioned::Versioned;
use crate::clock::Time;
use crate::config::keyring::key_ids_in;
use crate::ops::progress::Progress;
use crate::stripe::account_id::{AccountId, DEFAULT};
use crate::stripe::accounts::{Account, AccountSource, Fingerprints};
use crate::stripe::credentials::Credentials;

const AT_ONCE: usize = 32;

impl AccountAdmin {
    /// Returns whether the account is new. `force` stores it even if `SECRETS_KEY` does not open what is stored.
    pub async fn put(&self, name: &str, credentials: Credentials, force: bool) -> Result<bool, AccountError> {
        let registry = &self.bus.accounts;
        let mut account = Account::new(AccountId::new(name, 1), AccountSource::Api, credentials);
        let keyring = &registry.settings.keyring;
        loop {
            let Versioned { version, stored, value: record } = self.changeable(name).await?;
            if keyring.newest().is_none() {
                return Err(AccountError::Key("SECRETS_KEY is not set, and no account is stored without it".into()));
            }
            // With a wrong key even a new account is refused, since the other routers could not read it.
            let own = record.as_ref().and_then(|record| record.open(name, keyring)?.err());
            let other = registry.all_unreadable().into_iter().find(|(_, cause)| cause.lacks_key());
            let locked = own.map(|cause| format!("{name}: its secrets cannot be decrypted: {cause}"));
            if let Some(cause) = locked.or(other.map(|(name, cause)| format!("{name}: {cause}"))).filter(|_| !force) {
                return Err(AccountError::Key(format!("nothing is stored while this lasts; the account {cause}")));
            }
            let generation = record.as_ref().map_or(1, |record| record.generation_for(&account.fingerprints()));
            if record.as_ref().is_some_and(|record| record.is_removed() && generation > record.generation) {
                self.until_known_everywhere(stored).await?;
            }
            account.id = AccountId::new(name, generation);
            let state =
                AccountState::stored(&account, keyring).map_err(|cause| AccountError::Key(cause.to_string()))?;
            let new = match &record {
                Some(record) => record.succeeded_by(generation, state),
                None => AccountRecord::first(state),
            };
            if registry.store.swap(name, version, &new).await? {
                let is_new = !record.is_some_and(|record| matches!(record.state, AccountState::Stored { .. }));
                let signing_secrets = account.keys.len();
                let api_keys = account.api_keys.len();
                let change = if is_new { "added" } else { "changed" };
                tracing::info!(account = account.id.as_str(), signing_secrets, api_keys, "account {change}");
                // It is stored whether or not this process can read it back just now.
                let _ = registry.sync().await;
                return Ok(is_new);
            }
        }
    }

    /// Removing an account again is no error. `erase` covers the earlier accounts of its name too.
    pub async fn remove(&self, name: &str, erase: bool, progress: Progress<'_>) -> Result<Erasure, AccountError> {
        let registry = &self.bus.accounts;
        let generation = loop {
            let Versioned { version, value: record, .. } = self.changeable(name).await?;
            let old = record.ok_or(AccountError::NotFound)?;
            let removed = old.with(AccountState::Removed { fingerprints: Fingerprints::default() });
            let new = AccountRecord { erased: if erase { old.generation } else { old.erased }, ..removed };
            if new == old {
                break old.generation;
            }
            if registry.store.swap(name, version, &new).await? {
                tracing::info!(account = AccountId::new(name, old.generation).as_str(), erase, "account removed");
                break old.generation;
            }
        };
        registry.sync().await?;
        let ids: Vec<AccountId> = (1..=generation).map(|generation| AccountId::new(name, generation)).collect();
        if !erase {
            self.bus.last_seen.forget(&AccountId::new(name, generation)).await?;
            return Ok(Erasure::default());
        }
        let removed = registry.store.get(name).await?.map(|record| record.stored);
        self.until_known_everywhere(removed.unwrap_or_default()).await?;
        let erased = self.erase_accounts(&ids, progress).await?;
        tracing::info!(account = name, messages = erased.deleted, "account erased");
        for (stream, events) in &erased.left {
            tracing::warn!(account = name, stream, events, "events are left in a stream that is not the router's");
        }
        Ok(erased)
    }

    async fn changeable(&self, name: &str) -> Result<Versioned<Option<AccountRecord>>, AccountError> {
        let registry = &self.bus.accounts;
        check_name(name)?;
        if name == DEFAULT {
            return Err(AccountError::Conflict("the account `default` is that of STRIPE_WEBHOOK_SECRET".into()));
        }
        registry.sync().await?;
        let found = match registry.store.get(name).await? {
            Some(Versioned { version, stored, value }) => Versioned { version, stored, value: Some(value) },
            None => Versioned { version: 0, stored: Time::default(), value: None },
        };
        // This process may lack the folder that the routers have.
        let is_file = match &found.value {
            _ if registry.has_file(name) => true,
            Some(record) => matches!(record.state, AccountState::File { .. }),
            None => self.bus.last_seen.of(&[AccountId::new(name, 1)]).await?.values().any(|seen| !seen.file.is_empty()),
        };
        match is_file {
            true => Err(AccountError::Conflict("this account is a file in ACCOUNTS_DIR: change or remove that".into())),
            false => Ok(found),
        }
    }

    /// Waits until no process can start a delivery without knowing of what was stored at this time.
    async fn until_known_everywhere(&self, stored: Time) -> Result<(), BusError> {
        self.bus.state.set_clock().await?;
        tokio::time::sleep(stored.plus(MAX_STALENESS).after(self.bus.state.now()).min(MAX_STALENESS)).await;
        Ok(())
    }

    /// The stored accounts that were encrypted with this key.
    pub fn under_key(&self, key: &str) -> Vec<String> {
        self.bus.accounts.recorded(
            |state| matches!(state, AccountState::Stored { secrets } if key_ids_in(secrets).any(|id| id == key)),
        )
    }

    /// Encrypts with the newest key each account that has an older one. Returns how many that were.
    pub async fn rekey(&self) -> Result<usize, BusError> {
        let registry = &self.bus.accounts;
        let keyring = &registry.settings.keyring;
        let rekey = async |name: String| {
            let change = |record: Option<&AccountRecord>| {
                let account = record?.open(&name, keyring)?.ok()?;
                Some(record?.with(AccountState::stored(&account, keyring).ok()?))
            };
            registry.store.update(&name, change).await
        };
        let names = keyring.ids().skip(1).flat_map(|key| self.under_key(key));
        let done: Vec<bool> = stream::iter(names).map(rekey).buffer_unordered(AT_ONCE).try_collect().await?;
        registry.sync().await?;
        Ok(done.into_iter().filter(|is_done| *is_done).count())
    }
}

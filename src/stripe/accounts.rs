//! Stripe accounts: their names, their secrets and their files.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};
use strum::IntoStaticStr;

use super::account_id::{AccountId, DEFAULT};
use super::credentials::{Credentials, MAX_ITEMS};
use super::signature::Key;
use crate::config::decode::decode;
use crate::config::fault::Faults;
use crate::config::keyring::Keyring;
use crate::config::scan::Content;
use crate::config::stripe::StripeSettings;

/// By name.
pub type Accounts = HashMap<String, Arc<Account>>;

#[derive(Clone)]
pub struct Account {
    pub name: String,
    pub id: AccountId,
    pub source: AccountSource,
    /// One for each signing secret. Only `default` may have none, when it has just an API key.
    pub keys: Vec<Key>,
    pub signing_secrets: Vec<SecretString>,
    pub api_keys: Vec<SecretString>,
    /// The `we_…` and `ed_…` ids of its endpoints.
    pub endpoints: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, IntoStaticStr)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum AccountSource {
    Environment,
    File,
    Api,
}

impl AccountSource {
    pub fn name(self) -> &'static str {
        self.into()
    }
}

/// Tell whether two accounts share a signing secret, and show nothing of it. Newest first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fingerprints(Vec<String>);

impl Fingerprints {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.0.iter().any(|one| other.0.contains(one))
    }

    pub fn joined(&self, newer: &Self) -> Self {
        let added = newer.0.iter().filter(|one| !self.0.contains(one));
        Self(added.chain(&self.0).take(2 * MAX_ITEMS).cloned().collect())
    }
}

impl Account {
    pub fn is_looked_up(&self, settings: &StripeSettings) -> bool {
        settings.lookups.unwrap_or(!self.api_keys.is_empty())
    }

    /// By default it needs an endpoint too, which tells the listed events that should have come from the others.
    pub fn is_reconciled(&self, settings: &StripeSettings) -> bool {
        let is_wanted = settings.reconcile_is_given || !self.endpoints.is_empty();
        settings.reconcile_every.is_some() && is_wanted && !self.api_keys.is_empty()
    }

    pub fn fingerprints(&self) -> Fingerprints {
        Fingerprints(self.keys.iter().map(Key::fingerprint).collect())
    }

    pub fn new(id: AccountId, source: AccountSource, credentials: Credentials) -> Self {
        let Credentials { signing_secrets, api_keys, endpoints } = credentials;
        let keys = signing_secrets.iter().map(|secret| Key::new(secret.expose_secret())).collect();
        Self { name: id.name().into(), id, source, keys, signing_secrets, api_keys, endpoints }
    }
}

pub fn is_valid_name(name: &str) -> bool {
    (1..=64).contains(&name.len()) && name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_' || b == b'-')
}

/// Editors' backups are no accounts, and no faults either.
pub fn is_account_file(name: &str) -> bool {
    !name.ends_with(['~', '#'])
}

pub fn name_of(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

pub fn parse_file(path: &Path, content: &Content, keyring: &Keyring) -> Result<Account, Faults> {
    let name = name_of(path);
    if name == DEFAULT {
        return Err(Faults::whole_file(path, "the account `default` takes its secret from STRIPE_WEBHOOK_SECRET"));
    }
    if !is_valid_name(&name) {
        return Err(Faults::whole_file(
            path,
            "an account's file is named with up to 64 letters, digits, - and _, and no extension",
        ));
    }
    let bytes = content.as_ref().map_err(|cause| Faults::whole_file(path, cause))?;
    let credentials = Credentials::parse(&decode(bytes), None, &name, keyring, Faults::of(path))?;
    Ok(Account::new(AccountId::new(&name, 1), AccountSource::File, credentials))
}

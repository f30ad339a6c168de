//! What is stored of one account's name, and the rules by which it changes. No I/O and no clock.
//!
//! An account from the API always has a record. One from a file gets its first when the file goes.

use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};

use crate::config::keyring::{Binding, KeyError, Keyring};
use crate::stripe::account_id::AccountId;
use crate::stripe::accounts::{Account, AccountSource, Fingerprints};
use crate::stripe::credentials::Credentials;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AccountRecord {
    /// 1 for the first account of the name.
    pub generation: u32,
    /// What the generations up to this one stored is erased, or about to be.
    #[serde(default)]
    pub erased: u32,
    /// Of the files of earlier generations, which a router whose folder lags may still have.
    #[serde(default, skip_serializing_if = "Fingerprints::is_empty")]
    pub former: Fingerprints,
    #[serde(flatten)]
    pub state: AccountState,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "state", rename_all = "snake_case")]
pub enum AccountState {
    /// With its credentials, as an `enc:` value.
    Stored {
        secrets: String,
    },
    File {
        fingerprints: Fingerprints,
    },
    /// A router started without its file. That may be a slip, or a folder that differs between routers, so its events
    /// are still delivered. But an account that comes under its name with other secrets is another.
    Missing {
        fingerprints: Fingerprints,
    },
    /// A removed file's account is the same again if it comes back with one of its secrets. The API's removal is
    /// final, and keeps no fingerprints.
    Removed {
        fingerprints: Fingerprints,
    },
}

/// What became of the account that has a certain id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Current,
    Removed,
    Erased,
}

/// What is encrypted in a record.
#[derive(Serialize, Deserialize)]
struct Plain {
    signing_secrets: Vec<String>,
    api_keys: Vec<String>,
    endpoints: Vec<String>,
}

impl AccountRecord {
    /// For the first account of a name.
    pub fn first(state: AccountState) -> Self {
        Self { generation: 1, erased: 0, former: Fingerprints::default(), state }
    }

    pub fn with(&self, state: AccountState) -> Self {
        Self { state, ..self.clone() }
    }

    /// For the account that [`Self::generation_for`] has given `generation`.
    pub fn succeeded_by(&self, generation: u32, state: AccountState) -> Self {
        let vacated = self.vacated_by().filter(|_| generation > self.generation);
        let former = vacated.map_or_else(|| self.former.clone(), |fingerprints| self.former.joined(fingerprints));
        Self { generation, former, state, erased: self.erased }
    }

    /// Whether a file with these secrets is that of an earlier account, whose name another file has now.
    pub fn has_replaced(&self, secrets: &Fingerprints) -> bool {
        let is_another = matches!(&self.state, AccountState::File { fingerprints } if !fingerprints.overlaps(secrets));
        is_another && self.former.overlaps(secrets)
    }

    pub fn is_removed(&self) -> bool {
        matches!(self.state, AccountState::Removed { .. })
    }

    pub fn standing(&self, generation: u32) -> Standing {
        match () {
            () if generation <= self.erased => Standing::Erased,
            () if generation < self.generation + u32::from(self.is_removed()) => Standing::Removed,
            () => Standing::Current,
        }
    }

    /// Of an account that comes under this name with these secrets.
    pub fn generation_for(&self, secrets: &Fingerprints) -> u32 {
        self.generation + u32::from(self.vacated_by().is_some_and(|fingerprints| !fingerprints.overlaps(secrets)))
    }

    /// The fingerprints of the last account, if the name has none now.
    fn vacated_by(&self) -> Option<&Fingerprints> {
        match &self.state {
            AccountState::Missing { fingerprints } | AccountState::Removed { fingerprints } => Some(fingerprints),
            AccountState::Stored { .. } | AccountState::File { .. } => None,
        }
    }

    /// What a process that has the account's file should store. `is_fresh` says that it has just read the file: a
    /// removal by another router otherwise stands, as the file is about to go here too.
    pub fn with_file(&self, secrets: &Fingerprints, is_fresh: bool) -> Option<Self> {
        let generation = self.generation_for(secrets);
        let fingerprints = match &self.state {
            AccountState::File { fingerprints } if is_fresh && !self.has_replaced(secrets) => {
                fingerprints.joined(secrets)
            }
            AccountState::Missing { .. } => secrets.clone(),
            AccountState::Removed { .. } if is_fresh || generation > self.generation => secrets.clone(),
            _ => return None,
        };
        Some(self.succeeded_by(generation, AccountState::File { fingerprints })).filter(|next| next != self)
    }

    /// What to store once a file with these secrets has gone. None if the name has since been given to another.
    pub fn without_file(record: Option<&Self>, secrets: &Fingerprints) -> Option<Self> {
        let removed = AccountState::Removed { fingerprints: secrets.clone() };
        let Some(record) = record else { return Some(Self::first(removed)) };
        match &record.state {
            AccountState::File { fingerprints } | AccountState::Missing { fingerprints } => {
                fingerprints.overlaps(secrets).then(|| record.with(removed))
            }
            AccountState::Stored { .. } | AccountState::Removed { .. } => None,
        }
    }

    /// None unless it is an account from the API.
    pub fn open(&self, name: &str, keyring: &Keyring) -> Option<Result<Account, KeyError>> {
        let AccountState::Stored { secrets } = &self.state else { return None };
        let id = AccountId::new(name, self.generation);
        Some(keyring.decrypt(secrets, Binding::Record(&id)).and_then(|json| {
            let plain: Plain = serde_json::from_str(json.expose_secret()).map_err(|_| KeyError::Invalid)?;
            let hide = |items: Vec<String>| items.into_iter().map(SecretString::from).collect();
            let signing_secrets = hide(plain.signing_secrets);
            let api_keys = hide(plain.api_keys);
            let credentials = Credentials { signing_secrets, api_keys, endpoints: plain.endpoints };
            Ok(Account::new(id.clone(), AccountSource::Api, credentials))
        }))
    }
}

impl AccountState {
    pub fn stored(account: &Account, keyring: &Keyring) -> Result<Self, KeyError> {
        let show = |items: &[SecretString]| items.iter().map(|item| item.expose_secret().to_owned()).collect();
        let signing_secrets = show(&account.signing_secrets);
        let api_keys = show(&account.api_keys);
        let plain = Plain { signing_secrets, api_keys, endpoints: account.endpoints.clone() };
        let json = serde_json::to_string(&plain).map_err(|_| KeyError::Invalid)?;
        Ok(Self::Stored { secrets: keyring.encrypt(&json, Binding::Record(&account.id))? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn secrets(names: &[&str]) -> Fingerprints {
        let signing_secrets = names.iter().map(|name| SecretString::from(*name)).collect();
        Account::new(
            AccountId::new("a", 1),
            AccountSource::File,
            Credentials { signing_secrets, ..Credentials::default() },
        )
        .fingerprints()
    }

    #[test]
    fn a_router_whose_folder_lags_neither_undoes_a_removal_nor_removes_the_next_account() {
        let old = secrets(&["old"]);
        let new = secrets(&["new"]);
        let removed = AccountRecord::without_file(None, &old).unwrap();
        assert_eq!(removed.standing(1), Standing::Removed);
        assert_eq!(removed.with_file(&old, false), None);

        let next = removed.with_file(&new, true).unwrap();
        assert_eq!([1, 2].map(|generation| next.standing(generation)), [Standing::Removed, Standing::Current]);
        assert_eq!(AccountRecord::without_file(Some(&next), &old), None);
        assert_eq!((next.has_replaced(&old), next.has_replaced(&new), next.with_file(&old, true)), (true, false, None));

        let rolled = next.with_file(&secrets(&["newer"]), true).unwrap();
        assert_eq!(rolled.generation, 2);
        for seen in [new, secrets(&["newer"])] {
            assert_eq!(AccountRecord::without_file(Some(&rolled), &seen).unwrap().standing(2), Standing::Removed);
        }
    }
}

//! Accounts as they are shown: never with a secret.

use std::collections::BTreeSet;

use serde::Serialize;

use super::AccountAdmin;
use crate::bus::BusError;
use crate::bus::accounts::last_seen::{LastEvent, LastRefusal};
use crate::stripe::account_id::AccountId;
use crate::stripe::accounts::AccountSource;

#[derive(Serialize)]
pub struct AccountRow {
    pub name: String,
    #[serde(skip)]
    pub id: AccountId,
    pub source: AccountSource,
    /// Above 1 if a removed account had the name before.
    pub generation: u32,
    pub signing_secret_count: usize,
    pub api_key_count: usize,
    pub endpoints: Vec<String>,
    pub last_event: Option<LastEvent>,
    pub last_refusal: Option<LastRefusal>,
    /// Why this process cannot read its stored record or its file.
    pub problem: Option<String>,
}

#[derive(Serialize)]
pub struct AccountPage {
    pub accounts: Vec<AccountRow>,
    /// Of all pages.
    pub total: usize,
    /// The `after` of the next page.
    pub next: Option<String>,
}

impl AccountAdmin {
    /// Up to `limit` of the accounts whose names pass the test and come after `after`, in the order of their names.
    pub async fn page(
        &self,
        is_wanted: impl Fn(&str) -> bool,
        after: &str,
        limit: usize,
    ) -> Result<AccountPage, BusError> {
        let registry = &self.bus.accounts;
        registry.sync().await?;
        let known = registry.all();
        let unreadable = registry.all_unreadable();
        let invalid = registry.with_invalid_files();
        let names = known.keys().chain(unreadable.keys()).chain(&invalid);
        let names: BTreeSet<&String> = names.filter(|name| is_wanted(name)).collect();
        let mut later = names.iter().skip_while(|name| name.as_str() <= after);
        let ids: Vec<AccountId> = later.by_ref().take(limit).map(|name| registry.id_of(name)).collect();
        let next = later.next().and(ids.last()).map(|id| id.name().to_owned());
        let mut activities = self.bus.last_seen.of(&ids).await?;
        let row = |id: &AccountId| {
            let name = id.name();
            let activity = activities.remove(id).unwrap_or_default();
            let account = known.get(name);
            let invalid_file = registry.invalid_file(name);
            let off = if invalid_file.is_some() { AccountSource::File } else { AccountSource::Api };
            AccountRow {
                name: name.to_owned(),
                id: id.clone(),
                source: account.map_or(off, |account| account.source),
                generation: id.generation(),
                signing_secret_count: account.map_or(0, |account| account.keys.len()),
                api_key_count: account.map_or(0, |account| account.api_keys.len()),
                endpoints: account.map(|account| account.endpoints.clone()).unwrap_or_default(),
                last_event: activity.last_event,
                last_refusal: activity.last_refusal,
                problem: unreadable.get(name).map(ToString::to_string).or(invalid_file),
            }
        };
        Ok(AccountPage { accounts: ids.iter().map(row).collect(), total: names.len(), next })
    }

    pub async fn get(&self, name: &str) -> Result<Option<AccountRow>, BusError> {
        Ok(self.page(|other| other == name, "", 1).await?.accounts.pop())
    }
}

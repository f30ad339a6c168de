//! Finding an account's own endpoints at Stripe, and which events they select.

use std::collections::BTreeSet;

use anyhow::{Context, bail};
use secrecy::SecretString;
use tokio::sync::OnceCell;

use crate::routing::Table;
use crate::stripe::accounts::Account;
use crate::stripe::api::{ApiError, Caller, Client, Endpoint, is_organization_key, one_for_each_mode};
use crate::stripe::event::Event;

/// The endpoints that an account names. They are read when first needed, since reads are rationed.
pub struct Endpoints<'a> {
    client: &'a Client,
    account: &'a Account,
    contexts: BTreeSet<&'a str>,
    found: OnceCell<Vec<Endpoint>>,
}

/// The contexts that the account's routes name in full.
pub fn contexts<'a>(account: &Account, table: &'a Table) -> BTreeSet<&'a str> {
    let lists = table.routes.iter().filter(|route| route.takes_account(&account.id)).flat_map(|route| &route.context);
    lists.flat_map(|contexts| &contexts.exact).map(String::as_str).collect()
}

/// Who may see the account's endpoints. An organization's key reads nothing without a context.
pub fn callers<'a>(account: &'a Account, key: &'a SecretString, contexts: &BTreeSet<&'a str>) -> Vec<Caller<'a>> {
    let own = Caller::new(&account.id, key);
    match is_organization_key(key) && !contexts.is_empty() {
        true => contexts.iter().map(|context| Caller { context: Some(context), ..own }).collect(),
        false => vec![own],
    }
}

impl<'a> Endpoints<'a> {
    pub fn new(client: &'a Client, account: &'a Account, contexts: BTreeSet<&'a str>) -> Self {
        Self { client, account, contexts, found: OnceCell::new() }
    }

    /// Those that have been read.
    pub fn known(&self) -> &[Endpoint] {
        self.found.get().map_or(&[], Vec::as_slice)
    }

    /// Whether a webhook should have brought the event. With no endpoint named, every event should have come.
    pub async fn select(&self, event: &Event<'_>) -> anyhow::Result<bool> {
        if self.account.endpoints.is_empty() {
            return Ok(true);
        }
        let ours = self.found.get_or_try_init(|| self.read()).await.context("cannot read what the endpoints select")?;
        if ours.iter().any(|endpoint| endpoint.selects(event)) {
            return Ok(true);
        }
        // It may be the one that selects this event.
        match self.account.endpoints.iter().find(|id| ours.iter().all(|endpoint| endpoint.id != **id)) {
            Some(id) => {
                bail!("Stripe does not list the endpoint {id}: correct STRIPE_ENDPOINT, or the account's endpoints")
            }
            None => Ok(false),
        }
    }

    async fn read(&self) -> Result<Vec<Endpoint>, ApiError> {
        let Self { client, account, contexts, .. } = self;
        let mut found: Vec<Endpoint> = Vec::new();
        let is_wanted = |found: &[Endpoint], id: &String| {
            account.endpoints.contains(id) && found.iter().all(|known| known.id != *id)
        };
        let callers: Vec<_> =
            one_for_each_mode(&account.api_keys).flat_map(|key| callers(account, key, contexts)).collect();
        for caller in callers {
            // The list that has the thin endpoints should have the others too.
            for prefix in ["ed_", "we_"] {
                if account.endpoints.iter().any(|id| id.starts_with(prefix) && is_wanted(&found, id)) {
                    let mut listed = match prefix {
                        "ed_" => client.event_destinations(caller).await?,
                        _ => client.webhook_endpoints(caller).await?,
                    };
                    listed.retain(|endpoint| is_wanted(&found, &endpoint.id));
                    found.extend(listed);
                }
            }
        }
        Ok(found)
    }
}

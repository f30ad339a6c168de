//! Finding an account's own endpoints at Stripe.

use crate::stripe::accounts::Account;
use crate::stripe::api::{ApiError, Caller, Client, Endpoint, one_for_each_mode};

/// Those that the account names, as far as one of its keys can see them.
pub(super) async fn named(client: &Client, account: &Account) -> Result<Vec<Endpoint>, ApiError> {
    let mut found: Vec<Endpoint> = Vec::new();
    let is_wanted =
        |found: &[Endpoint], id: &String| account.endpoints.contains(id) && found.iter().all(|known| known.id != *id);
    for key in one_for_each_mode(&account.api_keys) {
        // Reads are rationed, and the list that has the thin endpoints should have the others too.
        for prefix in ["ed_", "we_"] {
            if account.endpoints.iter().any(|id| id.starts_with(prefix) && is_wanted(&found, id)) {
                let caller = Caller::new(&account.id, key);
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

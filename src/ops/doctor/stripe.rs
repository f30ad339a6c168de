//! An account's keys and their permissions, and reading its endpoints.

use std::collections::BTreeSet;

use super::check::Check;
use super::check::State::{self, Fault, Warning};
use super::endpoints::Setup;
use crate::config::stripe::StripeSettings;
use crate::routing::Table;
use crate::stripe::accounts::Account;
use crate::stripe::api::{
    ApiError, Caller, Client, Endpoint, Page, Request, is_organization_key, mode_name, mode_of, one_for_each_mode,
};
use crate::stripe::event::Event;

/// A list that shows a permission, the permission, and whether every look-up may need it.
const FOR_LOOKUPS: [(&str, &str, bool); 9] = [
    ("/v1/checkout/sessions", "checkout_session_read", true),
    ("/v1/payment_intents", "payment_intent_read", true),
    ("/v1/charges", "charge_read", true),
    ("/v1/invoices", "invoice_read", true),
    ("/v1/subscriptions", "subscription_read", true),
    ("/v1/customers", "customer_read", false),
    ("/v1/setup_intents", "setup_intent_read", false),
    ("/v1/refunds", "charge_read", false),
    ("/v1/disputes", "dispute_read", false),
];

struct Examiner<'a> {
    client: &'a Client,
    settings: &'a StripeSettings,
    account: &'a Account,
    table: Option<&'a Table>,
    endpoints: Vec<Endpoint>,
    /// Why some key's endpoints could not be read.
    unread: Option<ApiError>,
    /// The API version of each mode's latest event.
    listed_versions: Vec<(Option<bool>, String)>,
}

pub async fn check_stripe(
    client: &Client,
    settings: &StripeSettings,
    account: &Account,
    table: Option<&Table>,
) -> Vec<Check> {
    let mut examiner =
        Examiner { client, settings, account, table, endpoints: Vec::new(), unread: None, listed_versions: Vec::new() };
    let mut checks = Vec::new();
    for key in one_for_each_mode(&account.api_keys) {
        let name = format!("key {} {}", account.name, mode_name(mode_of(key)));
        let mut contexts = table.iter().flat_map(|table| table.routes_of(&account.id)).flat_map(|route| &route.context);
        let context = contexts.find_map(|contexts| contexts.exact.iter().min()).filter(|_| is_organization_key(key));
        let caller = Caller { tries: 2, ..Caller::new(&account.id, key) };
        match examiner.permissions(Caller { context: context.map(String::as_str), ..caller }).await {
            Ok(findings) => {
                checks.extend(Check::all(
                    &name,
                    findings,
                    "Stripe accepts it, and it may read all that the settings need",
                ));
                if let Err(cause) = examiner.read_endpoints(caller).await {
                    examiner.unread = Some(cause);
                }
            }
            Err(cause) => {
                checks.push(Fault.of(name, cause.to_string()));
                examiner.unread = Some(cause);
            }
        }
    }
    checks.extend(examiner.check_endpoints());
    checks
}

impl Examiner<'_> {
    /// An error means that the key reads nothing at all.
    async fn permissions(&mut self, caller: Caller<'_>) -> Result<Vec<(State, String)>, ApiError> {
        let (client, settings, mut findings) = (self.client, self.settings, BTreeSet::new());
        let read = async |list| match client.get(caller, &Request::new(list).with("limit", 1)).await {
            Err(cause @ (ApiError::Forbidden(_) | ApiError::Refused(_) | ApiError::NotFound)) => Ok(Err(cause)),
            result => result.and_then(|response| Page::parse(response.body)).map(Ok),
        };
        match read("/v1/events").await? {
            Ok(page) => {
                let version =
                    page.items.first().and_then(|event| Some(Event::parse(event).ok()?.api_version()?.into_owned()));
                self.listed_versions.extend(version.map(|version| (mode_of(caller.key), version)));
            }
            Err(cause) => {
                let state = if self.account.is_reconciled(settings) { Fault } else { Warning };
                findings.insert((state, format!("reconciling and `backfill` need event_read: {cause}")));
            }
        }
        let mut routes = self.table.iter().flat_map(|table| table.routes_of(&self.account.id));
        let looks_up = self.account.is_looked_up(settings) && self.table.is_none_or(Table::follows);
        let needs_customers = routes.any(|route| route.customers);
        for (list, permission, is_usual) in FOR_LOOKUPS.into_iter().filter(|_| looks_up) {
            if let Err(ApiError::Forbidden(_)) = read(list).await? {
                findings.insert(match is_usual || (needs_customers && permission == "customer_read") {
                    true => (Fault, format!("look-ups need {permission}: give the key that permission")),
                    false => (Warning, format!("look-ups that lead to {list} will fail: give the key {permission}")),
                });
            }
        }
        Ok(findings.into_iter().collect())
    }

    /// Keeps the snapshot endpoints even if the thin ones cannot be read.
    async fn read_endpoints(&mut self, caller: Caller<'_>) -> Result<(), ApiError> {
        self.endpoints.extend(self.client.webhook_endpoints(caller).await?);
        let (named, listed) = (&self.account.endpoints, &mut self.endpoints);
        if named.is_empty() || named.iter().any(|id| listed.iter().all(|endpoint| endpoint.id != *id)) {
            let destinations = self.client.event_destinations(caller).await?;
            listed.retain(|endpoint| destinations.iter().all(|destination| destination.id != endpoint.id));
            listed.extend(destinations);
        }
        Ok(())
    }

    fn check_endpoints(&self) -> Vec<Check> {
        let Self { settings, account, endpoints, listed_versions, .. } = self;
        let name = format!("endpoints {}", account.name);
        let routes = self.table.iter().flat_map(|table| table.routes_of(&account.id)).collect();
        let setup = Setup { settings, account, routes, listed_versions };
        let Some(cause) = &self.unread else {
            return Check::all(&name, setup.findings(endpoints), "ours are enabled, and select what the routes need");
        };
        let is_needed = settings.reconcile_every.is_some() && !account.endpoints.is_empty();
        let unread = match cause {
            ApiError::Forbidden(_) => format!("reading them needs webhook_read: {cause}"),
            _ => format!("not all of them can be read: {cause}"),
        };
        let findings = if endpoints.is_empty() { Vec::new() } else { setup.findings(endpoints) };
        let unread = (if is_needed { Fault } else { Warning }, unread);
        findings.into_iter().chain([unread]).map(|(state, message)| state.of(&name, message)).collect()
    }
}

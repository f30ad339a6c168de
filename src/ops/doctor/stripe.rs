//! An account's keys and their permissions, and reading its endpoints.

use std::collections::BTreeSet;
use std::time::Duration;

use secrecy::SecretString;

use super::check::State::{Fault, Warning};
use super::check::{Check, State};
use super::endpoints::Setup;
use super::probes::{self, Probe};
use crate::config::stripe::StripeSettings;
use crate::ops::recover::endpoints::{callers, contexts};
use crate::routing::Table;
use crate::stripe::accounts::Account;
use crate::stripe::api::{ApiError, Caller, Client, Endpoint, Page, mode_name, mode_of, one_for_each_mode};
use crate::stripe::event::Event;

const PATIENCE: Duration = Duration::from_secs(10);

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
        match examiner.permissions(key).await {
            Ok(findings) => {
                checks.extend(Check::all(
                    &name,
                    findings,
                    "Stripe accepts it, and it may read all that the settings need",
                ));
                for caller in callers(account, key, &table.map(|table| contexts(account, table)).unwrap_or_default()) {
                    if let Err(cause) = examiner.read_endpoints(Caller { tries: 2, ..caller }).await {
                        examiner.unread = Some(cause);
                    }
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
    async fn permissions(&mut self, key: &SecretString) -> Result<Vec<(State, String)>, ApiError> {
        let mut findings = BTreeSet::new();
        for (place, probe) in probes::of(self.account, key, self.settings, self.table).into_iter().enumerate() {
            let Probe { caller, request, is_list, state } = probe;
            let answer = self.client.get(Caller { tries: 2, timeout: PATIENCE, ..caller }, &request).await;
            let page = answer.and_then(|answer| is_list.then(|| Page::parse(answer.body)).transpose());
            match page {
                Ok(page) => {
                    let latest = page.and_then(|page| page.items.into_iter().next()).filter(|_| place == 0);
                    let version = latest.and_then(|event| Some(Event::parse(&event).ok()?.api_version()?.into_owned()));
                    self.listed_versions.extend(version.map(|version| (mode_of(key), version)));
                }
                Err(ApiError::NotFound) if !is_list => {}
                Err(cause @ (ApiError::Unauthorized | ApiError::Unaskable(_) | ApiError::Unavailable(_))) => {
                    return Err(cause);
                }
                Err(cause) => {
                    let purpose = if is_list { "reconciling and `backfill`" } else { "look-ups" };
                    findings
                        .insert((state, format!("{purpose} cannot read {}: {cause}", probes::collection(&request))));
                }
            }
        }
        Ok(findings.into_iter().collect())
    }

    /// Keeps the snapshot endpoints even if the thin ones cannot be read.
    async fn read_endpoints(&mut self, caller: Caller<'_>) -> Result<(), ApiError> {
        self.endpoints.extend(self.client.webhook_endpoints(caller).await?);
        let named = &self.account.endpoints;
        let listed = &mut self.endpoints;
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
            ApiError::Forbidden(_) | ApiError::ForbiddenOf(..) => format!("reading them needs webhook_read: {cause}"),
            _ => format!("not all of them can be read: {cause}"),
        };
        let findings = if endpoints.is_empty() { Vec::new() } else { setup.findings(endpoints) };
        let unread = (if is_needed { Fault } else { Warning }, unread);
        findings.into_iter().chain([unread]).map(|(state, message)| state.of(&name, message)).collect()
    }
}

//! An account's keys and their permissions.

use std::collections::BTreeSet;
use std::time::Duration;

use super::check::State::Fault;
use super::check::{Check, Findings};
use super::endpoints::{Listed, Setup};
use super::probes::{self, Probe};
use crate::config::stripe::StripeSettings;
use crate::ops::recover::endpoints::{callers, contexts};
use crate::routing::Table;
use crate::stripe::accounts::Account;
use crate::stripe::api::{ApiError, Caller, Client, Page, mode_name, mode_of, one_for_each_mode};
use crate::stripe::event::Event;

const PATIENCE: Duration = Duration::from_secs(10);

pub async fn check_stripe(
    client: &Client,
    settings: &StripeSettings,
    account: &Account,
    table: Option<&Table>,
) -> Vec<Check> {
    let routes = table.iter().flat_map(|table| table.routes_of(&account.id)).collect();
    let mut setup = Setup { settings, account, routes, listed: Listed::default() };
    let mut checks = Vec::new();
    for key in one_for_each_mode(&account.api_keys) {
        let name = format!("key {} {}", account.name, mode_name(mode_of(key)));
        let callers = callers(account, key, &table.map(|table| contexts(account, table)).unwrap_or_default());
        let probes = probes::of(&setup, &callers, table);
        match permissions(client, probes, &mut setup.listed).await {
            Ok(found) => {
                checks.extend(found.or(&name, "Stripe accepts it, and it may read all that the settings need"));
                for caller in callers {
                    if let Err(cause) = setup.read(client, Caller { tries: 2, ..caller }).await {
                        setup.listed.unread = Some(cause);
                    }
                }
            }
            Err(cause) => {
                checks.push(Fault.of(name, cause.to_string()));
                setup.listed.unread = Some(cause);
            }
        }
    }
    checks.extend(setup.check());
    checks
}

/// An error means that the key reads nothing at all.
async fn permissions(client: &Client, probes: Vec<Probe<'_>>, listed: &mut Listed) -> Result<Findings, ApiError> {
    let mut found = BTreeSet::new();
    for (place, Probe { caller, request, is_list, state }) in probes.into_iter().enumerate() {
        let answer = client.get(Caller { tries: 2, timeout: PATIENCE, ..caller }, &request).await;
        match answer.and_then(|answer| is_list.then(|| Page::parse(answer.body)).transpose()) {
            Ok(page) => {
                let latest = page.and_then(|page| page.items.into_iter().next()).filter(|_| place == 0);
                let version = latest.and_then(|event| Some(Event::parse(&event).ok()?.api_version()?.into_owned()));
                listed.versions.extend(version.map(|version| (mode_of(caller.key), version)));
            }
            Err(ApiError::NotFound) if !is_list => {}
            Err(cause @ (ApiError::Unauthorized | ApiError::Unaskable(_) | ApiError::Unavailable(_))) => {
                return Err(cause);
            }
            Err(cause) => {
                let purpose = if is_list { "reconciling and `backfill`" } else { "look-ups" };
                found.insert((state, format!("{purpose} cannot read {}: {cause}", probes::collection(&request))));
            }
        }
    }
    Ok(Findings(found.into_iter().collect()))
}

//! Settings for asking Stripe that do not fit the routes or the keys. A router logs these when it starts.

use super::check::Findings;
use super::check::State::{Fault, Warning};
use crate::clock::rough;
use crate::config::stripe::{FRUGAL_INTERVAL, StripeSettings};
use crate::ops::recover::reconcile::MAX_NAMED;
use crate::routing::{SELF, Table};
use crate::stripe::account_id::DEFAULT;
use crate::stripe::accounts::Accounts;

pub fn settings_advice(settings: &StripeSettings, table: &Table, accounts: &Accounts) -> Findings {
    let default = accounts.get(DEFAULT);
    let has_key = default.is_some_and(|account| !account.api_keys.is_empty());
    let inherits = table.routes_of(DEFAULT).any(|route| route.follow || route.thin);
    let connected = || table.routes_of(DEFAULT).flat_map(|route| route.connect.iter().chain(&route.context));
    let mut advice = Findings::default();
    if settings.lookups == Some(true) && inherits && !has_key {
        let cause = "STRIPE_LOOKUPS is on and STRIPE_API_KEY is not set";
        advice.add(Fault, format!("{cause}, so events with no known owner stay parked: set the key"));
    }
    if settings.lookups == Some(true) && !table.follows() {
        advice.add(Warning, "STRIPE_LOOKUPS does nothing, as no route has `follow`, `thin` or `untagged`");
    }
    if table.routes_of(DEFAULT).any(|route| route.thin) && !settings.lookups.unwrap_or(has_key) {
        let cause = "a route has `thin`, and gets only the thin events whose owner snapshot events have shown";
        advice.add(Warning, format!("{cause}: set STRIPE_API_KEY, and leave STRIPE_LOOKUPS on"));
    }
    if settings.reconcile_is_given && !has_key && table.routes_of(DEFAULT).next().is_some() {
        let state = if accounts.values().any(|account| !account.api_keys.is_empty()) { Warning } else { Fault };
        let cause = "RECONCILE_EVERY is set and STRIPE_API_KEY is not";
        advice.add(state, format!("{cause}, so the default account is not reconciled: set the key"));
    }
    if settings.reconcile_is_given && has_key && default.is_some_and(|account| account.endpoints.is_empty()) {
        let cause = "reconciling routes every listed event, even of a type or style that the endpoint does not select";
        advice.add(Warning, format!("{cause}: set STRIPE_ENDPOINT"));
    }
    let has_too_many = connected().any(|ids| !ids.patterns.is_empty())
        || connected().flat_map(|ids| &ids.exact).filter(|id| *id != SELF).count() > MAX_NAMED;
    if has_too_many && default.is_some_and(|account| account.is_reconciled(settings)) {
        let limit = "connected accounts are reconciled only if routes name them in full";
        advice.add(Warning, format!("{limit}, and no more than {MAX_NAMED}: for others use `backfill --connect`"));
    }
    if settings.reconcile_every.is_some_and(|every| every < FRUGAL_INTERVAL) {
        let cost = "which can use up the reads that Stripe allows an account";
        advice.add(Warning, format!("RECONCILE_EVERY is under {}, {cost}", rough(FRUGAL_INTERVAL)));
    }
    advice
}

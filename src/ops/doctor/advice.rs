//! Settings for asking Stripe that do not fit the routes or the keys. A router logs these when it starts.

use super::check::State;
use super::check::State::{Fault, Warning};
use crate::clock::rough;
use crate::config::stripe::{FRUGAL_INTERVAL, StripeSettings};
use crate::ops::recover::reconcile::MAX_NAMED;
use crate::routing::{SELF, Table};
use crate::stripe::account_id::DEFAULT;
use crate::stripe::accounts::Accounts;

pub fn settings_advice(settings: &StripeSettings, table: &Table, accounts: &Accounts) -> Vec<(State, String)> {
    let default = accounts.get(DEFAULT);
    let every = settings.reconcile_every;
    let is_given = settings.reconcile_is_given;
    let has_key = default.is_some_and(|account| !account.api_keys.is_empty());
    let inherits = table.routes_of(DEFAULT).any(|route| route.follow || route.thin);
    let connected = || table.routes_of(DEFAULT).flat_map(|route| route.connect.iter().chain(&route.context));
    let mut advice = Vec::new();
    let mut note = |holds: bool, state: State, text: &str| advice.extend(holds.then(|| (state, text.to_owned())));
    note(
        settings.lookups == Some(true) && inherits && !has_key,
        Fault,
        "STRIPE_LOOKUPS is on and STRIPE_API_KEY is not set, so events with no known owner stay parked: set the key",
    );
    note(
        settings.lookups == Some(true) && !table.follows(),
        Warning,
        "STRIPE_LOOKUPS does nothing, as no route has `follow`, `thin` or `untagged`",
    );
    note(
        table.routes_of(DEFAULT).any(|route| route.thin) && !settings.lookups.unwrap_or(has_key),
        Warning,
        "a route has `thin`, and gets only the thin events whose owner snapshot events have shown: set STRIPE_API_KEY, and leave STRIPE_LOOKUPS on",
    );
    note(
        is_given && !has_key && table.routes_of(DEFAULT).next().is_some(),
        if accounts.values().any(|account| !account.api_keys.is_empty()) { Warning } else { Fault },
        "RECONCILE_EVERY is set and STRIPE_API_KEY is not, so the default account is not reconciled: set the key",
    );
    note(
        is_given && has_key && default.is_some_and(|account| account.endpoints.is_empty()),
        Warning,
        "reconciling routes every listed event, even of a type or style that the endpoint does not select: set STRIPE_ENDPOINT",
    );
    note(
        default.is_some_and(|account| account.is_reconciled(settings))
            && (connected().any(|ids| !ids.patterns.is_empty())
                || connected().flat_map(|ids| &ids.exact).filter(|id| *id != SELF).count() > MAX_NAMED),
        Warning,
        &format!(
            "connected accounts are reconciled only if routes name them in full, and no more than {MAX_NAMED}: for others use `backfill --connect`"
        ),
    );
    note(
        every.is_some_and(|every| every < FRUGAL_INTERVAL),
        Warning,
        &format!(
            "RECONCILE_EVERY is under {}, which can use up the reads that Stripe allows an account",
            rough(FRUGAL_INTERVAL)
        ),
    );
    advice
}

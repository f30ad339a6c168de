//! The overview's section on asking Stripe: how far reconciling has come, and look-ups that fail.

use maud::{Markup, html};

use super::widgets::{ago, code, number, pill, text, utc};
use crate::bus::records::reconciled::ListProgress;
use crate::config::stripe::StripeSettings;
use crate::dispatch::Dispatcher;
use crate::stripe::account_id::name_in;

const MAX_ROWS: usize = 12;

/// None where Stripe is not asked.
pub async fn section(dispatcher: &Dispatcher) -> Option<Markup> {
    let settings = &dispatcher.stripe.settings;
    let looks_up = dispatcher.has_lookups();
    let reconciles = settings.reconcile_is_given
        || dispatcher.bus.accounts.all().values().any(|account| account.is_reconciled(settings));
    let failures = match looks_up {
        // The overview says so itself if NATS does not answer.
        true => dispatcher.bus.lookups.failures().await.unwrap_or_default().current,
        false => reconciles.then(Vec::new)?,
    };
    let records = dispatcher.stripe.reconciled();
    let lists =
        records.iter().flat_map(|(account, record)| record.active().map(move |(name, list)| (account, name, list)));
    let mut lists: Vec<_> = lists.collect();
    lists.sort_by_key(|(account, name, list)| (!account.is_default(), state(settings, list) == "ok", *account, *name));
    Some(html! {
        section #stripe {
            h2 { "Asking Stripe" }
            @if looks_up && failures.is_empty() { p { "Look-ups are on, and none is failing." } }
            @for failure in &failures {
                p {
                    (pill("failing")) " The look-up for " (code(&failure.event)) " of " (code(name_in(&failure.account)))
                    " failed " (ago(failure.time)) ": " (text(&failure.cause)) "."
                }
            }
            @if reconciles && lists.is_empty() {
                p { "Reconciling is on, but has not begun. It needs an account with an API key." }
            }
            @for (account, name, list) in lists.iter().take(MAX_ROWS) {
                p { (pill(state(settings, list))) " " (code(account.name())) ", " (text(name)) " events: " (progress(list)) }
            }
            @if lists.len() > MAX_ROWS { p { (number((lists.len() - MAX_ROWS) as u64)) " more lists are reconciled." } }
        }
    })
}

fn progress(list: &ListProgress) -> Markup {
    html! {
        @if list.checked > list.since { "checked up to " (utc(list.checked)) }
        @else { "to be checked from " (utc(list.since)) }
        " UTC; " (number(list.recovered)) " recovered"
        @if let Some(last) = list.last_recovered { ", the last " (ago(last)) }
        "."
        @if let Some(trouble) = list.trouble() { " " strong { (text(trouble)) "." } }
        @if let Some((listed, sent)) = &list.versions {
            " It was in API version " (code(listed)) ", but the endpoint sends " (code(sent)) "."
        }
    }
}

fn state(settings: &StripeSettings, list: &ListProgress) -> &'static str {
    match list.trouble() {
        Some(_) => "failing",
        None if settings.is_reconcile_behind(list.checked.elapsed()) => "behind",
        None => "ok",
    }
}

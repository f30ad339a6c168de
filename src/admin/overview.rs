//! The first page: is anything wrong, and where do events go.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use maud::{Markup, html};

use super::console::Console;
use super::page::{Page, Shown};
use super::params::Params;
use super::widgets::{age, ago, code, count, number, pill, tags, text};
use super::{destination, route_map};
use crate::bus::BusError;
use crate::bus::state::Status;
use crate::ops::destinations::{is_trouble, state};
use crate::ops::summary::{Summary, UnknownSite};
use crate::routing::{Reason, Route, Table};
use crate::stripe::accounts::DEFAULT;
use crate::telemetry::metrics;

/// Health and routes are shown even when NATS does not answer.
const PATIENCE: Duration = Duration::from_secs(5);
const MAX_DESTINATIONS: usize = 100;
const MAX_ACCOUNTS: usize = 3;
const MAX_SITES: usize = 10;

pub async fn show(State(console): State<Arc<Console>>) -> Shown {
    let ops = &console.ops;
    let summary = tokio::time::timeout(PATIENCE, ops.summary()).await.unwrap_or(Err(BusError::Timeout));
    let table = ops.dispatcher.as_ref().map(|dispatcher| dispatcher.routes.load_full());
    let healthy = ops.bus.healthy().is_ok();
    // Sorting 100,000 sites takes long enough to hold up webhooks.
    let body = tokio::task::spawn_blocking(move || body(healthy, &summary, table.as_deref()));
    Ok(Page::new("Overview", body.await.map_err(anyhow::Error::from)?).section("/"))
}

fn body(healthy: bool, summary: &Result<Summary, BusError>, table: Option<&Table>) -> Markup {
    let reloads = ["routes", "destinations", "accounts"].map(|files| (files, metrics::get().last_reload(files)));
    let reloads = || reloads.iter().filter_map(|(files, last)| Some((files, (*last)?)));
    let known = summary.as_ref().ok();
    html! {
        h1.unseen { "Overview" }
        @for (files, _) in reloads().filter(|(_, (ok, _))| !ok) {
            div.banner.warn role="alert" {
                strong { "The " (files) " were not reloaded." }
                " The last good version stays in use. " code { "stripe-router check" } " and the log name the fault."
            }
        }
        @if metrics::get().ledger_unavailable.get() == 1 {
            div.banner.warn role="alert" {
                strong { "The ledger is off." }
                " A repeated event can reach a site that has moved twice. The log names the cause."
            }
        } @else if metrics::get().import_failing.get() == 1 {
            div.banner.warn role="alert" {
                strong { "Stored events cannot be entered in the ledger." }
                " A repeat of one of them can reach a site that has moved twice. The log names the cause."
            }
        }
        div.tiles {
            div.tile {
                span { "NATS" }
                @if healthy { strong.good { "Healthy" } } @else { strong.bad { "Unhealthy" } }
            }
            (tile("/recent", "Routed", known.map(|known| known.routed), ""))
            (tile("/parked", "Parked", known.map(|known| known.parked), "warn"))
            (tile("/dead", "Dead letters", known.map(|known| known.dead), "bad"))
            dl.tile.reloads {
                @for (files, (ok, time)) in reloads() {
                    dt { (files) }
                    dd.bad[!ok] { @if ok { "loaded " } @else { "refused " } (ago(time)) }
                }
            }
        }
        @match summary {
            Ok(summary) => {
                @if summary.routed + summary.parked + summary.dead == 0 && table.is_some() {
                    p.note { "No event is stored yet. " code { "stripe-router send --site …" } " posts a test event." }
                }
                (destinations(&summary.destinations))
                (unknown_sites(summary, table))
            }
            Err(cause) => p.empty { "Counts and destinations cannot be read: " (text(&cause.to_string())) }
        }
        section {
            h2 { "Routes" }
            @match table {
                Some(table) => (route_map::draw(table, known.map(|known| known.destinations.as_slice()))),
                None => p.empty { "This process only delivers. The routes are in the console of a router." }
            }
        }
    }
}

fn tile(path: &str, name: &str, events: Option<u64>, tone: &str) -> Markup {
    html! {
        a.tile href=(path) {
            span { (name) }
            strong class=[events.filter(|events| *events > 0).map(|_| tone)] { (events.map_or("?".into(), number)) }
        }
    }
}

fn destinations(all: &[Status]) -> Markup {
    let mut troubled_first: Vec<&Status> = all.iter().collect();
    troubled_first.sort_by_key(|status| !is_trouble(state(status)));
    html! {
        section {
            h2 { "Destinations" }
            @if all.is_empty() {
                p.empty { "None yet. Add a file to " code { "DESTINATIONS_DIR" } ", or read the subjects with consumers of your own." }
            } @else {
                table {
                    thead { tr {
                        th { "Destination" } th { "State" } th.number { "Backlog" } th.number { "Oldest" }
                        th { "Last success" } th { "Last error" }
                    } }
                    tbody { @for status in troubled_first.iter().take(MAX_DESTINATIONS) { (destination(status)) } }
                }
            }
            @if all.len() > MAX_DESTINATIONS {
                p.note { "And " (count((all.len() - MAX_DESTINATIONS) as u64, "more destination")) ". Those in trouble come first." }
            }
        }
    }
}

fn destination(status: &Status) -> Markup {
    let state = state(status);
    html! {
        tr {
            td.lead { a.name href=(destination::link(&status.destination, "/destination")) { (text(&status.destination)) } " " span.note { (text(&status.origin)) } }
            td { (pill(state)) }
            td.number data-label="backlog" { (number(status.backlog)) }
            td.number data-label="oldest" { @if let Some(oldest) = status.oldest { (age(oldest)) } }
            td data-label="last success" { @if let Some(time) = status.last_success { (ago(time)) } }
            td.wide {
                @if state == "stale" {
                    "No process has reported on it for " (age(status.updated)) "."
                } @else if let Some(cause) = &status.off {
                    (text(cause))
                } @else if let Some(since) = status.paused {
                    "Paused " (ago(since)) "."
                } @else if status.failing.keys().any(|account| account != DEFAULT) {
                    @for (account, failure) in status.failing.iter().take(MAX_ACCOUNTS) {
                        div { span.note { "account " } (code(account)) " " (text(&failure.error)) " " span.note { (ago(failure.time)) } }
                    }
                    @if status.failing.len() > MAX_ACCOUNTS { span.note { "and more accounts" } }
                } @else if let Some((error, time)) = status.last_error.as_ref().zip(status.last_failure) {
                    span.note[state == "ok"] { (text(error)) } " " span.note { (ago(time)) }
                }
            }
        }
    }
}

fn unknown_sites(summary: &Summary, table: Option<&Table>) -> Markup {
    html! {
        @if !summary.unknown_sites.is_empty() {
            section {
                h2 { "Unknown sites " small { "among the newest " (count(summary.sampled, "parked event")) } }
                table {
                    thead { tr { th { "Tag" } th.number { "Events" } th { "Last seen" } th { span.unseen { "Action" } } } }
                    tbody { @for site in summary.unknown_sites.iter().take(MAX_SITES) { (unknown_site(site, table)) } }
                }
            }
        }
    }
}

fn unknown_site(site: &UnknownSite, table: Option<&Table>) -> Markup {
    let value = site.tags.get("site").or(site.tags.values().next()).cloned().unwrap_or_default();
    let (account, reason) = (site.account.clone(), Reason::UnknownSite.name().into());
    let events = Params { site: value, account, reason, ..Params::default() };
    let lists_it = |route: &Route| {
        route.inert.is_none()
            && route.takes_account(&site.account)
            && route.tags_match(|key| site.tags.get(key).map(Into::into))
    };
    html! {
        tr {
            td.lead {
                a href=(events.link("/parked")) { (tags(&site.tags)) }
                @if site.account != DEFAULT { span.note { "account " (code(&site.account)) } }
            }
            td.number data-label="events" { (number(site.events)) }
            td data-label="last seen" { (ago(site.last_seen)) }
            td.end {
                @if table.is_some_and(|table| table.routes.iter().any(lists_it)) {
                    span.good { "has a route now" } " "
                    a.button href=(Params { state: "parked".into(), ..events.clone() }.link("/replay")) { "Replay…" }
                }
            }
        }
    }
}

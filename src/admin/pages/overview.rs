//! The first page: is anything wrong, and where do events go.

use std::time::Duration;

use maud::{Markup, html};
use tokio::time::timeout;

use super::destination;
use crate::admin::console::Shared;
use crate::admin::ui::widgets::{age, ago, code, count, number, pill, tags, text};
use crate::admin::ui::{Page, Params, Shown, banners, chart, route_map, stripe};
use crate::bus::BusError;
use crate::bus::nats::headers::encode_tags;
use crate::bus::records::state::Status;
use crate::ops::destinations::{is_trouble, state};
use crate::ops::inspect::summary::Summary;
use crate::ops::problems::{FILES, Kind, Problems};
use crate::ops::query::groups::{Groups, UnknownSite};
use crate::routing::{Reason, Route, Table};
use crate::stripe::account_id::DEFAULT;
use crate::telemetry::metrics;

/// Health and routes are shown even when NATS does not answer.
const PATIENCE: Duration = Duration::from_secs(5);
const MAX_DESTINATIONS: usize = 100;
const MAX_ACCOUNTS: usize = 3;
const MAX_SITES: usize = 10;

pub async fn show(console: Shared) -> Shown {
    let ops = &console.ops;
    let asking = async { stripe::section(ops.dispatcher.as_ref()?).await };
    let (summary, asking, problems) = tokio::join!(
        timeout(PATIENCE, ops.inspector.summary()),
        timeout(PATIENCE, asking),
        ops.monitor.problems(PATIENCE)
    );
    let summary = summary.unwrap_or(Err(BusError::Timeout));
    let asking = asking.ok().flatten();
    let table = ops.query.table();
    // Sorting 100,000 sites takes long enough to hold up webhooks.
    let body = tokio::task::spawn_blocking(move || body(&problems, &summary, table.as_deref(), asking));
    Ok(Page::new("Overview", body.await.map_err(anyhow::Error::from)?))
}

fn body(
    problems: &Problems,
    summary: &Result<Summary, BusError>,
    table: Option<&Table>,
    asking: Option<Markup>,
) -> Markup {
    let has = |kind: Kind| problems.of_kind(kind).next().is_some();
    let reloads = FILES.map(|files| (files, metrics::get().last_reload(files)));
    let reloads = || reloads.iter().filter_map(|(files, last)| Some((files, (*last)?)));
    let known = summary.as_ref().ok();
    let parked = known.and_then(|known| known.parked_counts.as_deref());
    let needed = parked.map(|parked| parked.count(|group| group.attention));
    let attention = html! {
        @match needed {
            Some(0) => @if known.is_some_and(|known| known.parked > 0) { small { "all expected" } },
            Some(1) => small.warn { "1 needs attention" },
            Some(events) => small.warn { (number(events)) " need attention" },
            None => @if known.is_some() { small { "still being sorted" } },
        }
    };
    html! {
        h1.unseen { "Overview" }
        (banners::draw(problems))
        div.tiles {
            div.tile {
                span { "NATS" }
                @if has(Kind::NatsDown) {
                    strong.bad { "Unhealthy" }
                } @else if has(Kind::ParkingFull) {
                    strong.bad { "Cannot park" }
                } @else if has(Kind::NatsNearlyFull) {
                    strong.warn { "Nearly full" }
                } @else {
                    strong.good { "Healthy" }
                }
            }
            (tile("/recent", "Routed", known.map(|known| known.routed), "", html! { small { "stored now" } }))
            (tile("/parked", "Parked", known.map(|known| known.parked), if needed == Some(0) { "" } else { "warn" }, attention))
            (tile("/dead", "Dead letters", known.map(|known| known.dead), "bad", html! {}))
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
                @if let Ok(activity) = &summary.activity { (chart::draw(activity, parked)) }
                (destinations(&summary.destinations))
                @if let Some(parked) = parked { (unknown_sites(parked, table)) }
            }
            Err(cause) => p.empty { "Counts and destinations cannot be read: " (text(&cause.to_string())) }
        }
        @if let Some(asking) = asking { (asking) }
        section {
            h2 { "Routes" }
            @match table {
                Some(table) => (route_map::draw(table, known.map(|known| known.destinations.as_slice()))),
                None => p.empty { "This process only delivers. The routes are in the console of a router." }
            }
        }
    }
}

fn tile(path: &str, name: &str, events: Option<u64>, tone: &str, remark: Markup) -> Markup {
    html! {
        a.tile href=(path) {
            span { (name) }
            strong class=[events.filter(|events| *events > 0).map(|_| tone)] { (events.map_or("?".into(), number)) }
            (remark)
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
                } @else if let Some(cause) = status.off.as_ref().or(status.conflict.as_ref()).or(status.unrecorded.as_ref()) {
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

fn unknown_sites(parked: &Groups, table: Option<&Table>) -> Markup {
    let sites = parked.unknown_sites();
    let all = parked.count(|group| group.reason == Reason::UnknownSite);
    let others = all - sites.iter().take(MAX_SITES).map(|site| site.events).sum::<u64>();
    let list = Params::of("reason", Reason::UnknownSite.name()).link("/parked");
    html! {
        @if all > 0 {
            section {
                h2 { "Unknown sites " small { (count(all, "parked event")) } }
                table {
                    thead { tr { th { "Tag" } th.number { "Events" } th { "Last seen" } th { span.unseen { "Action" } } } }
                    tbody { @for site in sites.iter().take(MAX_SITES) { (unknown_site(site, table)) } }
                }
                @if others > 0 { p.note { "And " a href=(list) { (count(others, "event")) } " of other sites." } }
            }
        }
    }
}

fn unknown_site(site: &UnknownSite, table: Option<&Table>) -> Markup {
    let account = site.name.account.clone();
    let reason = Reason::UnknownSite.name();
    let events = Params::of("tags", encode_tags(&site.name.tags)).with("account", account).with("reason", reason);
    let lists_it = |route: &Route| {
        route.inert.is_none()
            && route.takes_account(&site.name.account)
            && route.tags_match(|key| site.name.tags.get(key).map(Into::into))
    };
    html! {
        tr {
            td.lead {
                a href=(events.link("/parked")) { (tags(&site.name.tags)) }
                @if !site.name.account.is_default() { span.note { "account " (code(&site.name.account)) } }
            }
            td.number data-label="events" { (number(site.events)) }
            td data-label="last seen" { (ago(site.last_seen)) }
            td.end {
                @if table.is_some_and(|table| table.routes.iter().any(lists_it)) {
                    span.good { "has a route now" } " "
                    a.button href=(events.in_state("parked").link("/replay")) { "Replay…" }
                }
            }
        }
    }
}

//! Recent, parked and dead events a page at a time, and the search across all three.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{self, Query};
use axum::response::{IntoResponse, Redirect, Response};
use maud::{Markup, html};

use super::console::Console;
use super::page::{Page, Shown};
use super::params::{Params, given, parse};
use super::widgets::{age, code, count, pill, tags, text, utc};
use crate::ops::item::{Row, State};
use crate::ops::page::{self, Cursor};
use crate::routing::Reason;
use crate::stripe::accounts::DEFAULT;

const ROWS: usize = 50;
const FIRST_SECONDS: u64 = 2;
const FURTHER_SECONDS: u64 = 10;
const MAX_SECONDS: u64 = 30;

type Shared = extract::State<Arc<Console>>;

struct Section {
    state: State,
    path: &'static str,
    title: &'static str,
    about: &'static str,
    when_empty: &'static str,
}

pub async fn recent(console: Shared, params: Query<Params>) -> Shown {
    let section = Section {
        state: State::Routed,
        path: "/recent",
        title: "Recent events",
        about: "Stored on a subject. Open one to see whether it was delivered.",
        when_empty: "No event has been routed yet.",
    };
    list(&console, &section, &params).await
}

pub async fn parked(console: Shared, params: Query<Params>) -> Shown {
    let section = Section {
        state: State::Parked,
        path: "/parked",
        title: "Parked events",
        about: "No route took these. Add the route, then replay them.",
        when_empty: "Nothing is parked.",
    };
    list(&console, &section, &params).await
}

pub async fn dead(console: Shared, params: Query<Params>) -> Shown {
    let section = Section {
        state: State::Dead,
        path: "/dead",
        title: "Dead letters",
        about: "Delivery gave up on these. Mend the destination, then replay them.",
        when_empty: "There are no dead letters.",
    };
    list(&console, &section, &params).await
}

/// An event's own id leads straight to its page.
pub async fn search(console: Shared, params: Query<Params>) -> Shown<Response> {
    let Some(id) = given(&params.q) else { return Ok(Redirect::to("/recent").into_response()) };
    let event = || Redirect::to(&Params::event(id, &params.account).link("/event")).into_response();
    if console.ops.is_set_aside(id).await? {
        return Ok(event());
    }
    let found = read(&console, &[State::Routed, State::Parked, State::Dead], &params).await?;
    if found.rows.iter().any(|row| row.id == id) {
        return Ok(event());
    }
    let body = html! {
        div.title { div {
            h1 { "Events of " (code(id)) }
            p.note { "Routed, parked and dead events that have this whole id, or whose object has it or links to it." }
        } }
        (results(&found, &params, "/search", "No stored event mentions this id."))
    };
    Ok(Page::new(id, body).into_response())
}

async fn read(console: &Console, states: &[State], params: &Params) -> Shown<page::Page> {
    let cursor: Cursor = parse("before", &params.before, str::parse)?.unwrap_or_default();
    let seconds = parse("seconds", &params.seconds, str::parse)?.unwrap_or(FIRST_SECONDS).min(MAX_SECONDS);
    Ok(console.ops.page(states, &params.filter()?, &cursor, ROWS, Duration::from_secs(seconds)).await?)
}

async fn list(console: &Console, section: &Section, params: &Params) -> Shown {
    let found = read(console, &[section.state], params).await.map_err(|page| page.section(section.path))?;
    let filtered = params.filters().next().is_some();
    let can_replay = section.state == State::Dead || section.state == State::Parked && console.ops.dispatcher.is_some();
    let replay = Params { state: section.state.name().into(), ..params.rewound() };
    let body = html! {
        div.title {
            div { h1 { (section.title) } p.note { (section.about) } }
            @if can_replay && !found.rows.is_empty() {
                a.button.primary href=(replay.link("/replay")) { @if filtered { "Replay matching…" } @else { "Replay all…" } }
            }
        }
        (filters(section, params, filtered))
        (results(&found, params, section.path, if filtered { "No event matches." } else { section.when_empty }))
    };
    Ok(Page::new(section.title, body).section(section.path))
}

fn filters(section: &Section, params: &Params, filtered: bool) -> Markup {
    let field = |label: &str, name: &str, value: &str, example: &str| {
        html! { label { span { (label) } input name=(name) value=(text(value)) placeholder=(example) spellcheck="false"; } }
    };
    html! {
        form.filters action=(section.path) {
            (field("Event or object", "q", &params.q, "pi_…"))
            (field("Type", "type", &params.kind, "invoice.*"))
            (field("Site", "site", &params.site, "*.example.com"))
            @match section.state {
                State::Routed => (field("Subject", "subject", &params.subject, "any")),
                State::Dead => (field("Destination", "destination", &params.destination, "any")),
                State::Parked => label {
                    span { "Reason" }
                    select name="reason" {
                        option value="" { "any" }
                        @for name in Reason::ALL.map(Reason::name) { option selected[name == params.reason] { (name) } }
                    }
                }
            }
            (field("Account", "account", &params.account, "any"))
            (field("Since", "since", &params.since, "2h, 7d, 2026-01-31"))
            div { button { "Filter" } @if filtered { a href=(section.path) { "Clear" } } }
        }
    }
}

fn results(found: &page::Page, params: &Params, path: &str, when_empty: &str) -> Markup {
    let is_first = given(&params.before).is_none();
    let onward = |cursor: &Cursor, seconds: String| Params { before: cursor.to_string(), seconds, ..params.clone() };
    html! {
        @if !found.rows.is_empty() {
            table.events {
                thead { tr { th { "Time (UTC)" } th { "Event" } th { "Type and object" } th { "What became of it" } } }
                tbody { @for found in &found.rows { (row(found)) } }
            }
        } @else if found.next.is_some() {
            p.empty { "Nothing found so far. Older events have not been looked at." }
        } @else {
            p.empty { @if is_first { (when_empty) } @else { "Nothing older." } }
        }
        div.pager {
            span.note {
                @if found.next.is_none() {
                    @if given(&params.since).is_some() {
                        "Looked at everything since " (text(&params.since)) "."
                    } @else if found.scanned > 0 {
                        "Looked back to the oldest stored event."
                    }
                } @else if let Some(reached) = found.reached {
                    "Looked back to " (utc(reached)) " UTC, " (age(reached)) " ago"
                    @if found.out_of_time { ", through " (count(found.scanned, "event")) }
                    "."
                }
            }
            @if !is_first { a.button href=(params.rewound().link(path)) { "Newest" } }
            @match &found.next {
                Some(next) if found.out_of_time => {
                    a.button.primary rel="next" href=(onward(next, FURTHER_SECONDS.to_string()).link(path)) { "Look further back" }
                }
                Some(next) => { a.button rel="next" href=(onward(next, String::new()).link(path)) { "Older" } }
                None => {}
            }
        }
    }
}

fn row(row: &Row) -> Markup {
    html! {
        tr {
            td.note { (utc(row.time)) }
            td.lead {
                a.event href=(Params::event(&row.id, &row.account).link("/event")) { (code(&row.id)) }
                @if row.livemode == Some(false) { " " (pill("test")) }
                @if row.account != DEFAULT { div.note { "account " (code(&row.account)) } }
            }
            td.wide {
                (text(&row.kind))
                @if let Some(object) = &row.object {
                    div { a.note href=(Params::search(object).link("/search")) { (code(object)) } }
                }
            }
            td.wide {
                (pill(row.state.name())) " "
                @if let Some(destination) = &row.destination {
                    span.name { (text(destination)) } " after " (count(row.attempts.unwrap_or_default().into(), "attempt"))
                    div.note { (text(row.last_error.as_deref().unwrap_or_default())) }
                } @else {
                    (code(row.reason.or(row.subject.as_deref()).unwrap_or_default()))
                    div {
                        (tags(&row.tags))
                        @if !row.inherited.is_empty() { (tags(&row.inherited)) span.note { "inherited" } }
                    }
                }
            }
        }
    }
}

//! Recent, parked and dead events a page at a time, and the search across all three.

use std::time::Duration;

use axum::http::{StatusCode, Uri};
use axum::response::{IntoResponse, Redirect, Response};
use maud::{Markup, html};

use super::purchase;
use crate::admin::console::{Console, Shared};
use crate::admin::ui::widgets::{age, code, count, text, utc};
use crate::admin::ui::{Faults, Page, Params, Shown, filters, groups, rows};
use crate::ops::inspect::purchase::Search;
use crate::ops::inspect::summary::Total;
use crate::ops::query::page::{self, Cursor};
use crate::ops::query::{Filter, State};

const ROWS: usize = 50;
const FIRST_SECONDS: u64 = 2;
const FURTHER_SECONDS: u64 = 10;
const MAX_SECONDS: u64 = 30;
/// How long a page waits for its total.
const COUNTING: Duration = Duration::from_secs(1);

/// An event's id leads to its page, an object's to its purchase, and a customer's to the events that name it.
pub async fn search(console: Shared, params: Params) -> Shown<Response> {
    let Some(id) = params.given("q") else { return Ok(Redirect::to("/recent").into_response()) };
    let event = || Redirect::to(&Params::event(id, params.text("account")).link("/event")).into_response();
    let discarded = || console.ops.inspector.discarded(id, params.given("account"));
    let filter = params.filter()?;
    if params.given("before").is_none() {
        // Looking an event up by its key can take a scan of the keys, which an object's id is spared.
        if id.starts_with("evt_") && console.ops.query.is_known_event(id).await? {
            return Ok(event());
        }
        match console.ops.inspector.purchase(id, params.given("account"), None).await? {
            Search::Found(found) if found.moments.iter().any(|moment| moment.id == id) => return Ok(event()),
            Search::Found(found) => {
                return Ok(purchase::page(&console, id, &found, &discarded().await?).into_response());
            }
            Search::Nothing if console.ops.query.is_known_event(id).await? => return Ok(event()),
            Search::Nothing => return Ok(purchase::nothing(id, &discarded().await?).into_response()),
            Search::Customer => {}
        }
    }
    let found = read(&console, &State::ALL, &filter, &params).await?;
    let body = html! {
        div.title { div {
            h1 { "Events of " (code(id)) }
            p.note { "Routed, parked and dead events that name this customer. Each object leads to its whole purchase." }
        } }
        (results(&found, &params, "/search", "No stored event mentions this id."))
    };
    Ok(Page::new(id, body).into_response())
}

async fn read(console: &Console, states: &[State], filter: &Filter, params: &Params) -> Shown<page::Page> {
    let cursor: Cursor = params.parse("before")?.unwrap_or_default();
    let seconds = params.parse("seconds")?.unwrap_or(FIRST_SECONDS).min(MAX_SECONDS);
    Ok(console.ops.query.page(states, filter, &cursor, ROWS, Duration::from_secs(seconds)).await?)
}

pub async fn show(console: Shared, uri: Uri, params: Params) -> Shown {
    let path = uri.path();
    let state = State::ALL.into_iter().find(|state| path == format!("/{}", state.name())).unwrap_or(State::Routed);
    let (title, when_empty) = match state {
        State::Routed => ("Recent events", "No event has been routed yet."),
        State::Parked => ("Parked events", "Nothing is parked."),
        State::Dead => ("Dead letters", "There are no dead letters."),
    };
    let about = match state {
        State::Routed => "These are stored on a subject. Each row says whether its destinations have it.",
        State::Parked => "These have no owner. They are kept until they get one, are discarded or expire.",
        State::Dead => "Delivery gave up on these. Mend the destination, then replay them.",
    };
    let ops = &console.ops;
    let heading = html! { div { h1 { (title) } p.note { (about) } } };
    let form = |faults: &Faults| filters::of_list(path, state, &params, faults);
    let filter = params.filter().map_err(|faults| {
        Page::new(title, html! { div.title { (heading) } (form(&faults)) }).status(StatusCode::BAD_REQUEST)
    })?;
    let found = read(&console, &[state], &filter, &params).await?;
    let is_first = params.given("before").is_none();
    let total = match found.next {
        None if is_first => Total::Exactly(found.rows.len() as u64),
        _ => ops.inspector.total(state, &filter, COUNTING).await?,
    };
    let has_groups = state == State::Parked && filter.is_empty() && is_first && !found.rows.is_empty();
    let parked_counts = if has_groups { Some(ops.parked_counts.count().await?) } else { None };
    let can_replay = state == State::Dead || ops.dispatcher.is_some();
    let chosen = params.in_state(state.name());
    let which = if filter.is_empty() { "all" } else { "matching" };
    let body = html! {
        div.title {
            (heading)
            @if state != State::Routed && !found.rows.is_empty() {
                div.actions {
                    @if can_replay { a.button.primary href=(chosen.link("/replay")) { "Replay " (which) "…" } }
                    a.button href=(chosen.link("/discard")) { "Discard " (which) "…" }
                }
            }
        }
        @if let Some(parked_counts) = &parked_counts {
            (groups::draw(parked_counts, can_replay))
            h2.apart { "Every parked event" }
        }
        (form(&Faults::default()))
        @if !found.rows.is_empty() {
            p.total { @match total {
                Total::Exactly(events) => strong { (count(events, "event")) },
                Total::AtMost(events) => strong { "Up to " (count(events, "event")) },
                Total::AtLeast(events) => {
                    strong { "At least " (count(events.max(found.rows.len() as u64), "event")) }
                    span.note { " Counting stopped after a second. A later Since leaves less to count." }
                }
            } }
        }
        (results(&found, &params, path, if filter.is_empty() { when_empty } else { "No event matches." }))
    };
    Ok(Page::new(title, body))
}

fn results(found: &page::Page, params: &Params, path: &str, when_empty: &str) -> Markup {
    let is_first = params.given("before").is_none();
    let onward = |cursor: &Cursor, seconds: String| params.with("before", cursor).with("seconds", seconds);
    html! {
        @if !found.rows.is_empty() {
            (rows::table(&found.rows, params.given("destination")))
        } @else if found.next.is_some() {
            p.empty { "Nothing found so far. Older events have not been looked at." }
        } @else {
            p.empty { @if is_first { (when_empty) } @else { "Nothing older." } }
        }
        div.pager {
            span.note {
                @if found.next.is_none() {
                    @if params.given("since").is_some() {
                        "Looked at everything since " (text(params.text("since"))) "."
                    } @else if found.scanned > 0 {
                        "Looked back to the oldest stored event."
                    }
                } @else if let Some(reached) = found.reached {
                    "Looked back to " (utc(reached)) " UTC, " (age(reached)) " ago"
                    @if found.out_of_time { ", through " (count(found.scanned, "event")) }
                    "."
                }
            }
            @if !is_first { a.button href=(params.in_state("").link(path)) { "Newest" } }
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

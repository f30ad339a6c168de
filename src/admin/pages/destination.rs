//! One destination: how it is doing, what it has yet to get, and pausing it or sending it events again.

use std::time::Duration;

use anyhow::Context;
use axum::http::Uri;
use axum::response::Redirect;
use maud::{Markup, html};

use crate::admin::console::Shared;
use crate::admin::ui::widgets::{action, age, ago, code, count, number, pill, text};
use crate::admin::ui::{Faults, Page, Params, Shown, filters, invalid, rows};
use crate::bus::records::state::{Status, TagsStatus};
use crate::delivery::endpoint::LISTEN_ORIGIN;
use crate::ops::Ops;
use crate::ops::destinations::state;
use crate::ops::query::State;
use crate::ops::query::page::Cursor;

const ROWS: usize = 10;
const PATIENCE: Duration = Duration::from_secs(1);

pub fn link(name: &str, path: &str) -> String {
    Params::of("destination", name).link(path)
}

fn name(params: &Params) -> Shown<&str> {
    params.given("destination").ok_or_else(|| invalid("destination", "name one"))
}

pub async fn show(console: Shared, params: Params) -> Shown {
    let name = name(&params)?;
    let status = console.ops.destinations.status(name).await?;
    let backlog = console.ops.bus.backlogs.of(&status).await?;
    let pending = undelivered(&console.ops, name, State::Routed).await?;
    let dead = undelivered(&console.ops, name, State::Dead).await?;
    let (path, label) = if status.paused.is_some() { ("/resume", "Resume") } else { ("/pause", "Pause") };
    let body = html! {
        div.title {
            div { h1 { (text(name)) " " (pill(state(&status))) } p.note { (text(&status.origin)) } }
            (action(&console.keys, &link(name, path), html! { button.primary[status.paused.is_some()] { (label) } }))
        }
        @if let Some(cause) = &status.off { div.banner.bad role="alert" { strong { "It is off: " } (text(cause)) } }
        @for cause in status.conflict.iter().chain(&status.unrecorded) { div.banner.bad role="alert" { (text(cause)) } }
        @if let Some(since) = status.paused {
            div.banner.warn role="alert" { strong { "Paused " (ago(since)) "." } " Events queue until it is resumed." }
        }
        dl.facts {
            div { dt { "Subject" } dd { @for subject in status.subjects() { (code(subject)) " " } } }
            div { dt { "Backlog" } dd { (number(backlog.events)) } }
            @if let Some(oldest) = backlog.oldest { div { dt { "Oldest" } dd { (age(oldest)) } } }
            @if let Some(time) = status.last_success { div { dt { "Last success" } dd { (ago(time)) } } }
            div { dt { "Events" } dd { a href=(link(name, "/recent")) { "List all" } } }
        }
        (failures(&status))
        @if let Some(tags) = &status.tags { (queues(tags, status.origin == LISTEN_ORIGIN, backlog.events)) }
        (pending)
        (dead)
        section {
            h2 { "Send events again " small { "to this destination only; they are counted first" } }
            (filters::of_resend(&Params::of("destination", name), &Faults::default()))
        }
    };
    Ok(Page::new(name, body))
}

/// Serves `/pause` and `/resume`.
pub async fn set_paused(console: Shared, uri: Uri, params: Params) -> Shown<Redirect> {
    let name = name(&params)?;
    let paused = uri.path() == "/pause";
    let done = if paused { "paused" } else { "resumed" };
    if console.ops.destinations.set_paused(name, paused).await.with_context(|| format!("{name} was not {done}"))? {
        tracing::info!(destination = name, "{done} from the console");
    }
    Ok(Redirect::to(&link(name, "/destination")))
}

fn failures(status: &Status) -> Markup {
    html! {
        @if !status.failing.is_empty() {
            section {
                h2 { "Failing accounts " small { "an event’s page has the handler’s reply" } }
                table {
                    thead { tr { th { "Account" } th { "Latest event" } th { "Error" } } }
                    tbody { @for (account, failure) in &status.failing {
                        tr {
                            td.lead { (code(account)) }
                            td { a.event href=(Params::event(&failure.event, account).link("/event")) { (code(&failure.event)) } }
                            td.wide { (text(&failure.error)) " " span.note { (ago(failure.time)) } }
                        }
                    } }
                }
            }
        }
    }
}

fn queues(tags: &TagsStatus, has_listeners: bool, backlog: u64) -> Markup {
    let elsewhere = backlog.saturating_sub(tags.listed.values().map(|queue| queue.backlog).sum());
    html! {
        section {
            h2 { @if let Some(key) = &tags.by { "Tags " small { "a queue for each " (code(key)) } } @else { "Listener" } }
            @if tags.listed.is_empty() {
                p.note { @if has_listeners { "Nobody is connected." } @else { "None has had an event within a day." } }
            } @else {
                table {
                    thead { tr {
                        @if tags.by.is_some() { th { "Tag" } }
                        @if has_listeners { th { "Listener" } }
                        th { "Backlog" } th { "Last success" } th { "Latest error" }
                    } }
                    tbody { @for (tag, queue) in &tags.listed {
                        tr {
                            @if tags.by.is_some() { td.lead { (code(tag)) } }
                            @if has_listeners {
                                td { @if let Some(since) = queue.listening_since { "connected " (ago(since)) } @else { "away" } }
                            }
                            td { (number(queue.backlog)) }
                            td { @if let Some(time) = queue.last_success { (ago(time)) } }
                            td.wide { @if let Some(error) = &queue.error { (text(error)) } }
                        }
                    } }
                }
            }
            @if tags.more > 0 { p.note { "Not listed: " (count(tags.more, "more tag")) "." } }
            @if elsewhere > 0 { p.note { "Of the backlog, " (number(elsewhere)) " are not counted under a tag here." } }
        }
    }
}

/// Its newest pending events, or dead letters.
async fn undelivered(ops: &Ops, name: &str, state: State) -> Shown<Markup> {
    let pending = state == State::Routed;
    let (title, path) = if pending { ("Pending events", "/recent") } else { ("Dead letters", "/dead") };
    let all = Params::of("destination", name).with("pending", if pending { "yes" } else { "" });
    let found = ops.query.page(&[state], &all.filter()?, &Cursor::default(), ROWS, PATIENCE).await?;
    Ok(html! {
        section {
            div.heading {
                h2 { (title) }
                div.actions {
                    @if !pending && !found.rows.is_empty() {
                        a href=(all.in_state("dead").link("/replay")) { "Replay…" }
                        a href=(all.in_state("dead").link("/discard")) { "Discard…" }
                    }
                    @if found.next.is_some() || !found.rows.is_empty() { a href=(all.link(path)) { "List all" } }
                }
            }
            @if !found.rows.is_empty() {
                (rows::table(&found.rows, Some(name)))
            } @else {
                p.note { @if found.next.is_some() { "None among the newest events." } @else { "None." } }
            }
        }
    })
}

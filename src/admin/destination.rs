//! One destination: how it is doing, and pausing it or sending it events again.

use std::sync::Arc;

use axum::extract::{Query, State};
use axum::response::Redirect;
use maud::{Markup, html};

use super::console::Console;
use super::page::{Page, Shown};
use super::params::{Params, given, invalid};
use super::widgets::{action, age, ago, code, number, pill, text};
use crate::bus::state::Status;
use crate::ops::destinations::state;

type Shared = State<Arc<Console>>;

pub fn link(name: &str, path: &str) -> String {
    Params { destination: name.into(), ..Params::default() }.link(path)
}

fn name(params: &Params) -> Shown<&str> {
    given(&params.destination).ok_or_else(|| invalid("destination", "name one"))
}

pub async fn show(State(console): Shared, params: Query<Params>) -> Shown {
    let name = name(&params)?;
    let status = console.ops.destination(name).await?;
    let backlog = console.ops.bus.backlog(&status).await?;
    let events = Params { subject: status.subject.clone(), ..Params::default() }.link("/recent");
    let (path, label) = if status.paused.is_some() { ("/resume", "Resume") } else { ("/pause", "Pause") };
    let body = html! {
        div.title {
            div { h1 { (text(name)) " " (pill(state(&status))) } p.note { (text(&status.origin)) } }
            (action(&console.keys, &link(name, path), html! { button.primary[status.paused.is_some()] { (label) } }))
        }
        @if let Some(cause) = &status.off { div.banner.bad role="alert" { strong { "It is off: " } (text(cause)) } }
        @if let Some(since) = status.paused {
            div.banner.warn role="alert" { strong { "Paused " (ago(since)) "." } " Events queue until it is resumed." }
        }
        dl.facts {
            div { dt { "Subject" } dd { a href=(events) { (code(&status.subject)) } } }
            div { dt { "Backlog" } dd { (number(backlog.events)) } }
            @if let Some(oldest) = backlog.oldest { div { dt { "Oldest" } dd { (age(oldest)) } } }
            @if let Some(time) = status.last_success { div { dt { "Last success" } dd { (ago(time)) } } }
            div { dt { "Dead letters" } dd { a href=(link(name, "/dead")) { "List" } } }
        }
        (failures(&status))
        (resend_form(name))
    };
    Ok(Page::new(name, body))
}

pub async fn pause(State(console): Shared, params: Query<Params>) -> Shown<Redirect> {
    set_paused(&console, name(&params)?, true).await
}

pub async fn resume(State(console): Shared, params: Query<Params>) -> Shown<Redirect> {
    set_paused(&console, name(&params)?, false).await
}

async fn set_paused(console: &Console, name: &str, paused: bool) -> Shown<Redirect> {
    if console.ops.set_paused(name, paused).await? {
        tracing::info!(destination = name, "{} from the console", if paused { "paused" } else { "resumed" });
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

fn resend_form(name: &str) -> Markup {
    let field = |label: &str, name: &str, example: &str| {
        html! { label { span { (label) } input name=(name) placeholder=(example) spellcheck="false" required[name == "since"]; } }
    };
    html! {
        section {
            h2 { "Send events again " small { "to this destination only; they are counted first" } }
            form.filters action="/replay" {
                input type="hidden" name="state" value="routed";
                input type="hidden" name="destination" value=(name);
                (field("Since", "since", "2h, 2026-01-31"))
                (field("Until", "until", "now"))
                (field("Event or object", "q", "pi_…"))
                (field("Type", "type", "invoice.*"))
                (field("Site", "site", "*.example.com"))
                (field("Account", "account", "any"))
                div { button { "Count…" } }
            }
        }
    }
}

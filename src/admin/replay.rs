//! Replay in three steps: a GET counts, a POST acts on what was counted, and a page follows it to its end.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::response::Redirect;
use maud::{Markup, html};

use super::console::Console;
use super::destination;
use super::page::{Page, Shown};
use super::params::{Params, given, invalid};
use super::runs::Stage;
use super::widgets::{action, code, count, number, text};
use crate::clock::Time;
use crate::ops::NO_PROGRESS;
use crate::ops::replay::{Order, Tally, Target};

/// A replay that ends within this time shows its result at once.
const BRIEF: Duration = Duration::from_secs(1);
const MAX_TARGETS: usize = 50;

pub async fn confirm(State(console): State<Arc<Console>>, params: Query<Params>) -> Shown {
    let mut order = read_order(&params)?;
    // Both ends are fixed now, so that what arrives while the operator reads is not replayed unseen.
    let until = order.filter.until.unwrap_or_else(Time::now).min(Time::now());
    order.filter.until = Some(until);
    let counted = Params {
        since: order.filter.since.map(String::from).unwrap_or_default(),
        until: until.into(),
        ticket: format!("{:016x}", fastrand::u64(..)),
        ..params.rewound()
    };
    let tally = order.run(&console.ops, true, NO_PROGRESS).await?;
    let (title, effect) = match order.target {
        Target::Parked => ("Replay parked events", "Each is routed by today’s routes, then delivered as usual."),
        Target::Dead => ("Replay dead letters", "Each goes again to the destination that failed it, and to no other."),
        Target::Routed => ("Send events again", "Only this destination gets them, whether or not it has had them."),
        Target::Again(_) => ("Send an event again", "Handlers that have had this event will get it a second time."),
        Target::Reroute { .. } => return Err(invalid("state", "only the command `replay --reroute` moves events")),
    };
    let body = html! {
        div.title { div { h1 { (title) } p.note { (effect) } } }
        div.card {
            p.verdict { strong { (count(tally.replayed, "event")) } " would be replayed. Nothing has been sent yet." }
            (details(&tally, &counted))
            div.buttons {
                @if tally.replayed > 0 {
                    (action(&console.keys, &counted.link("/replay"), html! {
                        button.primary { "Replay " (count(tally.replayed, "event")) }
                    }))
                }
                a.button href=(way_back(&params)) { "Back" }
            }
        }
    };
    Ok(Page::new(title, body))
}

pub async fn start(State(console): State<Arc<Console>>, Query(params): Query<Params>) -> Shown<Redirect> {
    let order = read_order(&params)?;
    let ticket = &params.ticket;
    if order.filter.until.is_none() || ticket.is_empty() || !ticket.bytes().all(|b| b.is_ascii_hexdigit()) {
        return Err(invalid("ticket", "a replay starts from the page that counts its events"));
    }
    let mut run = console.runs.start(console.ops.clone(), order, params.clone());
    let _ = tokio::time::timeout(BRIEF, run.stage.wait_for(|stage| !stage.is_running())).await;
    Ok(Redirect::to(&format!("/replay/{ticket}")))
}

pub async fn progress(State(console): State<Arc<Console>>, Path(ticket): Path<String>) -> Shown {
    let forgotten =
        "This process does not know it: it has restarted, or another ran it. Count again to see what is left.";
    let run =
        console.runs.get(&ticket).ok_or_else(|| Page::problem(StatusCode::NOT_FOUND, "No such replay", forgotten))?;
    let stage = run.stage.borrow();
    let (title, news) = match &*stage {
        Stage::Running(step, events) => (
            "Replaying",
            html! {
                p.verdict { strong { (count(*events, "event")) } " so far: " (step) "." }
                p.note { "It runs to its end even if you leave this page." }
            },
        ),
        Stage::Done(tally) => (
            "Replay finished",
            html! {
                p.verdict { strong.good { (count(tally.replayed, "event")) } " replayed." }
                (details(tally, &run.params))
            },
        ),
        Stage::Failed(cause) => ("Replay stopped", html! { p.bad role="alert" { (text(cause)) } }),
    };
    let back = match given(&run.params.id) {
        Some(_) => "Follow the event",
        None if run.params.state == "routed" => "Watch the backlog",
        None => "Back to the list",
    };
    let body = html! {
        div.title { h1 { (title) } }
        div.card {
            (news)
            div.buttons { a.button href=(way_back(&run.params)) { (back) } a.button href="/" { "Overview" } }
        }
    };
    Ok(Page::new(title, body).refreshing(stage.is_running()))
}

fn read_order(params: &Params) -> Shown<Order> {
    let filter = params.filter()?;
    let target = match (params.state.as_str(), &filter.id) {
        ("parked", _) => Target::Parked,
        ("dead", _) => Target::Dead,
        ("routed", _) => Target::Routed,
        ("", Some(id)) => Target::Again(id.clone()),
        _ => return Err(invalid("state", "expected parked, dead or routed, or else an event's id")),
    };
    Ok(Order { target, filter })
}

fn details(tally: &Tally, params: &Params) -> Markup {
    let left = match params.state.as_str() {
        "dead" => "left as they are, since no process has their destination",
        _ => "left parked, with no route yet",
    };
    html! {
        ul.tally {
            @for (target, events) in tally.to.iter().take(MAX_TARGETS) {
                li { strong { (number(*events)) } " to " (code(target)) }
            }
            @if tally.to.len() > MAX_TARGETS { li.note { "and to " (number((tally.to.len() - MAX_TARGETS) as u64)) " more" } }
            @if tally.earlier > 0 { li.note { (number(tally.earlier)) " more were queued by a run that was interrupted" } }
            @if tally.left > 0 { li.warn { strong { (number(tally.left)) } " " (left) } }
        }
        p { @for (name, value) in params.filters() { span.tag { span.key { (name) } " " (code(value)) } " " } }
    }
}

fn way_back(params: &Params) -> String {
    let list = Params { state: String::new(), until: String::new(), ticket: String::new(), ..params.rewound() };
    match given(&params.id) {
        Some(id) => Params::event(id, &params.account).link("/event"),
        None if params.state == "routed" => destination::link(&params.destination, "/destination"),
        None => list.link(if params.state == "dead" { "/dead" } else { "/parked" }),
    }
}

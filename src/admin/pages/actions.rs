//! A replay or a discard in three steps: a GET counts, a POST acts on what was counted, and a page follows it to its end.

use std::time::Duration;

use axum::extract::Path;
use axum::http::{StatusCode, Uri};
use axum::response::Redirect;
use maud::{Markup, html};

use super::destination;
use crate::admin::console::Shared;
use crate::admin::runs::{DISCARD, REPLAY, Run, Stage, Verb};
use crate::admin::ui::widgets::{action, code, count, number, text};
use crate::admin::ui::{Faults, Page, Params, Shown, filters, invalid};
use crate::clock::Time;
use crate::ops::action_report::ActionReport;
use crate::ops::bulk_action::{BulkAction, Target};
use crate::ops::progress::NO_PROGRESS;
use crate::ops::query::State;

/// An action that ends within this time shows its result at once.
const BRIEF: Duration = Duration::from_secs(1);
const MAX_TARGETS: usize = 50;

pub async fn confirm(console: Shared, uri: Uri, params: Params) -> Shown {
    let now = Time::now();
    let (verb, mut bulk) = read_action(&uri, &params)?;
    // Both ends are fixed now, so that what arrives while the operator reads is not acted on unseen.
    let [since, until] = [bulk.filter.since, bulk.filter.until].map(|end| end.map(String::from).unwrap_or_default());
    bulk.end_at(now);
    let report = bulk.run(&console.ops, true, NO_PROGRESS).await?;
    let counted = params
        .in_state(params.text("state"))
        .with("since", since)
        .with("until", until)
        .with("ticket", format!("{:016x}", fastrand::u64(..)))
        .with("counted_at", now)
        .with("counted", report.fingerprint);
    let (title, effect) = match bulk.target {
        Target::Parked => ("Replay parked events", "Each is routed by today’s routes, then delivered as usual."),
        Target::Dead => ("Replay dead letters", "Each goes again to the destination that failed it, and to no other."),
        Target::Routed => ("Send events again", "Only this destination gets them, whether or not it has had them."),
        Target::Again => ("Send an event again", "Handlers that have had this event will get it a second time."),
        Target::Discard(State::Parked) => {
            ("Discard parked events", "They are deleted for good, and no owner will get them.")
        }
        Target::Discard(_) => {
            ("Discard dead letters", "They are deleted for good. The routed events stay on their subjects.")
        }
        Target::Reroute | Target::RerouteDead => {
            return Err(invalid("state", "only the command `replay --reroute` moves events"));
        }
    };
    let may_return = verb == DISCARD && !console.ops.query.has_ledger().await?;
    let events = count(report.replayed + report.released, "event");
    let body = html! {
        div.title { div { h1 { (title) } p.note { (effect) } } }
        div.card {
            p.verdict { strong { (events) } " would be " (verb.done) ". Nothing has been done yet." }
            (details(verb, &report, &counted))
            @if report.needing_attention > 0 {
                p.warn { "This includes " (count(report.needing_attention, "event")) " in need of attention, which a site may be waiting for." }
            }
            @if may_return { p.warn { "There is no ledger, so a repeat from Stripe or a backfill can bring them back." } }
            div.buttons {
                @if report.replayed + report.released + report.to_look_up > 0 {
                    (action(&console.keys, &counted.link(verb.path), html! {
                        button.primary.danger[verb == DISCARD] {
                            (verb.name) " " (events)
                            @if report.to_look_up > 0 { " and look up " (number(report.to_look_up)) }
                        }
                    }))
                }
                a.button href=(way_back(&params).0) { "Back" }
            }
        }
    };
    Ok(Page::new(title, body))
}

pub async fn start(console: Shared, uri: Uri, params: Params) -> Shown<Redirect> {
    let ticket = params.text("ticket");
    let (verb, mut bulk) = read_action(&uri, &params)?;
    let counted = params.parse("counted_at")?.zip(params.parse("counted")?);
    let is_ticket = !ticket.is_empty() && ticket.bytes().all(|b| b.is_ascii_hexdigit());
    let Some((counted_at, fingerprint)) = counted.filter(|_| is_ticket) else {
        return Err(invalid("ticket", "this starts from the page that counts its events"));
    };
    bulk.end_at(counted_at);
    let mut run = console.runs.start(console.ops.clone(), bulk, fingerprint, verb, params.clone());
    let _ = tokio::time::timeout(BRIEF, run.stage.wait_for(|stage| !stage.is_running())).await;
    Ok(Redirect::to(&format!("{}/{ticket}", verb.path)))
}

pub async fn progress(console: Shared, Path(ticket): Path<String>) -> Shown {
    let forgotten =
        "This process does not know it: it has restarted, or another ran it. Count again to see what is left.";
    let Run { verb, params, stage } =
        console.runs.get(&ticket).ok_or_else(|| Page::problem(StatusCode::NOT_FOUND, "No such action", forgotten))?;
    let stage = stage.borrow();
    let state = match *stage {
        Stage::Running(..) => "under way",
        Stage::Done(_) => "finished",
        Stage::Changed => "not started",
        Stage::Failed(_) => "stopped",
    };
    let (back, label) = way_back(&params);
    let title = format!("{} {state}", verb.name);
    let body = html! {
        div.title { h1 { (title) } }
        div.card {
            @match &*stage {
                Stage::Running(step, events) => {
                    p.verdict { strong { (count(*events, "event")) } " so far: " (step) "." }
                    p.note { "It runs to its end even if you leave this page." }
                }
                Stage::Done(report) => {
                    @let tone = if report.caveats().next().is_some() { "warn" } else { "good" };
                    p.verdict { strong class=(tone) { (count(report.replayed + report.released, "event")) } " " (verb.done) "." }
                    (details(verb, report, &params))
                }
                Stage::Changed => p.verdict role="alert" {
                    strong.warn { "Nothing was done." } " The events or their routes have changed since they were counted."
                }
                Stage::Failed(cause) => p.bad role="alert" { (text(cause)) }
            }
            div.buttons {
                @if matches!(*stage, Stage::Changed | Stage::Failed(_)) {
                    a.button.primary href=(params.in_state(params.text("state")).link(verb.path)) { "Count again" }
                }
                a.button href=(back) { (label) } a.button href="/" { "Overview" }
            }
        }
    };
    Ok(Page::new(&title, body).refreshing(stage.is_running()))
}

fn read_action(uri: &Uri, params: &Params) -> Shown<(Verb, BulkAction)> {
    let verb = if uri.path() == DISCARD.path { DISCARD } else { REPLAY };
    let is_resend = verb == REPLAY && params.text("state") == "routed";
    let filter = match params.filter() {
        Ok(filter) if is_resend && filter.since.is_none() => {
            Err(Faults(vec![("since", "say how far back to go".into())]))
        }
        filter => filter,
    };
    let filter = filter.map_err(|faults| if is_resend { resend_form(params, &faults) } else { faults.into() })?;
    let target = match (verb, params.text("state"), &filter.id) {
        (DISCARD, "parked", _) => Target::Discard(State::Parked),
        (DISCARD, "dead", _) => Target::Discard(State::Dead),
        (DISCARD, ..) => return Err(invalid("state", "expected parked or dead")),
        (_, "parked", _) => Target::Parked,
        (_, "dead", _) => Target::Dead,
        (_, "routed", _) => Target::Routed,
        (_, "", Some(_)) => Target::Again,
        _ => return Err(invalid("state", "expected parked, dead or routed, or else an event's id")),
    };
    Ok((verb, BulkAction { target, filter }))
}

fn resend_form(params: &Params, faults: &Faults) -> Page {
    let body = html! {
        div.title { h1 { "Send events again to " (text(params.text("destination"))) } }
        (filters::of_resend(params, faults))
    };
    Page::new("Send events again", body).status(StatusCode::BAD_REQUEST)
}

fn details(verb: Verb, report: &ActionReport, params: &Params) -> Markup {
    let (to, left) = match (verb, params.text("state")) {
        (DISCARD, "dead") => ("of", "left as they are"),
        (DISCARD, _) => ("parked as", "kept, since they have found their owner meanwhile"),
        (_, "dead") => ("to", "left as they are, since no process has their destination or they were rerouted"),
        _ => ("to", "left parked, with no route yet"),
    };
    html! {
        ul.tally {
            @for (target, events) in report.to.iter().take(MAX_TARGETS) {
                li { strong { (number(*events)) } " " (to) " " (code(target)) }
            }
            @if report.to.len() > MAX_TARGETS { li.note { "and " (number((report.to.len() - MAX_TARGETS) as u64)) " more" } }
            @if report.released > 0 {
                li { strong { (number(report.released)) } " more that were not chosen, and are released because the replay reveals their owner" }
            }
            @if report.earlier > 0 { li.note { (number(report.earlier)) " more were queued by a run that was interrupted" } }
            @if report.to_look_up > 0 {
                li { strong { (number(report.to_look_up)) } " to be looked up at Stripe; each owner that it shows gets its purchase’s events too" }
            }
            @if report.lookups_failed > 0 {
                li.bad { strong { (number(report.lookups_failed)) } " left parked, because the look-up failed; the overview says why" }
            }
            @let others = report.left.saturating_sub(report.to_look_up + report.lookups_failed + report.of_removed);
            @if others > 0 { li.warn { strong { (number(others)) } " " (left) } }
        }
        @for caveat in report.caveats() { p.warn { (text(&caveat)) } }
        p { @for (name, value) in params.filters() { (filters::filter(name, value)) " " } }
    }
}

/// A link, and its label.
fn way_back(params: &Params) -> (String, &'static str) {
    let of = |id| Params::event(id, params.text("account"));
    match (params.given("id"), params.given("purchase"), params.text("state")) {
        (Some(id), ..) => (of(id).link("/event"), "Follow the event"),
        (_, Some(id), _) => (of(id).link("/purchase"), "Back to the purchase"),
        (.., "routed") => (destination::link(params.text("destination"), "/destination"), "Watch the backlog"),
        (.., state) => {
            (params.in_state("").link(if state == "dead" { "/dead" } else { "/parked" }), "Back to the list")
        }
    }
}

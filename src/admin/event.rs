//! One event: its story, what each route makes of it, and its payload.

use std::sync::Arc;

use axum::extract::{Query, State};
use axum::http::StatusCode;
use maud::{Markup, html};

use super::console::Console;
use super::page::{Page, Shown};
use super::params::{Params, given, invalid};
use super::widgets::{ago, code, count, pill, prose, tags, text, tone, utc};
use crate::clock::Time;
use crate::ops::NO_PROGRESS;
use crate::ops::trace::{Delivery, Trace};
use crate::routing::Explanation;
use crate::text::printable;

const MAX_ROUTES: usize = 30;

pub async fn show(State(console): State<Arc<Console>>, params: Query<Params>) -> Shown {
    let id = given(&params.id).ok_or_else(|| invalid("id", "name an event"))?;
    let trace = console.ops.trace(id, given(&params.account), params.filter()?.since, NO_PROGRESS).await?;
    let Some(account) = &trace.account else { return Err(missing(&trace)) };
    let explanation = console.ops.explain(&trace).await?;
    let this = Params::event(id, account);
    let body = html! {
        div.title {
            div {
                h1 { (text(trace.kind.as_deref().filter(|kind| !kind.is_empty()).unwrap_or("Message"))) " " (pill(trace.state)) }
                p { (code(id)) }
            }
            @if trace.parked.is_some() && explanation.is_some() {
                a.button.primary href=(Params { state: "parked".into(), ..this.clone() }.link("/replay")) { "Replay…" }
            } @else if trace.state == "routed" {
                a.button href=(this.link("/replay")) { "Send again…" }
            }
        }
        (facts(&trace, account, explanation.as_ref()))
        section { h2 { "Story " small { "times in UTC" } } (story(&trace, &this)) }
        @if let Some(explanation) = &explanation { (verdicts(explanation)) }
        section {
            h2 { "Payload " small { (count(trace.body.len() as u64, "byte")) } }
            pre { @for line in String::from_utf8_lossy(&trace.body).lines() { (printable(line)) "\n" } }
        }
    };
    Ok(Page::new(id, body))
}

fn missing(trace: &Trace) -> Page {
    let body = html! {
        h1 { "No such event" }
        p {
            "No event " (code(&trace.id)) " is stored"
            @if let Some(since) = trace.searched_since { " since " (utc(since)) " UTC" }
            ": it never arrived, was refused, or has expired. If Stripe has it, "
            code { "stripe-router backfill" } " fetches it."
        }
    };
    Page::new("No such event", body).status(StatusCode::NOT_FOUND)
}

fn facts(trace: &Trace, account: &str, explanation: Option<&Explanation>) -> Markup {
    html! {
        dl.facts {
            @if let Some(object) = &trace.object {
                div { dt { "Object" } dd { a href=(Params::search(object).link("/search")) { (code(object)) } } }
            }
            div { dt { "Account" } dd { (code(account)) } }
            @if let Some(live) = trace.livemode { div { dt { "Mode" } dd { @if live { "live" } @else { "test" } } } }
            @if let Some(own) = explanation.map(|explanation| &explanation.tags) {
                div { dt { "Tags" } dd { @if own.is_empty() { "none that the routes read" } @else { (tags(own)) } } }
            }
            @if !trace.inherited.is_empty() { div { dt { "Inherited" } dd { (tags(&trace.inherited)) } } }
            @for other in &trace.other_accounts {
                div { dt { "Same id in account" } dd { a href=(Params::event(&trace.id, other).link("/event")) { (code(other)) } } }
            }
        }
    }
}

fn story(trace: &Trace, this: &Params) -> Markup {
    html! {
        ol.story {
            (step("received", trace.received, html! { (trace.received.map(ago).unwrap_or_default()) }))
            @for copy in &trace.stored {
                (step("routed", Some(copy.time), html! {
                    "to " (code(&copy.subject))
                    @if let Some(via) = &copy.via { ", by " (text(via)) }
                    " " span.note { (text(&copy.stream)) " #" (copy.seq) }
                }))
            }
            @for subject in &trace.missing {
                (step("missing", None, html! { "from " (code(subject)) ": its publish failed, or the stream has let it go" }))
            }
            @if let Some(parked) = &trace.parked {
                (step("parked", Some(parked.since), html! { (code(parked.reason)) ": " (parked.meaning) }))
            }
            @for delivery in &trace.deliveries { (step(delivery.state, delivery.last_attempt, told(delivery, this))) }
            @if trace.deliveries.is_empty() && !trace.stored.is_empty() {
                (step("unknown", None, html! { "No destination of this router reads it; another consumer may." }))
            }
        }
    }
}

fn step(state: &str, time: Option<Time>, what: Markup) -> Markup {
    html! { li { strong class=(tone(state)) { (state) } div { (what) } span.note { (time.map(utc).unwrap_or_default()) } } }
}

fn told(delivery: &Delivery, this: &Params) -> Markup {
    let again = Params { state: "dead".into(), destination: delivery.destination.clone(), ..this.clone() };
    html! {
        span.name { (text(&delivery.destination)) }
        @if let Some(attempts) = delivery.attempts { ", " (count(attempts.into(), "attempt")) }
        @if let Some(next) = delivery.next_attempt { ", the next at " (utc(next)) }
        @if let Some(error) = &delivery.last_error { div { span.note { "Last error: " } (text(error)) } }
        @if let Some(reply) = &delivery.last_reply { pre.reply { @for line in reply.lines() { (printable(line)) "\n" } } }
        @if let Some(time) = delivery.resent { div.note { "Sent again at " (utc(time)) } }
        @if let Some(note) = &delivery.note { div.note { (text(note)) } }
        @if delivery.state == "dead" { div { a.button.primary href=(again.link("/replay")) { "Deliver again…" } } }
    }
}

fn verdicts(explanation: &Explanation) -> Markup {
    let mut routes: Vec<_> = explanation.routes.iter().collect();
    routes.sort_by_key(|route| (!route.takes, route.hint.is_none()));
    html! {
        section {
            h2 { "Routes " small { "as they are now" } }
            table {
                thead { tr { th { "Takes it" } th { "Subject" } th { "Why" } } }
                tbody {
                    @for route in routes.iter().take(MAX_ROUTES) {
                        tr {
                            td.tight { (pill(if route.takes { "yes" } else { "no" })) }
                            td { (code(&route.subject)) " " span.note { "line " (route.line) } }
                            td.wide {
                                (prose(&route.why))
                                @if let Some(hint) = &route.hint { div.warn { "Hint: " (prose(hint)) } }
                            }
                        }
                    }
                }
            }
            @if routes.len() > MAX_ROUTES {
                p.note { "And " (count((routes.len() - MAX_ROUTES) as u64, "more route")) ". Takers and near misses come first." }
            }
        }
    }
}

//! One event: its story, what each route makes of it, and its payload.

use axum::http::StatusCode;
use maud::{Markup, html};

use crate::admin::console::Shared;
use crate::admin::ui::rows::object_link;
use crate::admin::ui::widgets::{code, count, pill, prose, tags, text, tone, utc};
use crate::admin::ui::{Page, Params, Shown, invalid};
use crate::ops::inspect::story::{Part, Step};
use crate::ops::inspect::trace::Trace;
use crate::ops::progress::NO_PROGRESS;
use crate::ops::query::deliveries::DeliveryState;
use crate::routing::Explanation;
use crate::text::printable;

const MAX_ROUTES: usize = 30;

pub async fn show(console: Shared, params: Params) -> Shown {
    let id = params.given("id").ok_or_else(|| invalid("id", "name an event"))?;
    let trace = console.ops.inspector.trace(id, params.given("account"), params.filter()?.since, NO_PROGRESS).await?;
    let Some(account) = &trace.account else { return Err(missing(&trace)) };
    let explanation = console.ops.inspector.explain(&trace).await?;
    let body = html! {
        div.title {
            div {
                h1 {
                    (text(trace.kind.as_deref().filter(|kind| !kind.is_empty()).unwrap_or("Message"))) " " (pill(trace.state))
                    @if trace.parked.is_some() && trace.state != "parked" { " " (pill("parked")) }
                    @if trace.history.latest.iter().any(|delivery| delivery.state == DeliveryState::Pending) { " " (pill("pending")) }
                }
                p { (code(id)) }
            }
            (actions(&trace, &Params::event(id, account), explanation.is_some()))
        }
        @if let Some(cause) = trace.absence() { div.banner.warn role="alert" { strong { "It is not stored: " } (cause) "." } }
        (facts(&trace, account, explanation.as_ref()))
        section {
            h2 { "Story " small { "times in UTC" } }
            ol.story { @for told in trace.story() { (step(&told, account)) } }
        }
        @if let Some(explanation) = &explanation { (verdicts(explanation)) }
        @if let Some(body) = &trace.body {
            section {
                h2 { "Payload " small { (count(body.len() as u64, "byte")) } }
                pre { @for line in String::from_utf8_lossy(body).lines() { (printable(line)) "\n" } }
            }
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
                div { dt { "Object" } dd { (object_link(object, account)) } }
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

fn actions(trace: &Trace, this: &Params, has_routes: bool) -> Markup {
    html! {
        div.actions {
            @if trace.body.is_some() { a.button href=(this.link("/purchase")) { "Whole purchase" } }
            @if trace.parked.is_some() {
                @if has_routes { a.button.primary href=(this.in_state("parked").link("/replay")) { "Replay…" } }
                a.button href=(this.in_state("parked").link("/discard")) { "Discard…" }
            } @else if trace.state == "routed" {
                a.button href=(this.link("/replay")) { "Send again…" }
            }
            @for dead in trace.history.latest.iter().filter(|delivery| delivery.state == DeliveryState::Dead && trace.state != "erased") {
                @let letter = this.in_state("dead").with("destination", &dead.destination);
                a.button.primary href=(letter.link("/replay")) { "Deliver again to " (text(&dead.destination)) "…" }
            }
            @if trace.state == "dead" { a.button href=(this.in_state("dead").link("/discard")) { "Discard dead letters…" } }
        }
    }
}

fn step(step: &Step, account: &str) -> Markup {
    html! {
        li {
            strong class=(if step.is_past { "plain" } else { tone(step.state) }) { (step.state) }
            div {
                @for part in &step.parts {
                    @match part {
                        Part::Words(words) => (prose(words)),
                        Part::Value(value) => (code(value)),
                        Part::Object(id) => (object_link(id, account)),
                    }
                }
                @if let Some(reply) = &step.reply { pre.reply { @for line in reply.lines() { (printable(line)) "\n" } } }
            }
            span.note { (step.time.map(utc).unwrap_or_default()) }
        }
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

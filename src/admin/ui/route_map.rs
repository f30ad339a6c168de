//! The routes as a picture: from sites, to a subject, to its destinations.

use maud::{Markup, html};

use super::Params;
use super::widgets::{code, count, number, text, tone};
use crate::bus::records::state::Status;
use crate::ops::destinations::{is_trouble, state};
use crate::routing::{Route, Table};

const MAX_ROUTES: usize = 50;
const MAX_VALUES: usize = 6;

/// `destinations` is None where they cannot be read.
pub fn draw(table: &Table, destinations: Option<&[Status]>) -> Markup {
    html! {
        div.map {
            div.legend aria-hidden="true" { span { "Events with" } span { "are stored on" } span { "and delivered to" } }
            @for route in table.routes.iter().take(MAX_ROUTES) {
                div.route {
                    div.from { (conditions(route)) }
                    div.via {
                        a href=(Params::of("subject", &route.subject).link("/recent")) {
                            (code(&route.subject))
                        }
                    }
                    div.to { @if let Some(all) = destinations { (readers(route, all)) } @else { span.note { "unknown" } } }
                }
            }
        }
        @if table.routes.len() > MAX_ROUTES {
            p.note {
                "And " (count((table.routes.len() - MAX_ROUTES) as u64, "more route")) ". "
                code { "stripe-router explain --site …" } " finds the one for a site."
            }
        }
    }
}

fn conditions(route: &Route) -> Markup {
    html! {
        @if let Some(cause) = &route.inert {
            span.warn { "Takes nothing, because " (text(cause)) }
        } @else {
            @let conditions = route.conditions();
            @if conditions.is_empty() { span.note { "every event" } }
            @for (name, values) in conditions {
                span.condition {
                    span.key { (text(&name)) }
                    @for value in values.iter().take(MAX_VALUES) { (code(value)) }
                    (more(values.len()))
                }
            }
        }
    }
}

fn readers(route: &Route, all: &[Status]) -> Markup {
    let readers: Vec<&Status> = all.iter().filter(|status| status.reads(&route.subject)).collect();
    html! {
        @if readers.is_empty() { span.note { "no destination" } }
        @for status in readers.iter().take(MAX_VALUES) {
            @let state = state(status);
            span class={ "pill " (tone(state)) } {
                (text(&status.destination)) @if is_trouble(state) { " · " (state) }
            }
        }
        (more(readers.len()))
    }
}

fn more(all: usize) -> Markup {
    html! { @if all > MAX_VALUES { span.note { "and " (number((all - MAX_VALUES) as u64)) " more" } } }
}

//! Events as rows of a table, and what became of each.

use maud::{Markup, html};

use super::Params;
use super::widgets::{code, count, pill, prose, short_id, tags, text, utc};
use crate::clock::Time;
use crate::ops::query::deliveries::{Delivery, DeliveryState};
use crate::ops::query::{Row, State};

const MAX_DELIVERIES: usize = 4;

/// With `destination`, what became of an event at any other is left out.
pub fn table(rows: &[(Row, Vec<Delivery>)], destination: Option<&str>) -> Markup {
    html! {
        table.events {
            thead { tr { th { "Time (UTC)" } th { "Event" } th { "Type and object" } th { "What became of it" } } }
            tbody { @for (row, deliveries) in rows {
                tr {
                    td.note { (utc(row.time)) }
                    td.lead {
                        (event_link(&row.id, &row.account))
                        @if row.livemode == Some(false) { " " (pill("test")) }
                        @if !row.account.is_default() { div.note { "account " (code(&row.account)) } }
                    }
                    td.wide {
                        (text(&row.kind))
                        @if let Some(object) = &row.object { div.note { (object_link(object, &row.account)) } }
                    }
                    td.wide {
                        (discard(row.discarded))
                        (outcome(row, deliveries.iter().filter(|at| destination.is_none_or(|name| name == at.destination))))
                        div {
                            (tags(&row.tags))
                            @if !row.inherited.is_empty() { (tags(&row.inherited)) span.note { "inherited" } }
                        }
                    }
                }
            } }
        }
    }
}

/// For an event that no owner will get. What follows it is then about routes with no tag condition.
pub fn discard(time: Option<Time>) -> Markup {
    html! { @if let Some(time) = time { div { (pill("discarded")) " " span.note { (utc(time)) "; no owner has it" } } } }
}

pub fn event_link(id: &str, account: &str) -> Markup {
    html! { a.event href=(Params::event(id, account).link("/event")) { (code(id)) } }
}

/// Leads to the object's purchase, or to a customer's events.
pub fn object_link(id: &str, account: &str) -> Markup {
    html! { a href=(Params::search(id, account).link("/search")) { (short_id(id)) } }
}

/// A routed event is told by its deliveries, since being stored is not having arrived.
pub fn outcome<'a>(row: &Row, deliveries: impl Iterator<Item = &'a Delivery>) -> Markup {
    let mut deliveries: Vec<&Delivery> = deliveries.filter(|at| row.subject.as_ref() == Some(&at.subject)).collect();
    deliveries.sort_by_key(|delivery| delivery.state == DeliveryState::Delivered);
    html! {
        @if let Some(destination) = &row.destination {
            (at_destination("dead", destination, row.attempts, row.last_error.as_deref()))
        } @else if row.state == State::Parked || deliveries.is_empty() {
            div { (pill(row.state.name())) " " (code(row.reason.or(row.subject.as_deref()).unwrap_or_default())) }
        } @else {
            @for at in deliveries.iter().take(MAX_DELIVERIES) {
                @let trouble = at.last_error.as_deref().or(at.note.as_deref()).filter(|_| at.state != DeliveryState::Delivered);
                (at_destination(at.state.into(), &at.destination, at.attempts, trouble))
            }
            @if deliveries.len() > MAX_DELIVERIES {
                div.note { "and " (count((deliveries.len() - MAX_DELIVERIES) as u64, "more destination")) }
            }
        }
    }
}

fn at_destination(state: &str, destination: &str, attempts: Option<u32>, trouble: Option<&str>) -> Markup {
    html! {
        div {
            (pill(state)) " " span.name { (text(destination)) }
            @if let Some(attempts) = attempts { " after " (count(attempts.into(), "attempt")) }
        }
        @if let Some(trouble) = trouble { div.note { (prose(trouble)) } }
    }
}

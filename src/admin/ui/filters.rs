//! The form of filters. It keeps every filter that was given, and shows each fault beside its field.

use maud::{Markup, html};

use super::widgets::{code, tags, text};
use super::{Faults, Params};
use crate::config::units;
use crate::ops::query::State;
use crate::ops::query::fields::{self, FIELDS, Field, Kind};
use crate::routing::Reason;

pub fn of_list(path: &str, state: State, params: &Params, faults: &Faults) -> Markup {
    let fields = || FIELDS.iter().filter(|field| field.lists.contains(&state));
    let has_field = |name: &str| fields().any(|field| field.name == name);
    let others = || params.filters().filter(|(name, _)| !has_field(name));
    html! {
        form.filters action=(path) {
            @for field in fields() { (input(field, params, faults)) }
            @for (name, value) in others() { input type="hidden" name=(name) value=(text(value)); }
            div.submit { button { "Filter" } @if params.filters().next().is_some() { a href=(path) { "Clear" } } }
        }
        @if others().next().is_some() {
            p.chips { @for (name, value) in others() {
                span.chip { (filter(name, value)) a href=(params.in_state("").with(name, "").link(path)) aria-label="Remove this filter" { "×" } }
            } }
        }
        @for (name, cause) in faults.0.iter().filter(|(name, _)| !has_field(name)) {
            p.bad role="alert" { (name) ": " (text(cause)) }
        }
    }
}

/// Chooses the events to send to `params.text("destination")` again.
pub fn of_resend(params: &Params, faults: &Faults) -> Markup {
    let mut fields = Vec::from_iter(FIELDS.iter().filter(|field| field.lists == State::ALL));
    fields.sort_by_key(|field| !["since", "until"].contains(&field.name));
    html! {
        form.filters action="/replay" {
            input type="hidden" name="state" value="routed";
            input type="hidden" name="destination" value=(params.text("destination"));
            @for field in fields { (input(field, params, faults)) }
            div.submit { button { "Count…" } }
        }
    }
}

/// One filter, to be read.
pub fn filter(name: &str, value: &str) -> Markup {
    html! {
        @match (name, units::flag(value)) {
            ("tags", _) => (tags(&fields::tags(value))),
            ("attention", Ok(true)) => span.tag { "needs attention" },
            ("attention", Ok(false)) => span.tag { "expected" },
            _ => span.tag { span.key { (name.trim_start_matches("exact_")) } " " (code(value)) },
        }
    }
}

fn input(field: &Field, params: &Params, faults: &Faults) -> Markup {
    let Field { name, label: (label, example), kind, .. } = *field;
    let value = params.text(name);
    let fault = faults.0.iter().find(|(faulty, _)| *faulty == name).map(|(_, cause)| cause);
    let fault_id = fault.map(|_| format!("{name}-fault"));
    html! {
        div.field.faulty[fault.is_some()] {
            @if kind == Kind::Flag {
                label.check { input type="checkbox" name=(name) value="yes" checked[units::flag(value) == Ok(true)]; (label) }
            } @else if kind == Kind::Reason {
                label {
                    span { (label) }
                    select name=(name) {
                        option value="" { (example) }
                        @for reason in Reason::ALL.map(Reason::name) { option selected[reason == value] { (reason) } }
                    }
                }
            } @else {
                label {
                    span { (label) }
                    input name=(name) value=(text(value)) placeholder=(example) spellcheck="false"
                        aria-invalid=[fault.map(|_| "true")] aria-describedby=[&fault_id];
                }
            }
            @if let Some(cause) = fault { p.fault id=[&fault_id] role="alert" { (text(cause)) } }
        }
    }
}

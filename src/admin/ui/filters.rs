//! The form of filters. It keeps every filter that was given, and shows each fault beside its field.

use maud::{Markup, html};
use url::form_urlencoded;

use super::params::{Faults, Params};
use super::widgets::{code, tags, text};
use crate::config::units;
use crate::ops::query::fields::{FIELDS, Field, Kind};
use crate::routing::Reason;

/// Every form has these filters, around those of its own.
const FIRST: [&str; 5] = ["q", "type", "site", "metadata", "account"];
const LAST: [&str; 2] = ["since", "until"];

pub fn of_list(path: &str, own: &[&str], params: &Params, faults: &Faults) -> Markup {
    let fields = [&FIRST[..], own, &LAST].concat();
    let has_field = |name: &str| fields.contains(&name);
    let others = || params.filters().filter(|(name, _)| !has_field(name));
    html! {
        form.filters action=(path) {
            @for name in &fields { (input(name, params, faults)) }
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
    html! {
        form.filters action="/replay" {
            input type="hidden" name="state" value="routed";
            input type="hidden" name="destination" value=(params.text("destination"));
            @for name in LAST.iter().chain(&FIRST) { (input(name, params, faults)) }
            div.submit { button { "Count…" } }
        }
    }
}

/// One filter, to be read.
pub fn filter(name: &str, value: &str) -> Markup {
    html! {
        @match (name, units::flag(value)) {
            ("tags", _) => (tags(&form_urlencoded::parse(value.as_bytes()).into_owned().collect())),
            ("attention", Ok(true)) => span.tag { "needs attention" },
            ("attention", Ok(false)) => span.tag { "expected" },
            _ => span.tag { span.key { (name.trim_start_matches("exact_")) } " " (code(value)) },
        }
    }
}

fn input(name: &str, params: &Params, faults: &Faults) -> Markup {
    let Some(&Field { label: (label, example), kind, .. }) = FIELDS.iter().find(|field| field.name == name) else {
        return html! {};
    };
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

//! The form of filters. It keeps every filter that was given, and shows each fault beside its field.

use maud::{Markup, html};
use url::form_urlencoded;

use super::params::{Faults, Params};
use super::widgets::{code, tags, text};
use crate::config::units;
use crate::routing::Reason;

/// A filter's name in the query, its label, and an example of its value.
pub type Field = (&'static str, &'static str, &'static str);

pub const OBJECT: Field = ("q", "Event or object", "pi_…");
pub const TYPE: Field = ("type", "Type", "invoice.*");
pub const SITE: Field = ("site", "Site", "shop.*");
pub const METADATA: Field = ("metadata", "Metadata", "plan=gold");
pub const ACCOUNT: Field = ("account", "Account", "any");
pub const SUBJECT: Field = ("subject", "Subject", "any");
pub const DESTINATION: Field = ("destination", "Destination", "any");
pub const REASON: Field = ("reason", "Reason", "any");
pub const PENDING: Field = ("pending", "Pending", "");
pub const SINCE: Field = ("since", "Since", "2h, 7d");
pub const UNTIL: Field = ("until", "Until", "now");

pub fn of_list(path: &str, fields: &[Field], params: &Params, faults: &Faults) -> Markup {
    let has_field = |name: &str| fields.iter().any(|field| field.0 == name);
    let others = || params.filters().filter(|(name, _)| !has_field(name));
    html! {
        form.filters action=(path) {
            @for field in fields { (input(*field, params, faults)) }
            @for (name, value) in others() { input type="hidden" name=(name) value=(text(value)); }
            div.submit { button { "Filter" } @if params.filters().next().is_some() { a href=(path) { "Clear" } } }
        }
        @if others().next().is_some() {
            p.chips { @for (name, value) in others() {
                span.chip { (filter(name, value)) a href=(params.link_without(path, name)) aria-label="Remove this filter" { "×" } }
            } }
        }
        @for (name, cause) in faults.0.iter().filter(|(name, _)| !has_field(name)) {
            p.bad role="alert" { (name) ": " (text(cause)) }
        }
    }
}

/// Chooses the events to send to `params.destination` again.
pub fn of_resend(params: &Params, faults: &Faults) -> Markup {
    html! {
        form.filters action="/replay" {
            input type="hidden" name="state" value="routed";
            input type="hidden" name="destination" value=(params.destination);
            @for field in [SINCE, UNTIL, OBJECT, TYPE, SITE, METADATA, ACCOUNT] { (input(field, params, faults)) }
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

fn input(field: Field, params: &Params, faults: &Faults) -> Markup {
    let (name, label, example) = field;
    let value = params.filters().find(|(given, _)| *given == name).map_or("", |(_, value)| value.trim());
    let fault = faults.0.iter().find(|(faulty, _)| *faulty == name).map(|(_, cause)| cause);
    let fault_id = fault.map(|_| format!("{name}-fault"));
    html! {
        div.field.faulty[fault.is_some()] {
            @if field == PENDING {
                label.check { input type="checkbox" name=(name) value="yes" checked[units::flag(value) == Ok(true)]; (label) }
            } @else if field == REASON {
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

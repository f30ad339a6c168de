//! The small parts that pages share. maud escapes markup; `text` also disarms control and direction characters.

use maud::{Markup, html};

use crate::admin::auth::keys::{FORM_TOKEN, Keys};
use crate::clock::{Time, rough};
use crate::routing::Tags;
use crate::text::{clip, printable};

const MAX_TEXT_BYTES: usize = 2000;
const MAX_CODE_BYTES: usize = 255;

pub fn text(raw: &str) -> String {
    printable(&clip(raw, MAX_TEXT_BYTES)).into_owned()
}

pub fn code(raw: &str) -> Markup {
    html! { code { (printable(&clip(raw, MAX_CODE_BYTES))) } }
}

/// An id that is cut to the room it has. Copying it gives the whole.
pub fn short_id(raw: &str) -> Markup {
    let id = printable(&clip(raw, MAX_CODE_BYTES)).into_owned();
    html! { code.short title=(id) { (id) } }
}

/// Text in which backticks set off values, as in the explanations of routes.
pub fn prose(raw: &str) -> Markup {
    html! {
        @for (index, part) in text(raw).split('`').enumerate() {
            @if index % 2 == 1 { code { (part) } } @else { (part) }
        }
    }
}

pub fn tags(tags: &Tags) -> Markup {
    html! { @for (key, value) in tags { span.tag { span.key { (text(key)) } " " (code(value)) } " " } }
}

/// A state, coloured by whether it needs someone.
pub fn pill(state: &str) -> Markup {
    html! { span class={ "pill " (tone(state)) } { (state) } }
}

pub fn tone(state: &str) -> &'static str {
    match state {
        "routed" | "resent" | "delivered" | "ok" | "yes" | "holds the tag" => "good",
        "parked" | "pending" | "behind" | "stale" | "paused" => "warn",
        "dead" | "failing" | "off" | "dropped" | "conflict" | "missing" | "expired" => "bad",
        _ => "plain",
    }
}

/// `2026-01-31 09:00:00`.
pub fn utc(time: Time) -> Markup {
    let full = time.to_string();
    html! { time datetime=(full) { (full.split('.').next().unwrap_or_default().replace('T', " ")) } }
}

pub fn ago(time: Time) -> Markup {
    html! { time datetime=(time) title=(time) { (age(time)) " ago" } }
}

pub fn age(time: Time) -> String {
    rough(std::time::Duration::from_secs(time.elapsed().as_secs()))
}

/// `1,234,567`.
pub fn number(n: u64) -> String {
    if n < 1000 { n.to_string() } else { format!("{},{:03}", number(n / 1000), n % 1000) }
}

/// `1 event`, `1,200 events`.
pub fn count(n: u64, noun: &str) -> String {
    format!("{} {noun}{}", number(n), if n == 1 { "" } else { "s" })
}

/// A form that the guard lets through.
pub fn action(keys: &Keys, url: &str, content: Markup) -> Markup {
    html! {
        form.action method="post" action=(url) {
            input type="hidden" name=(FORM_TOKEN) value=(keys.form_token());
            (content)
        }
    }
}

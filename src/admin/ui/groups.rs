//! Parked events by reason and type, with those that need attention apart from those that are expected.

use maud::{Markup, html};

use super::Params;
use super::widgets::{age, code, count, number, prose, text};
use crate::ops::query::attention::{MISTYPED_KEY, remedy};
use crate::ops::query::groups::{Group, Groups, OTHER_TYPES};

/// Of one reason. The rest are folded away.
const SHOWN_TYPES: usize = 6;
const MAX_TYPES: usize = 200;

pub fn draw(groups: &Groups, can_replay: bool) -> Markup {
    let all = groups.list();
    html! {
        @for (attention, title, when_empty) in
            [(true, "Needs attention", "No parked event needs attention."), (false, "Expected", "None.")]
        {
            @let some: Vec<&Group> = all.iter().copied().filter(|group| group.attention == attention).collect();
            section.groups {
                h2 { (title) " " small { (count(some.iter().map(|group| group.count).sum(), "event")) } }
                @if some.is_empty() { p.note { (when_empty) } }
                @for alike in some.chunk_by(|a, b| a.reason == b.reason) { (reason(alike, can_replay)) }
            }
        }
    }
}

/// `alike` have one reason, and all or none of them need attention.
fn reason(alike: &[&Group], can_replay: bool) -> Markup {
    let Group { reason, attention, .. } = *alike[0];
    let needed = if attention { "yes" } else { "no" };
    let all = Params::of("reason", reason.name()).with("attention", needed);
    let (shown, folded) = alike.split_at(alike.len().min(SHOWN_TYPES));
    let types =
        |groups: &[&Group]| html! { table { tbody { @for group in groups { (row(group, &all, can_replay)) } } } };
    html! {
        div.group.needed[attention] {
            div {
                h3 {
                    a href=(all.link("/parked")) { (code(reason.name())) } " "
                    small { (count(alike.iter().map(|group| group.count).sum(), "event")) }
                }
                p.note.meaning { (prose(reason.meaning())) "." }
                @if let Some(hint) = alike.iter().find_map(|group| group.hint.as_ref()) {
                    p { strong { "Hint: " } (prose(hint)) ". " (prose(MISTYPED_KEY)) }
                }
                p { strong { "To do: " } (prose(remedy(reason, attention))) }
                div.actions {
                    @if can_replay { a.button href=(all.in_state("parked").link("/replay")) { "Replay…" } }
                    a.button href=(all.in_state("parked").link("/discard")) { "Discard…" }
                }
            }
            div {
                (types(shown))
                @if !folded.is_empty() {
                    details {
                        summary { (count(folded.len() as u64, "more type")) }
                        (types(&folded[..folded.len().min(MAX_TYPES)]))
                        @if folded.len() > MAX_TYPES { p.note { code { "events --parked --summary" } " lists the rest." } }
                    }
                }
            }
        }
    }
}

fn row(group: &Group, all: &Params, can_replay: bool) -> Markup {
    // No filter chooses just these events, so a link would lead to more than the row counts.
    let is_vague = group.kind == OTHER_TYPES || group.kind.trim().is_empty();
    let these = all.with("exact_type", &group.kind);
    html! {
        tr {
            td.lead { @if is_vague { "other types" } @else { a href=(these.link("/parked")) { (text(&group.kind)) } } }
            td.number { strong { (number(group.count)) } }
            td.number.note { "oldest " (age(group.oldest)) }
            td.end { @if !is_vague {
                @if can_replay { a href=(these.in_state("parked").link("/replay")) { "Replay…" } " " }
                a href=(these.in_state("parked").link("/discard")) { "Discard…" }
            } }
        }
    }
}

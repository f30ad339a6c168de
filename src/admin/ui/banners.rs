//! The list of problems, at the top of the overview.

use maud::{Markup, html};

use super::widgets::{age, count, prose};
use crate::ops::problems::{Problem, Problems, Severity};

/// Of one kind. More are folded away, and past [`MAX_FOLDED`] only counted.
const SHOWN: usize = 3;
const MAX_FOLDED: usize = 100;

pub fn draw(problems: &Problems) -> Markup {
    html! { @for alike in problems.all.chunk_by(|a, b| a.kind == b.kind) { (banner(alike)) } }
}

pub fn tone(problem: &Problem) -> &'static str {
    match problem.kind.severity() {
        Severity::Fault => "bad",
        Severity::Warning => "warn",
        Severity::Notice => "plain",
    }
}

/// `alike` are of one kind.
fn banner(alike: &[Problem]) -> Markup {
    let (shown, folded) = alike.split_at(alike.len().min(SHOWN));
    let kind = alike[0].kind;
    html! {
        div class={ "banner " (tone(&alike[0])) } role="alert" data-kind=(kind.name()) {
            @for same in shown.chunk_by(|a, b| a.remedy == b.remedy) {
                @for problem in same { (line(problem)) }
                p { (prose(&same[0].remedy)) " " a href={ "/runbook#" (kind.anchor()) } { "Runbook" } }
            }
            @if !folded.is_empty() {
                details {
                    summary { (count(folded.len() as u64, "more problem")) " of this kind" }
                    @for problem in folded.iter().take(MAX_FOLDED) { (line(problem)) }
                    @if folded.len() > MAX_FOLDED { p { code { "stripe-router doctor" } " lists them all." } }
                }
            }
        }
    }
}

fn line(problem: &Problem) -> Markup {
    html! {
        p {
            strong class=(tone(problem)) { (prose(&problem.title)) ":" } " " (prose(&problem.cause)) ". " (duration(problem))
            @if problem.page != "/" { " " a href=(problem.page) { "Open" } }
        }
    }
}

pub fn duration(problem: &Problem) -> Markup {
    html! { time.note datetime=(problem.since) title=(problem.since) { "Began " (age(problem.since)) " ago." } }
}

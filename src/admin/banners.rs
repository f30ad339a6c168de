//! What is wrong, at the top of the overview.

use maud::{Markup, html};

use super::widgets::{ago, code, count, prose, text};
use crate::bus::activity::{Activity, HOUR};
use crate::clock::DAY;
use crate::ingress::Refusal;
use crate::ops::Ops;
use crate::ops::activity::DROPPED;
use crate::ops::summary::Summary;
use crate::telemetry::metrics;

/// The kinds of file that are reloaded.
pub const FILES: [&str; 3] = ["routes", "destinations", "accounts"];

/// Whatever any process is dropping or refusing.
pub fn losses(summary: &Summary) -> Markup {
    html! {
        @if let Some(cause) = &summary.parking_obstacle {
            div.banner.bad role="alert" {
                strong { "Events cannot be parked: " (text(cause)) "." }
                p {
                    "An event that no route takes gets 500, and Stripe sends it again. "
                    a href="/parked" { "Replay or discard parked events" } ", or raise " code { "PARK_MAX_BYTES" } "."
                }
            }
        }
        @match &summary.activity {
            Ok(activity) => {
                @if let Some((events, last)) = activity.recent(DROPPED, DAY) {
                    div.banner.bad role="alert" {
                        strong { (count(events, "unroutable event")) " got 200 and could not be kept" }
                        " in the last day, the latest " (ago(last)) "."
                        p { code { "PARK_FOR" } " was 0. With parking on, " code { "stripe-router backfill" } " fetches them again." }
                    }
                }
                (refusals(activity))
            }
            Err(cause) => div.banner.warn role="alert" {
                strong { "Dropped and refused events cannot be shown: " } (text(&cause.to_string()))
            }
        }
    }
}

/// Stripe tries again within the hour, so a refusal that has stopped for longer needs nobody.
fn refusals(activity: &Activity) -> Markup {
    let refused = |refusal: &Refusal| Some((*refusal, activity.recent(refusal.name(), HOUR)?));
    let all: Vec<_> = Refusal::ALL.iter().filter_map(refused).collect();
    html! {
        @if !all.is_empty() {
            div.banner.warn role="alert" {
                strong { "Webhooks were refused in the last hour." }
                @for (refusal, (requests, last)) in all {
                    p { (code(refusal.name())) ": " (count(requests, "request")) " in the last day, the latest " (ago(last)) ". " (prose(advice(refusal))) }
                }
            }
        }
    }
}

fn advice(refusal: Refusal) -> &'static str {
    match refusal {
        Refusal::InvalidSignature => {
            "Check the signing secret. Anyone can send a wrong signature, so a few mean nothing."
        }
        Refusal::InvalidEvent => "The body was signed, but was no Stripe event.",
        Refusal::TooLarge => "The body was over the size limit of the router or of NATS.",
        Refusal::PublishFailed => "NATS did not store the event. Stripe sends it again.",
        Refusal::Timeout => "The body did not arrive in time.",
        Refusal::Overloaded => "The router had no room for the request. Stripe sends it again.",
        Refusal::WrongPath => "An endpoint in Stripe has the wrong path. The log names the right one.",
        Refusal::OverQuota => "A named account holds all that it may. The Accounts page names it.",
    }
}

/// What this process has failed to do.
pub fn faults(ops: &Ops) -> Markup {
    html! {
        @if let Some(cause) = ops.bus.accounts.trouble().filter(|_| ops.dispatcher.is_some()) {
            div.banner.bad role="alert" {
                strong { "Stored accounts are off: " } (text(&cause)) ". " a href="/accounts" { "See the accounts" }
            }
        }
        @if metrics::get().usage_failing.get() == 1 {
            div.banner.warn role="alert" {
                strong { "What each account holds cannot be counted." }
                " No quota holds meanwhile. The log names the cause."
            }
        }
        @for files in FILES.iter().filter(|files| metrics::get().last_reload(files).is_some_and(|(ok, _)| !ok)) {
            div.banner.warn role="alert" {
                strong { "The " (files) " were not reloaded." }
                " An invalid file's last good version stays in use. "
                @if *files != "routes" { "If it has none, it is off. " }
                code { "stripe-router check" } " and the log name the fault."
            }
        }
        @if metrics::get().import_failing.get() == 1 {
            div.banner.warn role="alert" {
                strong { "Stored events cannot be entered in the ledger." }
                " A repeat of one of them can reach a site that has moved twice. The log names the cause."
            }
        }
    }
}

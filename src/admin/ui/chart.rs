//! The last 24 hours as bars. Each series has its own scale, so that one failure shows beside a million successes.

use maud::{Markup, html};

use super::widgets::{count, number};
use crate::bus::records::activity::{Activity, Counts, HOUR, hour_of};
use crate::clock::Time;
use crate::ops::activity::ROUTED;
use crate::ops::query::groups::Groups;

const HOURS: u32 = 24;
/// In percent of the chart's width.
const SLOT: f64 = 100.0 / HOURS as f64;
/// In percent of a series' height. No bar is too low to see.
const LOWEST: f64 = 6.0;

/// `parked` is None until they have been counted.
pub fn draw(activity: &Activity, parked: Option<&Groups>) -> Markup {
    let this_hour = hour_of(Time::now());
    let hours: Vec<Time> = (0..HOURS).rev().map(|back| this_hour.minus(HOUR * back)).collect();
    let sum = |hour: Time, is_routed: bool| -> u64 {
        let counts = activity.hours.get(&hour).into_iter().flat_map(Counts::iter);
        counts.filter(|(what, _)| (*what == ROUTED) == is_routed).map(|(_, events)| events).sum()
    };
    html! {
        section {
            h2 { "Last 24 hours " small { "by the hour, in UTC; each row has its own scale" } }
            div.chart {
                (series("Routed", "stored for an owner", "good", &hours, |hour| sum(hour, true)))
                @if let Some(parked) = parked {
                    (series("Parked", "and still there", "warn", &hours, |hour| parked.hours.get(&hour).copied().unwrap_or(0)))
                }
                (series("Failed", "refused, dropped or dead", "bad", &hours, |hour| sum(hour, false)))
                svg.axis aria-hidden="true" {
                    @for (slot, hour) in hours.iter().enumerate().filter(|(slot, _)| slot % 4 == 1) {
                        text x=(percent((slot as f64 + 0.5) * SLOT)) y="12" { (clock(*hour)) }
                    }
                }
            }
        }
    }
}

fn series(name: &str, meaning: &str, tone: &str, hours: &[Time], events_in: impl Fn(Time) -> u64) -> Markup {
    let events: Vec<u64> = hours.iter().map(|hour| events_in(*hour)).collect();
    let total = events.iter().sum();
    let peak = events.iter().copied().max().unwrap_or(0);
    html! {
        div.series { span.name { (name) } " " strong class=[(total > 0).then_some(tone)] { (number(total)) } div.note { (meaning) } }
        svg class={ "bars " (tone) } role="img" aria-label={ (name) ": at most " (count(peak, "event")) " an hour" } {
            @for (slot, (hour, events)) in hours.iter().zip(events).enumerate().filter(|(_, (_, events))| *events > 0) {
                @let height = (100.0 * events as f64 / peak as f64).max(LOWEST);
                rect x=(percent((slot as f64 + 0.1) * SLOT)) width=(percent(0.8 * SLOT))
                    y=(percent(100.0 - height)) height=(percent(height)) rx="1.5" {
                    title { (clock(*hour)) ": " (count(events, "event")) }
                }
            }
        }
        span.note.peak { @if peak > 0 { "peak " (number(peak)) } }
    }
}

fn percent(share: f64) -> String {
    format!("{share:.2}%")
}

fn clock(hour: Time) -> String {
    format!("{:02}:00", hour.secs() / 3600 % 24)
}

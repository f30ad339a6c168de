//! One purchase or subscription: a timeline of its events, and a picture of its objects.

use std::collections::BTreeSet;

use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect, Response};
use maud::{Markup, html};

use crate::admin::console::{Console, Shared};
use crate::admin::ui::rows::{discard, event_link, object_link, outcome};
use crate::admin::ui::widgets::{code, count, number, pill, short_id, tags, text, utc};
use crate::admin::ui::{Page, Params, Shown, invalid};
use crate::clock::rough;
use crate::ops::inspect::objects::Branch;
use crate::ops::inspect::purchase::{Discarded, EVENTS_A_PAGE, Moment, Purchase, Search};

const MAX_OWNERS: usize = 4;

pub async fn show(console: Shared, params: Params) -> Shown<Response> {
    let id = params.given("id").ok_or_else(|| invalid("id", "name an event or an object"))?;
    let wanted = params.parse::<usize>("page")?.map(|page| page.saturating_sub(1));
    let discarded = console.ops.inspector.discarded(id, params.given("account")).await?;
    Ok(match console.ops.inspector.purchase(id, params.given("account"), wanted).await? {
        Search::Found(purchase) => page(&console, id, &purchase, &discarded).into_response(),
        Search::Customer => Redirect::to(&Params::search(id, params.text("account")).link("/search")).into_response(),
        Search::Nothing => nothing(id, &discarded).status(StatusCode::NOT_FOUND).into_response(),
    })
}

pub fn nothing(id: &str, discarded: &[Discarded]) -> Page {
    let body = html! {
        div.title { h1 { "Events of " (code(id)) } }
        @if discarded.is_empty() { p.empty { "No stored event mentions this id. Only a whole id is found." } }
        (gone(discarded))
    };
    Page::new(id, body)
}

/// `id` is the event or object that was asked for.
pub fn page(console: &Console, id: &str, purchase: &Purchase, discarded: &[Discarded]) -> Page {
    let title = match purchase.trees.iter().any(|root| kind(root) == "subscription") {
        true => "Subscription",
        false if purchase.is_purchase => "Purchase",
        false => "Object",
    };
    let events = Params::of("purchase", id).with("account", &purchase.account);
    let body = html! {
        div.title {
            div {
                h1 {
                    (title)
                    @if purchase.parked > 0 { " " span.pill.warn { (number(purchase.parked as u64)) " parked" } }
                    @if purchase.dead > 0 { " " span.pill.bad { (number(purchase.dead as u64)) " dead" } }
                }
                p.note { (count(purchase.events as u64, "stored event")) ", found from " (code(id)) }
            }
            div.actions {
                @if purchase.parked > 0 && console.ops.dispatcher.is_some() {
                    a.button.primary href=(events.in_state("parked").link("/replay")) { "Replay parked…" }
                }
                @if purchase.dead > 0 { a.button.primary href=(events.in_state("dead").link("/replay")) { "Replay dead…" } }
            }
        }
        @if purchase.has_rival_tags() {
            div.banner.warn role="alert" {
                strong { "Its objects have different tags." }
                " An event follows the nearest one, and is parked if two are as near."
            }
        }
        (facts(id, purchase))
        (gone(discarded.iter().filter(|event| purchase.moments.iter().all(|shown| shown.id != event.id))))
        div.purchase {
            section {
                h2 { "Timeline " small { "oldest first, in UTC" @if purchase.events > EVENTS_A_PAGE { "; " (EVENTS_A_PAGE) " events to a page" } } }
                (pager(id, purchase))
                table.timeline {
                    thead { tr { th { "Created" } th { "Event" } th.number { "Amount" } th { "What became of it" } } }
                    tbody { @for moment in &purchase.moments { (row(moment, id, &purchase.account)) } }
                }
                (pager(id, purchase))
            }
            section {
                h2 { "Objects " @if purchase.events > EVENTS_A_PAGE { small { "of this page; " (number(purchase.objects as u64)) " in all" } } }
                div.objects { @if purchase.trees.is_empty() { p.note { "Its event names none." } } @else { (tree(&purchase.trees, id)) } }
            }
        }
    };
    Page::new(&format!("{title} {id}"), body)
}

fn gone<'a>(discarded: impl IntoIterator<Item = &'a Discarded>) -> Markup {
    html! {
        @for event in discarded {
            p { (event_link(&event.id, &event.account)) " " (text(&event.kind)) " was discarded at " (utc(event.time)) " UTC." }
        }
    }
}

fn facts(id: &str, purchase: &Purchase) -> Markup {
    html! {
        dl.facts {
            @for (object, held) in purchase.owners.iter().take(MAX_OWNERS) {
                div { dt { "Tag" } dd { (tags(held)) span.note { "on " } (short_id(object)) } }
            }
            @if purchase.owners.is_empty() { div { dt { "Tag" } dd { "none of its known objects has one" } } }
            @if let Some(customer) = &purchase.customer { div { dt { "Customer" } dd { (object_link(customer, &purchase.account)) } } }
            div { dt { "Account" } dd { (code(&purchase.account)) } }
            @if let Some(live) = purchase.livemode { div { dt { "Mode" } dd { @if live { "live" } @else { "test" } } } }
            @for other in &purchase.other_accounts {
                div { dt { "Same id in account" } dd { a href=(Params::event(id, other).link("/purchase")) { (code(other)) } } }
            }
        }
    }
}

fn row(moment: &Moment, sought: &str, account: &str) -> Markup {
    // A dead letter's routed message already tells of it, and a resent message of its first.
    let is_told = |at: usize| {
        moment.rows[..at]
            .iter()
            .any(|earlier| earlier.subject == moment.rows[at].subject && earlier.destination.is_none())
    };
    let subjects: BTreeSet<&String> = moment.deliveries.iter().map(|delivery| &delivery.subject).collect();
    html! {
        tr.sought[moment.id == sought || moment.object.as_deref() == Some(sought)] {
            td.note { (utc(moment.time)) }
            td.lead { span.name { (text(&moment.kind)) } div { (event_link(&moment.id, account)) } }
            td.number { (text(moment.amount.as_deref().unwrap_or_default())) }
            td.wide {
                (discard(moment.discarded))
                @for (_, row) in moment.rows.iter().enumerate().filter(|(at, _)| !is_told(*at)) {
                    (outcome(row, moment.deliveries.iter()))
                }
                div.note {
                    @for subject in &subjects { span.tag { "on " (code(subject)) } " " }
                    @if let Some(waited) = moment.waited { span.tag { "parked for " (rough(waited)) } }
                }
                @if let Some(object) = &moment.owner_from { div.note { "owner from " (short_id(object)) } }
            }
        }
    }
}

fn pager(id: &str, purchase: &Purchase) -> Markup {
    let to = |page: usize| Params::event(id, &purchase.account).with("page", page + 1).link("/purchase");
    let last = purchase.events - purchase.page * EVENTS_A_PAGE;
    let first = last + 1 - purchase.moments.len();
    html! {
        @if purchase.events > EVENTS_A_PAGE {
            div.pager {
                span.note { "Events " (number(first as u64)) " to " (number(last as u64)) " of " (number(purchase.events as u64)) "." }
                @if first > 1 { a.button rel="next" href=(to(purchase.page + 1)) { "Older" } }
                @if purchase.page > 0 { a.button href=(to(purchase.page - 1)) { "Newer" } }
            }
        }
    }
}

fn tree(branches: &[Branch], sought: &str) -> Markup {
    html! {
        ul { @for branch in branches {
            li {
                div.object.tagged[!branch.tags.is_empty()].sought[branch.id == sought] {
                    span.name { (text(kind(branch))) }
                    @if !branch.tags.is_empty() { " " (pill("holds the tag")) }
                    @if branch.is_reference { " " span.note { "by order_reference" } }
                    div.note { (short_id(&branch.id)) }
                    @if !branch.tags.is_empty() { div { (tags(&branch.tags)) } }
                }
                @if !branch.children.is_empty() { (tree(&branch.children, sought)) }
            }
        } }
    }
}

/// An object that only others name is known by its id's prefix.
fn kind(branch: &Branch) -> &str {
    branch.kind.as_deref().filter(|kind| !kind.is_empty()).unwrap_or(match branch.id.split('_').next() {
        Some("sub") if !branch.id.starts_with("sub_sched_") => "subscription",
        Some("cs") => "checkout.session",
        Some("pi") => "payment_intent",
        Some("ch" | "py") => "charge",
        Some("in") => "invoice",
        Some("seti") => "setup_intent",
        _ => "object",
    })
}

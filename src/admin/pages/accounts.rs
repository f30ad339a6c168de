//! The page of accounts: what trouble each is in, what it last sent, and what it has waiting and stored.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::time::Duration;

use bytesize::ByteSize;
use maud::{Markup, html};

use crate::admin::console::Shared;
use crate::admin::ui::banners::{duration, tone};
use crate::admin::ui::widgets::{ago, code, count, number, prose, text};
use crate::admin::ui::{Page, Params, Shown};
use crate::ops::accounts::list::AccountRow;
use crate::ops::accounts::loads::Loads;
use crate::ops::problems::Problem;

const PAGE: usize = 100;
const MAX_PROBLEMS: usize = 4;
/// For counting backlogs and bytes.
const PATIENCE: Duration = Duration::from_secs(2);

/// `sort` is `name`, or `event`, `backlog` or `bytes` from the latest or largest down. With none, those in trouble come first.
fn heading(params: &Params, sort: &str, label: &str) -> Markup {
    html! { a href=(params.with("sort", sort).with("skip", "").link("/accounts")) { (label) @if params.text("sort") == sort { " ↓" } } }
}

pub async fn show(console: Shared, params: Params) -> Shown {
    let ops = &console.ops;
    let part = params.text("name").to_ascii_lowercase();
    let mut rows = ops.accounts.page(|name| name.to_ascii_lowercase().contains(&part), "", usize::MAX).await?.accounts;
    let (loads, problems) = tokio::join!(ops.accounts.loads(PATIENCE), ops.monitor.problems(PATIENCE * 2));
    let loads = loads?;
    let mut by_account: HashMap<&str, Vec<&Problem>> = HashMap::new();
    for (id, problem) in problems.all.iter().filter_map(|problem| Some((problem.account.as_deref()?, problem))) {
        by_account.entry(id).or_default().push(problem);
    }
    let trouble = |row: &AccountRow| by_account.get(row.id.as_str()).map_or(&[][..], Vec::as_slice);
    match params.text("sort") {
        "event" => rows.sort_by_key(|row| Reverse(row.last_event.as_ref().map(|last| last.time))),
        "backlog" => rows.sort_by_cached_key(|row| Reverse(loads.backlog(&row.id))),
        "bytes" => rows.sort_by_cached_key(|row| Reverse(loads.bytes(&row.id))),
        "name" => {}
        _ => rows.sort_by_cached_key(|row| {
            let gravest = trouble(row).first().map(|problem| problem.kind.severity());
            (row.problem.is_none(), gravest.is_none(), gravest)
        }),
    }
    let quota = ops.bus.accounts.settings.max_bytes;
    let skip = params.parse::<usize>("skip")?.unwrap_or(0);
    let next = skip.saturating_add(PAGE);
    let body = html! {
        div.title { div { h1 { "Accounts" } p.note { (count(rows.len() as u64, "account")) } } }
        form.filters action="/accounts" {
            input type="hidden" name="sort" value=(params.text("sort"));
            label { input name="name" value=(params.text("name")) placeholder="Part of a name" aria-label="Name" spellcheck="false"; }
            div { button { "Filter" } }
        }
        @if !loads.has_all_backlogs || !loads.has_all_bytes {
            p.note { "There was too much to count in time, so a figure with ≥ is a lower bound." }
        }
        @if !problems.is_whole { p.note { "Not every problem could be looked for in time, so a row may lack one." } }
        @if rows.is_empty() {
            p.empty {
                @if part.is_empty() { "There is no account yet. Add one with the API, or with " code { "accounts put" } "." }
                @else { "No account’s name has that in it." }
            }
        } @else {
            table {
                thead { tr {
                    th { (heading(&params, "name", "Account")) }
                    th { (heading(&params, "", "Trouble")) }
                    th { (heading(&params, "event", "Last event")) }
                    th.number { (heading(&params, "backlog", "Backlog")) }
                    th.number { (heading(&params, "bytes", "Bytes held")) }
                } }
                tbody { @for account in rows.iter().skip(skip).take(PAGE) { (row(account, trouble(account), &loads, quota)) } }
            }
        }
        @if next < rows.len() { p { a.button rel="next" href=(params.with("skip", next).link("/accounts")) { "More accounts" } } }
    };
    Ok(Page::new("Accounts", body))
}

fn row(account: &AccountRow, trouble: &[&Problem], loads: &Loads, quota: Option<u64>) -> Markup {
    let id = &account.id;
    let at_least = |is_whole| if is_whole { "" } else { "≥ " };
    let events = Params::of("account", id);
    let pending = events.with("pending", "yes");
    html! {
        tr {
            td.lead { a href=(events.link("/recent")) { (code(id)) } " " span.note { (account.source.name()) } }
            td.wide {
                @if let Some(cause) = &account.problem { div { strong.bad { "Off: " } (text(cause)) } }
                @for problem in trouble.iter().take(MAX_PROBLEMS) {
                    div {
                        a href=(problem.page) { strong class=(tone(problem)) { (prose(problem.summary())) ":" } }
                        " " (prose(&problem.cause)) ". " (duration(problem))
                    }
                }
                @if trouble.len() > MAX_PROBLEMS { span.note { "and " (count((trouble.len() - MAX_PROBLEMS) as u64, "more problem")) } }
            }
            td data-label="Last event" {
                @if let Some(last) = &account.last_event {
                    a.event href=(Params::event(&last.id, id).link("/event")) { (ago(last.time)) }
                } @else { span.note { "none" } }
            }
            td.number data-label="Backlog" {
                (at_least(loads.has_all_backlogs))
                @match loads.backlog(id) {
                    0 => "0",
                    events => a href=(pending.link("/recent")) { (number(events)) },
                }
            }
            td.number data-label="Bytes held" {
                (at_least(loads.has_all_bytes)) (ByteSize(loads.bytes(id)))
                @if let Some(quota) = quota.filter(|_| !id.is_default()) { " " span.note { "of " (ByteSize(quota)) } }
            }
        }
    }
}

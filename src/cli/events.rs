//! `events`.

use std::io::IsTerminal;

use super::filter_args::FilterArgs;
use super::output::{self, Format};
use super::session::{self, Routes};
use crate::config::source::Source;
use crate::ops::query::attention::{MISTYPED_KEY, remedy};
use crate::ops::query::groups::{Group, Groups};
use crate::ops::query::{Row, State};
use crate::text::{count, pairs};

/// List stored events in the order of their streams: routed, then parked, then dead
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  stripe-router events --since 1h
  stripe-router events --parked --reason unknown_site
  stripe-router events --parked --summary
  stripe-router events --pending --destination shop
  stripe-router events --purchase cs_test_a1b2
  stripe-router events --object pi_3Q0abc --json")]
pub struct Args {
    /// List routed events
    #[arg(long)]
    routed: bool,
    /// List parked events
    #[arg(long)]
    parked: bool,
    /// List dead letters
    #[arg(long)]
    dead: bool,
    /// Count the parked events by reason and type, those that need attention first
    #[arg(long, requires = "parked", conflicts_with_all = ["routed", "dead"])]
    summary: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    filter: FilterArgs,
}

pub async fn run(args: Args, source: Source) -> anyhow::Result<()> {
    let ops = session::open(source, Routes::Helpful).await?;
    let filter = args.filter.0;
    if args.summary {
        let groups = ops.inspector.group_parked(&filter, &output::progress()).await?;
        return Ok(if args.format.json {
            groups.list().iter().try_for_each(output::json)
        } else {
            summarise(&groups)
        }?);
    }
    let all = !(args.routed || args.parked || args.dead);
    let states = [(State::Routed, args.routed), (State::Parked, args.parked), (State::Dead, args.dead)];
    // On a terminal the rows themselves show progress.
    let progress = (!std::io::stdout().is_terminal()).then(output::progress);
    let states = Vec::from_iter(states.into_iter().filter_map(|(state, chosen)| (all || chosen).then_some(state)));
    let mut listing = ops.query.list(&states, &filter).await?;
    let mut listed = [0; State::ALL.len()];
    while let Some(item) = listing.next().await? {
        let row = ops.query.row(&item);
        if args.format.json { output::json(&row) } else { output::line(describe(&row)) }?;
        listed[row.state as usize] += 1;
        progress.iter().for_each(|progress| progress("listing", listed.iter().sum()));
    }
    drop(progress);
    let counts = states.iter().map(|state| count(listed[*state as usize], &format!("{} event", state.name())));
    output::note(Vec::from_iter(counts).join(", "));
    Ok(())
}

fn summarise(groups: &Groups) -> std::io::Result<()> {
    for alike in groups.list().chunk_by(|a, b| (a.attention, a.reason) == (b.attention, b.reason)) {
        let Group { reason, attention, .. } = *alike[0];
        let kind = if attention { "needs attention" } else { "expected" };
        output::line(format!("{} ({kind}): {}", reason.name(), reason.meaning()))?;
        for group in alike {
            output::line(format!("  {:>7}  {:40}  oldest {}", group.count, group.kind, group.oldest))?;
        }
        if let Some(hint) = alike.iter().find_map(|group| group.hint.as_ref()) {
            output::line(format!("  Hint: {hint}. {MISTYPED_KEY}"))?;
        }
        output::line(format!("  To do: {}", remedy(reason, attention)))?;
    }
    let needed = groups.count(|group| group.attention);
    output::note(format!("{}, {needed} needing attention", count(groups.events, "parked event")));
    Ok(())
}

fn describe(row: &Row) -> String {
    let Row { time, state, id, kind, account, .. } = row;
    let detail = match &row.destination {
        Some(destination) => {
            let attempts = count(row.attempts.unwrap_or_default(), "attempt");
            format!("{destination} after {attempts}: {}", row.last_error.as_deref().unwrap_or_default())
        }
        None => {
            let tags = pairs(if row.tags.is_empty() { &row.inherited } else { &row.tags }, " ");
            format!("{} {tags}", row.reason.or(row.subject.as_deref()).unwrap_or_default())
        }
    };
    format!("{time}  {:6}  {id:28}  {kind:30}  {account}  {}", state.name(), detail.trim_end())
}

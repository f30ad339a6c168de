//! `discard`.

use serde_json::json;

use super::confirm::{self, Deletion};
use super::filter_args::FilterArgs;
use super::output;
use super::session::{self, Routes};
use crate::clock::Time;
use crate::config::source::Source;
use crate::ops::action_report::ActionReport;
use crate::ops::bulk_action::{BulkAction, Target};
use crate::ops::query::{Filter, State, fields};
use crate::text::count;

/// Delete parked events or dead letters that nobody wants
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("what").args(["parked", "dead"]).required(true), after_help = "\
Examples:
  stripe-router discard --parked --type 'payout.*' --dry-run
  stripe-router discard --dead --destination old-shop --yes")]
pub struct Args {
    /// Delete the parked events that the filters choose
    #[arg(long, conflicts_with_all = ["destination", "subject", "pending"])]
    parked: bool,
    /// Delete the dead letters that the filters choose
    #[arg(long, conflicts_with_all = ["reason", "attention", "pending"])]
    dead: bool,
    /// Only this event
    #[arg(long, value_name = "EVENT_ID", value_parser = fields::id)]
    id: Option<String>,
    #[command(flatten)]
    deletion: Deletion,
    #[command(flatten)]
    filter: FilterArgs,
}

pub async fn run(args: Args, source: Source) -> anyhow::Result<()> {
    let ops = session::open(source, Routes::Helpful).await?;
    let (state, noun) = if args.parked { (State::Parked, "parked event") } else { (State::Dead, "dead letter") };
    let mut bulk = BulkAction { target: Target::Discard(state), filter: Filter { id: args.id, ..args.filter.0 } };
    let report = if args.deletion.must_ask(&ops).await? {
        bulk.end_at(Time::now());
        let counted = bulk.run(&ops, true, &output::progress()).await?;
        groups(&counted).for_each(output::note);
        if counted.replayed > 0 {
            confirm::ask(&format!("Delete {} for good?", count(counted.replayed, noun)))?;
        }
        bulk.run_as_counted(&ops, counted.fingerprint, &output::progress()).await?
    } else {
        bulk.run(&ops, args.deletion.dry_run, &output::progress()).await?
    };
    let ActionReport { dry_run, matched, replayed, left, ref to, .. } = report;
    let stayed = (left > 0).then(|| format!("{} found an owner meanwhile, and stayed", count(left, "event")));
    let total = format!("{} {}discarded", count(replayed, noun), if dry_run { "would be " } else { "" });
    let result = json!({"dry_run": dry_run, "matched": matched, "discarded": replayed, "left": left, "by": to});
    args.deletion.format.print(&result, groups(&report).chain(stayed).chain([total]))
}

fn groups(report: &ActionReport) -> impl Iterator<Item = String> {
    let needed = Some(report.needing_attention).filter(|events| *events > 0);
    let needed = needed.map(|events| format!("This includes {} in need of attention.", count(events, "event")));
    report.to.iter().map(|(group, events)| format!("{events:>7}  {group}")).chain(needed)
}

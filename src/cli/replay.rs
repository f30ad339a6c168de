//! `replay`.

use anyhow::{bail, ensure};

use super::filter_args::FilterArgs;
use super::output::{self, Format};
use super::session::{self, Routes};
use crate::config::source::Source;
use crate::ops::action_report::ActionReport;
use crate::ops::bulk_action::{BulkAction, Target};
use crate::ops::query::Filter;
use crate::text::count;

/// Route parked events again, deliver dead letters again, or send stored events again
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("what").args(["parked", "dead", "routed", "id"]).multiple(true).required(true), after_help = "\
Examples:
  stripe-router replay --parked --site new-shop.example.com --dry-run
  stripe-router replay --dead --destination shop --since 2d
  stripe-router replay --routed --destination shop --since 2h
  stripe-router replay --id evt_1Q0abc
  stripe-router replay --id evt_1Q0abc --reroute")]
pub struct Args {
    /// Route parked events by today's routes
    #[arg(long, conflicts_with_all = ["dead", "destination", "subject"])]
    parked: bool,
    /// Give dead letters back to the destinations that failed them
    #[arg(long, conflicts_with = "reason")]
    dead: bool,
    /// Send stored events again to one destination; run it again to go on after an interruption
    #[arg(long, requires_all = ["destination", "since"], conflicts_with_all = ["parked", "dead", "reroute", "reason"])]
    routed: bool,
    /// Send this event again though it was delivered; with --parked, --dead or --routed, a filter
    #[arg(long, value_name = "EVENT_ID")]
    id: Option<String>,
    /// With --id or --dead: send each to where today's routes put it, though it has an owner
    #[arg(long, conflicts_with = "parked")]
    reroute: bool,
    /// Count, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    filter: FilterArgs,
}

pub async fn run(args: Args, source: Source) -> anyhow::Result<()> {
    let ops = session::open(source, if args.parked || args.reroute { Routes::Needed } else { Routes::Helpful }).await?;
    let filter = Filter { id: args.id.map(|id| id.trim().to_owned()), ..args.filter.0 };
    let target = match () {
        () if args.parked => Target::Parked,
        () if args.routed => Target::Routed,
        () if args.reroute && args.dead => Target::RerouteDead,
        () if args.reroute => Target::Reroute,
        () if args.dead => Target::Dead,
        () => Target::Again,
    };
    let report = BulkAction { target, filter }.run(&ops, args.dry_run, &output::progress()).await?;
    let lacking = match target {
        Target::Reroute | Target::RerouteDead => "other route",
        Target::Dead | Target::Routed => "destination",
        _ => "route",
    };
    args.format.print(&report, describe(&report, lacking))?;
    ensure!(
        report.lookups_failed == 0,
        "the look-up failed for {}, still parked; `doctor` names the cause, and running this again is safe",
        count(report.lookups_failed, "event")
    );
    match target {
        _ if args.dry_run || report.replayed > 0 => Ok(()),
        Target::Reroute => bail!("today's routes give the event no other subject, so it was not sent"),
        Target::Again => bail!("the event has no route or destination, so it was not sent"),
        _ => Ok(()),
    }
}

/// `lacking` is what the events that are left have none of.
fn describe(report: &ActionReport, lacking: &str) -> Vec<String> {
    let ActionReport { matched, replayed, left, .. } = report;
    let (are, would_be) = if report.dry_run { ("would be", "would be ") } else { ("are", "") };
    let mut lines = Vec::from_iter(report.to.iter().map(|(to, events)| format!("{} to {to}", count(*events, "event"))));
    lines.extend(report.caveats());
    for (events, noun, what) in [
        (report.earlier, "more event", "had been queued by a run that was interrupted"),
        (report.released, "more event", &format!("{are} released too, by the owners that these reveal")),
        (
            report.to_look_up,
            "event",
            "would be looked up at Stripe; each owner that it shows gets its purchase's events",
        ),
    ] {
        lines.extend((events > 0).then(|| format!("{} {what}", count(events, noun))));
    }
    lines.push(format!("{matched} matched, {replayed} {would_be}replayed, {left} left with no {lacking}"));
    lines
}

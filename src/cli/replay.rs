//! `replay`.

use anyhow::ensure;

use super::filter_args::FilterArgs;
use super::output::{self, Format, line};
use super::session::{self, Routes};
use crate::config::source::Source;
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
    if args.format.json {
        output::json(&report)?;
    } else {
        report.to.iter().try_for_each(|(target, events)| line(format!("{} to {target}", count(*events, "event"))))?;
        report.caveats().try_for_each(line)?;
        if report.earlier > 0 {
            line(format!("{} had been queued by a run that was interrupted", count(report.earlier, "more event")))?;
        }
        if report.released > 0 {
            let verb = if args.dry_run { "would be" } else { "are" };
            line(format!(
                "{} {verb} released too, by the owners that these reveal",
                count(report.released, "more event")
            ))?;
        }
        if report.to_look_up > 0 {
            let events = count(report.to_look_up, "event");
            line(format!(
                "{events} would be looked up at Stripe; each owner that it shows gets its purchase's events"
            ))?;
        }
        let verb = if args.dry_run { "would be replayed" } else { "replayed" };
        let left = if args.reroute {
            "other route"
        } else if args.dead || args.routed {
            "destination"
        } else {
            "route"
        };
        line(format!("{} matched, {} {verb}, {} left with no {left}", report.matched, report.replayed, report.left))?;
    }
    ensure!(
        report.lookups_failed == 0,
        "the look-up failed for {}, still parked; `doctor` names the cause, and running this again is safe",
        count(report.lookups_failed, "event")
    );
    ensure!(
        args.parked || args.dead || args.routed || args.dry_run || report.replayed > 0,
        "{}, so it was not sent",
        if args.reroute {
            "today's routes give the event no other subject"
        } else {
            "the event has no route or destination"
        }
    );
    Ok(())
}

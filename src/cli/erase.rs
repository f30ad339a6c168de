//! `erase`.

use anyhow::ensure;

use super::confirm::{self, Deletion};
use super::output;
use super::session::{self, Routes};
use crate::config::source::Source;
use crate::ops::query::fields;
use crate::ops::remove::erase::Report;
use crate::text::count;

/// Delete one customer's events and purchases, and the handlers' replies to them, from every store of the router
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  stripe-router erase --customer cus_Q0abc --dry-run
  stripe-router erase --customer cus_Q0abc --account acme --yes")]
pub struct Args {
    /// The customer's id in Stripe
    #[arg(long, value_name = "ID", value_parser = fields::id)]
    customer: String,
    /// The Stripe account, where several have this id
    #[arg(long)]
    account: Option<String>,
    #[command(flatten)]
    deletion: Deletion,
}

pub async fn run(args: Args, source: Source) -> anyhow::Result<()> {
    let ops = session::open(source, Routes::Helpful).await?;
    let customer = ops.remover.find_customer(&args.customer, args.account.as_deref()).await?;
    if args.deletion.must_ask(&ops).await? {
        describe(&ops.remover.erase(&customer, true, &output::progress()).await?).into_iter().for_each(output::note);
        confirm::ask("Erase them for good?")?;
    }
    let report = ops.remover.erase(&customer, args.deletion.dry_run, &output::progress()).await?;
    args.deletion.format.print(&report, describe(&report))?;
    ensure!(
        report.dry_run || report.kept.is_empty(),
        "{} could not be erased: the owner of each stream that is named must delete them",
        count(report.kept.len(), "message")
    );
    Ok(())
}

fn describe(report: &Report) -> Vec<String> {
    let deleted = if report.dry_run { "would be deleted" } else { "deleted" };
    let mut lines = vec![format!("{} of {} found", count(report.events, "event"), report.customer)];
    lines.extend(report.deleted.iter().map(|(stream, n)| format!("{} {deleted} from {stream}", count(*n, "message"))));
    if report.replies > 0 {
        lines.push(format!("replies of handlers cleared: {}", report.replies));
    }
    if report.undelivered > 0 {
        lines.push(format!("parked, pending or dead, and so never to be delivered: {}", report.undelivered));
    }
    lines.extend(report.kept.iter().map(|kept| {
        format!("kept, as the stream is not the router's own: {} in {} #{}", kept.id, kept.stream, kept.seq)
    }));
    lines
}

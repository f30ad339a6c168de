//! `trace`.

use std::io;

use super::output::{self, Format, line};
use super::session::{self, Routes};
use crate::clock::Time;
use crate::config::source::Source;
use crate::config::units;
use crate::ops::trace::{Delivery, Trace};
use crate::text::count;

/// Tell one event's story: received, routed or parked, delivered, pending or dead
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  stripe-router trace evt_1Q0abc\n  stripe-router trace evt_1Q0abc --since 2h --json"
)]
pub struct Args {
    event_id: String,
    /// How far back to search routed events (all that are stored)
    #[arg(long, value_name = "WHEN", value_parser = units::moment)]
    since: Option<Time>,
    /// The Stripe account, where several have this id
    #[arg(long)]
    account: Option<String>,
    #[command(flatten)]
    format: Format,
}

pub async fn run(args: Args, source: Source) -> anyhow::Result<()> {
    let ops = session::open(source, Routes::Helpful).await?;
    let trace = ops.trace(args.event_id.trim(), args.account.as_deref(), args.since, &output::progress()).await?;
    if args.format.json { output::json(&trace) } else { tell(&trace) }?;
    let span = trace.searched_since.map(|since| format!(" since {since}")).unwrap_or_default();
    anyhow::ensure!(
        trace.account.is_some(),
        "no event {} is stored{span}: it never arrived, was refused, or has expired",
        trace.id
    );
    Ok(())
}

fn tell(trace: &Trace) -> io::Result<()> {
    let (Some(account), Some(received)) = (&trace.account, trace.received) else {
        return line(format!("{}  unknown", trace.id)).and_then(|()| missing(trace));
    };
    line(
        [trace.id.as_str(), trace.kind.as_deref().unwrap_or_default(), trace.object.as_deref().unwrap_or_default()]
            .join("  ")
            .trim_end(),
    )?;
    line(format!("  received   {received}, account {account}"))?;
    if !trace.inherited.is_empty() {
        let from = trace.owner_from.as_ref().map(|object| format!(" from {object}")).unwrap_or_default();
        line(format!("  owner      {}, inherited{from}", output::tags(&trace.inherited)))?;
    }
    for copy in &trace.stored {
        let via = copy.via.as_ref().map(|via| format!(", by {via}")).unwrap_or_default();
        line(format!("  routed     to {} at {} ({} #{}){via}", copy.subject, copy.time, copy.stream, copy.seq))?;
    }
    missing(trace)?;
    if let Some(parked) = &trace.parked {
        line(format!("  parked     {}: {}  {}", parked.reason, parked.meaning, output::tags(&parked.tags)).trim_end())?;
    }
    for delivery in &trace.deliveries {
        line(describe(delivery))?;
        delivery
            .last_reply
            .iter()
            .flat_map(|reply| reply.lines())
            .try_for_each(|said| line(format!("{:13}> {said}", "")))?;
    }
    if trace.deliveries.is_empty() && !trace.stored.is_empty() {
        line("  unknown    no destination of this router reads it; another consumer may")?;
    }
    trace
        .other_accounts
        .iter()
        .try_for_each(|other| line(format!("  also       another event has this id: add --account {other}")))
}

fn missing(trace: &Trace) -> io::Result<()> {
    let tell = |subject| line(format!("  missing    from {subject}: its publish failed, or the stream has let it go"));
    trace.missing.iter().try_for_each(tell)
}

fn describe(delivery: &Delivery) -> String {
    let details = [
        Some(delivery.destination.clone()),
        delivery.attempts.map(|attempts| count(attempts, "attempt")),
        delivery.last_error.as_ref().map(|error| format!("last error: {error}")),
        delivery.next_attempt.map(|time| format!("next at {time}")),
        delivery.resent.map(|time| format!("sent again at {time}")),
        delivery.note.clone(),
    ];
    format!("  {:9}  {}", delivery.state, details.into_iter().flatten().collect::<Vec<_>>().join("; "))
}

//! `trace`.

use std::io;

use super::output::{self, Format, line};
use super::session::{self, Routes};
use crate::clock::Time;
use crate::config::source::Source;
use crate::config::units;
use crate::ops::inspect::story::Part;
use crate::ops::inspect::trace::Trace;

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
    let trace =
        ops.inspector.trace(args.event_id.trim(), args.account.as_deref(), args.since, &output::progress()).await?;
    if args.format.json { output::json(&trace) } else { tell(&trace) }?;
    let span = trace.searched_since.map(|since| format!(" since {since}")).unwrap_or_default();
    match trace.absence() {
        Some(cause) => anyhow::bail!("no event {} is stored{span}: {cause}", trace.id),
        None => Ok(()),
    }
}

fn tell(trace: &Trace) -> io::Result<()> {
    let about = [trace.kind.as_deref().unwrap_or("unknown"), trace.object.as_deref().unwrap_or_default()];
    line(format!("{}  {}", trace.id, about.join("  ")).trim_end())?;
    let step = |time: &str, state: &str, words: &str| line(format!("  {time:24}  {state:9}  {words}"));
    for told in trace.story() {
        let words: String = told.parts.iter().map(Part::text).collect();
        step(&told.time.map(String::from).unwrap_or_default(), told.state, &words)?;
        told.reply.iter().flat_map(|reply| reply.lines()).try_for_each(|said| step("", "", &format!("> {said}")))?;
    }
    let also = |other| step("", "also", &format!("another event has this id: add --account {other}"));
    trace.other_accounts.iter().try_for_each(also)
}

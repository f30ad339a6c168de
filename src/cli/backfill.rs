//! `backfill`.

use anyhow::{Context, ensure};
use url::Url;

use super::event_args::account_name;
use super::output::{self, Format};
use super::session::{self, Routes};
use crate::clock::Time;
use crate::config::setting;
use crate::config::source::Source;
use crate::config::units;
use crate::ops::backfill::{Request, is_beyond_stripe};
use crate::stripe::accounts::DEFAULT;
use crate::stripe::api::EventsApi;
use crate::text::count;

/// Route what Stripe's Events API has and the bus lacks
#[derive(clap::Args)]
#[command(after_help = "\
It needs STRIPE_API_KEY: a key of that account which may read events.

Examples:
  STRIPE_API_KEY=rk_live_… stripe-router backfill --since 5d --dry-run
  stripe-router backfill --since 2026-01-31 --account acme --stripe-api-key-file acme.key")]
pub struct Args {
    /// From when: how long ago (5d), or a UTC time. Stripe keeps 30 days
    #[arg(long, value_name = "WHEN", value_parser = units::moment)]
    since: Time,
    /// The router's name for the account that the key belongs to
    #[arg(long, default_value = DEFAULT, value_parser = account_name)]
    account: String,
    /// Fetch this connected account's events, not the platform's
    #[arg(long, value_name = "acct_…", value_parser = account_name)]
    connect: Option<String>,
    /// Count, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Go back further than the stream remembers, though delivered events may be sent again
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    format: Format,
}

pub async fn run(args: Args, mut source: Source) -> anyhow::Result<()> {
    let key = source.secret(setting::STRIPE_API_KEY);
    source.finish()?;
    let key = key.context("STRIPE_API_KEY is not set: give a key that may read events")?;
    let base = source
        .text(setting::STRIPE_API_BASE)
        .and_then(|base| Url::parse(&base).ok())
        .filter(|url| matches!(url.scheme(), "http" | "https"));
    let api = EventsApi::new(&base.context("STRIPE_API_BASE must start with https:// or http://")?, key, args.connect)?;
    if is_beyond_stripe(args.since) {
        output::note("warning: Stripe keeps events for 30 days, so --since reaches no further than that");
    }
    let ops = session::open(source, Routes::Needed).await?;
    let request =
        Request { api: &api, account: &args.account, since: args.since, dry_run: args.dry_run, force: args.force };
    let report = ops.backfill(&request, &output::progress()).await?;
    if args.format.json {
        output::json(&report)?;
    } else {
        let would = if args.dry_run { "would be " } else { "" };
        let dropped = if report.dropped > 0 { format!(", {} dropped", report.dropped) } else { String::new() };
        output::line(format!(
            "{} fetched: {} {would}routed, {} {would}parked{dropped}, {} skipped as already held",
            report.fetched, report.routed, report.parked, report.skipped
        ))?;
    }
    ensure!(
        report.too_large == 0,
        "{} did not fit: raise max_payload in NATS, and run this again",
        count(report.too_large, "event")
    );
    Ok(())
}

//! `backfill`.

use anyhow::{Context, bail, ensure};

use super::event_args::account_name;
use super::output::{self, Format};
use super::session::{self, Routes};
use crate::app::accounts;
use crate::clock::Time;
use crate::config::source::Source;
use crate::config::{setting, units};
use crate::ops::Ops;
use crate::ops::recover::backfill::{Report, Request, is_beyond_stripe};
use crate::stripe::account_id::DEFAULT;
use crate::stripe::accounts::{Account, AccountSource};
use crate::stripe::api::Payload;
use crate::text::count;

const NO_KEY: &str = "STRIPE_API_KEY is not set: give a key that may read events";

/// Route what Stripe's Events API has and the bus lacks
#[derive(clap::Args)]
#[command(after_help = "\
It needs a key that may read events: the account's own, or else STRIPE_API_KEY.

Examples:
  STRIPE_API_KEY=rk_live_… stripe-router backfill --since 5d --dry-run
  stripe-router backfill --since 30d --learn-only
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
    /// Fetch the events of this context, with an organization's key
    #[arg(long, value_name = "acct_…", conflicts_with = "connect")]
    context: Option<String>,
    /// Fetch thin events, not snapshot events
    #[arg(long, conflicts_with = "learn_only")]
    thin: bool,
    /// Store the events' tags and links for `follow`, and route none of them
    #[arg(long, conflicts_with = "force")]
    learn_only: bool,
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
    ensure!(args.account != DEFAULT || source.has_secret(setting::STRIPE_API_KEY), NO_KEY);
    if is_beyond_stripe(args.since) {
        output::note("warning: Stripe keeps events for 30 days, so --since reaches no further than that");
    }
    let ops = session::connect(&mut source, Routes::Needed).await?;
    accounts::load(&mut source, &ops.bus).await?;
    let request = Request {
        account: &account(&ops, &args.account)?,
        has_borrowed_keys: ops.bus.accounts.named(&args.account).is_none_or(|account| account.api_keys.is_empty()),
        connect: args.connect.as_deref(),
        context: args.context.as_deref(),
        payload: if args.thin { Payload::Thin } else { Payload::Snapshot },
        since: args.since,
        dry_run: args.dry_run,
        force: args.force,
        learn_only: args.learn_only,
    };
    let report = ops.recovery()?.backfill(&request, &output::progress()).await?;
    args.format.print(&report, [summary(&report, args.learn_only)].into_iter().chain(versions(&report)))?;
    let too_large = count(report.too_large, "event");
    ensure!(report.too_large == 0, "{too_large} did not fit: raise max_payload in NATS, and run this again");
    Ok(())
}

/// An account that has no key of its own is read with `STRIPE_API_KEY`, unless it is a stored one.
fn account(ops: &Ops, name: &str) -> anyhow::Result<Account> {
    let with_keys = |name: &str| ops.bus.accounts.named(name).filter(|account| !account.api_keys.is_empty());
    if let Some(account) = with_keys(name) {
        return Ok(Account::clone(&account));
    }
    // A command with the routers' settings would otherwise store the platform's events as a tenant's.
    let is_stored = ops.bus.accounts.named(name).is_some_and(|account| account.source == AccountSource::Api);
    ensure!(!is_stored, "{name} has no API key of its own: give it one with `accounts put`, or the API");
    if let Some(cause) = ops.bus.accounts.unreadable(name) {
        bail!("{name}: {cause}");
    }
    let default = with_keys(DEFAULT).context(NO_KEY)?;
    let mut settings = ops.dispatcher.iter().map(|dispatcher| &dispatcher.stripe.settings);
    ensure!(
        default.endpoints.is_empty()
            && settings.all(|settings| settings.lookups != Some(true) && !settings.reconcile_is_given),
        "{name} has no API key of its own, and with STRIPE_ENDPOINT, STRIPE_LOOKUPS or RECONCILE_EVERY set, \
         STRIPE_API_KEY is the default account's: give {name} a key, or unset those and put its key in STRIPE_API_KEY"
    );
    let endpoints = ops.bus.accounts.named(name).map(|account| account.endpoints.clone()).unwrap_or_default();
    Ok(Account { name: name.into(), id: ops.bus.accounts.id_of(name), endpoints, ..Account::clone(&default) })
}

fn summary(report: &Report, learn_only: bool) -> String {
    let Report { fetched, routed, parked, dropped, skipped, unselected, learnt, .. } = report;
    let would = if report.dry_run { "would be " } else { "" };
    if learn_only {
        return format!("{fetched} fetched: {learnt} {would}read for their tags and links, and none routed");
    }
    let any = |events: &u64, what| if *events > 0 { format!(", {events} {what}") } else { String::new() };
    let dropped = any(dropped, "dropped");
    let unselected = any(unselected, "left out as no named endpoint selects them");
    format!(
        "{fetched} fetched: {routed} {would}routed, {parked} {would}parked{dropped}, {skipped} skipped as already held{unselected}"
    )
}

/// Stripe lists an event in the account's default version, which some of its SDKs refuse unless they expect it.
fn versions(report: &Report) -> impl Iterator<Item = String> {
    report.api_versions.iter().map(|(version, events)| {
        let listed = format!("{} in API version {version}", count(*events, "event"));
        match report.endpoint_api_versions.as_slice() {
            [] => format!("{listed}, which may not be the endpoint's"),
            expected if expected.contains(version) => format!("{listed}, as the endpoint sends"),
            expected => format!("warning: {listed}, but the endpoint sends {}", expected.join(" and ")),
        }
    })
}

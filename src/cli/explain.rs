//! `explain`.

use std::path::Path;

use anyhow::Context;

use super::event_args::EventArgs;
use super::output::{self, Format, line};
use super::session::load_routes;
use crate::config::settings;
use crate::config::source::Source;
use crate::routing::Tags;
use crate::stripe::event::Event;

/// Past this many routes, text output leaves out the plain misses.
const MAX_SHOWN: usize = 50;

/// Show where an event would go, and why each route does or does not take it
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  stripe-router explain --site shop.example.com
  stripe-router explain --metadata environment=staging --type invoice.paid --livemode
  stripe events retrieve evt_1Q0abc | stripe-router explain - --json")]
pub struct Args {
    #[command(flatten)]
    event: EventArgs,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: &Args, mut source: Source) -> anyhow::Result<()> {
    source.finish()?;
    let has_event = args.event.file.is_some() || args.event.changes_anything();
    anyhow::ensure!(has_event, "give an event: a FILE, - for stdin, or --site");
    let table = load_routes(&settings::routes(&source))?;
    let body = args.event.body()?;
    let event = Event::parse(&body).with_context(|| match &args.event.file {
        Some(file) if file != Path::new("-") => format!("{} is not a Stripe event", file.display()),
        _ => "the input is not a Stripe event".into(),
    })?;
    let explanation = table.explain(&args.event.account, &event, &Tags::new());
    if args.format.json {
        return Ok(output::json(&explanation)?);
    }
    match explanation.reason.zip(explanation.meaning) {
        Some((reason, meaning)) => line(format!("No route takes it ({reason}): {meaning}."))?,
        None => line(format!("Goes to {}.", explanation.subjects.join(", ")))?,
    }
    line("")?;
    let all = explanation.routes.len();
    let shown: Vec<_> =
        explanation.routes.iter().filter(|route| all <= MAX_SHOWN || route.takes || route.hint.is_some()).collect();
    for route in &shown {
        let takes = if route.takes { "yes" } else { "no" };
        line(format!("  {takes:3}  {} (line {}): {}", route.subject, route.line, route.why))?;
        route.hint.iter().try_for_each(|hint| line(format!("       hint: {hint}")))?;
    }
    if shown.len() < all {
        line(format!("  no   {} other routes; --json gives the reason for each", all - shown.len()))?;
    }
    Ok(())
}

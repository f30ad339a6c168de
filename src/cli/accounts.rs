//! `accounts`.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail};
use secrecy::ExposeSecret;
use serde_json::json;

use super::encrypt::read_secrets;
use super::output::{self, Format, line};
use super::rekey;
use super::session::{self, Routes};
use crate::app;
use crate::clock::{Time, rough};
use crate::config::fault::Faults;
use crate::config::keyring::Binding;
use crate::config::source::Source;
use crate::ops::Ops;
use crate::ops::accounts::list::AccountRow;
use crate::ops::accounts::request;
use crate::stripe::credentials::Credentials;
use crate::text::count;

/// List, store and remove Stripe accounts, and rotate their key
#[derive(clap::Args)]
#[command(after_help = "\
Stored accounts need SECRETS_KEY. Every router has a change within 3 s.

Examples:
  stripe-router accounts list
  stripe-router accounts put acme < acme.secrets
  stripe-router accounts remove acme")]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the accounts, each with its last event and last refusal
    List(Format),
    /// Add an account, or replace its credentials, from stdin
    #[command(after_help = "\
stdin holds signing secrets, API keys and endpoint ids, one a line as in an account's file, or the API's JSON.

Example:
  stripe-router accounts put acme < acme.secrets")]
    Put {
        /// Its webhooks go to /webhook/stripe/NAME
        name: String,
        /// Store it though SECRETS_KEY does not open the stored accounts, as after losing the key
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Remove an account for good; its undelivered events become dead letters
    #[command(
        after_help = "Examples:\n  stripe-router accounts remove acme\n  stripe-router accounts remove acme --erase --yes"
    )]
    Remove {
        name: String,
        /// Also delete everything that it stored
        #[arg(long)]
        erase: bool,
        /// Erase without asking
        #[arg(long)]
        yes: bool,
        #[command(flatten)]
        format: Format,
    },
    Rekey(rekey::Args),
}

pub async fn run(args: Args, mut source: Source) -> anyhow::Result<()> {
    let ops = session::open(source.clone(), Routes::Helpful).await?;
    app::accounts::load(&mut source, &ops.bus).await?;
    match args.command {
        Command::List(format) => list(&ops, &format).await,
        Command::Put { name, force, format } => put(&ops, &name, force, &format).await,
        Command::Remove { name, erase, yes, format } => remove(&ops, &name, erase, yes, &format).await,
        Command::Rekey(args) => rekey::run(&args, &ops, &source).await,
    }
}

async fn list(ops: &Ops, format: &Format) -> anyhow::Result<()> {
    let rows = ops.accounts.page(|_| true, "", usize::MAX).await?.accounts;
    if format.json {
        rows.iter().try_for_each(output::json)?;
    } else if rows.is_empty() {
        output::note("there is no account: add one with `accounts put`");
    } else {
        let width = rows.iter().map(|row| row.name.len()).fold(4, usize::max);
        line(format!("{:width$}  {:11}  {:10}  LAST REFUSAL", "NAME", "SOURCE", "LAST EVENT"))?;
        rows.iter().try_for_each(|row| line(describe(row, width).trim_end()))?;
    }
    let off = || rows.iter().find_map(|row| Some(format!("{} is off: {}", row.name, row.problem.as_ref()?)));
    ops.bus.accounts.trouble().or_else(off).map_or(Ok(()), |trouble| bail!(trouble))
}

fn describe(row: &AccountRow, width: usize) -> String {
    let ago = |time: Time| format!("{} ago", rough(Duration::from_secs(time.elapsed().as_secs())));
    let event = row.last_event.as_ref().map_or("never".into(), |event| ago(event.time));
    let refusal = row.last_refusal.as_ref().map(|last| format!("{}: {}", ago(last.time), last.cause));
    let detail = row.problem.clone().or(refusal).unwrap_or_default();
    format!("{:width$}  {:11}  {event:10}  {detail}", row.name, row.source.name())
}

async fn put(ops: &Ops, name: &str, force: bool, format: &Format) -> anyhow::Result<()> {
    request::check_name(name)?;
    let text = read_secrets()?;
    let keyring = &ops.bus.accounts.settings.keyring;
    let text = text.expose_secret();
    let credentials = match text.starts_with(['{', '[']) {
        true => request::parse(text.as_bytes(), keyring, &[Binding::Account(name), Binding::Anywhere])?,
        false => Credentials::parse(text, None, name, keyring, Faults::of(Path::new("stdin")))?,
    };
    let is_new = ops.accounts.put(name, credentials, force).await?;
    let change = if is_new { format!("added: its webhooks go to /webhook/stripe/{name}") } else { "changed".into() };
    format.print(&json!({"name": name, "created": is_new}), [format!("{name} is {change}")])
}

async fn remove(ops: &Ops, name: &str, erase: bool, yes: bool, format: &Format) -> anyhow::Result<()> {
    request::check_name(name)?;
    if erase && !yes {
        super::confirm::ask(&format!("Remove {name}, and delete every event that it stored?"))?;
    }
    let erased = ops.accounts.remove(name, erase, &output::progress()).await.with_context(|| name.to_owned())?;
    for (stream, events) in erased.left.iter().filter(|_| !format.json) {
        output::note(format!("warning: {} left in {stream}, which is not the router's", count(*events, "event")));
    }
    let words = match erase {
        true => format!("{name} is removed, and {} deleted", count(erased.deleted, "stored message")),
        false => {
            format!("{name} is removed: its undelivered events become dead letters, and its parked events stay parked")
        }
    };
    format.print(&json!({"name": name, "removed": true, "erased": erased.deleted, "left": erased.left}), [words])
}

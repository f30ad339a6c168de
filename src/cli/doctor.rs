//! `doctor`.

use anyhow::ensure;
use reqwest::StatusCode;
use serde_json::{Value, json};

use super::check;
use super::event_args::account_name;
use super::healthcheck::Listeners;
use super::output::Format;
use crate::app::accounts;
use crate::bus::{Bus, Role};
use crate::config::alerts::AlertSettings;
use crate::config::nats::NatsSettings;
use crate::config::source::Source;
use crate::config::stripe::StripeSettings;
use crate::ops::Ops;
use crate::ops::alerts::Receiver;
use crate::ops::doctor::{self, Check, Findings, State};
use crate::ops::problems::Problem;
use crate::routing::Table;
use crate::stripe::account_id::DEFAULT;
use crate::stripe::accounts::Account;
use crate::stripe::api::Client;
use crate::text::count;

/// Each costs about thirty of its own reads from Stripe.
const MAX_ACCOUNTS: usize = 10;

/// List the deployment's problems; check the files, NATS, the destinations' hosts and, given a key, Stripe's side; change nothing
#[derive(clap::Args)]
#[command(after_help = "\
Run it with the router's own settings. It exits with 1 if it finds a fault.

Examples:
  stripe-router doctor
  stripe-router doctor --account acme --json")]
pub struct Args {
    /// Ask Stripe about this account only
    #[arg(long, value_parser = account_name)]
    account: Option<String>,
    #[command(flatten)]
    format: Format,
}

pub async fn run(args: Args, source: Source) -> anyhow::Result<()> {
    let (checks, problems) = examine(&args, source).await;
    let number = |state: State| checks.iter().filter(|check| check.state == state).count();
    let faults = number(State::Fault);
    let warnings = number(State::Warning);
    let problems: Vec<Value> = problems.iter().map(as_json).collect();
    let lines = checks.iter().map(|Check { name, state, message }| format!("{:<8} {name}: {message}", state.name()));
    let total = (faults == 0).then(|| format!("no faults, {}", count(warnings, "warning")));
    args.format.print(&json!({"ok": faults == 0, "checks": checks, "problems": problems}), lines.chain(total))?;
    ensure!(faults == 0, "{} found", count(faults, "fault"));
    Ok(())
}

fn as_json(problem: &Problem) -> Value {
    let mut value = json!(problem);
    value["severity"] = json!(problem.kind.severity());
    value["runbook"] = format!("docs/runbook.md#{}", problem.kind.anchor()).into();
    value
}

fn faults(name: &str, error: &anyhow::Error) -> Vec<Check> {
    format!("{error:#}").lines().map(|line| State::Fault.of(name, line)).collect()
}

async fn examine(args: &Args, mut source: Source) -> (Vec<Check>, Vec<Problem>) {
    let files = check::Report::of(&source);
    let found = [(State::Fault, &files.errors), (State::Warning, &files.warnings)];
    let found = found.into_iter().flat_map(|(state, all)| all.iter().map(move |fault| (state, fault.to_string())));
    let mut checks = Findings(found.collect()).or("files", files.counts());
    checks.extend(doctor::check_hosts(&files.valid_destinations).await);

    let nats = NatsSettings::read(&mut source);
    let stripe = StripeSettings::read(&mut source);
    let listeners = Listeners::read(&mut source);
    accounts::default_secrets(&mut source);
    if let Err(error) = Receiver::all(&AlertSettings::read(&mut source)) {
        source.fault(error.to_string());
    }
    let opened = match source.finish() {
        Ok(()) => Bus::open(nats, Role::Guest).await,
        Err(error) => Err(error),
    };
    let bus = match opened {
        Ok(bus) => bus,
        Err(error) => {
            checks.extend(faults("settings", &error));
            checks.extend(["nats", "stripe"].map(|name| State::Skipped.of(name, "the settings have a fault")));
            return (checks, Vec::new());
        }
    };
    let table = files.table.as_ref();
    checks.extend(doctor::check_nats(&bus, table, &files.valid_destinations).await);
    checks.push(examine_router(&listeners).await);
    match accounts::load(&mut source, &bus).await {
        Ok(()) => checks.extend(examine_accounts(args, &bus, &stripe, table).await),
        Err(error) => checks.extend(faults("accounts", &error)),
    }
    let (found, problems) = doctor::check_problems(&Ops::new(bus, None, None), table, &stripe).await;
    checks.extend(found);
    (checks, problems)
}

/// A router's health check writes, and so finds what reading cannot.
async fn examine_router(listeners: &Listeners) -> Check {
    match listeners.probe().await {
        Ok((addr, StatusCode::OK)) => State::Ok.of("router", format!("{addr} is healthy")),
        Ok((addr, StatusCode::SERVICE_UNAVAILABLE)) => {
            State::Fault.of("router", format!("{addr} is unhealthy: its log and its console name the cause"))
        }
        Err(error) if error.is_listening => State::Fault.of("router", format!("{error}: restart it")),
        _ => State::Skipped.of("router", "none answers at LISTEN_ADDR or ADMIN_ADDR on this machine"),
    }
}

async fn examine_accounts(args: &Args, bus: &Bus, settings: &StripeSettings, table: Option<&Table>) -> Vec<Check> {
    let all = bus.accounts.all();
    let mut advice = table.map(|table| doctor::settings_advice(settings, table, &all)).unwrap_or_default();
    if table.is_some() && all.values().all(|account| account.keys.is_empty()) {
        let remedy = "set STRIPE_WEBHOOK_SECRET, or add an account";
        advice.add(State::Warning, format!("no account has a signing secret, so every webhook is refused: {remedy}"));
    }
    let mut checks = advice.or("settings", "they are valid, and fit the routes");
    let trouble = bus.accounts.trouble().filter(|_| bus.nats.connected().is_ok());
    checks.extend(trouble.map(|cause| State::Fault.of("accounts", cause)));
    let is_chosen = |account: &&Account| args.account.as_ref().is_none_or(|name| *name == account.name);
    let mut accounts: Vec<&Account> = all.values().map(AsRef::as_ref).filter(is_chosen).collect();
    let missing = args.account.as_ref().filter(|_| accounts.is_empty());
    accounts.retain(|account| !account.api_keys.is_empty());
    accounts.sort_by_key(|account| (account.name != DEFAULT, &account.name));
    let mut note = |state: State, message: &str| checks.push(state.of("stripe", message));
    if let Some(name) = missing {
        note(State::Fault, &format!("there is no account {name}: `accounts list` shows those that exist"));
    } else if accounts.is_empty() {
        note(State::Skipped, "there is no API key: set STRIPE_API_KEY to have Stripe's side checked");
    } else if accounts.len() > MAX_ACCOUNTS {
        let left = count(accounts.split_off(MAX_ACCOUNTS).len(), "more account");
        note(State::Skipped, &format!("{left} with a key: check one with --account"));
    }
    let client = Client::new(settings);
    for account in &accounts {
        checks.extend(doctor::check_stripe(&client, settings, account, table).await);
    }
    checks
}

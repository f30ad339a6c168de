//! The commands: parse, call, print.

mod accounts;
mod alerts;
mod backfill;
mod check;
mod confirm;
mod deliver;
mod destinations;
mod dev;
mod discard;
mod doctor;
mod encrypt;
mod erase;
mod event_args;
mod events;
mod explain;
mod filter_args;
mod flags;
mod healthcheck;
mod listen;
mod output;
mod pause;
mod rekey;
mod replay;
mod send;
mod serve;
mod session;
mod trace;

use std::io::{ErrorKind, Write};
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use tracing::level_filters::LevelFilter;

use crate::app::nats_server;
use crate::config::source::Source;
use crate::telemetry::log;
use crate::text::printable;

/// One Stripe webhook endpoint for many sites: verifies, routes, stores on NATS JetStream and delivers.
#[derive(Parser)]
#[command(
    name = "stripe-router",
    version,
    max_term_width = 110,
    after_help = "\
With no command it serves. Every setting is an environment variable and, unless it is a secret, a flag:
`stripe-router serve --help` lists them.

Examples:
  stripe-router dev                             Try it, with a NATS server of its own
  stripe-router send --site shop.example.com    Post a signed test event
  stripe-router trace evt_1Q0abc                Find out what became of an event"
)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Run the router; it also delivers where DESTINATIONS_DIR is set
    #[command(after_help = "\
Secrets are variables only: STRIPE_WEBHOOK_SECRET (several, comma-separated, while rolling), ADMIN_TOKEN,
API_TOKEN, SECRETS_KEY, ALERT_URL, SMTP_URL and HEARTBEAT_URL.

Examples:
  STRIPE_WEBHOOK_SECRET=whsec_… stripe-router serve --destinations-dir config.d
  stripe-router serve --accounts-dir accounts --nats-stream EVENTS")]
    Serve,
    /// Deliver only, with no public port and no Stripe secret
    #[command(after_help = "Example:\n  stripe-router deliver --destinations-dir config.d --nats-url nats://nats:4222")]
    Deliver,
    Dev(dev::Args),
    Listen(listen::Args),
    /// Validate routes, destinations and accounts, without NATS or the signing secret
    #[command(after_help = "\
Examples:
  stripe-router check
  stripe-router check --routes-file staging.yml --destinations-dir config.d --accounts-dir accounts")]
    Check(output::Format),
    Doctor(doctor::Args),
    Alerts(alerts::Args),
    Explain(explain::Args),
    Send(send::Args),
    /// Probe the local /healthcheck, for images without curl
    #[command(after_help = "Example:\n  stripe-router healthcheck --port 8080")]
    Healthcheck(output::Format),
    Events(events::Args),
    Trace(trace::Args),
    Replay(replay::Args),
    Discard(discard::Args),
    Erase(erase::Args),
    Backfill(backfill::Args),
    /// List the destinations, each with its state and backlog
    #[command(after_help = "Examples:\n  stripe-router destinations\n  stripe-router destinations --json")]
    Destinations(output::Format),
    /// Stop delivering to a destination, in every process and across restarts; its events queue
    #[command(after_help = "Example:\n  stripe-router pause shop")]
    Pause(pause::Args),
    /// Deliver to a paused destination again
    #[command(after_help = "Example:\n  stripe-router resume shop")]
    Resume(pause::Args),
    Accounts(accounts::Args),
    Encrypt(encrypt::Args),
    /// Print shell completions
    #[command(
        after_help = "Examples:\n  source <(stripe-router completions bash)\n  stripe-router completions fish | source"
    )]
    Completions {
        shell: clap_complete::Shell,
    },
}

pub fn main() -> ExitCode {
    let result = nats_server::become_child_if_asked().and_then(|()| start());
    // A log that nobody reads would block the error too.
    let can_write = log::flush();
    let Err(error) = result else { return ExitCode::SUCCESS };
    if error.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    for line in format!("{error:#}").lines().filter(|_| can_write) {
        let _ = writeln!(std::io::stderr(), "error: {}", printable(line));
    }
    ExitCode::FAILURE
}

fn start() -> anyhow::Result<()> {
    let matches = flags::with_settings(Cli::command()).get_matches();
    let command = Cli::from_arg_matches(&matches)?.command.unwrap_or(Command::Serve);
    let mut source = Source::new(flags::given(&matches), std::env::vars_os());
    let runs_on = matches!(command, Command::Serve | Command::Deliver | Command::Dev(_));
    log::start(&mut source, if runs_on { LevelFilter::INFO } else { LevelFilter::WARN });
    // One thread costs less CPU an event than several, and more routers can share the load.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().max_blocking_threads(64).build()?;
    let result = runtime.block_on(run(command, source));
    runtime.shutdown_background();
    result
}

async fn run(command: Command, source: Source) -> anyhow::Result<()> {
    match command {
        Command::Serve => serve::run(source).await,
        Command::Deliver => deliver::run(source).await,
        Command::Dev(args) => dev::run(args, source).await,
        Command::Listen(args) => listen::run(args, source).await,
        Command::Check(format) => check::run(&format, source),
        Command::Doctor(args) => doctor::run(args, source).await,
        Command::Alerts(args) => alerts::run(args, source).await,
        Command::Explain(args) => explain::run(&args, source),
        Command::Send(args) => send::run(args, source).await,
        Command::Healthcheck(format) => healthcheck::run(&format, source).await,
        Command::Events(args) => events::run(args, source).await,
        Command::Trace(args) => trace::run(args, source).await,
        Command::Replay(args) => replay::run(args, source).await,
        Command::Discard(args) => discard::run(args, source).await,
        Command::Erase(args) => erase::run(args, source).await,
        Command::Backfill(args) => backfill::run(args, source).await,
        Command::Destinations(format) => destinations::run(&format, source).await,
        Command::Pause(args) => pause::run(&args, true, source).await,
        Command::Resume(args) => pause::run(&args, false, source).await,
        Command::Accounts(args) => accounts::run(args, source).await,
        Command::Encrypt(args) => encrypt::run(&args, source),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut flags::with_settings(Cli::command()), "stripe-router", &mut script);
            Ok(std::io::stdout().write_all(&script)?)
        }
    }
}

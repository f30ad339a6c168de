//! The command line.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::RangedU64ValueParser;
use clap::{Parser, ValueEnum};

use crate::limit::Writes;

/// Measures stripe-router and prints Markdown tables. Progress goes to stderr.
///
/// nats-server is NATS_SERVER, else .tools/nats-server, else the one on PATH.
#[derive(Parser)]
#[command(name = "speed", bin_name = "scripts/bench")]
pub struct Options {
    /// What to measure [default: all]
    pub scenarios: Vec<Scenario>,

    /// Rounds, in each of which every contender runs once
    #[arg(long, default_value_t = 5, value_parser = positive())]
    pub rounds: usize,

    /// Length of one run
    #[arg(long = "seconds", value_name = "SECONDS", default_value = "2", value_parser = seconds)]
    pub duration: Duration,

    /// The router binary; repeat it to compare builds
    #[arg(long = "router", value_name = "PATH", default_value = env!("CARGO_BIN_EXE_stripe-router"))]
    pub routers: Vec<PathBuf>,

    /// The contenders in `compare`
    #[arg(long, value_delimiter = ',', default_value = "router,go,node,bare,writes")]
    pub only: Vec<Contender>,

    /// The numbers of connections in `compare`, `fsync` and `peer`
    #[arg(long, value_delimiter = ',', default_value = "64,1", value_parser = positive())]
    pub connections: Vec<usize>,

    /// Objects to teach the router beforehand in `follow`; 0 leaves that contender out
    #[arg(long, default_value_t = 1_000_000)]
    pub known: usize,

    /// Sites in `scale`
    #[arg(long, default_value_t = 100_000, value_parser = positive())]
    pub sites: usize,

    /// Accounts in `scale` and `tenants`
    #[arg(long, default_value_t = 10_000, value_parser = positive())]
    pub accounts: usize,

    /// Events in `backlog`, and in `finding`, which parks a tenth as many more; each takes about 4 KB of disk
    #[arg(long, default_value_t = 1_000_000, value_parser = positive())]
    pub stored: usize,

    /// Chooses the delays in `signups`
    #[arg(long, default_value_t = 1)]
    pub seed: u64,

    /// The qhook binary in `peer` and `peer-delivery`
    #[arg(long, value_name = "PATH", default_value = concat!(env!("CARGO_MANIFEST_DIR"), "/.tools/qhook/bin/qhook"))]
    pub qhook: PathBuf,

    /// Be the contender that shows a limit.
    #[arg(long, hide = true, requires = "writes")]
    pub serve_limit: Option<SocketAddr>,

    #[arg(long, hide = true)]
    pub writes: Option<Writes>,

    /// Passed by `cargo bench`.
    #[arg(long = "bench", hide = true)]
    _bench: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Scenario {
    /// The router beside the Go and Node baselines and the limits
    Compare,
    /// The cost of `follow: true`, with few and with many known objects
    Follow,
    /// Thousands of declines on one payment
    Declines,
    /// What the ledger costs NATS in memory and disk
    Ledger,
    /// What a naive handler makes of 200 sign-ups, with the router and without it
    Signups,
    /// From the POST to a local receiver, in order and with `order: none`
    Delivery,
    /// A million events that wait for delivery: their order, memory and requests
    Backlog,
    /// A thousand idle destinations, tenants that stall, and a large resend
    Destinations,
    /// Events of 3, 30 and 900 KB
    Sizes,
    /// Very many sites and accounts
    Scale,
    /// Very many accounts from the API
    Tenants,
    /// Finding an event or a purchase among a million, and the console's pages
    Finding,
    /// The cost of `sync_interval: always`
    Fsync,
    /// The router beside qhook, both syncing every event
    Peer,
    /// The same, until each event is delivered, also with the README's set-up
    PeerDelivery,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Contender {
    Router,
    Go,
    Node,
    Bare,
    Writes,
}

/// At most a million, since sites and accounts are numbered with six digits.
fn positive() -> RangedU64ValueParser<usize> {
    (1..=1_000_000).into()
}

/// Bounded so that what is signed before a run is still valid at its end.
fn seconds(text: &str) -> Result<Duration, &'static str> {
    match text.parse() {
        Ok(seconds @ 0.1..=60.0) => Ok(Duration::from_secs_f64(seconds)),
        _ => Err("expected a number from 0.1 to 60"),
    }
}

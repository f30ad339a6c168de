//! The speed benchmark: drives the release binary against a real nats-server and prints Markdown.
//! `scripts/bench --help` lists the scenarios. Linux only, since CPU and memory come from /proc.

mod client;
mod load;
mod nats;
mod options;
mod process;
mod receiver;
mod report;
mod rig;
mod scenarios;
mod sender;
mod server;
mod signup;
mod sink;
mod source;
mod stories;

use anyhow::Result;
use clap::Parser;
use tokio::task::LocalSet;

use crate::options::Options;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    // `cargo test --all-targets` runs benchmarks too, without this flag.
    if !std::env::args().any(|argument| argument == "--bench") {
        eprintln!("The speed benchmark has no tests; run it with scripts/bench.");
        return Ok(());
    }
    let options = Options::parse();
    match options.serve_bare {
        Some(addr) => sink::serve_bare(addr).await,
        None => LocalSet::new().run_until(scenarios::run(&options)).await,
    }
}

//! The speed benchmark: drives the release binary against a real nats-server and prints Markdown.
//! `scripts/bench --help` lists the scenarios. Linux only, since CPU and memory come from /proc.

mod client;
mod limit;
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

/// As the router has, so that the limits are not held back by the C library's allocator.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    // `cargo test --all-targets` runs benchmarks too, without this flag.
    if !std::env::args().any(|argument| argument == "--bench") {
        eprintln!("The speed benchmark has no tests; run it with scripts/bench.");
        return Ok(());
    }
    let options = Options::parse();
    match options.serve_limit.zip(options.writes) {
        Some((addr, writes)) => LocalSet::new().run_until(limit::serve(addr, writes)).await,
        None => LocalSet::new().run_until(scenarios::run(&options)).await,
    }
}

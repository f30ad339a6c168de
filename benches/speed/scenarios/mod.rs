//! The scenarios, and the rounds that they all run in.

mod backlog;
mod compare;
mod declines;
mod delivery;
mod destinations;
mod finding;
mod follow;
mod fsync;
mod ledger;
mod peer;
mod scale;
mod signups;
mod sizes;
mod tenants;

use std::path::Path;
use std::{fs, thread};

use anyhow::{Context, Result};
use clap::ValueEnum;

use crate::load::Load;
use crate::nats::{Fsync, Nats};
use crate::options::{Options, Scenario};
use crate::report::Row;

/// For the scenarios that do not vary it.
const CONNECTIONS: usize = 64;

pub async fn run(options: &Options) -> Result<()> {
    if !peer::is_isolated() {
        describe_setting(options, &Nats::start(Fsync::Default).await?.version())?;
    }
    let chosen = if options.scenarios.is_empty() { Scenario::value_variants() } else { &options.scenarios };
    for &scenario in chosen {
        run_one(scenario, options).await?;
    }
    Ok(())
}

async fn run_one(scenario: Scenario, options: &Options) -> Result<()> {
    for router in &options.routers {
        if options.routers.len() > 1 && scenario != Scenario::Compare {
            println!("# {}\n", router.display());
        }
        match scenario {
            // It puts all the builds in the same rounds.
            Scenario::Compare => return compare::run(options).await,
            Scenario::Follow => follow::run(options, router).await?,
            Scenario::Declines => declines::run(options, router).await?,
            Scenario::Ledger => ledger::run(router).await?,
            Scenario::Signups => signups::run(options, router).await?,
            Scenario::Backlog => backlog::run(options, router).await?,
            Scenario::Delivery => delivery::run(options, router).await?,
            Scenario::Destinations => destinations::run(options, router).await?,
            Scenario::Sizes => sizes::run(options, router).await?,
            Scenario::Scale => scale::run(options, router).await?,
            Scenario::Tenants => tenants::run(options, router).await?,
            Scenario::Finding => finding::run(options, router).await?,
            Scenario::Peer => peer::run(options, router).await?,
            Scenario::PeerDelivery => peer::run_delivery(options, router).await?,
            Scenario::Fsync => fsync::run(options, router).await?,
        }
    }
    Ok(())
}

fn describe_setting(options: &Options, nats_version: &str) -> Result<()> {
    let cpuinfo = fs::read_to_string("/proc/cpuinfo").context("the benchmark needs Linux")?;
    let model = cpuinfo
        .lines()
        .find_map(|line| line.strip_prefix("model name")?.split_once(':'))
        .map_or(std::env::consts::ARCH, |(_, model)| model.trim());
    println!(
        "{model}; {} cores, shared by the contender, nats-server {nats_version} and the load.\n\
         Rounds: {}, interleaved, with runs of {:?}. A cell is the median (lowest–highest), and \
         each ratio is taken within a round.\n",
        thread::available_parallelism()?,
        options.rounds,
        options.duration,
    );
    Ok(())
}

fn no_ledger() -> (&'static str, &'static Path) {
    ("REMEMBER_FOR", Path::new("0"))
}

fn load(options: &Options, connections: usize) -> Load {
    Load { connections, duration: options.duration }
}

fn connections_in_words(count: usize) -> String {
    format!("{count} connection{}", if count == 1 { "" } else { "s" })
}

/// Measures each contender once a round. The order rotates, so that none always comes first.
async fn interleave<C, S>(
    options: &Options,
    contenders: &[(String, C)],
    measure: impl AsyncFn(&C) -> Result<S>,
) -> Result<Vec<Row<S>>> {
    let empty_row = |(label, _): &(String, C)| Row { label: label.clone(), samples: Vec::new() };
    let mut rows: Vec<_> = contenders.iter().map(empty_row).collect();
    for round in 0..options.rounds {
        eprintln!("round {} of {}", round + 1, options.rounds);
        for turn in 0..contenders.len() {
            let index = (round + turn) % contenders.len();
            let (label, contender) = &contenders[index];
            let sample = measure(contender).await;
            rows[index].samples.push(sample.with_context(|| format!("measuring: {label}"))?);
        }
    }
    Ok(rows)
}

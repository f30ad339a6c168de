//! The router beside qhook, a webhook gateway that also verifies, filters and reaches the disk before it answers.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tokio::net::TcpStream;

use super::delivery::CUSTOMERS;
use super::{connections_in_words, interleave, load, no_ledger};
use crate::limit::Writes;
use crate::load::{Load, await_count, saturate};
use crate::nats::{Fsync, Nats};
use crate::options::Options;
use crate::process::{self, Process};
use crate::receiver::Receiver;
use crate::report::{self, Column};
use crate::sender::{Flood, WEBHOOK};
use crate::server::{ROUTES, Server};
use crate::signup::Tags;
use crate::source::Source;
use crate::stories::{self, SECRET, Story};

/// Set for the copy of this program that runs in a network namespace.
const ISOLATED: &str = "SPEED_ISOLATED";

const QHOOK_WEBHOOK: &str = "/webhooks/stripe";
const QHOOK_RULES: &str =
    "source: stripe, idempotency_key: $.id, filter: '$.data.object.metadata.site == shop.example.test'";
/// As installed it takes 10 jobs and then rests for 50 ms, which allows 200 events a second.
const QHOOK_WORKER: &str = "worker: {max_concurrency: 256, batch_size: 256}";

enum Contender {
    Router {
        ledger: bool,
    },
    /// As installed it uses SQLite's rollback journal. A write-ahead log is quicker, and syncs each commit too.
    Qhook {
        wal: bool,
    },
    Limit,
}

enum Deliverer {
    /// It cannot follow, so every object is tagged for it.
    Qhook,
    Router,
    AsInReadme,
}

struct Sample {
    rate: f64,
    p99: f64,
    cpu: f64,
    peak_rss: f64,
}

const COLUMNS: [Column<Sample>; 4] = [
    ("Events/s", |sample| Some(sample.rate)),
    ("p99, ms", |sample| Some(sample.p99)),
    ("CPU per event, µs", |sample| Some(sample.cpu)),
    ("Peak RSS, MiB", |sample| Some(sample.peak_rss)),
];

const DELIVERY: [Column<[f64; 3]>; 3] = [
    ("Delivered/s", |sample| Some(sample[0])),
    ("CPU per event, µs", |sample| Some(sample[1])),
    ("Peak RSS, MiB", |sample| Some(sample[2])),
];

pub fn is_isolated() -> bool {
    std::env::var_os(ISOLATED).is_some()
}

pub async fn run(options: &Options, router: &Path) -> Result<()> {
    if !is_isolated() {
        return run_isolated("peer", options, router);
    }
    println!("## Against qhook, both syncing every event to disk\n\nThe router's CPU and memory include NATS's.\n");
    let contenders = [
        ("qhook, as installed".into(), Contender::Qhook { wal: false }),
        ("qhook, with a write-ahead log".into(), Contender::Qhook { wal: true }),
        ("stripe-router".into(), Contender::Router { ledger: true }),
        ("stripe-router, `REMEMBER_FOR=0`".into(), Contender::Router { ledger: false }),
        ("Limit: the checks and two writes".into(), Contender::Limit),
    ];
    let ours = Source::new(stories::checkout());
    let theirs = Source::new(Story { path: QHOOK_WEBHOOK, ..stories::checkout() });
    for &connections in &options.connections {
        let load = load(options, connections);
        let rows = interleave(options, &contenders, async |contender| match *contender {
            Contender::Router { ledger } => measure_router(router, ledger, &ours, load).await,
            Contender::Limit => measure_limit(&ours, load).await,
            Contender::Qhook { wal } => measure_qhook(&options.qhook, wal, &theirs, load).await,
        })
        .await?;
        println!("### {}\n", connections_in_words(connections));
        report::figures(&rows, &COLUMNS);
        report::ratios(&rows, &rows[1], &COLUMNS);
    }
    Ok(())
}

pub async fn run_delivery(options: &Options, router: &Path) -> Result<()> {
    if !is_isolated() {
        return run_isolated("peer-delivery", options, router);
    }
    let flood = Flood { signups: CUSTOMERS, customers: CUSTOMERS, shuffled: false, tags: Tags::Every };
    println!(
        "## Delivery against qhook, both syncing every event to disk\n\n{} events of {} customers, from the first \
         POST to the last receipt. The router's CPU and memory include NATS's.\n",
        report::whole(flood.events()),
        report::whole(CUSTOMERS)
    );
    let contenders = [
        ("qhook, with a write-ahead log and 256 deliveries at once".into(), Deliverer::Qhook),
        ("stripe-router, every object tagged".into(), Deliverer::Router),
        ("stripe-router as in the README, only the session tagged".into(), Deliverer::AsInReadme),
    ];
    let rows = interleave(options, &contenders, async |contender| {
        let receiver = Receiver::start().await?;
        match *contender {
            Deliverer::Router => {
                let nats = Nats::start(Fsync::Always).await?;
                let server = Server::delivering(router, &nats, ROUTES, receiver.addr, "").await?;
                deliver(flood, server.addr, WEBHOOK, &[&server.process, &nats.process], receiver).await
            }
            Deliverer::AsInReadme => {
                let server = Server::as_in_readme(router, receiver.addr).await?;
                deliver(Flood { tags: Tags::Session, ..flood }, server.addr, WEBHOOK, &[&server.process], receiver)
                    .await
            }
            Deliverer::Qhook => {
                let handler = format!("handlers: {{shop: {{{QHOOK_RULES}, url: 'http://{}/'}}}}", receiver.addr);
                let qhook = Qhook::start(&options.qhook, true, &format!("{handler}\n{QHOOK_WORKER}")).await?;
                deliver(flood, qhook.addr, QHOOK_WEBHOOK, &[&qhook.process], receiver).await
            }
        }
    })
    .await?;
    report::figures(&rows, &DELIVERY);
    report::ratios(&rows, &rows[0], &DELIVERY);
    Ok(())
}

async fn deliver(
    flood: Flood,
    addr: SocketAddr,
    path: &str,
    processes: &[&Process],
    receiver: Receiver,
) -> Result<[f64; 3]> {
    let cpu_before = cpu_time(processes)?;
    let started = Instant::now();
    flood.send(addr, path).await.with_context(|| processes[0].log_tail())?;
    let receipts = receiver.finish(flood.events()).await.with_context(|| processes[0].log_tail())?;
    let cpu = report::micros_each(cpu_time(processes)? - cpu_before, flood.events());
    Ok([receipts.rate(started), cpu, peak_rss(processes)?])
}

/// qhook listens on every address, so the scenario runs where there is only loopback.
fn run_isolated(scenario: &str, options: &Options, router: &Path) -> Result<()> {
    ensure!(options.qhook.exists(), "{} is missing: scripts/bench installs it", options.qhook.display());
    let connections: Vec<String> = options.connections.iter().map(ToString::to_string).collect();
    let status = Command::new("unshare")
        .args(["--net", "--map-root-user", "sh", "-c", r#"PATH=$PATH:/usr/sbin ip link set lo up && exec "$@""#, "sh"])
        .arg(std::env::current_exe()?)
        .args(["--bench", scenario, "--rounds", &options.rounds.to_string(), "--connections", &connections.join(",")])
        .args(["--seconds", &options.duration.as_secs_f64().to_string()])
        .args([Path::new("--router"), router, Path::new("--qhook"), &options.qhook])
        .env(ISOLATED, "1")
        .status()
        .context("`peer` needs unshare, from util-linux")?;
    ensure!(status.success(), "`peer` failed; it needs iproute2, and the right to make a network namespace");
    Ok(())
}

async fn measure_router(binary: &Path, ledger: bool, source: &Rc<Source>, load: Load) -> Result<Sample> {
    let nats = Nats::start(Fsync::Always).await?;
    let server = Server::router(binary, &nats, ROUTES, (!ledger).then(no_ledger).as_slice()).await?;
    measure(server.addr, &[&server.process, &nats.process], source, load, async || nats.stored().await).await
}

async fn measure_limit(source: &Rc<Source>, load: Load) -> Result<Sample> {
    let nats = Nats::start(Fsync::Always).await?;
    let server = Server::limit(&nats, Writes::ClaimAndEvent).await?;
    measure(server.addr, &[&server.process, &nats.process], source, load, async || nats.stored().await).await
}

async fn measure_qhook(binary: &Path, wal: bool, source: &Rc<Source>, load: Load) -> Result<Sample> {
    // A queue keeps the events for a reader, as the router's stream does, so neither side delivers.
    let qhook = Qhook::start(binary, wal, &format!("queues: {{shop: {{{QHOOK_RULES}}}}}")).await?;
    let stored = async || Ok(query(&qhook.database, "select count(*) from jobs")?.parse()?);
    measure(qhook.addr, &[&qhook.process], source, load, stored).await.with_context(|| qhook.process.log_tail())
}

struct Qhook {
    addr: SocketAddr,
    process: Process,
    database: PathBuf,
}

impl Qhook {
    /// `config` says what becomes of Stripe's events.
    async fn start(binary: &Path, wal: bool, config: &str) -> Result<Self> {
        let dir = process::scratch_dir()?;
        let addr = process::free_addr()?;
        let database = dir.path().join("qhook.db");
        let config = format!(
            "server: {{port: {}, allow_private_urls: true}}\n\
             sources: {{stripe: {{type: webhook, verify: stripe, secret: {SECRET}}}}}\n{config}\n",
            addr.port()
        );
        fs::write(dir.path().join("qhook.yaml"), config)?;
        if wal {
            query(&database, "pragma journal_mode = wal")?;
        }
        let mut command = process::command(std::path::absolute(binary)?);
        let mut process = Process::spawn(command.arg("start").current_dir(dir.path()), dir)?;
        process.wait_for(async |_| TcpStream::connect(addr).await.ok()).await?;
        Ok(Self { addr, process, database })
    }
}

fn cpu_time(processes: &[&Process]) -> Result<Duration> {
    processes.iter().map(|process| process.cpu_time()).sum()
}

fn peak_rss(processes: &[&Process]) -> Result<f64> {
    processes.iter().map(|process| process.peak_rss()).sum()
}

/// One run after a shorter one that does not count. Every event that got 200 must be `stored`.
async fn measure(
    addr: SocketAddr,
    processes: &[&Process],
    source: &Rc<Source>,
    load: Load,
    stored: impl AsyncFn() -> Result<usize>,
) -> Result<Sample> {
    source.stock_up(load.duration);
    let warm_up = saturate(addr, source, Load { duration: load.duration / 4, ..load }).await?;
    let cpu_before = cpu_time(processes)?;
    let mut run = saturate(addr, source, load).await?;
    let (events, cpu) = (run.latencies.len(), cpu_time(processes)? - cpu_before);
    await_count("stored", warm_up.latencies.len() + events, stored).await?;
    Ok(Sample {
        rate: report::per_second(events, run.elapsed),
        p99: report::p50_and_p99(&mut run.latencies).1,
        cpu: report::micros_each(cpu, events),
        peak_rss: peak_rss(processes)?,
    })
}

/// The first value of an SQLite statement's result, by way of Python's standard library.
fn query(database: &Path, statement: &str) -> Result<String> {
    let script = "import sqlite3, sys; print(sqlite3.connect(sys.argv[1]).execute(sys.argv[2]).fetchone()[0])";
    let output = Command::new("python3").args(["-c", script]).arg(database).arg(statement).output();
    let output = output.context("`peer` needs python3")?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?.trim().to_owned())
}

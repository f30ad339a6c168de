//! The router beside qhook, a webhook gateway that also verifies, filters and reaches the disk before it answers.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::net::TcpStream;

use super::{connections_in_words, interleave, load, no_ledger};
use crate::load::{Load, Target, await_count, saturate};
use crate::nats::{Fsync, Nats};
use crate::options::Options;
use crate::process::{self, Process};
use crate::report::{self, Column};
use crate::server::{ROUTES, Server};
use crate::source::Source;
use crate::stories::{self, SECRET, Story};

/// Set for the copy of this program that runs in a network namespace.
const ISOLATED: &str = "SPEED_ISOLATED";

enum Contender {
    Router {
        ledger: bool,
    },
    /// As installed it uses SQLite's rollback journal. A write-ahead log is quicker, and syncs each commit too.
    Qhook {
        wal: bool,
    },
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

pub fn is_isolated() -> bool {
    std::env::var_os(ISOLATED).is_some()
}

pub async fn run(options: &Options, router: &Path) -> Result<()> {
    if !is_isolated() {
        return run_isolated(options, router);
    }
    println!("## Against qhook, both syncing every event to disk\n\nThe router's CPU and memory include NATS's.\n");
    let contenders = [
        ("qhook, as installed".into(), Contender::Qhook { wal: false }),
        ("qhook, with a write-ahead log".into(), Contender::Qhook { wal: true }),
        ("stripe-router".into(), Contender::Router { ledger: true }),
        ("stripe-router, `REMEMBER_FOR=0`".into(), Contender::Router { ledger: false }),
    ];
    let ours = Source::new(stories::checkout());
    let theirs = Source::new(Story { path: "/webhooks/stripe", ..stories::checkout() });
    for &connections in &options.connections {
        let load = load(options, connections);
        let rows = interleave(options, &contenders, async |contender| match *contender {
            Contender::Router { ledger } => measure_router(router, ledger, &ours, load).await,
            Contender::Qhook { wal } => measure_qhook(&options.qhook, wal, &theirs, load).await,
        })
        .await?;
        println!("### {}\n", connections_in_words(connections));
        report::figures(&rows, &COLUMNS);
        report::ratios(&rows, &rows[1], &COLUMNS);
    }
    Ok(())
}

/// qhook listens on every address, so the scenario runs where there is only loopback.
fn run_isolated(options: &Options, router: &Path) -> Result<()> {
    ensure!(options.qhook.exists(), "{} is missing: scripts/bench installs it", options.qhook.display());
    let connections: Vec<String> = options.connections.iter().map(ToString::to_string).collect();
    let status = Command::new("unshare")
        .args(["--net", "--map-root-user", "sh", "-c", r#"PATH=$PATH:/usr/sbin ip link set lo up && exec "$@""#, "sh"])
        .arg(std::env::current_exe()?)
        .args(["--bench", "peer", "--rounds", &options.rounds.to_string(), "--connections", &connections.join(",")])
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

async fn measure_qhook(binary: &Path, wal: bool, source: &Rc<Source>, load: Load) -> Result<Sample> {
    let (dir, addr) = (process::scratch_dir()?, process::free_addr()?);
    let (database, port) = (dir.path().join("qhook.db"), addr.port());
    // A queue keeps the events for a reader, as the router's stream does, so neither side delivers.
    let config = format!(
        "server: {{port: {port}}}\n\
         sources:\n  stripe: {{type: webhook, verify: stripe, secret: {SECRET}}}\n\
         queues:\n  shop:\n    source: stripe\n    idempotency_key: $.id\n    \
         filter: $.data.object.metadata.site == shop.example.test\n"
    );
    fs::write(dir.path().join("qhook.yaml"), config)?;
    if wal {
        query(&database, "pragma journal_mode = wal")?;
    }
    let mut qhook =
        Process::spawn(process::command(std::path::absolute(binary)?).arg("start").current_dir(dir.path()), dir)?;
    qhook.wait_for(async |_| TcpStream::connect(addr).await.ok()).await?;
    let stored = async || Ok(query(&database, "select count(*) from jobs")?.parse()?);
    measure(addr, &[&qhook], source, load, stored).await.with_context(|| qhook.log_tail())
}

/// One run after a shorter one that does not count. Every event that got 200 must be `stored`.
async fn measure(
    addr: SocketAddr,
    processes: &[&Process],
    source: &Rc<Source>,
    load: Load,
    stored: impl AsyncFn() -> Result<usize>,
) -> Result<Sample> {
    let cpu_time = || processes.iter().map(|process| process.cpu_time()).sum::<Result<Duration>>();
    source.stock_up(load.duration);
    let warm_up = saturate(Target::Http(addr), source, Load { duration: load.duration / 4, ..load }).await?;
    let cpu_before = cpu_time()?;
    let mut run = saturate(Target::Http(addr), source, load).await?;
    let (events, cpu) = (run.latencies.len(), cpu_time()? - cpu_before);
    await_count("stored", warm_up.latencies.len() + events, stored).await?;
    Ok(Sample {
        rate: report::per_second(events, run.elapsed),
        p99: report::p50_and_p99(&mut run.latencies).1,
        cpu: report::micros_each(cpu, events),
        peak_rss: processes.iter().map(|process| process.peak_rss()).sum::<Result<f64>>()?,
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

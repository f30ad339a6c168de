//! From the POST, through JetStream, to a receiver in this process: in order, and with `order: none`.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::interleave;
use crate::nats::{Fsync, Nats};
use crate::options::Options;
use crate::receiver::Receiver;
use crate::report::{self, Column};
use crate::sender::{Flood, STEP_GAP, Timetable, WEBHOOK};
use crate::server::{ROUTES, Server};
use crate::signup::{STEPS, Tags};

pub const CUSTOMERS: usize = 1000;
/// For each of `--seconds`.
const SIGNUPS_PER_SECOND: f64 = 1500.0;
/// Between sign-ups, for 100 events a second.
const STEADY_GAP: Duration = Duration::from_millis(70);

struct Throughput {
    rate: f64,
    cpu: f64,
    nats_cpu: f64,
    peak_rss: f64,
}

const THROUGHPUT: [Column<Throughput>; 4] = [
    ("Delivered/s", |sample| Some(sample.rate)),
    ("CPU per event, µs", |sample| Some(sample.cpu)),
    ("NATS CPU per event, µs", |sample| Some(sample.nats_cpu)),
    ("Peak RSS, MiB", |sample| Some(sample.peak_rss)),
];
const LATENCY: [Column<(f64, f64)>; 2] = [("p50, ms", |sample| Some(sample.0)), ("p99, ms", |sample| Some(sample.1))];

pub async fn run(options: &Options, router: &Path) -> Result<()> {
    let signups = (SIGNUPS_PER_SECOND * options.duration.as_secs_f64()) as usize;
    let flood = Flood { signups, customers: CUSTOMERS, shuffled: false, tags: Tags::Every };
    let orders = [("`order: none`".into(), "order: none"), ("In order, the default".into(), "")];
    println!(
        "## Delivery\n\n{} events of {} customers, to a local receiver that answers at once.\n",
        report::whole(flood.events()),
        report::whole(CUSTOMERS)
    );

    println!("### Draining a backlog\n");
    let rows = interleave(options, &orders, async |keys| drain(router, keys, flood).await).await?;
    report::figures(&rows, &THROUGHPUT);
    report::ratios(&rows, &rows[0], &THROUGHPUT[..3]);

    println!("### While taking webhooks at full speed, from the first POST to the last receipt\n");
    let rows = interleave(options, &orders, async |keys| pass_through(router, keys, flood).await).await?;
    report::figures(&rows, &THROUGHPUT);
    report::ratios(&rows, &rows[0], &THROUGHPUT[..3]);

    println!("### From POST to receipt at 100 events/s, in true order and {STEP_GAP:?} apart for each customer\n");
    // Longer than the other runs, to give the 99th percentile some events to rest on.
    let signups = (options.duration * 3).div_duration_f64(STEADY_GAP) as usize;
    let timetable = Timetable { signups, tags: Tags::Every, gap: STEADY_GAP, lateness: Duration::ZERO, seed: 0 };
    let rows = interleave(options, &orders, async |keys| latency(router, keys, &timetable).await).await?;
    report::figures(&rows, &LATENCY);
    Ok(())
}

/// A server that holds these events, none of them delivered.
pub async fn store(router: &Path, flood: Flood) -> Result<Nats> {
    let nats = Nats::start(Fsync::Default).await?;
    let server = Server::router(router, &nats, ROUTES, &[]).await?;
    flood.send(server.addr, WEBHOOK).await.with_context(|| server.process.log_tail())?;
    Ok(nats)
}

async fn drain(router: &Path, keys: &str, flood: Flood) -> Result<Throughput> {
    let nats = store(router, flood).await?;
    let nats_cpu_before = nats.process.cpu_time()?;
    let receiver = Receiver::start().await?;
    let server = Server::delivering(router, &nats, ROUTES, receiver.addr, keys).await?;
    let receipts = receiver.finish(flood.events()).await.with_context(|| server.process.log_tail())?;
    throughput(receipts.rate(receipts.first()?), flood, &server, nats.process.cpu_time()? - nats_cpu_before)
}

async fn pass_through(router: &Path, keys: &str, flood: Flood) -> Result<Throughput> {
    let nats = Nats::start(Fsync::Default).await?;
    let receiver = Receiver::start().await?;
    let server = Server::delivering(router, &nats, ROUTES, receiver.addr, keys).await?;
    let nats_cpu_before = nats.process.cpu_time()?;
    let started = Instant::now();
    flood.send(server.addr, WEBHOOK).await.with_context(|| server.process.log_tail())?;
    let receipts = receiver.finish(flood.events()).await.with_context(|| server.process.log_tail())?;
    throughput(receipts.rate(started), flood, &server, nats.process.cpu_time()? - nats_cpu_before)
}

fn throughput(rate: f64, flood: Flood, server: &Server, nats_cpu: Duration) -> Result<Throughput> {
    Ok(Throughput {
        rate,
        cpu: report::micros_each(server.process.cpu_time()?, flood.events()),
        nats_cpu: report::micros_each(nats_cpu, flood.events()),
        peak_rss: server.process.peak_rss()?,
    })
}

async fn latency(router: &Path, keys: &str, timetable: &Timetable) -> Result<(f64, f64)> {
    let nats = Nats::start(Fsync::Default).await?;
    let receiver = Receiver::start().await?;
    let server = Server::delivering(router, &nats, ROUTES, receiver.addr, keys).await?;
    let sent = timetable.play(server.addr).await?;
    let receipts = receiver.finish(timetable.signups * STEPS).await.with_context(|| server.process.log_tail())?;
    let mut latencies: Vec<Duration> = receipts.0.iter().map(|(id, received)| *received - sent[id]).collect();
    Ok(report::p50_and_p99(&mut latencies))
}

//! From the POST, through JetStream, to a receiver in this process.

use std::collections::HashMap;
use std::fs;
use std::path::Path;
use std::rc::Rc;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use memchr::memmem;
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use super::{CONNECTIONS, interleave, load};
use crate::load::{Load, Run, Target, await_count, pace, saturate};
use crate::nats::{Fsync, Nats};
use crate::options::Options;
use crate::report::{self, Column};
use crate::server::{ROUTES, Server};
use crate::source::Source;
use crate::stories::{self, CHECKOUT_ID, SERIAL};
use crate::{process, sink};

const STEADY_RATE: u32 = 100;

struct Sample {
    backlog: Throughput,
    ingesting: Throughput,
    /// Events answered a second while delivering.
    ingest_rate: f64,
    p50: f64,
    p99: f64,
    peak_rss: f64,
}

struct Throughput {
    rate: f64,
    cpu: f64,
}

const BACKLOG: [Column<Sample>; 2] =
    [("Delivered/s", |sample| Some(sample.backlog.rate)), ("CPU per event, µs", |sample| Some(sample.backlog.cpu))];
const INGESTING: [Column<Sample>; 4] = [
    ("Answered/s", |sample| Some(sample.ingest_rate)),
    ("Delivered/s", |sample| Some(sample.ingesting.rate)),
    ("CPU per event, µs", |sample| Some(sample.ingesting.cpu)),
    ("Peak RSS, MiB", |sample| Some(sample.peak_rss)),
];
const STEADY: [Column<Sample>; 2] = [("p50, ms", |sample| Some(sample.p50)), ("p99, ms", |sample| Some(sample.p99))];

pub async fn run(options: &Options, router: &Path) -> Result<()> {
    println!("## Delivery\n");
    let source = Source::new(stories::checkout());
    let load = load(options, CONNECTIONS);
    let routers = [("stripe-router".into(), router)];
    let rows = interleave(options, &routers, async |router| round(router, &source, load).await).await?;

    println!("One destination with the default settings, and a local receiver that answers at once.\n");
    println!("### Draining a backlog\n");
    report::figures(&rows, &BACKLOG);
    println!("### While ingesting\n");
    println!(
        "{CONNECTIONS} connections send at full speed. Deliveries are timed from the first POST to the last receipt.\n"
    );
    report::figures(&rows, &INGESTING);
    println!("### From POST to receipt at {STEADY_RATE} events/s\n");
    report::figures(&rows, &STEADY);
    Ok(())
}

async fn round(router: &Path, source: &Rc<Source>, load: Load) -> Result<Sample> {
    let nats = Nats::start(Fsync::Default).await?;
    let not_delivering = Server::router(router, &nats, ROUTES, &[]).await?;
    source.stock_up(load.duration);
    let backlog = ingest(&not_delivering, source, load).await?.latencies.len();
    drop(not_delivering);

    let receiver = Receiver::start().await?;
    let destinations = process::scratch_dir()?;
    let destination = format!("subject: stripe.shop\nurl: {}\nbearer: bench\n", receiver.url);
    fs::write(destinations.path().join("shop.yml"), destination)?;
    let dirs = [("DESTINATIONS_DIR", destinations.path())];
    let server = Server::router(router, &nats, ROUTES, &dirs).await?;
    measure(&server, &receiver, backlog, source, load).await.with_context(|| server.process.log_tail())
}

async fn measure(
    server: &Server,
    receiver: &Receiver,
    backlog: usize,
    source: &Rc<Source>,
    load: Load,
) -> Result<Sample> {
    let receipts = receiver.take(backlog).await?;
    let first = *receipts.values().min().context("the backlog was empty")?;
    let backlog = throughput(&receipts, first, server.process.cpu_time()?);

    source.stock_up(load.duration);
    let cpu_before = server.process.cpu_time()?;
    let run = ingest(server, source, load).await?;
    let receipts = receiver.take(run.latencies.len()).await?;
    let ingesting = throughput(&receipts, run.started, server.process.cpu_time()? - cpu_before);

    // Longer than the other runs, to give the 99th percentile some events to rest on.
    source.stock_up(load.duration);
    let sent = pace(server.addr, source, STEADY_RATE, load.duration * 4).await?;
    let receipts = receiver.take(sent.len()).await?;
    let mut latencies = sent
        .iter()
        .map(|(serial, at)| Some(*receipts.get(serial)? - *at))
        .collect::<Option<Vec<_>>>()
        .context("an earlier event was delivered again")?;
    let (p50, p99) = report::p50_and_p99(&mut latencies);

    Ok(Sample {
        backlog,
        ingesting,
        ingest_rate: report::per_second(run.latencies.len(), run.elapsed),
        p50,
        p99,
        peak_rss: server.process.peak_rss()?,
    })
}

async fn ingest(server: &Server, source: &Rc<Source>, load: Load) -> Result<Run> {
    saturate(Target::Http(server.addr), source, load).await
}

fn throughput(receipts: &Receipts, since: Instant, cpu: Duration) -> Throughput {
    let last = *receipts.values().max().unwrap_or(&since);
    Throughput { rate: report::per_second(receipts.len(), last - since), cpu: report::micros_each(cpu, receipts.len()) }
}

/// When each serial first arrived.
type Receipts = HashMap<u64, Instant>;

struct Receiver {
    url: String,
    receipts: Arc<Mutex<Receipts>>,
    _serving: AbortOnDropHandle<Result<()>>,
}

impl Receiver {
    async fn start() -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let url = format!("http://{}/", listener.local_addr()?);
        let receipts = Arc::<Mutex<Receipts>>::default();
        let shared = receipts.clone();
        let serving = tokio::spawn(sink::serve(listener, move |body| {
            if let Some(serial) = serial_in(body) {
                lock(&shared).entry(serial).or_insert_with(Instant::now);
            }
        }));
        Ok(Self { url, receipts, _serving: AbortOnDropHandle::new(serving) })
    }

    /// Waits for `count` different events, then starts afresh.
    async fn take(&self, count: usize) -> Result<Receipts> {
        await_count("delivered", count, async || Ok(lock(&self.receipts).len())).await?;
        Ok(std::mem::take(&mut lock(&self.receipts)))
    }
}

fn lock(receipts: &Mutex<Receipts>) -> MutexGuard<'_, Receipts> {
    receipts.lock().expect("nothing panics while holding it")
}

fn serial_in(body: &[u8]) -> Option<u64> {
    let at = memmem::find(body, CHECKOUT_ID.as_bytes())? + CHECKOUT_ID.len();
    str::from_utf8(body.get(at..at + SERIAL.len())?).ok()?.parse().ok()
}

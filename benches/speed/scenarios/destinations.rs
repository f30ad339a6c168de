//! Delivery at scale: idle destinations, tenants that stall, and a large resend.

use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};
use std::{fs, future};

use anyhow::{Context, Result};
use async_nats::HeaderMap;
use axum::http::Uri;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::interleave;
use crate::load::await_count;
use crate::nats::{Fsync, Nats, STREAM};
use crate::options::Options;
use crate::process::{self, Process};
use crate::report::{self, Column};
use crate::server::{ROUTES, Server};

const IDLE: usize = 1000;
const IDLE_SPAN: Duration = Duration::from_secs(40);
const STALLED: [&str; 6] = ["hangs1", "crawls1", "hangs2", "crawls2", "hangs3", "crawls3"];
const STALLED_BACKLOG: usize = 5000;
const RESENT: usize = 100_000;
const TENANTS: usize = 100;
/// Timed one after another, a tenth of a second apart.
const PROBES: usize = 60;

const IDLING: [Column<[f64; 4]>; 4] = [
    ("NATS requests/s", |sample| Some(sample[0])),
    ("CPU, % of a core", |sample| Some(sample[1])),
    ("NATS CPU, % of a core", |sample| Some(sample[2])),
    ("Peak RSS, MiB", |sample| Some(sample[3])),
];
const STALLING: [Column<[f64; 4]>; 4] = [
    ("First event, ms", |sample| Some(sample[0])),
    ("Later events' median, ms", |sample| Some(sample[1])),
    ("Their slowest, ms", |sample| Some(sample[2])),
    ("Peak RSS, MiB", |sample| Some(sample[3])),
];
const RESENDING: [Column<[f64; 5]>; 5] = [
    ("First delivery, events/s", |sample| Some(sample[0])),
    ("Resend, events/s", |sample| Some(sample[1])),
    ("Slowest new event meanwhile, ms", |sample| Some(sample[2])),
    ("The command's peak RSS, MiB", |sample| Some(sample[3])),
    ("The router's peak RSS, MiB", |sample| Some(sample[4])),
];

pub async fn run(options: &Options, router: &Path) -> Result<()> {
    println!("## Destinations\n\n### Idle for {IDLE_SPAN:?}\n");
    let counts = [1, IDLE].map(|count| (format!("Destinations: {}", report::whole(count)), count));
    report::figures(&interleave(options, &counts, async |count| idle(router, *count).await).await?, &IDLING);

    let routers = [("stripe-router".into(), router)];
    println!("### A healthy tenant behind {} that hang or crawl on {STALLED_BACKLOG} events each\n", STALLED.len());
    report::figures(&interleave(options, &routers, async |router| stall(router).await).await?, &STALLING);

    println!("### {} events, delivered and then sent again\n", report::whole(RESENT));
    let counts = [1, TENANTS].map(|count| (format!("Accounts: {count}"), count));
    report::figures(&interleave(options, &counts, async |count| resend(router, *count).await).await?, &RESENDING);
    Ok(())
}

async fn idle(router: &Path, count: usize) -> Result<[f64; 4]> {
    let rig = Rig::start(count).await?;
    let server = rig.serve(router).await?;
    let consumers = async || Ok(rig.nats.jetstream.get_stream(STREAM).await?.cached_info().state.consumer_count);
    await_count("attached", count, consumers).await?;
    sleep(Duration::from_secs(5)).await;

    let client = rig.nats.jetstream.client();
    let mut requests = stream::select(client.subscribe("$JS.API.>").await?, client.subscribe("stripe-router.>").await?);
    let (before, mut seen) = ([server.process.cpu_time()?, rig.nats.process.cpu_time()?], 0);
    let count_all = async {
        while requests.next().await.is_some() {
            seen += 1;
        }
    };
    let _ = timeout(IDLE_SPAN, count_all).await;
    let share = |process: &Process, before: Duration| {
        anyhow::Ok(100.0 * (process.cpu_time()? - before).div_duration_f64(IDLE_SPAN))
    };
    let cpu = [share(&server.process, before[0])?, share(&rig.nats.process, before[1])?];
    Ok([report::per_second(seen, IDLE_SPAN), cpu[0], cpu[1], server.process.peak_rss()?])
}

/// The backlogs are there before the router starts, so the first healthy event lies behind all of them.
async fn stall(router: &Path) -> Result<[f64; 4]> {
    let rig = Rig::start(1).await?;
    for account in STALLED {
        rig.store(STALLED_BACKLOG, |_| account.into(), true).await?;
    }
    let server = rig.serve(router).await?;
    let (first, mut later) = (rig.probe("new", true).await?, Vec::new());
    for _ in 0..PROBES {
        later.push(rig.probe("new", true).await?);
    }
    let (median, slowest) = report::p50_and_p99(&mut later);
    Ok([report::millis(first), median, slowest, server.process.peak_rss()?])
}

async fn resend(router: &Path, accounts: usize) -> Result<[f64; 5]> {
    let (rig, shared) = (Rig::start(1).await?, accounts > 1);
    rig.store(RESENT, |index| format!("tenant{}", index % accounts), shared).await?;
    let server = rig.serve(router).await?;
    let began = Instant::now();
    await_count("delivered", RESENT, async || Ok(rig.seen().others)).await?;
    let first_rate = report::per_second(RESENT, began.elapsed());

    let mut command = process::command(router);
    command.args(["replay", "--routed", "--destination", "d0", "--since", "1h", "--type", "bulk"]);
    command.env("NATS_URL", &rig.nats.url).env("DESTINATIONS_DIR", rig.destinations.path());
    let (began, replay) = (Instant::now(), Process::spawn(&mut command, process::scratch_dir()?)?);
    let (mut slowest, mut rss) = (Duration::ZERO, f64::NAN);
    let probe_meanwhile = async {
        loop {
            rss = replay.peak_rss().unwrap_or(rss);
            slowest = slowest.max(rig.probe("tenant0", shared).await?);
        }
    };
    tokio::select! {
        all = await_count("delivered", 2 * RESENT, async || Ok(rig.seen().others)) => all.with_context(|| replay.log_tail())?,
        failed = probe_meanwhile => return failed,
    }
    Ok([
        first_rate,
        report::per_second(RESENT, began.elapsed()),
        report::millis(slowest),
        rss,
        server.process.peak_rss()?,
    ])
}

#[derive(Default)]
struct Seen {
    probe: Option<Instant>,
    others: usize,
}

/// NATS, destinations on one subject, and a receiver that treats each account as its name says.
struct Rig {
    nats: Nats,
    destinations: TempDir,
    seen: Arc<Mutex<Seen>>,
    _receiver: AbortOnDropHandle<std::io::Result<()>>,
}

impl Rig {
    async fn start(destinations: usize) -> Result<Self> {
        let (listener, seen) = (TcpListener::bind("127.0.0.1:0").await?, Arc::<Mutex<Seen>>::default());
        let (dir, file) = (
            process::scratch_dir()?,
            format!("subject: stripe.shop\nurl: http://{}/{{account}}", listener.local_addr()?),
        );
        (0..destinations).try_for_each(|index| fs::write(dir.path().join(format!("d{index}.yml")), &file))?;
        let shared = seen.clone();
        let app = axum::Router::new().fallback(async move |uri: Uri, body: Bytes| match uri.path() {
            path if path.starts_with("/hangs") => future::pending().await,
            path if path.starts_with("/crawls") => sleep(Duration::from_secs(1)).await,
            _ if body.len() < 1000 => lock(&shared).probe = Some(Instant::now()),
            _ => lock(&shared).others += 1,
        });
        let receiver = AbortOnDropHandle::new(tokio::spawn(axum::serve(listener, app).into_future()));
        Ok(Self { nats: Nats::start(Fsync::Default).await?, destinations: dir, seen, _receiver: receiver })
    }

    async fn serve(&self, router: &Path) -> Result<Server> {
        Server::router(router, &self.nats, ROUTES, &[("DESTINATIONS_DIR", self.destinations.path())]).await
    }

    fn seen(&self) -> MutexGuard<'_, Seen> {
        lock(&self.seen)
    }

    /// Events of 3 KB.
    async fn store(&self, count: usize, account: impl Fn(usize) -> String, shared: bool) -> Result<()> {
        let padding = "x".repeat(3000);
        let events = (0..count)
            .map(|index| (account(index), format!(r#"{{"id":"evt_{index}","type":"bulk","x":"{padding}"}}"#)));
        stream::iter(events.map(Ok))
            .try_for_each_concurrent(64, async |(account, body)| self.publish(&account, shared, body).await)
            .await
    }

    /// How long one small event takes from NATS to the receiver.
    async fn probe(&self, account: &str, shared: bool) -> Result<Duration> {
        let sent = Instant::now();
        self.publish(account, shared, r#"{"id":"evt_probe","type":"probe"}"#.into()).await?;
        let arrival = async {
            loop {
                sleep(Duration::from_millis(100)).await;
                if let Some(at) = self.seen().probe.take() {
                    return at - sent;
                }
            }
        };
        timeout(Duration::from_secs(60), arrival).await.context("a healthy tenant's event took over a minute")
    }

    async fn publish(&self, account: &str, shared: bool, body: String) -> Result<()> {
        let mut headers = HeaderMap::new();
        headers.insert("Stripe-Router-Account", account);
        if shared {
            headers.insert("Stripe-Router-Shared", "true");
        }
        self.nats.jetstream.publish_with_headers("stripe.shop", headers, body.into()).await?.await?;
        Ok(())
    }
}

fn lock(seen: &Mutex<Seen>) -> MutexGuard<'_, Seen> {
    seen.lock().expect("nothing panics while holding it")
}

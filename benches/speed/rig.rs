//! A contender with a nats-server of its own, and one measurement of it.

use std::path::Path;
use std::rc::Rc;

use anyhow::{Context, Result};

use crate::limit::Writes;
use crate::load::{self, Load};
use crate::nats::{Fsync, Nats};
use crate::report::{self, Column};
use crate::server::Server;
use crate::source::Source;

/// Which of the events that a contender accepts must reach the stream.
#[derive(Clone, Copy)]
pub enum Stores {
    All,
    Nothing,
}

pub struct Rig {
    pub server: Server,
    pub nats: Nats,
    pub stores: Stores,
}

pub struct Sample {
    pub events: usize,
    rate: f64,
    routed_rate: f64,
    p50: f64,
    p99: f64,
    pub cpu: f64,
    nats_cpu: f64,
    peak_rss: f64,
    start_up: f64,
}

pub const RATE: Column<Sample> = ("Events/s", |sample| Some(sample.rate));
pub const ROUTED_RATE: Column<Sample> = ("Events/s until all are routed", |sample| Some(sample.routed_rate));
pub const P50: Column<Sample> = ("p50, ms", |sample| Some(sample.p50));
pub const P99: Column<Sample> = ("p99, ms", |sample| Some(sample.p99));
pub const CPU: Column<Sample> = ("CPU per event, µs", |sample| Some(sample.cpu));
pub const NATS_CPU: Column<Sample> = ("NATS CPU per event, µs", |sample| Some(sample.nats_cpu));
pub const PEAK_RSS: Column<Sample> = ("Peak RSS, MiB", |sample| Some(sample.peak_rss));
pub const START_UP: Column<Sample> = ("Start to listening, ms", |sample| Some(sample.start_up));

impl Rig {
    pub async fn router(binary: &Path, fsync: Fsync, routes: &str, dirs: &[(&str, &Path)]) -> Result<Self> {
        let nats = Nats::start(fsync).await?;
        Ok(Self { server: Server::router(binary, &nats, routes, dirs).await?, nats, stores: Stores::All })
    }

    pub async fn limit(writes: Writes) -> Result<Self> {
        let nats = Nats::start(Fsync::Default).await?;
        let stores = if matches!(writes, Writes::Nothing) { Stores::Nothing } else { Stores::All };
        Ok(Self { server: Server::limit(&nats, writes).await?, nats, stores })
    }

    /// [`Self::measure`], after a shorter run that does not count.
    pub async fn warm_and_measure(&self, source: &Rc<Source>, load: Load) -> Result<Sample> {
        let duration = load.duration / 4;
        self.measure(source, Load { duration, ..load }).await?;
        self.measure(source, load).await
    }

    /// Runs `load`, checks the stream's count against the 200s, and leaves a fresh stream.
    pub async fn measure(&self, source: &Rc<Source>, load: Load) -> Result<Sample> {
        source.stock_up(load.duration);
        let sample = self.sample(source, load).await.with_context(|| self.server.process.log_tail())?;
        self.nats.renew_stream().await?;
        Ok(sample)
    }

    async fn sample(&self, source: &Rc<Source>, load: Load) -> Result<Sample> {
        let server = &self.server;
        let cpu_before = server.process.cpu_time()?;
        let nats_cpu_before = self.nats.process.cpu_time()?;
        let mut run = load::saturate(server.addr, source, load).await?;

        let events = run.latencies.len();
        let expected = match self.stores {
            Stores::All => events,
            Stores::Nothing => 0,
        };
        // Events that waited for an owner may be routed after their answer; that work counts too.
        load::await_count("stored", expected, async || self.nats.stored().await).await?;
        let routed = run.started.elapsed();
        let cpu = server.process.cpu_time()? - cpu_before;
        let nats_cpu = self.nats.process.cpu_time()? - nats_cpu_before;

        let (p50, p99) = report::p50_and_p99(&mut run.latencies);
        Ok(Sample {
            events,
            rate: report::per_second(events, run.elapsed),
            routed_rate: report::per_second(events, routed),
            p50,
            p99,
            cpu: report::micros_each(cpu, events),
            nats_cpu: report::micros_each(nats_cpu, events),
            peak_rss: server.process.peak_rss()?,
            start_up: report::millis(server.start_up),
        })
    }
}

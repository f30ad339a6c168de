//! A private nats-server with the stream that every contender publishes into.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use async_nats::jetstream::{self, stream};
use futures_util::TryStreamExt;
use serde::Deserialize;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::process::{self, Process};

pub const STREAM: &str = "bench";

const HOUR: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy)]
pub enum Fsync {
    Default,
    Always,
}

pub struct Nats {
    pub url: String,
    pub jetstream: jetstream::Context,
    pub process: Process,
    profiler: SocketAddr,
    monitor: SocketAddr,
}

/// The messages that the server has had from its clients, and sent them: requests, acknowledgements and replies too.
#[derive(Deserialize)]
pub struct Traffic {
    pub in_msgs: u64,
    pub out_msgs: u64,
}

impl Nats {
    pub async fn start(fsync: Fsync) -> Result<Self> {
        let dir = process::scratch_dir()?;
        let sync = match fsync {
            Fsync::Default => "",
            Fsync::Always => "sync_interval: always",
        };
        let (store, config) = (dir.path().join("store"), dir.path().join("nats.conf"));
        let profiler = process::free_addr()?;
        let port = profiler.port();
        let monitor = process::free_addr()?;
        fs::write(
            &config,
            format!(
                "host: 127.0.0.1\nport: -1\nprof_port: {port}\nhttp: \"{monitor}\"\n\
                 jetstream {{\nstore_dir: {store:?}\n{sync}\n}}\n"
            ),
        )?;
        let mut process = Process::spawn(process::command(binary()).arg("-c").arg(config), dir)
            .context("needs nats-server: in NATS_SERVER, as .tools/nats-server or on PATH")?;
        let url = process.wait_for(async |log| client_url(log)).await?;
        let jetstream = jetstream::new(async_nats::connect(&url).await?);
        let nats = Self { url, jetstream, process, profiler, monitor };
        nats.create_stream().await?;
        Ok(nats)
    }

    pub fn version(&self) -> String {
        self.jetstream.client().server_info().version
    }

    /// How many messages the stream holds.
    pub async fn stored(&self) -> Result<usize> {
        let stream = self.jetstream.get_stream(STREAM).await?;
        Ok(stream.cached_info().state.messages.try_into()?)
    }

    pub async fn stored_on(&self, subject: &str) -> Result<usize> {
        let counts = self.jetstream.get_stream_no_info(STREAM).await?.info_with_subjects(subject).await?;
        Ok(counts.try_fold(0, async |sum, (_, count)| Ok(sum + count)).await?)
    }

    /// The bytes that the server's heap holds after a garbage collection.
    pub async fn live_heap(&self) -> Result<usize> {
        let answer = get(self.profiler, "/debug/pprof/heap?debug=1&gc=1").await?;
        Ok(answer.lines().find_map(|line| line.strip_prefix("# HeapAlloc = ")).context("no heap profile")?.parse()?)
    }

    pub async fn traffic(&self) -> Result<Traffic> {
        Ok(serde_json::from_str(&get(self.monitor, "/varz").await?)?)
    }

    /// Replaces the stream. A purge would keep its de-duplication ids.
    pub async fn renew_stream(&self) -> Result<()> {
        self.jetstream.delete_stream(STREAM).await?;
        self.create_stream().await
    }

    /// Configured as the stream that the router makes for itself.
    async fn create_stream(&self) -> Result<()> {
        let config = stream::Config {
            name: STREAM.into(),
            subjects: vec!["stripe.>".into()],
            storage: stream::StorageType::File,
            discard: stream::DiscardPolicy::New,
            max_age: 30 * 24 * HOUR,
            duplicate_window: 72 * HOUR,
            ..Default::default()
        };
        self.jetstream.create_stream(config).await?;
        Ok(())
    }
}

/// The body of the answer.
async fn get(addr: SocketAddr, path: &str) -> Result<String> {
    let mut connection = TcpStream::connect(addr).await?;
    connection.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).await?;
    let mut answer = String::new();
    connection.read_to_string(&mut answer).await?;
    Ok(answer.split_once("\r\n\r\n").context("an answer with no body")?.1.into())
}

pub fn binary() -> PathBuf {
    let chosen = std::env::var_os("NATS_SERVER").filter(|path| !path.is_empty());
    chosen
        .map(PathBuf::from)
        .or_else(|| Some(process::tool("nats-server")).filter(|path| path.exists()))
        .unwrap_or_else(|| "nats-server".into())
}

fn client_url(log: &str) -> Option<String> {
    let (_, rest) = log.split_once("Listening for client connections on ")?;
    let (addr, rest) = rest.split_once('\n')?;
    rest.contains("Server is ready").then(|| format!("nats://{addr}"))
}

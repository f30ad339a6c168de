//! Starts the HTTP servers that are measured.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use serde::Deserialize;
use tempfile::TempDir;
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::client::Client;
use crate::limit::Writes;
use crate::nats::{self, Nats};
use crate::process::{self, Process, free_addr};
use crate::stories::SECRET;

/// Takes the events that are tagged as the one in baselines/event.json.
pub const ROUTES: &str = "stripe.shop:\n  - \"shop.example.test\"\n";
pub const FOLLOWING: &str = "stripe.shop:\n  sites: [shop.example.test]\n  follow: true\n";

pub struct Server {
    pub addr: SocketAddr,
    pub process: Process,
    /// From the start of the process until it listened.
    pub start_up: Duration,
    _dirs: Vec<TempDir>,
}

impl Server {
    /// The router, with default logging, metrics on, and each setting in `dirs`.
    pub async fn router(binary: &Path, nats: &Nats, routes: &str, dirs: &[(&str, &Path)]) -> Result<Self> {
        let mut command = process::command(binary);
        // Without a named stream it could make its own while ours is being replaced between runs.
        command.env("NATS_URL", &nats.url).env("NATS_STREAM", nats::STREAM).envs(dirs.iter().copied());
        Self::serve(command, routes).await
    }

    /// The router with one destination, which posts to `handler` and has the default settings except for `keys`.
    pub async fn delivering(binary: &Path, nats: &Nats, routes: &str, handler: SocketAddr, keys: &str) -> Result<Self> {
        let dir = destination(handler, keys)?;
        let server = Self::router(binary, nats, routes, &[("DESTINATIONS_DIR", dir.path())]).await?;
        Ok(Self { _dirs: vec![dir], ..server })
    }

    /// As the README sets it up: with `follow`, one destination, and a nats-server of its own that syncs every write.
    pub async fn as_in_readme(binary: &Path, handler: SocketAddr) -> Result<Self> {
        let destinations = destination(handler, "")?;
        let data = process::scratch_dir()?;
        let mut command = process::command(binary);
        command.env("WITH_NATS", "true").env("NATS_SERVER", nats::binary());
        command.env("DATA_DIR", data.path()).env("DESTINATIONS_DIR", destinations.path());
        Ok(Self { _dirs: vec![destinations, data], ..Self::serve(command, FOLLOWING).await? })
    }

    async fn serve(mut command: Command, routes: &str) -> Result<Self> {
        command.arg("serve").env("LISTEN_ADDR", "127.0.0.1:0");
        if command.get_envs().all(|(name, _)| name != "ADMIN_ADDR") {
            command.env("ADMIN_ADDR", "127.0.0.1:0");
        }
        let mut server = Self::start(command, routes, async |log| logged_addr(log)).await?;
        let addr = server.addr;
        server.process.wait_for(async |_| healthy(addr).await).await?;
        Ok(server)
    }

    pub async fn go(nats: &Nats) -> Result<Self> {
        let command = process::command(built_baseline("go-router")?);
        Self::start_on(free_addr()?, command, nats).await
    }

    pub async fn node(nats: &Nats) -> Result<Self> {
        let modules = built_baseline("node/node_modules")?;
        let mut command = process::command("node");
        command.arg(modules.with_file_name("server.mjs"));
        Self::start_on(free_addr()?, command, nats).await
    }

    /// This program again, reading each body, making these writes and answering 200.
    pub async fn limit(nats: &Nats, writes: Writes) -> Result<Self> {
        let addr = free_addr()?;
        let writes = writes.to_possible_value().context("the writes have no name")?;
        let mut command = process::command(std::env::current_exe()?);
        command.args(["--bench", "--serve-limit", &addr.to_string(), "--writes", writes.get_name()]);
        Self::start_on(addr, command, nats).await
    }

    async fn start_on(addr: SocketAddr, mut command: Command, nats: &Nats) -> Result<Self> {
        command.env("PORT", addr.port().to_string()).env("NATS_URL", &nats.url);
        let accepts = async |_: &str| TcpStream::connect(addr).await.ok().map(|_| addr);
        Self::start(command, ROUTES, accepts).await
    }

    async fn start(
        mut command: Command,
        routes: &str,
        listening: impl AsyncFn(&str) -> Option<SocketAddr>,
    ) -> Result<Self> {
        let dir = process::scratch_dir()?;
        // Away from the log, whose every line would wake a watch on the routes' folder.
        let routes_file = dir.path().join("config/routes.yml");
        fs::create_dir(dir.path().join("config"))?;
        fs::write(&routes_file, routes)?;
        command.env("ROUTES_FILE", routes_file).env("STRIPE_WEBHOOK_SECRET", SECRET);

        let started = Instant::now();
        let mut process = Process::spawn(&mut command, dir)?;
        let addr = process.wait_for(listening).await?;
        Ok(Self { addr, process, start_up: started.elapsed(), _dirs: Vec::new() })
    }
}

fn destination(handler: SocketAddr, keys: &str) -> Result<TempDir> {
    let dir = process::scratch_dir()?;
    let file = format!("subject: stripe.shop\nurl: http://{handler}/\nformat: stripe\nsigning_secret: whsec_shop\n");
    fs::write(dir.path().join("shop.yml"), file + keys)?;
    Ok(dir)
}

fn built_baseline(name: &str) -> Result<PathBuf> {
    let path = process::tool("baselines").join(name);
    ensure!(path.exists(), "{} is missing: scripts/bench builds it, and --only leaves a baseline out", path.display());
    Ok(path)
}

fn logged_addr(log: &str) -> Option<SocketAddr> {
    #[derive(Deserialize)]
    struct Line {
        message: String,
        addr: SocketAddr,
    }
    log.lines()
        .filter_map(|line| serde_json::from_str::<Line>(line).ok())
        .find(|line| line.message == "listening")
        .map(|line| line.addr)
}

async fn healthy(addr: SocketAddr) -> Option<()> {
    let mut client = Client::connect(addr).await.ok()?;
    let request = b"GET /healthcheck HTTP/1.1\r\nHost: localhost\r\n\r\n";
    let answer = timeout(Duration::from_secs(5), client.send(request));
    answer.await.ok()?.ok()
}

//! Starts the HTTP servers that are measured.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde::Deserialize;
use tempfile::TempDir;
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::client::Client;
use crate::nats::{self, Nats};
use crate::process::{self, Process, free_addr};
use crate::stories::SECRET;

/// Takes the events that are tagged as the one in baselines/event.json.
pub const ROUTES: &str = "stripe.shop:\n  - \"shop.example.test\"\n";

pub struct Server {
    pub addr: SocketAddr,
    pub process: Process,
    /// From the start of the process until it listened.
    pub start_up: Duration,
    _destinations: Option<TempDir>,
}

impl Server {
    /// The router, with default logging, metrics on, and each setting in `dirs`.
    pub async fn router(binary: &Path, nats: &Nats, routes: &str, dirs: &[(&str, &Path)]) -> Result<Self> {
        let mut command = process::command(binary);
        command
            .arg("serve")
            .env("LISTEN_ADDR", "127.0.0.1:0")
            .env("ADMIN_ADDR", "127.0.0.1:0")
            // Or it could make a stream of its own while ours is being replaced between runs.
            .env("NATS_STREAM", nats::STREAM)
            .envs(dirs.iter().copied());
        let mut server = Self::start(command, nats, routes, async |log| logged_addr(log)).await?;
        let addr = server.addr;
        server.process.wait_for(async |_| healthy(addr).await).await?;
        Ok(server)
    }

    /// The router with one destination, which posts to `handler` and has the default settings except for `keys`.
    pub async fn delivering(binary: &Path, nats: &Nats, routes: &str, handler: SocketAddr, keys: &str) -> Result<Self> {
        let dir = process::scratch_dir()?;
        let file =
            format!("subject: stripe.shop\nurl: http://{handler}/\nformat: stripe\nsigning_secret: whsec_shop\n");
        fs::write(dir.path().join("shop.yml"), file + keys)?;
        let server = Self::router(binary, nats, routes, &[("DESTINATIONS_DIR", dir.path())]).await?;
        Ok(Self { _destinations: Some(dir), ..server })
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

    /// This program again, reading each body and answering 200.
    pub async fn bare(nats: &Nats) -> Result<Self> {
        let addr = free_addr()?;
        let mut command = process::command(std::env::current_exe()?);
        command.args(["--bench", "--serve-bare", &addr.to_string()]);
        Self::start_on(addr, command, nats).await
    }

    async fn start_on(addr: SocketAddr, mut command: Command, nats: &Nats) -> Result<Self> {
        command.env("PORT", addr.port().to_string());
        let accepts = async |_: &str| TcpStream::connect(addr).await.ok().map(|_| addr);
        Self::start(command, nats, ROUTES, accepts).await
    }

    async fn start(
        mut command: Command,
        nats: &Nats,
        routes: &str,
        listening: impl AsyncFn(&str) -> Option<SocketAddr>,
    ) -> Result<Self> {
        let dir = process::scratch_dir()?;
        // Away from the log, whose every line would wake a watch on the routes' folder.
        let routes_file = dir.path().join("config/routes.yml");
        fs::create_dir(dir.path().join("config"))?;
        fs::write(&routes_file, routes)?;
        command.env("ROUTES_FILE", routes_file).env("NATS_URL", &nats.url).env("STRIPE_WEBHOOK_SECRET", SECRET);

        let started = Instant::now();
        let mut process = Process::spawn(&mut command, dir)?;
        let addr = process.wait_for(listening).await?;
        Ok(Self { addr, process, start_up: started.elapsed(), _destinations: None })
    }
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

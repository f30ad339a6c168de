//! The nats-server that `dev` starts, restarts and stops.

use std::fs::{self, File};
use std::net::{Ipv4Addr, TcpListener};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, bail};
use rustix::process::{Pid, Signal, kill_process};
use tokio::process::{Child, Command};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use crate::config::setting;
use crate::config::source::Source;

const CHILD_MARK: &str = "--become-nats-server";
const PATIENCE: Duration = Duration::from_secs(30);

pub struct NatsServer {
    pub url: String,
    stop: CancellationToken,
    supervisor: JoinHandle<()>,
    _lock: File,
}

struct Launcher {
    program: String,
    data: PathBuf,
}

/// `dev` starts nats-server through this program, which asks to be signalled when `dev` dies and then becomes
/// nats-server. So even `kill -9` leaves no server behind, and no `unsafe` hook is needed.
pub fn become_child_if_asked() -> anyhow::Result<()> {
    let mut args = std::env::args_os().skip(1);
    let (Some(_), Some(program)) = (args.next().filter(|first| first == CHILD_MARK), args.next()) else {
        return Ok(());
    };
    #[cfg(target_os = "linux")]
    rustix::process::set_parent_process_death_signal(Some(Signal::TERM))?;
    let error = std::process::Command::new(&program).args(args).exec();
    bail!(
        "cannot run {}: {error}. Install nats-server (`apt install nats-server`, `brew install nats-server`), or name it in NATS_SERVER",
        program.display()
    )
}

impl NatsServer {
    /// Takes the port of the first of `servers` if it is free, so that the other commands find it unaided.
    pub async fn start(source: &Source, servers: &[String]) -> anyhow::Result<Self> {
        let launcher = Launcher {
            program: source.text(setting::NATS_SERVER).unwrap_or_default(),
            data: source.text(setting::DATA_DIR).unwrap_or_default().into(),
        };
        let lock = fs::create_dir_all(&launcher.data).and_then(|()| File::create(launcher.data.join("lock")));
        let lock = lock.with_context(|| format!("cannot write in DATA_DIR ({})", launcher.data.display()))?;
        lock.try_lock()
            .ok()
            .with_context(|| format!("another `dev` is using DATA_DIR ({})", launcher.data.display()))?;
        let wanted = servers.first().and_then(|url| url.rsplit(':').next()?.parse().ok());
        let wanted = wanted.filter(|port| *port > 0 && TcpListener::bind((Ipv4Addr::LOCALHOST, *port)).is_ok());
        let (child, port) = match launcher.launch(wanted).await {
            Err(_) if wanted.is_some() => launcher.launch(None).await,
            launched => launched,
        }?;
        let stop = CancellationToken::new();
        let supervisor = tokio::spawn(launcher.supervise(child, port, stop.clone()));
        Ok(Self { url: format!("nats://127.0.0.1:{port}"), stop, supervisor, _lock: lock })
    }

    pub async fn stop(self) {
        self.stop.cancel();
        let _ = self.supervisor.await;
    }
}

impl Launcher {
    /// Returns once the server listens, with its port.
    async fn launch(&self, port: Option<u16>) -> anyhow::Result<(Child, u16)> {
        let (log_path, ports) = (self.data.join("nats-server.log"), self.data.join("ports"));
        let _ = fs::remove_dir_all(&ports);
        fs::create_dir_all(&ports)?;
        let mut child = Command::new(std::env::current_exe()?)
            .args([CHILD_MARK, &self.program, "--jetstream", "--addr", "127.0.0.1", "--port"])
            .arg(port.map_or(-1, i32::from).to_string())
            .arg("--store_dir")
            .arg(&self.data)
            .arg("--ports_file_dir")
            .arg(&ports)
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(File::create(&log_path)?)
            // Ctrl-C must reach the router alone, which drains before it stops the server.
            .process_group(0)
            .kill_on_drop(true)
            .spawn()?;
        let listening = || {
            let report: serde_json::Value =
                serde_json::from_slice(&fs::read(fs::read_dir(&ports).ok()?.next()?.ok()?.path()).ok()?).ok()?;
            report["nats"][0].as_str()?.rsplit(':').next()?.parse().ok()
        };
        let started = tokio::time::Instant::now();
        while child.try_wait()?.is_none() && started.elapsed() < PATIENCE {
            if let Some(port) = listening() {
                return Ok((child, port));
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        let log = fs::read_to_string(&log_path).unwrap_or_default();
        bail!(
            "nats-server did not start: {}",
            log.lines().last().unwrap_or("it said nothing").trim_start_matches("error: ")
        )
    }

    async fn supervise(self, mut child: Child, port: u16, stop: CancellationToken) {
        while let Some(status) = stop.run_until_cancelled(child.wait()).await {
            tracing::warn!(
                status = status.map_or_else(|error| error.to_string(), |status| status.to_string()),
                "nats-server ended: starting it again"
            );
            match self.launch(Some(port)).await {
                Ok((next, _)) => child = next,
                Err(cause) => {
                    tracing::error!(%cause, "cannot start nats-server");
                    tokio::time::sleep(Duration::from_secs(1)).await;
                }
            }
        }
        // Given SIGINT it writes out its stores. Past the wait, dropping the child kills it.
        if let Some(pid) = child.id().and_then(|id| Pid::from_raw(id.cast_signed())) {
            let _ = kill_process(pid, Signal::INT);
        }
        let _ = tokio::time::timeout(Duration::from_secs(5), child.wait()).await;
    }
}

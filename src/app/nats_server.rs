//! The nats-server that `dev` and `WITH_NATS` start, restart and stop.

use std::fs::{self, DirBuilder, File};
use std::net::{Ipv4Addr, TcpListener};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use rustix::process::{Pid, Signal, kill_process};
use secrecy::{ExposeSecret, SecretString};
use tokio::process::{Child, Command};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::{nats_config, nats_log};
use crate::bus::nats::version;
use crate::config::data_dir::{DataDir, Disk};
use crate::config::nats::{NatsSettings, URL};
use crate::config::setting;
use crate::config::source::Source;

const CHILD_MARK: &str = "--become-nats-server";
/// For the server of a router that was just killed to end.
const LOCK_PATIENCE: Duration = Duration::from_secs(3);
/// A large store takes longer to open. The router then starts without it, and answers 503 meanwhile.
const START_PATIENCE: Duration = Duration::from_secs(10);
const STOP_PATIENCE: Duration = Duration::from_secs(5);
const RESTART_PAUSE: Duration = Duration::from_secs(1);
const CHECK_STORE_EVERY: Duration = Duration::from_secs(1);
/// The variables that the server gets. The rest may hold our secrets.
const PASSED_ON: [&str; 7] = ["GOGC", "GOMAXPROCS", "GOMEMLIMIT", "HOME", "PATH", "TMPDIR", "TZ"];

pub struct NatsServer {
    pub url: String,
    stop: CancellationToken,
    supervisor: JoinHandle<()>,
}

struct Launcher {
    program: String,
    data: DataDir,
    /// The server holds it too, so that no second one can open the store while it lives.
    lock: File,
    /// What the store is encrypted with.
    key: Option<SecretString>,
}

struct Running {
    child: Child,
    must_end: CancellationToken,
}

/// nats-server is started through this program, which asks to be killed when the router dies and then becomes
/// nats-server. So even `kill -9` leaves no server behind, and no `unsafe` hook is needed.
pub fn become_child_if_asked() -> anyhow::Result<()> {
    let mut args = std::env::args_os().skip(1);
    let (Some(_), Some(router), Some(program)) =
        (args.next().filter(|first| first == CHILD_MARK), args.next(), args.next())
    else {
        return Ok(());
    };
    #[cfg(target_os = "linux")]
    rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?;
    ensure!(router == *std::os::unix::process::parent_id().to_string(), "the router has ended");
    let error = std::process::Command::new(&program).args(args).exec();
    bail!(
        "cannot run {}: {error}. Install nats-server (`apt install nats-server`, `brew install nats-server`), or name it in NATS_SERVER",
        program.display()
    )
}

impl NatsServer {
    /// Starts the server and points `nats` at it. It takes the port of `NATS_URL`, or another if that is in use.
    pub async fn start(source: &mut Source, nats: &mut NatsSettings) -> anyhow::Result<Self> {
        let key = source.secret(setting::JS_KEY);
        source.finish()?;
        let program = source.text(setting::NATS_SERVER).unwrap_or_default();
        check_version(&program).await?;
        let data = nats.data_dir.clone();
        let launcher = Launcher { program, lock: lock(&data).await?, data, key };
        let login = nats.login.clone().map_or_else(|| nats_config::own_login(&launcher.data), Ok)?;
        let syncs = nats.with_nats.is_some();
        nats_config::write(&launcher.data, &login, syncs, launcher.key.is_some())?;
        let wanted = nats.servers.first().and_then(|url| url.rsplit(':').next()?.parse().ok()).unwrap_or(0);
        let port = match free_port(wanted) {
            Ok(port) => port,
            Err(cause) if nats.with_nats.is_some() && source.has_secret(URL) => bail!(
                "WITH_NATS cannot start a server on port {wanted} of NATS_URL: {cause}. To use a NATS that is running \
                 there, turn WITH_NATS off"
            ),
            Err(_) => {
                tracing::warn!("port {wanted} is in use, so this router's own nats-server takes another");
                free_port(0).context("cannot find a port for nats-server")?
            }
        };
        let running = launcher.launch(port).await?;
        let url = format!("nats://127.0.0.1:{port}");
        nats_config::write_url(&launcher.data, &login, port)?;
        tracing::info!(url, data_dir = %launcher.data.path.display(), syncs_every_write = syncs, "nats-server started");
        nats.servers = vec![url.clone()];
        nats.login = Some(login);
        nats.with_nats = Some(launcher.data.clone());
        let stop = CancellationToken::new();
        Ok(Self { url, supervisor: tokio::spawn(launcher.supervise(running, port, stop.clone())), stop })
    }

    pub async fn stop(self) {
        self.stop.cancel();
        let _ = self.supervisor.await;
    }
}

async fn lock(data: &DataDir) -> anyhow::Result<File> {
    let path = data.path.display();
    let made = DirBuilder::new().recursive(true).mode(0o700).create(&data.path);
    let lock = made.and_then(|()| File::create(data.lock()));
    let lock = lock.with_context(|| format!("cannot write in DATA_DIR ({path})"))?;
    let deadline = Instant::now() + LOCK_PATIENCE;
    while lock.try_lock().is_err() {
        ensure!(
            Instant::now() < deadline,
            "another stripe-router is using DATA_DIR ({path}), or a nats-server that one has left behind"
        );
        sleep(Duration::from_millis(20)).await;
    }
    // A command must not take the last run's address for this one's.
    let _ = fs::remove_file(data.url());
    Ok(lock)
}

fn free_port(port: u16) -> std::io::Result<u16> {
    Ok(TcpListener::bind((Ipv4Addr::LOCALHOST, port))?.local_addr()?.port())
}

/// A program that cannot be run passes, since starting it tells why.
async fn check_version(program: &str) -> anyhow::Result<()> {
    let asked = timeout(START_PATIENCE, Command::new(program).arg("--version").kill_on_drop(true).output());
    let Ok(Ok(output)) = asked.await else { return Ok(()) };
    let said = String::from_utf8_lossy(&output.stdout);
    version::check(said.trim().trim_start_matches("nats-server: v"))
        .map_err(|cause| anyhow::anyhow!("{cause}, or name a newer one in NATS_SERVER"))
}

/// It must be this very program, even after an upgrade has replaced its file.
fn this_program() -> std::io::Result<PathBuf> {
    let running = Path::new("/proc/self/exe");
    if running.exists() { Ok(running.into()) } else { std::env::current_exe() }
}

impl Launcher {
    /// Fails if the server ends before it is ready.
    async fn launch(&self, port: u16) -> anyhow::Result<Running> {
        let mut child = Command::new(this_program()?)
            .args([CHILD_MARK, &std::process::id().to_string(), &self.program])
            .args(["--jetstream", "--port", &port.to_string(), "--store_dir"])
            .arg(&self.data.path)
            .arg("--config")
            .arg(self.data.config())
            .env_clear()
            .envs(std::env::vars_os().filter(|(name, _)| name.to_str().is_some_and(|name| PASSED_ON.contains(&name))))
            .envs(self.key.iter().map(|key| ("JS_KEY", nats_config::quoted(key.expose_secret()))))
            .stdin(self.lock.try_clone()?)
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            // Ctrl-C must reach the router alone, which drains before it stops the server.
            .process_group(0)
            .kill_on_drop(true)
            .spawn()?;
        let (report, started) = oneshot::channel();
        let must_end = CancellationToken::new();
        let log = child.stderr.take().context("nats-server has no log")?;
        tokio::spawn(nats_log::read(log, report, must_end.clone()));
        match timeout(START_PATIENCE, started).await {
            Ok(Ok(Err(cause))) => bail!("nats-server did not start: {}", cause.trim_start_matches("error: ")),
            _ => Ok(Running { child, must_end }),
        }
    }

    async fn supervise(self, mut running: Running, port: u16, stop: CancellationToken) {
        while let Some(status) = stop.run_until_cancelled(self.until_ended(&mut running)).await {
            let status = status.map_or_else(|error| error.to_string(), |status| status.to_string());
            tracing::warn!(status, "nats-server ended: starting it again");
            let Some(next) = stop.run_until_cancelled(self.relaunch(port)).await else { return };
            running = next;
        }
        let mut child = running.child;
        // Given SIGINT it writes out its stores. Past the wait, it is killed.
        if let Some(pid) = child.id().and_then(|id| Pid::from_raw(id.cast_signed())) {
            let _ = kill_process(pid, Signal::INT);
        }
        if timeout(STOP_PATIENCE, child.wait()).await.is_err() {
            let _ = child.kill().await;
        }
    }

    /// A server whose files were deleted goes on confirming events that no restart would find, and one that has failed
    /// to write may never write again. So either is ended.
    async fn until_ended(&self, Running { child, must_end }: &mut Running) -> std::io::Result<ExitStatus> {
        tokio::select! {
            status = child.wait() => return status,
            () = until_replaced(self.data.path.join("jetstream")) => {
                tracing::error!("the folder jetstream in DATA_DIR was deleted or moved: restore it, or run `backfill`");
            }
            () = must_end.cancelled() => {}
        }
        child.kill().await?;
        if must_end.is_cancelled() {
            sleep(RESTART_PAUSE).await;
        }
        child.wait().await
    }

    /// A server that opens its store on a full disk cannot repair it.
    async fn until_disk_has_room(&self) {
        let is_full = || self.data.disk().is_some_and(Disk::is_full);
        if is_full() {
            tracing::error!("the disk of DATA_DIR is full: nats-server starts again once it has room");
        }
        while is_full() {
            sleep(RESTART_PAUSE).await;
        }
    }

    async fn relaunch(&self, port: u16) -> Running {
        loop {
            self.until_disk_has_room().await;
            match self.launch(port).await {
                Ok(running) => return running,
                Err(cause) => tracing::error!(%cause, "cannot start nats-server"),
            }
            sleep(RESTART_PAUSE).await;
        }
    }
}

async fn until_replaced(folder: PathBuf) {
    // While it is open, no new folder can get its number.
    let mut original = File::open(&folder);
    loop {
        sleep(CHECK_STORE_EVERY).await;
        match (original.as_ref().ok().and_then(|file| file.metadata().ok()), fs::metadata(&folder)) {
            (None, _) => original = File::open(&folder),
            (Some(old), Ok(new)) if old.ino() != new.ino() => return,
            (Some(_), Err(error)) if error.kind() == std::io::ErrorKind::NotFound => return,
            _ => {}
        }
    }
}

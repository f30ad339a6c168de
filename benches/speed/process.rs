//! A child process that logs to a file, and what /proc says of it.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use tempfile::TempDir;

/// The unit of the times in /proc/PID/stat: `USER_HZ` is 100.
const TICK: Duration = Duration::from_millis(10);
const START_TIMEOUT: Duration = Duration::from_secs(60);

/// A folder under target/, since the system's may be in memory, where fsync costs nothing.
pub fn scratch_dir() -> Result<TempDir> {
    let parent = env!("CARGO_TARGET_TMPDIR");
    fs::create_dir_all(parent)?;
    Ok(tempfile::tempdir_in(parent)?)
}

/// A path in the folder where the scripts put what they download and build.
pub fn tool(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(".tools").join(path)
}

/// A command that none of the caller's settings can reach.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path))).stdin(Stdio::null());
    command
}

/// User and system time of all the threads of a process.
fn cpu_time(pid: u32) -> Result<Duration> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat"))?;
    // The second field is the program's name in brackets, which may hold spaces.
    let (_, rest) = stat.rsplit_once(')').context("unexpected /proc/PID/stat")?;
    let times = rest.split_whitespace().skip(11).take(2);
    Ok(TICK * times.map(str::parse::<u32>).sum::<Result<_, _>>()?)
}

/// Killed when dropped.
pub struct Process {
    child: Child,
    name: String,
    dir: TempDir,
}

impl Process {
    /// Starts `command`, with both its outputs in a file in `dir`.
    pub fn spawn(command: &mut Command, dir: TempDir) -> Result<Self> {
        let name = command.get_program().display().to_string();
        let log = File::create(dir.path().join("log"))?;
        let child =
            command.stdout(log.try_clone()?).stderr(log).spawn().with_context(|| format!("cannot start {name}"))?;
        Ok(Self { child, name, dir })
    }

    /// Polls `ready` with the log so far until it gives a value.
    pub async fn wait_for<T>(&mut self, ready: impl AsyncFn(&str) -> Option<T>) -> Result<T> {
        let started = Instant::now();
        loop {
            if let Some(value) = ready(&self.log()).await {
                return Ok(value);
            }
            if self.child.try_wait()?.is_some() || started.elapsed() > START_TIMEOUT {
                bail!("{} did not start\n{}", self.name, self.log_tail());
            }
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    }

    pub fn cpu_time(&self) -> Result<Duration> {
        self.family()?.into_iter().map(cpu_time).sum()
    }

    /// Its id and its children's, since a router may run a nats-server.
    fn family(&self) -> Result<Vec<u32>> {
        let mut pids = vec![self.child.id()];
        for thread in fs::read_dir(format!("/proc/{}/task", self.child.id()))? {
            // A thread may have ended since it was listed.
            let children = fs::read_to_string(thread?.path().join("children")).unwrap_or_default();
            pids.extend(children.split_whitespace().filter_map(|pid| pid.parse::<u32>().ok()));
        }
        Ok(pids)
    }

    /// The most memory it has had resident since it started, in MiB.
    pub fn peak_rss(&self) -> Result<f64> {
        let peak = |pid| {
            let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
            let kib = status
                .lines()
                .find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"))
                .with_context(|| format!("{} has exited", self.name))?;
            Ok(kib.trim().parse::<f64>()? / 1024.0)
        };
        self.family()?.into_iter().map(peak).sum()
    }

    /// The last lines of the log other than those that each event writes, to explain a failure.
    pub fn log_tail(&self) -> String {
        let log = self.log();
        let lines: Vec<_> = log.lines().filter(|line| !line.contains("\"INFO\"")).collect();
        let tail = lines[lines.len().saturating_sub(10)..].join("\n");
        format!("The log of {}, without INFO lines, ends:\n{tail}", self.name)
    }

    fn log(&self) -> String {
        let log = fs::read(self.dir.path().join("log")).unwrap_or_default();
        String::from_utf8_lossy(&log).into_owned()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub fn free_addr() -> Result<SocketAddr> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?)
}

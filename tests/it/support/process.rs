//! A child process: its output, its signals and its end.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, ChildStdin, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::wait::{PATIENCE, eventually, eventually_within};

const LINES_SHOWN_ON_FAILURE: usize = 60;

/// Killed when dropped. If the test is failing, the end of its output is printed.
pub struct Process {
    name: String,
    child: Mutex<Child>,
    stdout: Capture,
    stderr: Capture,
}

impl Process {
    pub fn spawn(name: &str, command: &mut Command) -> Self {
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap_or_else(|error| panic!("cannot start {:?}: {error}", command.get_program()));
        Self {
            name: name.to_owned(),
            stdout: Capture::start(child.stdout.take().unwrap()),
            stderr: Capture::start(child.stderr.take().unwrap()),
            child: Mutex::new(child),
        }
    }

    /// Writes `input` to the standard input and closes it.
    pub fn feed(&self, input: &[u8]) {
        let mut stdin: ChildStdin = self.child.lock().unwrap().stdin.take().unwrap();
        let input = input.to_vec();
        thread::spawn(move || stdin.write_all(&input));
    }

    pub fn pid(&self) -> u32 {
        self.child.lock().unwrap().id()
    }

    pub fn status(&self) -> Option<ExitStatus> {
        self.child.lock().unwrap().try_wait().unwrap()
    }

    /// Does nothing once the process has ended, since its id may then be another's.
    pub fn signal(&self, signal: Signal) {
        let mut child = self.child.lock().unwrap();
        if child.try_wait().unwrap().is_none() {
            kill_process(Pid::from_child(&child), signal).unwrap();
        }
    }

    /// `kill -9`.
    pub fn kill(&self) {
        self.signal(Signal::KILL);
        self.child.lock().unwrap().wait().unwrap();
    }

    /// SIGTERM, then waits for the exit.
    pub async fn terminate(&self) -> ExitStatus {
        self.signal(Signal::TERM);
        self.exited().await
    }

    pub async fn exited(&self) -> ExitStatus {
        self.exited_within(PATIENCE).await
    }

    /// Waits for the exit and for the last of the output.
    pub async fn exited_within(&self, limit: Duration) -> ExitStatus {
        eventually_within(limit, &format!("{} exits", self.name), async || {
            self.status().filter(|_| self.output_ended())
        })
        .await
    }

    pub async fn output(&self) -> Output {
        Output { status: self.exited().await, stdout: self.stdout(), stderr: self.stderr() }
    }

    pub fn stdout(&self) -> String {
        self.stdout.lines.lock().unwrap().concat()
    }

    pub fn stderr(&self) -> String {
        self.stderr.lines.lock().unwrap().concat()
    }

    /// The lines of stderr that contain every one of `needles`.
    pub fn lines_with(&self, needles: &[&str]) -> Vec<String> {
        let lines = self.stderr.lines.lock().unwrap();
        lines.iter().filter(|line| needles.iter().all(|needle| line.contains(needle))).cloned().collect()
    }

    /// Waits for the `n`th such line, counting from 1. Fails at once if the process has ended.
    pub async fn wait_for_line(&self, n: usize, needles: &[&str]) -> String {
        let what = format!("{} logs {needles:?} {n} time(s)", self.name);
        eventually(&what, async || {
            let ended = self.output_ended();
            let line = self.lines_with(needles).into_iter().nth(n - 1);
            assert!(line.is_some() || !ended, "it ended before this: {what}");
            line
        })
        .await
    }

    /// While `false`, nothing reads stderr, so its pipe fills up.
    pub fn read_logs(&self, read: bool) {
        self.stderr.paused.store(!read, Ordering::Relaxed);
    }

    /// Drops the lines of stderr read so far, which a long run has no room for.
    pub fn forget_logs(&self) {
        self.stderr.lines.lock().unwrap().clear();
    }

    /// The number after `field` in one of Linux's files about the process, such as `io`.
    pub fn figure(&self, file: &str, field: &str) -> u64 {
        let text = std::fs::read_to_string(format!("/proc/{}/{file}", self.pid())).unwrap();
        text.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().next()?.parse().ok()).unwrap()
    }

    /// Resident memory, in bytes.
    pub fn rss(&self) -> u64 {
        let pid = self.pid().to_string();
        let kib = match std::fs::read_to_string(format!("/proc/{pid}/status")) {
            Ok(status) => {
                let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
                line.expect("the process is running").replace("kB", "")
            }
            Err(_) => {
                let ps = Command::new("ps").args(["-o", "rss=", "-p", &pid]).output();
                String::from_utf8(ps.unwrap().stdout).unwrap()
            }
        };
        kib.trim().parse::<u64>().unwrap() * 1024
    }

    fn output_ended(&self) -> bool {
        self.stdout.reader.is_finished() && self.stderr.reader.is_finished()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.read_logs(true);
        self.kill();
        if thread::panicking() {
            self.stdout.print_tail(&format!("{} stdout", self.name));
            self.stderr.print_tail(&format!("{} stderr", self.name));
        }
    }
}

struct Capture {
    lines: Arc<Mutex<Vec<String>>>,
    paused: Arc<AtomicBool>,
    reader: JoinHandle<()>,
}

impl Capture {
    fn start(pipe: impl Read + Send + 'static) -> Self {
        let lines = Arc::new(Mutex::new(Vec::new()));
        let paused = Arc::new(AtomicBool::new(false));
        let reader = thread::spawn({
            let (lines, paused) = (lines.clone(), paused.clone());
            move || {
                let mut pipe = BufReader::new(pipe);
                let mut line = Vec::new();
                while pipe.read_until(b'\n', &mut line).is_ok_and(|n| n > 0) {
                    let text = String::from_utf8_lossy(&line).into_owned();
                    lines.lock().unwrap().push(text);
                    line.clear();
                    while paused.load(Ordering::Relaxed) {
                        thread::sleep(Duration::from_millis(10));
                    }
                }
            }
        });
        Self { lines, paused, reader }
    }

    fn print_tail(&self, title: &str) {
        let lines = self.lines.lock().unwrap();
        let skipped = lines.len().saturating_sub(LINES_SHOWN_ON_FAILURE);
        if !lines.is_empty() {
            eprintln!("---- {title} ({skipped} earlier lines left out) ----");
            eprintln!("{}", lines[skipped..].concat());
        }
    }
}

/// What a finished command left.
#[derive(Debug)]
pub struct Output {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    #[track_caller]
    pub fn succeeded(self) -> Self {
        assert!(self.status.success(), "expected success: {self:#?}");
        self
    }

    /// Asserts an orderly failure: a non-zero exit that is neither a panic nor a signal.
    #[track_caller]
    pub fn failed(self) -> Self {
        let orderly = !matches!(self.status.code(), None | Some(0 | 101));
        assert!(orderly, "expected a failure: {self:#?}");
        self
    }

    /// Asserts that stdout and stderr between them contain every one of `needles`.
    #[track_caller]
    pub fn says(self, needles: &[&str]) -> Self {
        let text = self.text();
        for needle in needles {
            assert!(text.contains(needle), "{needle:?} is not in:\n{text}");
        }
        self
    }

    pub fn text(&self) -> String {
        format!("{}{}", self.stdout, self.stderr)
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self:#?}"))
    }

    pub fn json_lines(&self) -> Vec<Value> {
        let parse = |line| serde_json::from_str(line).unwrap_or_else(|e| panic!("{e}: {line}"));
        self.stdout.lines().map(parse).collect()
    }
}

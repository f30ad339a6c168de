//! The folder and environment that the program runs in.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;

use tempfile::TempDir;

use super::{Output, Port, Process, Router, fresh_id};

/// The signing secret of the account `default`.
pub const SECRET: &str = "whsec_integration_default";

pub const ADMIN_TOKEN: &str = "token_of_the_integration_console";

/// The routes of a test that gives none.
pub const ROUTES: &str = "stripe.shop:\n  - shop.example.com\n";

/// The library that shifts a process's clock, for `LD_PRELOAD`.
pub fn libfaketime() -> PathBuf {
    let folders = fs::read_dir("/usr/lib").into_iter().flatten().flatten();
    let mut paths = folders.map(|folder| folder.path().join("faketime/libfaketimeMT.so.1"));
    paths.find(|path| path.exists()).expect("this test needs Debian's libfaketime")
}

/// A temporary working folder with `routes.yml`, and the whole of the program's environment.
/// Clones share the folder, so `router.setup().clone().serve()` is a second router on the same files.
#[derive(Clone)]
pub struct Setup {
    dir: Arc<TempDir>,
    env: BTreeMap<String, OsString>,
    program: PathBuf,
    _ports: Vec<Arc<Port>>,
}

impl Setup {
    /// With a `NATS_URL` and a `STRIPE_API_BASE` at which nothing listens.
    pub fn new() -> Self {
        let nowhere = Port::reserve();
        let nats_url = format!("nats://{}", nowhere.addr());
        let api_base = format!("http://{}", nowhere.addr());
        let (dir, program) = (Arc::new(TempDir::new().unwrap()), env!("CARGO_BIN_EXE_stripe-router").into());
        let setup = Self { dir, env: BTreeMap::new(), program, _ports: vec![Arc::new(nowhere)] };
        setup
            .routes(ROUTES)
            .env("NATS_URL", nats_url)
            .env("STRIPE_API_BASE", api_base)
            .env("STRIPE_WEBHOOK_SECRET", SECRET)
            .env("ADMIN_TOKEN", ADMIN_TOKEN)
            .env("LISTEN_ADDR", "127.0.0.1:0")
            .env("ADMIN_ADDR", "127.0.0.1:0")
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.env.insert(name.to_owned(), value.as_ref().to_owned());
        self
    }

    /// Makes the intervals that the router passes through `clock::shortened` a fifth as long.
    pub fn hurried(self) -> Self {
        self.env("TEST_SPEEDUP", "5")
    }

    /// Runs another build of the program.
    pub fn program(self, program: impl Into<PathBuf>) -> Self {
        Self { program: program.into(), ..self }
    }

    pub fn without(mut self, name: &str) -> Self {
        self.env.remove(name);
        self
    }

    /// Keeps both listeners' addresses the same across restarts. For one router at a time.
    pub fn fixed_ports(mut self) -> Self {
        for name in ["LISTEN_ADDR", "ADMIN_ADDR"] {
            let port = Port::reserve();
            self = self.env(name, port.addr().to_string());
            self._ports.push(Arc::new(port));
        }
        self
    }

    pub fn routes(self, text: impl AsRef<[u8]>) -> Self {
        self.file("routes.yml", text)
    }

    /// Sets `DESTINATIONS_DIR` to `config.d`, which may be empty.
    pub fn destinations_dir(self) -> Self {
        fs::create_dir_all(self.path("config.d")).unwrap();
        self.env("DESTINATIONS_DIR", "config.d")
    }

    /// Writes `config.d/{name}.yml`.
    pub fn destination(self, name: &str, text: impl AsRef<[u8]>) -> Self {
        self.destinations_dir().file(&format!("config.d/{name}.yml"), text)
    }

    /// Sets `ACCOUNTS_DIR` to `accounts`, which may be empty.
    pub fn accounts_dir(self) -> Self {
        fs::create_dir_all(self.path("accounts")).unwrap();
        self.env("ACCOUNTS_DIR", "accounts")
    }

    /// Writes `accounts/{name}`.
    pub fn account(self, name: &str, secrets: impl AsRef<[u8]>) -> Self {
        self.accounts_dir().file(&format!("accounts/{name}"), secrets)
    }

    pub fn file(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        self.write(name, content);
        self
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Saves in place, making the folders on the way.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    /// Saves by renaming a new file over the old.
    pub fn replace(&self, name: &str, content: impl AsRef<[u8]>) {
        self.write(".saving", content);
        fs::rename(self.path(".saving"), self.path(name)).unwrap();
    }

    /// Makes `dir` hold `files` as Kubernetes does for a ConfigMap or a Secret: each name is a link
    /// through `..data`, and an update swaps that one link.
    pub fn project(&self, dir: &str, files: &[(&str, &str)]) {
        let (mount, version) = (self.path(dir), fresh_id("..version"));
        fs::create_dir_all(mount.join(&version)).unwrap();
        for (name, content) in files {
            fs::write(mount.join(&version).join(name), content).unwrap();
        }
        let previous = fs::read_link(mount.join("..data"));
        symlink(&version, mount.join("..data_tmp")).unwrap();
        fs::rename(mount.join("..data_tmp"), mount.join("..data")).unwrap();
        for (name, _) in files.iter().filter(|(name, _)| !mount.join(name).is_symlink()) {
            symlink(format!("..data/{name}"), mount.join(name)).unwrap();
        }
        for entry in fs::read_dir(&mount).unwrap() {
            let link = entry.unwrap().path();
            if !link.exists() {
                fs::remove_file(link).unwrap();
            }
        }
        if let Ok(previous) = previous {
            fs::remove_dir_all(mount.join(previous)).unwrap();
        }
    }

    pub fn remove(&self, name: &str) {
        fs::remove_file(self.path(name)).unwrap();
    }

    /// The program with these settings and no others.
    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(&self.program);
        command.args(args).current_dir(self.dir.path());
        command.env_clear().envs(&self.env);
        command
    }

    /// Starts a command and leaves it running.
    pub fn spawn(&self, args: &[&str]) -> Process {
        let name = format!("stripe-router {}", args.join(" "));
        Process::spawn(&name, &mut self.command(args))
    }

    /// Runs a command to its end.
    pub async fn run(&self, args: &[&str]) -> Output {
        self.run_with_input(args, "").await
    }

    pub async fn run_with_input(&self, args: &[&str], input: impl AsRef<[u8]>) -> Output {
        let process = self.spawn(args);
        process.feed(input.as_ref());
        process.output().await
    }

    /// The subjects that `explain` gives for an event of the account `default`, in order of name.
    pub async fn explain(&self, event: impl AsRef<[u8]>) -> Vec<String> {
        let output = self.run_with_input(&["explain", "-", "--json"], event).await;
        let subjects = output.succeeded().json()["subjects"].take();
        let mut subjects: Vec<String> = serde_json::from_value(subjects).unwrap();
        subjects.sort();
        subjects
    }

    /// Starts `serve` and waits until it is healthy.
    pub async fn serve(self) -> Router {
        let router = self.start(&["serve"]).await;
        router.wait_healthy().await;
        router
    }

    /// Starts `deliver` and waits until it is healthy.
    pub async fn deliver(self) -> Router {
        let setup = self.without("STRIPE_WEBHOOK_SECRET");
        let router = setup.start(&["deliver"]).await;
        router.wait_healthy().await;
        router
    }

    /// Starts a command that listens, and waits only until it does.
    pub async fn start(self, args: &[&str]) -> Router {
        Router::start(self, args).await
    }

    pub(super) fn has_admin(&self) -> bool {
        self.env.get("ADMIN_ADDR").is_none_or(|addr| addr != "off")
    }
}

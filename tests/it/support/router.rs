//! The running program.

use std::net::SocketAddr;
use std::process::ExitStatus;

use rustix::process::Signal;
use serde_json::Value;

use super::{ADMIN_TOKEN, Nats, Output, Process, Response, Sender, Setup, client, eventually, get};

/// `serve`, `deliver` or `dev`, with its listeners open.
pub struct Router {
    process: Process,
    setup: Setup,
    args: Vec<String>,
    public: Option<(SocketAddr, Sender)>,
    admin: Option<SocketAddr>,
}

impl Router {
    /// The start of a router on `nats`: go on with the methods of `Setup`, and end with `serve`.
    pub fn with(nats: &Nats) -> Setup {
        Setup::new().env("NATS_URL", nats.url())
    }

    pub(super) async fn start(setup: Setup, args: &[&str]) -> Self {
        let process = setup.spawn(args);
        let (mut public, mut admin) = (None, None);
        if setup.has_admin() {
            admin = Some(logged_addr(&process, "admin listening").await);
        }
        if args.first() != Some(&"deliver") {
            let addr = logged_addr(&process, "listening").await;
            public = Some((addr, Sender::new(addr)));
        }
        Self { process, setup, args: args.iter().map(|&arg| arg.to_owned()).collect(), public, admin }
    }

    /// Kills it if it still runs, and starts it again with an empty log. Does not wait for health.
    /// The addresses change unless the setup has `fixed_ports`.
    pub async fn restart(&mut self) {
        self.kill();
        let args: Vec<&str> = self.args.iter().map(String::as_str).collect();
        *self = Self::start(self.setup.clone(), &args).await;
    }

    /// `kill -9`.
    pub fn kill(&self) {
        self.process.kill();
    }

    /// SIGTERM, then waits for the exit.
    pub async fn terminate(&self) -> ExitStatus {
        self.process.terminate().await
    }

    pub fn sighup(&self) {
        self.process.signal(Signal::HUP);
    }

    /// For other signals, raw output and memory.
    pub fn process(&self) -> &Process {
        &self.process
    }

    /// For its files.
    pub fn setup(&self) -> &Setup {
        &self.setup
    }

    /// Runs another command with the same files and settings.
    pub async fn run(&self, args: &[&str]) -> Output {
        self.setup.run(args).await
    }

    pub fn addr(&self) -> SocketAddr {
        self.public.as_ref().expect("a public listener").0
    }

    pub fn admin_addr(&self) -> SocketAddr {
        self.admin.expect("an admin listener")
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.addr())
    }

    pub fn admin_url(&self, path: &str) -> String {
        format!("http://{}{path}", self.admin_addr())
    }

    pub fn sender(&self) -> Sender {
        self.public.as_ref().expect("a public listener").1.clone()
    }

    /// Signs `body` and posts it to the account `default`.
    pub async fn post(&self, body: impl AsRef<[u8]>) -> Response {
        self.sender().post(body).await
    }

    pub async fn post_as(&self, account: &str, secret: &str, body: impl AsRef<[u8]>) -> Response {
        self.sender().account(account, secret).post(body).await
    }

    pub async fn get(&self, path: &str) -> Response {
        get(&self.url(path)).await
    }

    /// With the console's token, unless the test has set another.
    pub async fn admin_get(&self, path: &str) -> Response {
        Response::to(client().get(self.admin_url(path)).bearer_auth(ADMIN_TOKEN)).await.unwrap()
    }

    /// The status of `/healthcheck`.
    pub async fn health(&self) -> u16 {
        match self.public {
            Some(_) => self.get("/healthcheck").await.status,
            None => self.admin_get("/healthcheck").await.status,
        }
    }

    pub async fn wait_healthy(&self) {
        eventually("/healthcheck is 200", async || self.health().await == 200).await;
    }

    pub async fn wait_unhealthy(&self) {
        eventually("/healthcheck is 503", async || self.health().await == 503).await;
    }

    /// The log lines so far whose text contains every one of `needles`.
    pub fn logs(&self, needles: &[&str]) -> Vec<Value> {
        let lines = self.process.lines_with(needles);
        lines.iter().map(|line| parse(line)).collect()
    }

    /// Waits for the first such line: `wait_for_log(&["WARN", event.id()])`.
    pub async fn wait_for_log(&self, needles: &[&str]) -> Value {
        self.wait_for_nth_log(1, needles).await
    }

    /// Counts from 1.
    pub async fn wait_for_nth_log(&self, n: usize, needles: &[&str]) -> Value {
        parse(&self.process.wait_for_line(n, needles).await)
    }
}

async fn logged_addr(process: &Process, message: &str) -> SocketAddr {
    let needle = format!(r#""message":"{message}""#);
    let line = parse(&process.wait_for_line(1, &[&needle]).await);
    line["addr"].as_str().unwrap().parse().unwrap()
}

fn parse(line: &str) -> Value {
    serde_json::from_str(line).unwrap_or_else(|error| panic!("{error} in the log line {line}"))
}

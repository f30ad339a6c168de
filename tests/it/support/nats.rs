//! A real nats-server, and what is stored on it.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;
use std::time::Duration;

use async_nats::{Client, ConnectOptions, HeaderMap};
use base64::prelude::{BASE64_STANDARD, Engine};
use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::tls::crypto_provider;
use super::{Port, Process, eventually};

const NO_MESSAGE_FOUND: u64 = 10037;

/// The nats-server binary under test.
pub fn nats_server() -> PathBuf {
    let chosen = std::env::var_os("NATS_SERVER").filter(|name| !name.is_empty());
    let fetched = Path::new(env!("CARGO_MANIFEST_DIR")).join(".tools/nats-server");
    let name = match chosen {
        Some(name) => PathBuf::from(name),
        None if fetched.is_file() => fetched,
        None => PathBuf::from("nats-server"),
    };
    let path = std::env::var_os("PATH").unwrap_or_default();
    let on_path = std::env::split_paths(&path).map(|dir| dir.join(&name));
    std::iter::once(name.clone())
        .chain(on_path)
        .find(|candidate| candidate.is_file())
        .and_then(|found| std::path::absolute(found).ok())
        .unwrap_or_else(|| panic!("{name:?} not found: run `make test`, or set NATS_SERVER"))
}

/// One server with JetStream. Its port and store outlive a stop.
pub struct Nats {
    process: Option<Process>,
    port: Port,
    dir: TempDir,
}

impl Nats {
    pub async fn start() -> Self {
        Self::start_with("").await
    }

    /// `config` is added to the server's file. It may hold a `jetstream { .. }` block.
    pub async fn start_with(config: &str) -> Self {
        let mut nats = Self::stopped(config);
        nats.restart().await;
        nats
    }

    /// A server that has an address but does not run until `restart`.
    pub fn stopped(config: &str) -> Self {
        let nats = Self { process: None, port: Port::reserve(), dir: TempDir::new().unwrap() };
        nats.configure(config);
        nats
    }

    /// Replaces the added configuration, from the next `restart` on.
    pub fn configure(&self, config: &str) {
        let text = format!("listen: \"{}\"\n{config}\n", self.addr());
        std::fs::write(self.dir.path().join("nats.conf"), text).unwrap();
    }

    pub fn store_dir(&self) -> PathBuf {
        self.dir.path().into()
    }

    /// Starts the server on the same port and store, stopping it first if it runs.
    pub async fn restart(&mut self) {
        self.stop().await;
        let mut command = Command::new(nats_server());
        command.current_dir(self.dir.path());
        command.args(["-c", "nats.conf", "-js", "-sd"]);
        command.arg(self.dir.path());
        let process = Process::spawn(&format!("nats-server {}", self.addr()), &mut command);
        process.wait_for_line(1, &["Server is ready"]).await;
        self.process = Some(process);
    }

    /// An orderly shutdown.
    pub async fn stop(&mut self) {
        if let Some(process) = self.process.take() {
            process.signal(Signal::CONT);
            process.signal(Signal::INT);
            process.exited().await;
        }
    }

    /// `kill -9`.
    pub fn kill(&mut self) {
        self.process = None;
    }

    /// Empties the store of a stopped server, as the loss of its volume would.
    pub fn wipe(&self) {
        std::fs::remove_dir_all(self.dir.path().join("jetstream")).unwrap();
    }

    /// The content of every file in its store.
    pub fn files(&self) -> Vec<Vec<u8>> {
        let (mut paths, mut files) = (vec![self.dir.path().join("jetstream")], Vec::new());
        while let Some(path) = paths.pop() {
            match std::fs::read_dir(&path) {
                Ok(entries) => paths.extend(entries.flatten().map(|entry| entry.path())),
                Err(_) => files.extend(std::fs::read(&path)),
            }
        }
        files
    }

    /// SIGSTOP: connections stay open and nothing answers.
    pub fn freeze(&self) {
        self.process().signal(Signal::STOP);
    }

    /// SIGCONT.
    pub fn thaw(&self) {
        self.process().signal(Signal::CONT);
    }

    pub fn is_running(&self) -> bool {
        self.process.is_some()
    }

    pub fn process(&self) -> &Process {
        self.process.as_ref().expect("nats-server is running")
    }

    pub fn addr(&self) -> SocketAddr {
        self.port.addr()
    }

    pub fn url(&self) -> String {
        format!("nats://{}", self.addr())
    }

    /// Major, minor and patch: `Nats::version() >= (2, 11, 0)`.
    pub fn version() -> (u32, u32, u32) {
        static VERSION: OnceLock<(u32, u32, u32)> = OnceLock::new();
        *VERSION.get_or_init(|| {
            let output = Command::new(nats_server()).arg("--version").output();
            let text = String::from_utf8(output.unwrap().stdout).unwrap();
            let mut numbers = text.split(|c: char| !c.is_ascii_digit()).filter_map(|digits| digits.parse().ok());
            let mut next = || numbers.next().expect("a version of three numbers");
            (next(), next(), next())
        })
    }

    /// A new connection.
    pub async fn client(&self) -> Client {
        crypto_provider();
        let options = ConnectOptions::new().request_timeout(Some(Duration::from_secs(5)));
        options.connect(self.url()).await.unwrap()
    }

    /// One request to `$JS.API.{endpoint}`, whose reply may hold an `error`. `None` if none came.
    /// The raw API is the same on every server version, which the client library's is not.
    pub async fn try_api(&self, endpoint: &str, body: Value) -> Option<Value> {
        request(&self.client().await, endpoint, body).await
    }

    /// As `try_api`, but waits for a reply, and fails on an error.
    pub async fn api(&self, endpoint: &str, body: Value) -> Value {
        let what = format!("JetStream answers {endpoint}");
        let reply = eventually(&what, async || self.try_api(endpoint, body.clone()).await).await;
        assert!(reply["error"].is_null(), "{endpoint}: {reply}");
        reply
    }

    /// `config` is a stream's configuration, such as `{"name": "A", "subjects": ["a.>"]}`.
    pub async fn create_stream(&self, config: Value) {
        let name = config["name"].as_str().expect("the stream has a name");
        let endpoint = format!("STREAM.CREATE.{name}");
        self.api(&endpoint, config).await;
    }

    pub async fn delete_stream(&self, name: &str) {
        let endpoint = format!("STREAM.DELETE.{name}");
        self.api(&endpoint, Value::Null).await;
    }

    /// Has `config`, `state` and, in a cluster, `cluster`.
    pub async fn stream_info(&self, name: &str) -> Value {
        self.api(&format!("STREAM.INFO.{name}"), Value::Null).await
    }

    pub async fn stream_names(&self) -> Vec<String> {
        self.streams_with(">").await
    }

    /// The streams that cover some of `subject`.
    pub async fn streams_with(&self, subject: &str) -> Vec<String> {
        let reply = self.api("STREAM.NAMES", json!({"subject": subject})).await;
        serde_json::from_value::<Option<_>>(reply["streams"].clone()).unwrap().unwrap_or_default()
    }

    /// The info of each consumer of `stream`.
    pub async fn consumers(&self, stream: &str) -> Vec<Value> {
        let endpoint = format!("CONSUMER.LIST.{stream}");
        let reply = self.api(&endpoint, Value::Null).await;
        reply["consumers"].as_array().cloned().unwrap_or_default()
    }

    /// Stores a message as another system would, and waits for JetStream's ack.
    pub async fn publish(&self, subject: &str, headers: &[(&str, &str)], body: impl AsRef<[u8]>) {
        let client = self.client().await;
        let (subject, body) = (subject.to_owned(), body.as_ref().to_vec().into());
        let reply = if headers.is_empty() {
            client.request(subject, body).await
        } else {
            let mut map = HeaderMap::new();
            for (name, value) in headers {
                map.append(*name, *value);
            }
            client.request_with_headers(subject, map, body).await
        };
        let ack: Value = serde_json::from_slice(&reply.unwrap().payload).unwrap();
        assert!(ack["error"].is_null(), "{ack}");
    }

    /// How many messages are stored on `subject`, which may have wildcards.
    pub async fn count(&self, subject: &str) -> u64 {
        let mut total = 0;
        for stream in self.streams_with(subject).await {
            let endpoint = format!("STREAM.INFO.{stream}");
            let filter = json!({"subjects_filter": subject});
            let info = self.api(&endpoint, filter).await;
            if let Some(counts) = info["state"]["subjects"].as_object() {
                total += counts.values().filter_map(Value::as_u64).sum::<u64>();
            }
        }
        total
    }

    /// What is stored on `subject`, oldest first. It makes no consumer, which the router would see.
    pub async fn messages(&self, subject: &str) -> Vec<Stored> {
        let mut messages = Vec::new();
        for stream in self.streams_with(subject).await {
            messages.extend(self.stream_messages(&stream, subject).await);
        }
        messages
    }

    /// What `stream` holds on `subject`; `>` for all of it.
    pub async fn stream_messages(&self, stream: &str, subject: &str) -> Vec<Stored> {
        let client = self.client().await;
        let endpoint = format!("STREAM.MSG.GET.{stream}");
        let mut messages: Vec<Stored> = Vec::new();
        loop {
            let from = messages.last().map_or(1, |last| last.sequence + 1);
            let query = json!({"seq": from, "next_by_subj": subject});
            let reply = eventually(&format!("JetStream answers {endpoint}"), async || {
                request(&client, &endpoint, query.clone()).await
            })
            .await;
            if reply["error"]["err_code"] == NO_MESSAGE_FOUND {
                return messages;
            }
            assert!(reply["error"].is_null(), "{endpoint}: {reply}");
            messages.push(Stored::from_api(&reply["message"]));
        }
    }

    /// The ids of the events on `subject`, oldest first.
    pub async fn ids(&self, subject: &str) -> Vec<String> {
        let messages = self.messages(subject).await;
        messages.iter().map(Stored::id).collect()
    }
}

async fn request(client: &Client, endpoint: &str, body: Value) -> Option<Value> {
    let payload = match body {
        Value::Null => String::new(),
        body => body.to_string(),
    };
    let reply = client.request(format!("$JS.API.{endpoint}"), payload.into());
    Some(serde_json::from_slice(&reply.await.ok()?.payload).unwrap())
}

/// A message in a stream.
#[derive(Clone, Debug)]
pub struct Stored {
    pub sequence: u64,
    pub headers: BTreeMap<String, String>,
    pub body: Vec<u8>,
}

impl Stored {
    fn from_api(message: &Value) -> Self {
        let decode = |field: &str| {
            let text = message[field].as_str().unwrap_or_default();
            BASE64_STANDARD.decode(text).unwrap()
        };
        let headers = String::from_utf8_lossy(&decode("hdrs"))
            .lines()
            .filter_map(|line| line.split_once(':'))
            .map(|(name, value)| (name.to_owned(), value.trim().to_owned()))
            .collect();
        Self { sequence: message["seq"].as_u64().unwrap(), headers, body: decode("data") }
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(String::as_str)
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    /// The id of the event in the body.
    pub fn id(&self) -> String {
        self.json()["id"].as_str().unwrap().to_owned()
    }
}

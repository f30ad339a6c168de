//! The folder of the nats-server that the router runs itself.

use std::fs::{self, File};
use std::path::PathBuf;

use anyhow::{Context, ensure};

use super::setting;
use super::source::Source;

#[derive(Clone)]
pub struct DataDir {
    pub path: PathBuf,
}

impl DataDir {
    pub fn of(source: &Source) -> Self {
        Self { path: source.text(setting::DATA_DIR).unwrap_or_default().into() }
    }

    /// Locked for as long as the router or its server runs.
    pub fn lock(&self) -> PathBuf {
        self.path.join("lock")
    }

    pub fn config(&self) -> PathBuf {
        self.path.join("nats-server.conf")
    }

    /// Holds the server's address.
    pub fn url(&self) -> PathBuf {
        self.path.join("nats-url")
    }

    /// The address of the server that runs here now. After it has ended, another may listen at that address.
    pub fn running_server(&self) -> anyhow::Result<String> {
        let path = self.path.display();
        let absent = || format!("WITH_NATS is set, but no router is running in DATA_DIR ({path}): start `serve` first");
        let lock = match File::open(self.lock()) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => anyhow::bail!(absent()),
            lock => lock.with_context(|| format!("cannot read DATA_DIR ({path}): run this as the router's user"))?,
        };
        ensure!(lock.try_lock_shared().is_err(), absent());
        let url = fs::read_to_string(self.url());
        url.with_context(|| format!("cannot read the address in DATA_DIR ({path}): the router may still be starting"))
    }
}

//! The folder of the nats-server that the router runs itself.

use std::fs::{self, File};
use std::path::PathBuf;

use anyhow::{Context, ensure};
use secrecy::SecretString;

use super::setting;
use super::source::Source;

/// With less than this free, a server that started would fail again at its first writes.
const LEAST_FREE_BYTES: u64 = 1 << 20;
/// Several of the blocks in which NATS stores a stream.
const MOST_RESERVED_BYTES: u64 = 64 << 20;

#[derive(Clone)]
pub struct DataDir {
    pub path: PathBuf,
}

/// The file system that holds the folder, in bytes.
#[derive(Clone, Copy)]
pub struct Disk {
    size: u64,
    free: u64,
}

impl Disk {
    /// The server's `max_file_store`. Left to itself, NATS takes a part of what is free at each start, and then counts
    /// what it already holds against that. The rest is for its indexes, and for deleted messages that are still on disk.
    pub fn max_file_store(self) -> u64 {
        self.size / 4 * 3
    }

    /// How much a server that holds `used` can hold in all, given what other programs have put on the disk.
    pub fn limit(self, used: u64) -> u64 {
        self.max_file_store().min((used + self.free) / 4 * 3)
    }

    /// Whether events must be refused. NATS gives back the space of deleted messages only every two minutes, and
    /// needs some to do so. If it filled the disk meanwhile, it could never free it.
    pub fn is_nearly_full(self) -> bool {
        self.free < (self.size / 16).clamp(LEAST_FREE_BYTES, MOST_RESERVED_BYTES)
    }

    pub fn is_full(self) -> bool {
        self.free < LEAST_FREE_BYTES
    }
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

    /// Holds the server's address and login, as `NATS_URL_FILE` takes them.
    pub fn url(&self) -> PathBuf {
        self.path.join("nats-url")
    }

    /// Outlasts a restart, so that the server's other clients can connect again.
    pub fn password(&self) -> PathBuf {
        self.path.join("nats-password")
    }

    /// None on a file system that does not tell its size.
    pub fn disk(&self) -> Option<Disk> {
        let stats = rustix::fs::statvfs(&self.path).ok().filter(|stats| stats.f_blocks > 0)?;
        Some(Disk { size: stats.f_blocks * stats.f_frsize, free: stats.f_bavail * stats.f_frsize })
    }

    /// The URL of the server that runs here now. After it has ended, another may listen at that address.
    pub fn running_server(&self) -> anyhow::Result<SecretString> {
        let path = self.path.display();
        let absent = || format!("WITH_NATS is set, but no router is running in DATA_DIR ({path}): start `serve` first");
        let lock = match File::open(self.lock()) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => anyhow::bail!(absent()),
            lock => lock.with_context(|| format!("cannot read DATA_DIR ({path}): run this as the router's user"))?,
        };
        ensure!(lock.try_lock_shared().is_err(), absent());
        let url = fs::read_to_string(self.url()).map(SecretString::from);
        url.with_context(|| {
            format!("cannot read nats-url in DATA_DIR ({path}): run this as the router's user, once it has started")
        })
    }
}

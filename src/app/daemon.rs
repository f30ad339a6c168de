//! What `serve`, `dev` and `deliver` share: the admin listener, delivery, health, signals and a bounded drain.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use secrecy::SecretString;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::watchers::{check_health, watch_health, watch_stores};
use crate::admin;
use crate::config::nats::NatsSettings;
use crate::config::source::Source;
use crate::config::{setting, settings, units};
use crate::delivery::Delivery;
use crate::ingress::server::Server;
use crate::ops::Ops;

const ADMIN_CONNECTIONS: usize = 128;

pub struct Settings {
    pub nats: NatsSettings,
    pub destinations: Option<PathBuf>,
    admin_addr: Option<SocketAddr>,
    admin_token: Option<SecretString>,
    shutdown_timeout: Duration,
}

impl Settings {
    pub fn read(source: &mut Source) -> Self {
        Self {
            nats: NatsSettings::read(source),
            destinations: settings::folder(source, setting::DESTINATIONS_DIR),
            admin_addr: settings::admin_addr(source),
            admin_token: source.secret(setting::ADMIN_TOKEN),
            shutdown_timeout: source.parse(setting::SHUTDOWN_TIMEOUT, units::duration).unwrap_or_default(),
        }
    }
}

pub struct Daemon {
    pub stop: CancellationToken,
    /// The tasks that a shutdown waits for. All others just end with the process.
    pub tasks: TaskTracker,
    pub admin_addr: Option<SocketAddr>,
    pub destinations_dir: Option<PathBuf>,
    admin: Option<(Server, Option<SecretString>)>,
    delivery: Option<Delivery>,
    shutdown_timeout: Duration,
    signals: [Signal; 2],
}

impl Daemon {
    /// Does all that can fail, before anything is served.
    pub fn prepare(settings: &Settings) -> anyhow::Result<Self> {
        // Best effort: the usual soft limit of 1024 files is below MAX_CONNECTIONS and its overhead.
        let maximum = getrlimit(Resource::Nofile).maximum;
        let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
        let admin =
            settings.admin_addr.map(|addr| Server::bind(addr, "ADMIN_ADDR, which may also be `off`")).transpose()?;
        Ok(Self {
            signals: [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?],
            delivery: settings.destinations.clone().map(Delivery::open).transpose()?,
            destinations_dir: settings.destinations.clone(),
            admin_addr: admin.as_ref().map(|server| server.addr),
            admin: admin.map(|server| (server, settings.admin_token.clone())),
            stop: CancellationToken::new(),
            tasks: TaskTracker::new(),
            shutdown_timeout: settings.shutdown_timeout,
        })
    }

    /// Gives NATS a moment, so that a router beside a running server is healthy from its first request.
    pub async fn start(&mut self, ops: &Ops) {
        let _ = tokio::time::timeout(Duration::from_secs(1), ops.bus.first_contact()).await;
        check_health(ops).await;
        tokio::spawn(watch_health(ops.clone()));
        tokio::spawn(watch_stores(ops.clone()));
        if let Some(delivery) = self.delivery.take() {
            self.tasks.spawn(delivery.run(ops.bus.clone(), self.stop.clone()));
        }
        if let Some((server, token)) = self.admin.take() {
            tracing::info!(addr = %server.addr, "admin listening");
            let app = admin::app(ops.clone(), server.addr, token);
            tokio::spawn(server.run(app, ADMIN_CONNECTIONS, Duration::from_secs(10), self.stop.clone()));
        }
    }

    /// Runs until SIGTERM or SIGINT, then drains. A second signal ends the drain.
    pub async fn finish(mut self, ops: &Ops) {
        let [terminate, interrupt] = &mut self.signals;
        let mut signalled = async || tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} };
        signalled().await;
        tracing::info!("stopping: finishing the work in flight");
        self.stop.cancel();
        self.tasks.close();
        let drained = tokio::select! {
            waited = tokio::time::timeout(self.shutdown_timeout, self.tasks.wait()) => waited.is_ok(),
            () = signalled() => false,
        };
        ops.bus.flush().await;
        match drained {
            true => tracing::info!("stopped"),
            false => tracing::warn!("stopped with work in flight: Stripe and JetStream will send it again"),
        }
    }
}

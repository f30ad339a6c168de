//! What `serve`, `dev` and `deliver` share: the admin listener, delivery, health, signals and a bounded drain.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use secrecy::SecretString;
use tokio::runtime::Handle;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::accounts::LocalAccounts;
use super::tasks::{self, Alerts};
use crate::admin;
use crate::bus::accounts::registry::MAX_STALENESS;
use crate::bus::{Bus, Role};
use crate::config::alerts::AlertSettings;
use crate::config::nats::NatsSettings;
use crate::config::scan::Target;
use crate::config::source::Source;
use crate::config::{setting, settings, units};
use crate::delivery::{Delivery, folder};
use crate::ingress::server::Server;
use crate::ops::{Ops, activity};

const ADMIN_CONNECTIONS: usize = 128;

pub struct Settings {
    pub nats: NatsSettings,
    pub destinations: Option<Target>,
    admin_addr: Option<SocketAddr>,
    admin_token: Option<SecretString>,
    api_token: Option<SecretString>,
    alerts: AlertSettings,
    shutdown_timeout: Duration,
}

impl Settings {
    pub fn read(source: &mut Source) -> Self {
        Self {
            nats: NatsSettings::read(source),
            destinations: folder::target(source),
            admin_addr: settings::admin_addr(source),
            admin_token: source.secret(setting::ADMIN_TOKEN),
            api_token: source.secret(setting::API_TOKEN),
            alerts: AlertSettings::read(source),
            shutdown_timeout: source.parse(setting::SHUTDOWN_TIMEOUT, units::duration).unwrap_or_default(),
        }
    }
}

pub struct Daemon {
    pub settings: Settings,
    pub stop: CancellationToken,
    /// The tasks that a shutdown waits for.
    pub tasks: TaskTracker,
    /// The tasks that are dropped once those have ended. They would report the stop of our own NATS as a failure.
    pub background: JoinSet<()>,
    /// A second thread, for the console and for the tasks that read many events.
    pub queries: Handle,
    pub admin: Option<Server>,
    /// For `dev`: on loopback, the console then needs no token.
    pub is_console_open: bool,
    delivery: Option<Delivery>,
    alerts: Option<Alerts>,
    signals: [Signal; 2],
}

fn query_thread() -> std::io::Result<Handle> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let handle = runtime.handle().clone();
    std::thread::Builder::new()
        .name("queries".into())
        .stack_size(8 << 20)
        .spawn(move || runtime.block_on(std::future::pending::<()>()))?;
    Ok(handle)
}

impl Daemon {
    /// Does all that can fail, before anything is served.
    pub fn prepare(settings: Settings) -> anyhow::Result<Self> {
        // Best effort: the usual soft limit of 1024 files is below MAX_CONNECTIONS and its overhead.
        let maximum = getrlimit(Resource::Nofile).maximum;
        let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
        let admin =
            settings.admin_addr.map(|addr| Server::bind(addr, "ADMIN_ADDR, which may also be `off`")).transpose()?;
        if admin.is_none() && settings.api_token.is_some() {
            tracing::warn!("the API is off: API_TOKEN is set, but ADMIN_ADDR is off");
        }
        let open = |target| Delivery::open(target, settings.nats.accounts.keyring.clone());
        Ok(Self {
            signals: [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?],
            delivery: settings.destinations.clone().map(open).transpose()?,
            alerts: Some(Alerts::prepare(&settings.alerts)?),
            admin,
            is_console_open: false,
            stop: CancellationToken::new(),
            tasks: TaskTracker::new(),
            background: JoinSet::new(),
            queries: query_thread()?,
            settings,
        })
    }

    pub async fn connect(&mut self, role: Role, accounts: LocalAccounts) -> anyhow::Result<Arc<Bus>> {
        let bus = Bus::open(self.settings.nats.clone(), role).await?;
        accounts.publish(&bus);
        self.background.spawn(accounts.run(bus.clone()));
        Ok(bus)
    }

    /// Gives NATS a moment, so that a router beside a running server is healthy from its first request.
    pub async fn start(&mut self, ops: &Ops) {
        let _ = tokio::time::timeout(Duration::from_secs(1), ops.bus.first_contact()).await;
        let accounts = tokio::time::timeout(Duration::from_secs(1), ops.bus.accounts.sync_within(MAX_STALENESS));
        let _ = tokio::join!(tasks::health::check(ops), accounts);
        tasks::start(ops, self.alerts.take(), &mut self.background, &self.queries);
        if let Some(delivery) = self.delivery.take() {
            let (announced, is_announced) = tokio::sync::oneshot::channel();
            self.tasks.spawn(delivery.run(ops.bus.clone(), self.stop.clone(), announced));
            // So that the first Checkout's answer waits for this process's destinations too.
            if ops.bus.nats.connected().is_ok() {
                let _ = tokio::time::timeout(Duration::from_secs(1), is_announced).await;
            }
        }
        if let Some(server) = self.admin.take() {
            tracing::info!(addr = %server.addr, "admin listening");
            let token = self.settings.admin_token.take();
            let api = admin::api::routes(ops.accounts.clone(), self.settings.api_token.take(), token.as_ref());
            let is_open = self.is_console_open && server.addr.ip().to_canonical().is_loopback();
            let app = admin::app(ops.clone(), token, is_open).merge(api);
            self.queries.spawn(server.run(app, ADMIN_CONNECTIONS, Duration::from_secs(10), self.stop.clone()));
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
            waited = tokio::time::timeout(self.settings.shutdown_timeout, self.tasks.wait()) => waited.is_ok(),
            () = signalled() => false,
        };
        let _ = tokio::time::timeout(Duration::from_millis(500), ops.bus.last_seen.save()).await;
        let _ = tokio::time::timeout(Duration::from_millis(500), activity::record(&ops.bus.state)).await;
        let _ = tokio::time::timeout(Duration::from_millis(500), ops.monitor.withdraw_note()).await;
        ops.bus.nats.flush().await;
        match drained {
            true => tracing::info!("stopped"),
            false => tracing::warn!("stopped with work in flight: Stripe and JetStream will send it again"),
        }
    }
}

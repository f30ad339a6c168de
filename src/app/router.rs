//! The process that takes webhooks.

use std::net::SocketAddr;
use std::sync::Arc;

use super::accounts::LiveAccounts;
use super::daemon::{self, Daemon};
use super::ledger;
use super::routes::LiveRoutes;
use crate::bus::{Bus, Role};
use crate::config::nats::NatsSettings;
use crate::config::settings::{self, Limits};
use crate::config::source::Source;
use crate::dispatch::{Dispatcher, heartbeat, jobs};
use crate::ingress::{self, server::Server};
use crate::ops::Ops;
use crate::routing::Table;
use crate::stripe::signature::Key;

/// A router whose settings and files are good and whose ports are bound.
pub struct Router {
    pub nats: NatsSettings,
    pub table: Table,
    pub public: Server,
    pub daemon: Daemon,
    limits: Limits,
    routes: LiveRoutes,
    accounts: LiveAccounts,
}

impl Router {
    pub fn prepare(source: &mut Source, addr: SocketAddr, default_keys: Option<Arc<[Key]>>) -> anyhow::Result<Self> {
        let (settings, limits) = (daemon::Settings::read(source), Limits::read(source));
        source.finish()?;
        let (routes, table) = LiveRoutes::open(settings::routes_file(source), &settings.nats)?;
        let accounts = LiveAccounts::open(source, default_keys)?;
        let public = Server::bind(addr, "LISTEN_ADDR or PORT")?;
        Ok(Self { daemon: Daemon::prepare(&settings)?, nats: settings.nats, table, public, limits, routes, accounts })
    }

    pub async fn run(self, on_ready: impl FnOnce() -> std::io::Result<()>) -> anyhow::Result<()> {
        let Self { nats, table, public, mut daemon, limits, routes, accounts } = self;
        let bus = Bus::open(nats, Role::Router).await?;
        let dispatcher = Dispatcher::new(bus.clone(), table);
        let ops = Ops { bus, dispatcher: Some(dispatcher.clone()), destinations_dir: daemon.destinations_dir.clone() };
        dispatcher.set_caught_up(false);
        daemon.start(&ops).await;
        let app = ingress::app(dispatcher.clone(), accounts.current.clone(), limits);
        tokio::spawn(accounts.run());
        tokio::spawn(routes.run(ops.clone(), dispatcher.clone()));
        tokio::spawn(ledger::scan(ops.clone(), dispatcher.clone()));
        tokio::spawn(heartbeat::run(dispatcher.clone()));
        tokio::spawn(jobs::run(dispatcher));
        tracing::info!(addr = %public.addr, version = env!("CARGO_PKG_VERSION"), "listening");
        daemon.tasks.spawn(public.run(app, limits.connections, limits.header_timeout, daemon.stop.clone()));
        on_ready()?;
        daemon.finish(&ops).await;
        Ok(())
    }
}

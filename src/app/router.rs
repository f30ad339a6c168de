//! The process that takes webhooks.

use std::net::SocketAddr;

use super::accounts::LocalAccounts;
use super::daemon::{self, Daemon};
use super::routes::LiveRoutes;
use super::stripe;
use crate::bus::Role;
use crate::config::settings::{self, Limits};
use crate::config::source::Source;
use crate::config::stripe::StripeSettings;
use crate::dispatch::{Dispatcher, jobs};
use crate::ingress::{self, server::Server};
use crate::ops::Ops;
use crate::routing::Table;
use crate::stripe::credentials::Credentials;

/// A router whose settings and files are good and whose ports are bound.
pub struct Router {
    pub table: Table,
    pub public: Server,
    pub daemon: Daemon,
    limits: Limits,
    asking: StripeSettings,
    routes: LiveRoutes,
    accounts: LocalAccounts,
}

impl Router {
    pub fn prepare(source: &mut Source, addr: SocketAddr, default: Option<Credentials>) -> anyhow::Result<Self> {
        let settings = daemon::Settings::read(source);
        let limits = Limits::read(source);
        let asking = StripeSettings::read(source);
        source.finish()?;
        let (routes, table) = LiveRoutes::open(settings::routes(source), &settings.nats, &asking)?;
        let accounts = LocalAccounts::open(source, default)?;
        let public = Server::bind(addr, "LISTEN_ADDR or PORT")?;
        Ok(Self { daemon: Daemon::prepare(settings)?, table, public, limits, asking, routes, accounts })
    }

    pub async fn run(self, on_ready: impl FnOnce() -> std::io::Result<()>) -> anyhow::Result<()> {
        let Self { table, public, mut daemon, limits, asking, routes, accounts } = self;
        let bus = daemon.connect(Role::Router, accounts).await?;
        let dispatcher = Dispatcher::new(bus.clone(), table, asking);
        let ops = Ops::new(bus, Some(dispatcher.clone()), daemon.settings.destinations.clone());
        dispatcher.set_caught_up(false);
        daemon.start(&ops).await;
        let app = ingress::app(dispatcher.clone(), limits);
        daemon.background.spawn(routes.run(ops.clone(), dispatcher.clone(), daemon.queries.clone()));
        stripe::start(ops.recovery()?, &mut daemon.background);
        daemon.background.spawn(jobs::run(dispatcher));
        tracing::info!(addr = %public.addr, version = env!("CARGO_PKG_VERSION"), "listening");
        daemon.tasks.spawn(public.run(app, limits.connections, limits.header_timeout, daemon.stop.clone()));
        on_ready()?;
        daemon.finish(&ops).await;
        Ok(())
    }
}

//! `serve`.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;

use secrecy::ExposeSecret;

use super::daemon::{self, Daemon};
use super::reloads::{LiveAccounts, LiveRoutes};
use crate::bus::{Bus, Role};
use crate::config::fault::Faults;
use crate::config::nats::NatsSettings;
use crate::config::settings::{self, Limits};
use crate::config::source::Source;
use crate::dispatch::{Dispatcher, release};
use crate::ingress::{self, server::Server};
use crate::ops::Ops;
use crate::routing::Table;
use crate::stripe::accounts::parse_secrets;
use crate::stripe::signature::Key;

pub const SECRET: &str = "STRIPE_WEBHOOK_SECRET";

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

pub async fn run(mut source: Source) -> anyhow::Result<()> {
    if [SECRET, "STRIPE_WEBHOOK_SECRET_FILE", "ACCOUNTS_DIR"].iter().all(|name| source.given(name).is_none()) {
        source.fault("STRIPE_WEBHOOK_SECRET is not set: give the endpoint's signing secret (whsec_…), or ACCOUNTS_DIR");
    }
    let keys = default_keys(&mut source);
    let addr = settings::listen_addr(&mut source, IpAddr::V4(Ipv4Addr::UNSPECIFIED));
    Router::prepare(&mut source, addr, keys)?.run(|| Ok(())).await
}

pub fn default_keys(source: &mut Source) -> Option<Arc<[Key]>> {
    let secrets = source.secret(SECRET)?;
    let parsed = parse_secrets(secrets.expose_secret(), Faults::of(Path::new(SECRET)));
    parsed
        .map_err(|faults| faults.list.iter().for_each(|fault| source.fault(format!("{SECRET}: {}", fault.message))))
        .ok()
}

impl Router {
    pub fn prepare(source: &mut Source, addr: SocketAddr, default_keys: Option<Arc<[Key]>>) -> anyhow::Result<Self> {
        let (settings, limits) = (daemon::Settings::read(source), Limits::read(source));
        source.finish()?;
        let (routes, table) = LiveRoutes::open(settings::routes_file(source), &settings.nats)?;
        let accounts = LiveAccounts::open(settings::folder(source, "ACCOUNTS_DIR"), default_keys)?;
        let public = Server::bind(addr, "LISTEN_ADDR or PORT")?;
        Ok(Self { daemon: Daemon::prepare(&settings)?, nats: settings.nats, table, public, limits, routes, accounts })
    }

    pub async fn run(self, on_ready: impl FnOnce() -> std::io::Result<()>) -> anyhow::Result<()> {
        let Self { nats, table, public, mut daemon, limits, routes, accounts } = self;
        let bus = Bus::open(nats, Role::Router).await?;
        let dispatcher = Dispatcher::new(bus.clone(), table);
        let ops = Ops { bus, dispatcher: Some(dispatcher.clone()) };
        daemon.start(&ops).await;
        let app = ingress::app(dispatcher.clone(), accounts.current.clone(), limits);
        tokio::spawn(accounts.run());
        tokio::spawn(routes.run(ops.clone(), dispatcher.clone()));
        tokio::spawn(release::run(dispatcher));
        tracing::info!(addr = %public.addr, version = env!("CARGO_PKG_VERSION"), "listening");
        daemon.tasks.spawn(public.run(app, limits.connections, limits.header_timeout, daemon.stop.clone()));
        on_ready()?;
        daemon.finish(&ops).await;
        Ok(())
    }
}

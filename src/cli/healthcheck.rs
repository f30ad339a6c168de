//! `healthcheck`.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use anyhow::ensure;
use reqwest::StatusCode;
use serde_json::json;

use super::output::Format;
use crate::config::settings;
use crate::config::source::Source;
use crate::http_client;

/// The listeners of the router that has these settings.
pub struct Listeners {
    public: SocketAddr,
    admin: Option<SocketAddr>,
}

#[derive(Debug, thiserror::Error)]
#[error("no router answers on {addr}: {cause}")]
pub struct NoAnswer {
    addr: SocketAddr,
    cause: String,
    /// Something took the connection, and then gave no answer.
    pub is_listening: bool,
}

impl Listeners {
    pub fn read(source: &mut Source) -> Self {
        let public = local(settings::listen_addr(source, Ipv4Addr::LOCALHOST.into()));
        Self { public, admin: settings::admin_addr(source).map(local) }
    }

    /// The address that answered `/healthcheck`, and its status.
    pub async fn probe(&self) -> Result<(SocketAddr, StatusCode), NoAnswer> {
        let no_answer = |is_listening, cause| NoAnswer { addr: self.public, cause, is_listening };
        let client = http_client::local(Duration::from_secs(3)).map_err(|cause| no_answer(false, cause))?;
        let probe = async |addr: SocketAddr| {
            client.get(format!("http://{addr}/healthcheck")).send().await.map(|answer| (addr, answer.status()))
        };
        let answer = match (probe(self.public).await, self.admin) {
            // `deliver` has no public listener.
            (Err(error), Some(admin)) if error.is_connect() => probe(admin).await.or(Err(error)),
            (answer, _) => answer,
        };
        answer.map_err(|error| no_answer(!error.is_connect(), http_client::describe(error)))
    }
}

pub async fn run(format: &Format, mut source: Source) -> anyhow::Result<()> {
    let listeners = Listeners::read(&mut source);
    source.finish()?;
    let answer = listeners.probe().await;
    let status = answer.as_ref().ok().map(|(_, status)| *status);
    let healthy = status == Some(StatusCode::OK);
    let result = json!({"healthy": healthy, "status": status.map(|status| status.as_u16())});
    format.print(&result, healthy.then(|| "ok".into()))?;
    let (addr, status) = answer?;
    ensure!(healthy, "{addr} answered {status}: the router's log says why NATS cannot store");
    Ok(())
}

/// Where to reach a listener from its own machine.
pub fn local(addr: SocketAddr) -> SocketAddr {
    match addr {
        _ if !addr.ip().is_unspecified() => addr,
        SocketAddr::V4(_) => (Ipv4Addr::LOCALHOST, addr.port()).into(),
        SocketAddr::V6(_) => (Ipv6Addr::LOCALHOST, addr.port()).into(),
    }
}

//! `healthcheck`.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use anyhow::{anyhow, ensure};
use reqwest::StatusCode;
use serde_json::json;

use super::output::{self, Format};
use crate::config::settings;
use crate::config::source::Source;
use crate::http_client;

pub async fn run(format: &Format, mut source: Source) -> anyhow::Result<()> {
    let public = local(settings::listen_addr(&mut source, Ipv4Addr::LOCALHOST.into()));
    let admin = settings::admin_addr(&mut source).map(local);
    source.finish()?;
    let client = http_client::local(Duration::from_secs(3)).map_err(anyhow::Error::msg)?;
    let probe = |addr: SocketAddr| client.get(format!("http://{addr}/healthcheck")).send();
    let (addr, answer) = match (probe(public).await, admin) {
        // `deliver` has no public listener.
        (Err(error), Some(admin)) if error.is_connect() => {
            probe(admin).await.map_or((public, Err(error)), |answer| (admin, Ok(answer)))
        }
        (answer, _) => (public, answer),
    };
    let status = answer.map(|answer| answer.status());
    let healthy = status.as_ref().is_ok_and(|status| *status == StatusCode::OK);
    if format.json {
        output::json(&json!({"healthy": healthy, "status": status.as_ref().ok().map(StatusCode::as_u16)}))?;
    } else if healthy {
        output::line("ok")?;
    }
    let status = status.map_err(|error| anyhow!("no router answers on {addr}: {}", http_client::describe(error)))?;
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

//! Whether each destination's host takes a connection. No request is sent.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use tokio::net::TcpStream;

use super::check::{Check, State};
use crate::delivery::destination::Destination;
use crate::http_client::{is_loopback, loopback_addrs};

const PATIENCE: Duration = Duration::from_secs(5);
const AT_ONCE: usize = 32;

pub async fn check_hosts(destinations: &[Arc<Destination>]) -> Vec<Check> {
    stream::iter(destinations).map(|destination| check_host(destination)).buffered(AT_ONCE).collect().await
}

async fn check_host(destination: &Destination) -> Check {
    let name = format!("destination {}", destination.name);
    let origin = &destination.origin;
    let url = match destination.endpoint.address() {
        None => return State::Skipped.of(name, "its listeners connect to the router"),
        Some(address) if !address.has_one_host() => {
            return State::Skipped.of(name, "its host differs by account or tag");
        }
        Some(address) => &address.sample,
    };
    let proxies = [format!("{}_proxy", url.scheme()), "all_proxy".into()];
    let is_set =
        |name: &String| [name.clone(), name.to_uppercase()].iter().any(|name| std::env::var_os(name).is_some());
    if !is_loopback(url) && proxies.iter().any(is_set) {
        return State::Skipped
            .of(name, format!("a proxy is set, so only a delivery shows whether {origin} can be reached"));
    }
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    let port = url.port_or_known_default().unwrap_or_default();
    let connect = async {
        match is_loopback(url) && url.domain().is_some() {
            true => TcpStream::connect(&loopback_addrs(port)[..]).await,
            false => TcpStream::connect((host, port)).await,
        }
    };
    let cause = match tokio::time::timeout(PATIENCE, connect).await {
        Ok(Ok(_)) => return State::Ok.of(name, format!("{origin} takes connections")),
        Ok(Err(error)) => error.to_string(),
        Err(_) => "no answer in time".into(),
    };
    let remedy = "start its handler, or correct its `url`; its events wait meanwhile";
    State::Fault.of(name, format!("{origin} cannot be reached ({cause}): {remedy}"))
}

//! The settings of the listeners and files, typed.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use super::scan::Target;
use super::setting::{self, Setting};
use super::source::Source;
use super::units;

#[derive(Clone, Copy)]
pub struct Limits {
    pub body_bytes: usize,
    pub buffered_bytes: usize,
    pub connections: usize,
    pub header_timeout: Duration,
    pub body_timeout: Duration,
    pub checkout_wait: Duration,
}

impl Limits {
    pub fn read(source: &mut Source) -> Self {
        let in_memory = |text: &str| match units::size(text)? {
            bytes @ ..=0x8000_0000 => Ok(bytes as usize),
            _ => Err("the most is 2GiB".to_owned()),
        };
        let body_bytes = source.parse(setting::MAX_BODY_BYTES, in_memory).unwrap_or_default();
        let buffered_bytes = source.parse(setting::MAX_BUFFERED_BYTES, in_memory).unwrap_or(body_bytes.max(64 << 20));
        if buffered_bytes < body_bytes {
            source.fault("MAX_BUFFERED_BYTES must be at least MAX_BODY_BYTES");
        }
        Self {
            body_bytes,
            buffered_bytes,
            connections: source
                .parse(setting::MAX_CONNECTIONS, |text| units::number(text, 1_000_000))
                .unwrap_or_default(),
            header_timeout: source.parse(setting::HEADER_TIMEOUT, units::positive_duration).unwrap_or_default(),
            checkout_wait: source.parse(setting::CHECKOUT_WAIT, units::duration).unwrap_or_default(),
            body_timeout: source.parse(setting::BODY_TIMEOUT, units::positive_duration).unwrap_or_default(),
        }
    }
}

pub fn routes(source: &Source) -> Target {
    let file = || Target::File(source.text(setting::ROUTES_FILE).unwrap_or_default().into());
    source.inline(setting::ROUTES_YAML).unwrap_or_else(file)
}

pub fn folder(source: &Source, setting: Setting) -> Option<PathBuf> {
    source.given(setting).map(PathBuf::from)
}

/// `host` is used unless `LISTEN_ADDR` names one.
pub fn listen_addr(source: &mut Source, host: IpAddr) -> SocketAddr {
    source.parse(setting::LISTEN_ADDR, |text| address(text, host)).unwrap_or_else(|| {
        let port = source.parse(setting::PORT, |text| text.parse().map_err(|_| "expected a port number".to_owned()));
        SocketAddr::new(host, port.unwrap_or_default())
    })
}

pub fn admin_addr(source: &mut Source) -> Option<SocketAddr> {
    let parse = |text: &str| match text.eq_ignore_ascii_case("off") {
        true => Ok(None),
        false => address(text, [0, 0, 0, 0].into()).map(Some),
    };
    source.parse(setting::ADMIN_ADDR, parse).flatten()
}

fn address(text: &str, host: IpAddr) -> Result<SocketAddr, String> {
    let port_alone = text.strip_prefix(':').and_then(|port| port.parse().ok());
    port_alone
        .map(|port| SocketAddr::new(host, port))
        .or_else(|| text.to_socket_addrs().ok()?.min_by_key(SocketAddr::is_ipv6))
        .ok_or_else(|| "expected a host and port, such as 127.0.0.1:8080".to_owned())
}

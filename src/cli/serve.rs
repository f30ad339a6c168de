//! `serve`.

use std::net::{IpAddr, Ipv4Addr};

use crate::app::accounts::default_keys;
use crate::app::router::Router;
use crate::config::source::Source;
use crate::config::{setting, settings};

pub async fn run(mut source: Source) -> anyhow::Result<()> {
    if !source.has_secret(setting::STRIPE_WEBHOOK_SECRET) && source.given(setting::ACCOUNTS_DIR).is_none() {
        source.fault("STRIPE_WEBHOOK_SECRET is not set: give the endpoint's signing secret (whsec_…), or ACCOUNTS_DIR");
    }
    let keys = default_keys(&mut source);
    let addr = settings::listen_addr(&mut source, IpAddr::V4(Ipv4Addr::UNSPECIFIED));
    Router::prepare(&mut source, addr, keys)?.run(|| Ok(())).await
}

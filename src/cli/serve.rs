//! `serve`.

use std::net::{IpAddr, Ipv4Addr};

use crate::app::accounts::default_keys;
use crate::app::router::Router;
use crate::config::settings;
use crate::config::source::Source;

pub async fn run(mut source: Source) -> anyhow::Result<()> {
    if ["STRIPE_WEBHOOK_SECRET", "STRIPE_WEBHOOK_SECRET_FILE", "ACCOUNTS_DIR"]
        .iter()
        .all(|name| source.given(name).is_none())
    {
        source.fault("STRIPE_WEBHOOK_SECRET is not set: give the endpoint's signing secret (whsec_…), or ACCOUNTS_DIR");
    }
    let keys = default_keys(&mut source);
    let addr = settings::listen_addr(&mut source, IpAddr::V4(Ipv4Addr::UNSPECIFIED));
    Router::prepare(&mut source, addr, keys)?.run(|| Ok(())).await
}

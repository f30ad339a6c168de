//! `serve`.

use std::net::{IpAddr, Ipv4Addr};

use crate::app::accounts::default_secrets;
use crate::app::nats_server::NatsServer;
use crate::app::router::Router;
use crate::config::source::Source;
use crate::config::{setting, settings};

pub async fn run(mut source: Source) -> anyhow::Result<()> {
    let may_have_accounts = source.has_secret(setting::STRIPE_WEBHOOK_SECRET)
        || source.given(setting::ACCOUNTS_DIR).is_some()
        || source.has_secret(setting::SECRETS_KEY);
    if !may_have_accounts {
        source.fault(
            "STRIPE_WEBHOOK_SECRET is not set: give the endpoint's signing secret (whsec_…), or ACCOUNTS_DIR, or \
             SECRETS_KEY for accounts from the API",
        );
    }
    let secrets = default_secrets(&mut source);
    let addr = settings::listen_addr(&mut source, IpAddr::V4(Ipv4Addr::UNSPECIFIED));
    let mut router = Router::prepare(&mut source, addr, secrets)?;
    let nats = match router.daemon.settings.nats.with_nats {
        Some(_) => Some(NatsServer::start(&mut source, &mut router.daemon.settings.nats).await?),
        None => None,
    };
    let result = router.run(|| Ok(())).await;
    if let Some(nats) = nats {
        nats.stop().await;
    }
    result
}

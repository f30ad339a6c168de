//! `dev`.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use axum::http::HeaderMap;
use bytes::Bytes;

use super::output::line;
use crate::app::accounts::default_secrets;
use crate::app::nats_server::NatsServer;
use crate::app::router::Router;
use crate::config::settings;
use crate::config::source::Source;
use crate::ingress::WEBHOOK_PATH;
use crate::ingress::server::Server;
use crate::routing::Table;
use crate::stripe::account_id::DEFAULT;
use crate::stripe::credentials::Credentials;
use crate::text::clip;

/// Known to all, so it is used on loopback only.
pub const DEMO_SECRET: &str = "whsec_demo_for_loopback_only";

/// Run the router on loopback, with a nats-server of its own
#[derive(clap::Args)]
#[command(after_help = "\
With no STRIPE_WEBHOOK_SECRET it uses a demo secret, which `send` knows.

Examples:
  stripe-router dev
  STRIPE_WEBHOOK_SECRET=$(stripe listen --print-secret) stripe-router dev --destinations-dir config.d")]
pub struct Args {
    /// Also run a receiver here that prints what is delivered to it
    #[arg(long, value_name = "ADDR")]
    demo_receiver: Option<SocketAddr>,
}

pub async fn run(args: Args, mut source: Source) -> anyhow::Result<()> {
    let addr = settings::listen_addr(&mut source, Ipv4Addr::LOCALHOST.into());
    let secrets = default_secrets(&mut source);
    let demo = secrets.is_none();
    if demo && !addr.ip().is_loopback() {
        source.fault(
            "with the demo secret, dev listens on loopback only: change LISTEN_ADDR, or set STRIPE_WEBHOOK_SECRET",
        );
    }
    let routes = settings::routes(&source);
    if !routes.exists() {
        source.fault(format!(
            "{0} does not exist. To start one: echo 'stripe.shop: [shop.example.com]' > {0}",
            routes.path().display()
        ));
    }
    let secrets =
        secrets.unwrap_or(Credentials { signing_secrets: vec![DEMO_SECRET.into()], ..Credentials::default() });
    let mut router = Router::prepare(&mut source, addr, Some(secrets))?;
    if let Some(addr) = args.demo_receiver {
        let app = axum::Router::new().fallback(receive).layer(axum::extract::DefaultBodyLimit::max(4 << 20));
        tokio::spawn(Server::bind(addr, "--demo-receiver")?.run(
            app,
            64,
            Duration::from_secs(60),
            router.daemon.stop.child_token(),
        ));
    }
    router.daemon.settings.nats.forget_other_server();
    router.daemon.is_console_open = true;
    let nats = NatsServer::start(&mut source, &mut router.daemon.settings.nats).await?;
    let banner = banner(&router, &nats.url, demo);
    let result = router.run(|| banner.iter().try_for_each(line)).await;
    nats.stop().await;
    result
}

fn banner(router: &Router, nats_url: &str, demo: bool) -> Vec<String> {
    let addr = router.public.addr;
    let program = std::env::args().next().unwrap_or_else(|| "stripe-router".into());
    let url = if addr == (Ipv4Addr::LOCALHOST, 8080).into() {
        String::new()
    } else {
        format!(" --url http://{addr}{WEBHOOK_PATH}")
    };
    let secret = if demo { "the demo secret" } else { "STRIPE_WEBHOOK_SECRET" };
    let mut lines = vec![String::new(), format!("  Webhook  http://{addr}{WEBHOOK_PATH}, signed with {secret}")];
    lines.extend(router.daemon.admin.as_ref().map(|admin| format!("  Console  http://{}/", admin.addr)));
    let url_file = router.daemon.settings.nats.data_dir.url();
    let url_file = std::path::absolute(&url_file).unwrap_or(url_file);
    lines.extend([
        format!("  NATS     NATS_URL={nats_url}, or from another folder NATS_URL_FILE={}", url_file.display()),
        String::new(),
        "  Try it, in another terminal:".into(),
        format!("    {program} send --site {}{url}", sample_site(&router.table)),
        String::new(),
    ]);
    lines
}

fn sample_site(table: &Table) -> &str {
    let sites = table
        .routes
        .iter()
        .filter(|route| route.takes_account(DEFAULT))
        .flat_map(|route| &route.tags)
        .filter(|(key, _)| key == "site");
    let is_shell_word = |site: &&String| site.bytes().all(|b| b.is_ascii_alphanumeric() || b"._-:/".contains(&b));
    sites
        .filter_map(|(_, values)| values.exact.iter().filter(is_shell_word).min())
        .next()
        .map_or("shop.example.com", String::as_str)
}

async fn receive(headers: HeaderMap, body: Bytes) -> &'static str {
    let json: serde_json::Value = serde_json::from_slice(&body).unwrap_or_default();
    let format = if headers.contains_key("stripe-signature") { "stripe" } else { "envelope" };
    let text = |key: &str| json[key].as_str().unwrap_or("?");
    let shown = clip(&json.to_string(), 1000).into_owned();
    let _ = line(format!("demo receiver got {} ({}), format {format}: {shown}", text("id"), text("type")));
    "ok"
}

//! `send`.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use serde_json::{Value, json};
use url::Url;

use super::dev::DEMO_SECRET;
use super::event_args::EventArgs;
use super::healthcheck::local;
use super::output::{self, Format};
use crate::app::accounts::default_keys;
use crate::clock::Time;
use crate::config::source::Source;
use crate::config::{scan, setting, settings};
use crate::http_client;
use crate::ingress::WEBHOOK_PATH;
use crate::stripe::accounts::{self, DEFAULT};
use crate::stripe::event::Event;
use crate::stripe::signature::Key;
use crate::text::clip;

/// Sign an event and post it to a router; fails unless the answer is 200
#[derive(clap::Args)]
#[command(after_help = "\
It signs with STRIPE_WEBHOOK_SECRET, the account's file in ACCOUNTS_DIR, or else the demo secret of `dev`.

Examples:
  stripe-router send --site shop.example.com
  stripe-router send event.json --url https://hooks.example.com/webhook/stripe")]
pub struct Args {
    #[command(flatten)]
    event: EventArgs,
    /// The router's webhook URL (the local listener)
    #[arg(long)]
    url: Option<String>,
    #[command(flatten)]
    format: Format,
}

pub async fn run(args: Args, mut source: Source) -> anyhow::Result<()> {
    let addr = settings::listen_addr(&mut source, Ipv4Addr::LOCALHOST.into());
    let keys = default_keys(&mut source);
    source.finish()?;
    let url = target(args.url.as_deref(), addr, &args.event.account)?;
    let account = url
        .path()
        .strip_prefix(WEBHOOK_PATH)
        .map(|rest| rest.trim_matches('/'))
        .filter(|name| accounts::is_valid_name(name));
    let account = account.unwrap_or(&args.event.account);
    let keys = match settings::folder(&source, setting::ACCOUNTS_DIR).map(|folder| folder.join(account)) {
        Some(file) if account != DEFAULT && (file.exists() || keys.is_none()) => {
            Some(accounts::parse_file(&file, &scan::read(&file))?)
        }
        _ => keys.or_else(|| http_client::is_loopback(&url).then(|| Arc::from([Key::new(DEMO_SECRET)]))),
    };
    let key = keys.as_deref().and_then(<[Key]>::first).context("STRIPE_WEBHOOK_SECRET is not set")?;
    let body = args.event.body()?;
    let origin = url.origin().ascii_serialization();
    let request = (http_client::build(&url, Duration::from_secs(15), None).map_err(anyhow::Error::msg)?.post(url))
        .header("Content-Type", "application/json")
        .header("Stripe-Signature", key.sign(Time::now().secs(), &body))
        .body(body.clone());
    let failed = |error| anyhow!("no answer from {origin}: {}", http_client::describe(error));
    let response = request.send().await.map_err(failed)?;
    let status = response.status().as_u16();
    let answer = String::from_utf8_lossy(&response.bytes().await.map_err(failed)?).into_owned();
    let id = Event::parse(&body).ok().map(|event| event.id);
    if args.format.json {
        let answer = serde_json::from_str(&answer).unwrap_or_else(|_| Value::from(answer.as_str()));
        output::json(&json!({"id": id, "status": status, "response": answer}))?;
    } else if status == 200 {
        output::line(format!("{} 200 {}", id.unwrap_or_default(), clip(&answer, 2000)))?;
    }
    let hint = if answer.contains("invalid_signature") { "; is STRIPE_WEBHOOK_SECRET the router's?" } else { "" };
    ensure!(status == 200, "{origin} answered {status} {}{hint}", clip(answer.trim(), 200));
    Ok(())
}

/// A URL with no path gets the webhook's.
fn target(given: Option<&str>, addr: SocketAddr, account: &str) -> anyhow::Result<Url> {
    let url = Url::parse(&given.map_or_else(|| format!("http://{}", local(addr)), Into::into)).ok();
    let mut url = url
        .filter(|url| matches!(url.scheme(), "http" | "https"))
        .context("--url must start with http:// or https://")?;
    if ["", WEBHOOK_PATH].contains(&url.path().trim_end_matches('/')) {
        url.set_path(&if account == DEFAULT { WEBHOOK_PATH.into() } else { format!("{WEBHOOK_PATH}/{account}") });
    }
    Ok(url)
}

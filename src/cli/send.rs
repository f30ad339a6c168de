//! `send`.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use secrecy::{ExposeSecret, SecretString};
use serde_json::{Value, json};
use url::Url;

use super::dev::DEMO_SECRET;
use super::event_args::EventArgs;
use super::healthcheck::local;
use super::output::Format;
use super::session::{self, Routes};
use crate::app::accounts::default_secrets;
use crate::clock::Time;
use crate::config::source::Source;
use crate::config::{scan, setting, settings};
use crate::http_client;
use crate::ingress::WEBHOOK_PATH;
use crate::stripe::account_id::DEFAULT;
use crate::stripe::accounts;
use crate::stripe::event::Event;
use crate::stripe::signature::Key;
use crate::text::clip;

/// Sign an event and post it to a router; fails unless the answer is 200
#[derive(clap::Args)]
#[command(after_help = "\
It signs with STRIPE_WEBHOOK_SECRET, the account's file in ACCOUNTS_DIR, or else the demo secret of `dev`.
With SECRETS_KEY, it reads a stored account's secret from NATS.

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
    let secrets = default_secrets(&mut source).map(|default| default.signing_secrets);
    source.finish()?;
    let url = target(args.url.as_deref(), addr, &args.event.account)?;
    let in_url = url.path().strip_prefix(WEBHOOK_PATH).map(|rest| rest.trim_matches('/'));
    let account = in_url.filter(|name| accounts::is_valid_name(name)).unwrap_or(&args.event.account);
    let file = settings::folder(&source, setting::ACCOUNTS_DIR).map(|folder| folder.join(account));
    let may_be_stored =
        account != DEFAULT && source.keyring.newest().is_some() && !file.as_ref().is_some_and(|file| file.exists());
    let secrets = match file {
        _ if may_be_stored => Some(stored_secrets(source, account).await?),
        Some(file) if account != DEFAULT && (file.exists() || secrets.is_none()) => {
            Some(accounts::parse_file(&file, &scan::read(&file), &source.keyring)?.signing_secrets)
        }
        _ => secrets.or_else(|| http_client::is_loopback(&url).then(|| vec![DEMO_SECRET.into()])),
    };
    let key = Key::new(secrets.iter().flatten().next().context("STRIPE_WEBHOOK_SECRET is not set")?.expose_secret());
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
    let response = serde_json::from_str(&answer).unwrap_or_else(|_| Value::from(answer.as_str()));
    let result = json!({"id": id, "status": status, "response": response});
    args.format
        .print(&result, (status == 200).then(|| format!("{} 200 {}", id.unwrap_or_default(), clip(&answer, 2000))))?;
    let hint = if answer.contains("invalid_signature") { "; is STRIPE_WEBHOOK_SECRET the router's?" } else { "" };
    ensure!(status == 200, "{origin} answered {status} {}{hint}", clip(answer.trim(), 200));
    Ok(())
}

async fn stored_secrets(source: Source, name: &str) -> anyhow::Result<Vec<SecretString>> {
    let registry = &session::open(source, Routes::Helpful).await?.bus.accounts;
    registry.sync().await?;
    match (registry.named(name), registry.unreadable(name)) {
        (Some(account), _) => Ok(account.signing_secrets.clone()),
        (None, Some(cause)) => bail!("{name}: {cause}"),
        (None, None) => bail!("there is no account {name}: add it with `accounts put`"),
    }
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

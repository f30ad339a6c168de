//! `listen`. It runs on developers' machines, so it uses nothing but the network.

mod connection;
mod forward;

use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use reqwest::header::{HeaderMap, HeaderName, HeaderValue};
use secrecy::ExposeSecret;
use serde_json::json;
use url::Url;

use super::output::{self, Format};
use crate::config::setting::LISTEN_TOKEN;
use crate::config::source::Source;
use crate::delivery::listen::protocol::{SILENCE, Welcome, Wish};
use crate::delivery::listen::token::Token;
use crate::http_client::{self, is_loopback};
use connection::{Ended, dial};
use forward::Forwarder;

const FIRST_RETRY: Duration = Duration::from_millis(250);
const SLOWEST_RETRY: Duration = Duration::from_secs(4);

/// Get your own events from a team's router, and forward them to a handler on this machine
#[derive(clap::Args)]
#[command(after_help = "\
It needs the destination's token in LISTEN_TOKEN, and nothing else. Events wait while it is not running.

Examples:
  stripe-router listen https://router.example.com/listen/dev --as dev-one --forward-to localhost:3000/webhook
  stripe-router listen --print-secret")]
pub struct Args {
    /// The router's address, then /listen/ and the destination's name
    #[arg(required_unless_present = "print_secret")]
    url: Option<String>,
    /// Your value of the destination's `by`
    #[arg(long = "as", value_name = "NAME")]
    name: Option<String>,
    /// Your handler's URL
    #[arg(short, long, value_name = "URL", required_unless_present = "print_secret")]
    forward_to: Option<String>,
    /// Forward only these types, and skip the others; * matches anything
    #[arg(short, long, value_name = "TYPES", value_delimiter = ',')]
    events: Vec<String>,
    /// Headers to add, such as "Key1:Value1, Key2:Value2"
    #[arg(short = 'H', long, value_delimiter = ',')]
    headers: Vec<String>,
    /// Skip the events that are waiting
    #[arg(long)]
    skip_backlog: bool,
    /// Only print the signing secret that follows from the token
    #[arg(long)]
    print_secret: bool,
    #[command(flatten)]
    format: Format,
}

pub async fn run(args: Args, mut source: Source) -> anyhow::Result<()> {
    let token = source.secret(LISTEN_TOKEN);
    source.finish()?;
    let token = token.context("LISTEN_TOKEN is not set: it is the `listen_token` in the destination's file")?;
    let token = Token::parse(token.expose_secret()).map_err(|cause| anyhow!("LISTEN_TOKEN: {cause}"))?;
    let (Some(url), Some(handler), false) = (&args.url, &args.forward_to, args.print_secret) else {
        let secret = token.signing_secret();
        return Ok(if args.format.json { output::json(&json!({"secret": secret})) } else { output::line(secret) }?);
    };
    let url = router_url(url)?;
    let forwarder = Forwarder::new(handler_url(handler)?, headers(&args.headers)?, &args.events, args.format.json)?;
    let wish = Wish { name: args.name.unwrap_or_default(), skip_backlog: args.skip_backlog, since: None };
    keep_listening(&url, &token, wish, &forwarder).await
}

async fn keep_listening(url: &Url, token: &Token, mut wish: Wish, forwarder: &Forwarder) -> anyhow::Result<()> {
    let client = http_client::build(url, SILENCE, None).map_err(anyhow::Error::msg)?;
    let mut wait = FIRST_RETRY;
    let mut last_cause = None;
    loop {
        let ended = match dial(&client, url.clone(), token, &wish).await {
            Ok((connection, welcome)) => {
                greet(&welcome, wish.since.is_some(), forwarder);
                wish.since.get_or_insert(welcome.time);
                wait = FIRST_RETRY;
                last_cause = None;
                connection.serve(forwarder).await?
            }
            Err(ended) => ended,
        };
        let cause = match ended {
            Ended::Lost(cause) => cause,
            // A destination is unknown for a moment while its only router restarts.
            Ended::Unknown(cause) if wish.since.is_some() => cause,
            Ended::Unknown(cause) | Ended::Refused(cause) => bail!(cause),
        };
        if last_cause.as_ref() != Some(&cause) {
            output::note(format!("Not connected: {cause}. Trying again; events wait meanwhile."));
        }
        last_cause = Some(cause);
        tokio::time::sleep(wait.mul_f64(1.0 - fastrand::f64() / 2.0)).await;
        wait = (2 * wait).min(SLOWEST_RETRY);
    }
}

fn greet(welcome: &Welcome, is_again: bool, forwarder: &Forwarder) {
    let secret = match welcome.signs_with_token {
        true => "`stripe-router listen --print-secret` prints your signing secret",
        false => "The destination's file says how they are signed",
    };
    match is_again {
        true => output::note("Connected again."),
        false => output::note(format!("Ready! Forwarding events to {}. {secret}.", forwarder.shown)),
    }
    if welcome.is_paused {
        output::note("The destination is paused, so events wait until it is resumed.");
    }
}

fn router_url(text: &str) -> anyhow::Result<Url> {
    const EXPECTED: &str = "expected the router's URL, such as https://router.example.com/listen/dev";
    let text = text.trim().trim_end_matches('/');
    let text = text.strip_prefix("ws").map_or(text.to_owned(), |rest| format!("http{rest}"));
    let url = Url::parse(&text).ok().filter(|url| matches!(url.scheme(), "http" | "https")).context(EXPECTED)?;
    ensure!(url.path().contains("/listen/"), EXPECTED);
    ensure!(
        url.username().is_empty() && url.password().is_none(),
        "the URL takes no login: the token goes in LISTEN_TOKEN"
    );
    let is_private = url.scheme() == "https" || is_loopback(&url);
    ensure!(is_private, "plain HTTP would show the token and the events to the network: use https://");
    Ok(url)
}

/// As `stripe listen` does, it takes `3000`, `:3000/hook` and `localhost:3000/hook` too.
fn handler_url(text: &str) -> anyhow::Result<Url> {
    let text = text.trim();
    let is_port = |start: &str| start.parse::<u16>().is_ok();
    let whole = match text.trim_start_matches(':') {
        _ if text.starts_with('/') => format!("http://localhost{text}"),
        rest if rest.split('/').next().is_some_and(is_port) => format!("http://localhost:{rest}"),
        _ if text.split('?').next().is_some_and(|start| start.contains("://")) => text.to_owned(),
        _ => format!("http://{text}"),
    };
    let url = Url::parse(&whole).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.context("--forward-to: expected your handler's URL, such as localhost:3000/webhook")
}

fn headers(given: &[String]) -> anyhow::Result<HeaderMap> {
    let parse = |text: &String| {
        let (name, value) = text.split_once(':')?;
        Some((HeaderName::try_from(name.trim()).ok()?, HeaderValue::try_from(value.trim()).ok()?))
    };
    given.iter().map(parse).collect::<Option<_>>().context("--headers: expected \"Key1:Value1, Key2:Value2\"")
}

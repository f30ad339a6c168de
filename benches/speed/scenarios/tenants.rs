//! Very many accounts from the API: the time that a router needs to start, and the cost of an event among them.

use std::path::Path;
use std::rc::Rc;
use std::time::Instant;

use anyhow::{Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::json;

use super::{CONNECTIONS, interleave, load};
use crate::client::Client;
use crate::nats::{Fsync, Nats};
use crate::options::Options;
use crate::process::free_addr;
use crate::report::{self, Column, Row};
use crate::rig::{CPU, NATS_CPU, P99, PEAK_RSS, RATE, Rig, Stores};
use crate::server::Server;
use crate::source::Source;
use crate::stories::{self, picked};

const ROUTES: &str = "stripe.tenants:\n  accounts: ['*']\n";
const TOKEN: &str = "benchmark";
const KEY: &str = "0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef";
const CALLS_AT_ONCE: usize = 8;

const FIRST_EVENT: Column<f64> = ("Start to a tenant's first 200, ms", |millis| Some(*millis));

pub async fn run(options: &Options, router: &Path) -> Result<()> {
    println!("## Accounts from the API\n");
    let many = format!("{} accounts", report::whole(options.accounts));
    let contender = |accounts, quota| (Source::new(stories::checkout_for_accounts(accounts)), quota);
    let contenders = [
        ("1 account".into(), contender(1, "")),
        (many.clone(), contender(options.accounts, "")),
        ("1 account, with a quota".into(), contender(1, "100GB")),
        (format!("{many}, with a quota"), contender(options.accounts, "100GB")),
    ];
    let rows = interleave(options, &contenders, async |(source, quota)| {
        let (rig, first_event) = start(router, source, quota).await?;
        Ok((first_event, rig.warm_and_measure(source, load(options, CONNECTIONS)).await?))
    })
    .await?;

    let split = |Row { label, samples }| {
        let (starts, samples) = Vec::into_iter(samples).unzip();
        (Row { label: String::clone(&label), samples: starts }, Row { label, samples })
    };
    let (starts, rows): (Vec<_>, Vec<_>) = rows.into_iter().map(split).unzip();
    report::figures(&starts, &[FIRST_EVENT]);
    println!("Each event is for a random account.\n");
    report::figures(&rows, &[RATE, P99, CPU, NATS_CPU, PEAK_RSS]);
    for pair in rows.chunks(2) {
        report::ratios(pair, &pair[0], &[RATE, P99, CPU, NATS_CPU]);
    }
    Ok(())
}

/// Signs the accounts up through one router, then starts another. Gives that one, and how many milliseconds passed
/// from its start until it had stored an event.
async fn start(router: &Path, source: &Rc<Source>, quota: &str) -> Result<(Rig, f64)> {
    let nats = Nats::start(Fsync::Default).await?;
    let admin = free_addr()?.to_string();
    let settings = [("API_TOKEN", TOKEN), ("SECRETS_KEY", KEY), ("ACCOUNT_MAX_BYTES", quota), ("ADMIN_ADDR", &admin)];
    let settings = settings.map(|(name, value)| (name, Path::new(value)));
    let first = Server::router(router, &nats, ROUTES, &settings).await?;
    sign_up(&admin, source.story.spread).await?;
    drop(first);

    source.stock(1);
    let (mut template, ticket) = (source.templates().remove(0), source.take().expect("one is in stock"));
    let started = Instant::now();
    let server = Server::router(router, &nats, ROUTES, &settings).await?;
    Client::connect(server.addr).await?.send(template.request(&ticket)).await?;
    let first_event = report::millis(started.elapsed());
    nats.renew_stream().await?;
    Ok((Rig { server, nats, stores: Stores::All }, first_event))
}

async fn sign_up(admin: &str, accounts: usize) -> Result<()> {
    #[expect(deprecated, reason = "reqwest needs a provider even for plain HTTP, and ring is the one built in")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).build()?;
    let put = async |number: String| {
        let url = format!("http://{admin}/api/v1/accounts/{}", stories::account(&number));
        let body = json!({"signing_secrets": [stories::account_secret(&number)]}).to_string();
        let status = client.put(url).bearer_auth(TOKEN).body(body).send().await?.status();
        ensure!(status == 201, "the API answered {status}");
        Ok(())
    };
    stream::iter(0..accounts).map(picked).map(put).buffer_unordered(CALLS_AT_ONCE).try_collect().await
}

//! Finding one event or purchase in a large store, and opening the console's pages on it.

use std::net::SocketAddr;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures_util::TryStreamExt;

use super::{CONNECTIONS, interleave};
use crate::client::Client;
use crate::load::{self, Load};
use crate::nats::{self, Fsync, Nats};
use crate::options::Options;
use crate::process;
use crate::report::{self, Column};
use crate::server::Server;
use crate::source::Source;
use crate::stories::{self, CHECKOUT_ID, Story};

const TOKEN: &str = "token_of_the_console";
/// All four events of a payment are routed without `follow`, which fills the store sooner.
const ROUTES: &str = "stripe.payments: {types: ['charge.*', 'payment_intent.*']}\nstripe.shop: [shop.example.test]\n";
/// How many stories are signed and sent at a time.
const BATCH: usize = 2500;
/// The router indexes each full block of this many sequences.
const BLOCK: usize = 512;

const TIME: Column<Duration> = ("Time, ms", |time| Some(report::millis(*time)));

/// In each, `#` stands for the serial of a stored payment.
enum Probe {
    Page(String),
    Command(String),
}

pub async fn run(options: &Options, router: &Path) -> Result<()> {
    println!("## Finding events\n");
    let (nats, admin) = (Nats::start(Fsync::Default).await?, process::free_addr()?);
    let admin_addr = admin.to_string();
    let settings = [("ADMIN_ADDR", Path::new(&admin_addr)), ("ADMIN_TOKEN", Path::new(TOKEN))];
    let server = Server::router(router, &nats, ROUTES, &settings).await?;
    let (payment, parked) = (stories::payment(), options.stored.div_ceil(10));
    let (each, size) = (payment.events.len(), payment.bytes() / payment.events.len());
    fill(server.addr, stories::stray_checkout(), parked).await?;
    ensure!(nats.stored().await? == 0, "the events that were to be parked have been routed");
    let serials = fill(server.addr, payment, options.stored.div_ceil(each)).await?;
    let (routed, filled) = (nats.stored().await?, Instant::now());
    load::await_count("indexed", (routed + 1) / BLOCK + (parked + 1) / BLOCK, async || indexed(&nats).await).await?;
    println!(
        "{} routed events of {} bytes on average, and {} parked. The index was whole {:.0?} after the last had arrived. \
         Each search is for a random payment of {each} events.\n",
        report::whole(routed),
        report::whole(size),
        report::whole(parked),
        filled.elapsed(),
    );

    let (event, charge) = (format!("{CHECKOUT_ID}#"), "ch_3QZk8mLkdIwH#");
    let probes = [
        ("Reading every routed event", Probe::Command("events --routed --type none".into()), "0 routed events"),
        ("An event's page", Probe::Page(format!("/event?id={event}")), "checkout.session.completed"),
        ("A purchase's page", Probe::Page(format!("/search?q={charge}")), "4 stored events"),
        ("A search for an id that is not stored", Probe::Page("/search?q=ch_none#".into()), "No stored event"),
        ("`trace`", Probe::Command(format!("trace {event}")), "to stripe.shop"),
        ("`events --purchase`", Probe::Command(format!("events --purchase {charge}")), "4 routed events"),
        ("The overview", Probe::Page("/".into()), "need attention"),
        ("The Recent page", Probe::Page("/recent".into()), "charge.updated"),
        ("The Parked page, with its groups", Probe::Page("/parked".into()), "checkout.session.expired"),
    ];
    let probes = probes.map(|(label, probe, expected)| (label.to_owned(), (probe, expected)));
    // The first count of the parked events is not what a page usually waits for.
    get(admin, "/parked").await?;
    let rows = interleave(options, &probes, async |(probe, expected)| {
        let serial = format!("{:012}", fastrand::choice(&serials).context("nothing is stored")?);
        let started = Instant::now();
        let answer = match probe {
            Probe::Page(path) => get(admin, &path.replace('#', &serial)).await?,
            Probe::Command(line) => command(router, &nats, &line.replace('#', &serial))?,
        };
        ensure!(answer.contains(expected), "the answer lacks {expected:?}:\n{answer}");
        Ok(started.elapsed())
    })
    .await?;
    report::figures(&rows, &[TIME]);
    println!("The router's peak RSS was {:.0} MiB.\n", server.process.peak_rss()?);
    Ok(())
}

/// Posts the story `times` times, and gives the serials.
async fn fill(addr: SocketAddr, story: Story, times: usize) -> Result<Vec<u64>> {
    let (source, mut serials) = (Source::new(story), Vec::new());
    let load = Load { connections: CONNECTIONS, duration: Duration::from_secs(60) };
    while serials.len() < times {
        let batch = BATCH.min(times - serials.len());
        // Serials are handed out in order, so one ticket that is not sent tells those of the rest.
        source.stock(batch + 1);
        let before = source.take().context("no ticket")?.serial;
        let sent = load::saturate(addr, &source, load).await?.latencies.len();
        ensure!(sent == batch * source.story.events.len(), "only {sent} events were stored in a minute");
        serials.extend((before + 1..).take(batch));
        if serials.len() % (10 * BATCH) == 0 {
            eprintln!("stored {} of {times}", serials.len());
        }
    }
    Ok(serials)
}

async fn indexed(nats: &Nats) -> Result<usize> {
    let state = nats.jetstream.get_stream_no_info("stripe-router-state").await?;
    let blocks = state.info_with_subjects("stripe-router._internal.state.index.>").await?;
    let blocks = blocks.try_fold(0, async |sum, _| Ok(sum + 1)).await?;
    // Asking is work for NATS too.
    tokio::time::sleep(Duration::from_millis(250)).await;
    Ok(blocks)
}

async fn get(admin: SocketAddr, path: &str) -> Result<String> {
    let mut client = Client::connect(admin).await?;
    client
        .send(format!("GET {path} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {TOKEN}\r\n\r\n").as_bytes())
        .await?;
    Ok(String::from_utf8_lossy(client.answer()).into_owned())
}

fn command(router: &Path, nats: &Nats, line: &str) -> Result<String> {
    let mut command = process::command(router);
    let output = command.args(line.split(' ')).env("NATS_URL", &nats.url).env("NATS_STREAM", nats::STREAM).output()?;
    Ok(String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned())
}

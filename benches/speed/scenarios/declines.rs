//! Very many declines on one payment, as a card tester makes them: their time, and another site's meanwhile.

use std::cell::Cell;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::{CONNECTIONS, interleave};
use crate::client::Client;
use crate::load::{self, Load};
use crate::nats::Fsync;
use crate::options::Options;
use crate::report::{self, Column};
use crate::rig::Rig;
use crate::source::Source;
use crate::stories;

const ROUTES: &str = "stripe.shop: {sites: [shop.example.test], follow: true}\nstripe.other: ['site-*']\n";
const DECLINES: [usize; 3] = [500, 1000, 2000];
const OTHER_SITES_PAUSE: Duration = Duration::from_millis(5);
const LONGEST: Duration = Duration::from_secs(60);

struct Sample {
    parking: f64,
    release: f64,
    others_p99: f64,
    peak_rss: f64,
}

const COLUMNS: [Column<Sample>; 4] = [
    ("Taking them, ms", |sample| Some(sample.parking)),
    ("Releasing them, ms", |sample| Some(sample.release)),
    ("Another site's p99, ms", |sample| Some(sample.others_p99)),
    ("Peak RSS, MiB", |sample| Some(sample.peak_rss)),
];

pub async fn run(options: &Options, router: &Path) -> Result<()> {
    println!("## Declines on one payment\n\nEach is two events. The tagged session comes after the last.\n");
    let sizes = DECLINES.map(|declines| (report::whole(declines), declines));
    let rows = interleave(options, &sizes, async |declines| {
        measure(&Rig::router(router, Fsync::Default, ROUTES, &[]).await?, *declines).await
    })
    .await?;
    report::figures(&rows, &COLUMNS);
    report::ratios(&rows, &rows[0], &COLUMNS[..2]);
    Ok(())
}

async fn measure(rig: &Rig, declines: usize) -> Result<Sample> {
    let server = &rig.server;
    let (flood, session) = stories::declines_and_their_session();
    let [flood, session, other] = [flood, session, stories::checkout_for_sites(1)].map(Source::new);
    for (source, count) in [(&flood, declines), (&session, 1), (&other, 12_000)] {
        source.stock(count);
    }
    let is_over = Cell::new(false);
    let send =
        async |source, connections| load::saturate(server.addr, source, Load { connections, duration: LONGEST }).await;
    let purchase = async {
        let parking = send(&flood, CONNECTIONS).await?.elapsed;
        let started = send(&session, 1).await?.started;
        let released = async || rig.nats.stored_on("stripe.shop").await;
        load::await_count("released", 2 * declines + 1, released).await?;
        is_over.set(true);
        anyhow::Ok((parking, started.elapsed()))
    };
    let other_site = async {
        let (mut client, mut template, mut latencies) =
            (Client::connect(server.addr).await?, other.templates().remove(0), Vec::new());
        while let Some(ticket) = other.take().filter(|_| !is_over.get()) {
            let sent = Instant::now();
            client.send(template.request(&ticket)).await?;
            latencies.push(sent.elapsed());
            tokio::time::sleep(OTHER_SITES_PAUSE).await;
        }
        anyhow::Ok(latencies)
    };
    let ((parking, release), mut latencies) = tokio::try_join!(purchase, other_site)?;
    Ok(Sample {
        parking: report::millis(parking),
        release: report::millis(release),
        others_p99: report::p50_and_p99(&mut latencies).1,
        peak_rss: server.process.peak_rss()?,
    })
}

//! A very large backlog, stored out of order: the order in which it drains, and what that costs.

use std::path::Path;

use anyhow::{Context, Result};

use super::delivery::store;
use crate::options::Options;
use crate::receiver::{Receipts, Receiver};
use crate::report;
use crate::sender::Flood;
use crate::server::{ROUTES, Server};
use crate::signup::{EventId, STEPS, Tags};

const HEADINGS: [&str; 7] = [
    "Delivered/s",
    "Before an earlier one of their object",
    "Before an earlier one of their customer",
    "Peak RSS, MiB",
    "Messages to NATS per event",
    "Messages from NATS per event",
    "NATS's peak RSS, MiB",
];

pub async fn run(options: &Options, router: &Path) -> Result<()> {
    println!(
        "## A large backlog\n\nEach sign-up is another customer's, and its {STEPS} events were stored in a random \
         order. Each row is one run.\n"
    );
    report::head("Events", HEADINGS.into_iter());
    for events in [options.stored / 10, options.stored] {
        let signups = events.div_ceil(STEPS).max(1);
        let flood = Flood { signups, customers: usize::MAX, shuffled: true, tags: Tags::Every };
        report::line(&report::whole(flood.events()), drain(router, flood).await?.into_iter());
    }
    println!();
    Ok(())
}

async fn drain(router: &Path, flood: Flood) -> Result<[String; HEADINGS.len()]> {
    let nats = store(router, flood).await?;
    let before = nats.traffic().await?;
    let receiver = Receiver::start().await?;
    let server = Server::delivering(router, &nats, ROUTES, receiver.addr, "").await?;
    let receipts = receiver.finish(flood.events()).await.with_context(|| server.process.log_tail())?;
    let after = nats.traffic().await?;
    let per_event = |messages: u64| report::number(messages as f64 / flood.events() as f64);
    Ok([
        report::number(receipts.rate(receipts.first()?)),
        report::whole(count_early(&receipts, |id, earlier| id.object() == earlier.object())),
        report::whole(count_early(&receipts, |_, _| true)),
        report::number(server.process.peak_rss()?),
        per_event(after.in_msgs - before.in_msgs),
        per_event(after.out_msgs - before.out_msgs),
        report::number(nats.process.peak_rss()?),
    ])
}

/// How many events arrived before an earlier one of their sign-up that `counts`.
fn count_early(Receipts(receipts): &Receipts, counts: fn(EventId, EventId) -> bool) -> usize {
    let is_early = |id: &&EventId| {
        let mut earlier = (0..id.step).map(|step| EventId { step, ..**id });
        earlier.any(|earlier| counts(**id, earlier) && receipts[&earlier] > receipts[id])
    };
    receipts.keys().filter(is_early).count()
}

//! Whether the cost of an event is linear in its size.

use std::path::Path;

use anyhow::Result;

use super::{interleave, load};
use crate::nats::Fsync;
use crate::options::Options;
use crate::report::{self, Column};
use crate::rig::{self, CPU, PEAK_RSS, RATE, Rig};
use crate::server::ROUTES;
use crate::source::Source;
use crate::stories;

/// Few enough that the largest events stay within the router's limit on buffered bytes.
const CONNECTIONS: usize = 8;

struct Sample {
    measured: rig::Sample,
    kilobytes: f64,
}

const CPU_PER_KB: Column<Sample> = ("CPU per KB, µs", |sample| Some(sample.measured.cpu / sample.kilobytes));
const COLUMNS: [Column<Sample>; 4] = [
    (RATE.0, |sample| RATE.1(&sample.measured)),
    (CPU.0, |sample| CPU.1(&sample.measured)),
    CPU_PER_KB,
    (PEAK_RSS.0, |sample| PEAK_RSS.1(&sample.measured)),
];

pub async fn run(options: &Options, router: &Path) -> Result<()> {
    println!("## Event size\n");
    let sources = [3, 30, 900].map(|kilobytes| {
        let story = stories::checkout_of_size(kilobytes * 1000);
        (format!("{kilobytes} KB"), Source::new(story))
    });
    let rows = interleave(options, &sources, async |source| {
        let rig = Rig::router(router, Fsync::Default, ROUTES, &[]).await?;
        Ok(Sample {
            measured: rig.warm_and_measure(source, load(options, CONNECTIONS)).await?,
            kilobytes: source.story.bytes() as f64 / 1000.0,
        })
    })
    .await?;

    println!("A Checkout Session with more and more line items, over {CONNECTIONS} connections.\n");
    report::figures(&rows, &COLUMNS);
    report::ratios(&rows, &rows[0], &[COLUMNS[1], CPU_PER_KB]);
    Ok(())
}

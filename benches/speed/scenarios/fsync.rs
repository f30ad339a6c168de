//! What it costs to have JetStream reach the disk before each acknowledgement.

use std::path::Path;

use anyhow::Result;

use super::{connections_in_words, interleave, load};
use crate::nats::Fsync;
use crate::options::Options;
use crate::report;
use crate::rig::{P50, P99, RATE, Rig};
use crate::server::ROUTES;
use crate::source::Source;
use crate::stories;

pub async fn run(options: &Options, router: &Path) -> Result<()> {
    println!("## Syncing every event to disk\n");
    let source = Source::new(stories::checkout());
    let settings =
        [("The default `sync_interval`".into(), Fsync::Default), ("`sync_interval: always`".into(), Fsync::Always)];
    for &connections in &options.connections {
        let rows = interleave(options, &settings, async |&fsync| {
            let rig = Rig::router(router, fsync, ROUTES, &[]).await?;
            rig.warm_and_measure(&source, load(options, connections)).await
        })
        .await?;

        println!("### {}\n", connections_in_words(connections));
        report::figures(&rows, &[RATE, P50, P99]);
        report::ratios(&rows, &rows[0], &[RATE, P50, P99]);
    }
    Ok(())
}

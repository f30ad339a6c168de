//! What the ledger costs NATS in memory and disk.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;

use super::{CONNECTIONS, no_ledger};
use crate::load::{self, Load};
use crate::nats::Fsync;
use crate::report;
use crate::rig::Rig;
use crate::server::ROUTES;
use crate::source::Source;
use crate::stories;

const EVENTS: usize = 300_000;
/// NATS holds the blocks that it has just written, and Go frees memory late. So the figure is the live heap, which
/// NATS's profiler reports after a collection, once those blocks have expired.
const SETTLING: Duration = Duration::from_secs(20);

pub async fn run(router: &Path) -> Result<()> {
    println!("## The ledger in NATS\n\nOne run of {} events each, with and without it.\n", report::whole(EVENTS));
    let (with, without) = (fill(router, &[]).await?, fill(router, &[no_ledger()]).await?);
    tokio::time::sleep(SETTLING).await;
    let ledger = with.nats.jetstream.get_stream("stripe-router-ledger").await?;
    let disk = ledger.cached_info().state.bytes as usize / EVENTS;
    let memory = with.nats.live_heap().await?.saturating_sub(without.nats.live_heap().await?) / EVENTS;
    println!("| For each event | Bytes |\n|---|---:|\n| Disk | {disk} |\n| Live heap | {memory} |\n");
    Ok(())
}

async fn fill(router: &Path, settings: &[(&str, &Path)]) -> Result<Rig> {
    let (rig, source) =
        (Rig::router(router, Fsync::Default, ROUTES, settings).await?, Source::new(stories::checkout()));
    source.stock(EVENTS);
    load::saturate(rig.server.addr, &source, Load { connections: CONNECTIONS, duration: Duration::from_secs(150) })
        .await?;
    load::await_count("stored", EVENTS, async || rig.nats.stored().await).await?;
    Ok(rig)
}

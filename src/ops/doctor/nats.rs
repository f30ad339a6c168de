//! How NATS and its streams are set up. How full they are is among the problems.

use std::sync::Arc;

use super::check::State::{self, Fault, Warning};
use super::check::{Check, Findings};
use super::limits::{delivery, limits, permissions};
use crate::bus::{Bus, BusError, StreamInfo};
use crate::config::data_dir::{DataDir, Disk};
use crate::delivery::destination::Destination;
use crate::routing::Table;
use crate::text::{count, some_of};

pub async fn check_nats(bus: &Bus, table: Option<&Table>, destinations: &[Arc<Destination>]) -> Vec<Check> {
    let servers = bus.settings.servers.join(",");
    if let Err(cause) = bus.first_contact().await {
        let remedy = match bus.settings.with_nats.as_ref().and_then(DataDir::disk) {
            Some(disk) if disk.is_full() => "the disk of DATA_DIR is full, and NATS starts again once you free some",
            _ => "start NATS, or correct NATS_URL and its credentials",
        };
        let skipped = State::Skipped.of("streams", "NATS cannot be reached");
        return vec![Fault.of("nats", format!("{servers}: {cause}: {remedy}")), skipped];
    }
    let version = bus.nats.server_version().iter().map(ToString::to_string).collect::<Vec<_>>().join(".");
    let mut checks = vec![State::Ok.of("nats", format!("connected to nats-server {version} at {servers}"))];
    if bus.settings.with_nats.as_ref().and_then(DataDir::disk).is_some_and(Disk::is_nearly_full) {
        checks.push(Fault.of("disk", "the disk of DATA_DIR is nearly full, so events get 500: free some of it"));
    }
    let results = [
        ("streams", streams(bus, table).await),
        ("stores", stores(bus).await),
        ("limits", limits(bus, table, !destinations.is_empty()).await),
        ("permissions", permissions(bus, table, destinations).await),
        ("delivery", delivery(bus, destinations).await),
    ];
    for (name, result) in results {
        checks.extend(match result {
            Ok(checks) => checks,
            Err(cause @ BusError::Denied(_)) => {
                vec![Warning.of(name, format!("{cause}: give it that permission to have them checked"))]
            }
            Err(cause) => vec![Fault.of(name, format!("{cause}: run nats-server with JetStream on, and read its log"))],
        });
    }
    checks
}

async fn streams(bus: &Bus, table: Option<&Table>) -> Result<Vec<Check>, BusError> {
    let subjects: Vec<&str> = table.iter().flat_map(|table| table.subjects()).collect();
    let streams = bus.streams.holding(&subjects).await?;
    let mut found = broken(bus, &streams).await;
    for info in &streams {
        for weakness in info.weaknesses(&bus.nats.server_version()) {
            found.add(Warning, format!("stream {}: {weakness}", info.name()));
        }
    }
    let uncovered = some_of(subjects.iter().filter(|subject| !streams.iter().any(|info| info.covers(subject))), 5);
    if let Some(name) = &bus.settings.stream {
        if streams.is_empty() {
            found.add(Fault, format!("the stream {name} does not exist: create it, or correct NATS_STREAM"));
        } else if !uncovered.is_empty() {
            found.add(Fault, format!("the stream {name} does not cover {uncovered}: add to its subjects"));
        }
    }
    let fine = match streams.as_slice() {
        [] => "there is none yet, and the router creates its own".into(),
        streams => format!("found {}", some_of(streams.iter().map(|info| info.name()), 5)),
    };
    Ok(found.or("streams", fine))
}

async fn stores(bus: &Bus) -> Result<Vec<Check>, BusError> {
    let stores = bus.stores.existing().await?;
    Ok(broken(bus, &stores).await.or("stores", format!("found {} of the router's own", count(stores.len(), "stream"))))
}

async fn broken(bus: &Bus, streams: &[StreamInfo]) -> Findings {
    let mut found = Findings::default();
    for info in streams {
        found.0.extend(bus.nats.check_stream(info.name()).await.err().map(|cause| (Fault, cause.to_string())));
    }
    found
}

//! How NATS and its streams are set up. How full they are is among the problems.

use std::sync::Arc;

use super::check::Check;
use super::check::State::{self, Fault, Warning};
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
        checks.extend(result.unwrap_or_else(|cause| {
            vec![match cause {
                BusError::Denied(_) => {
                    Warning.of(name, format!("{cause}: give it that permission to have them checked"))
                }
                _ => Fault.of(name, format!("{cause}: run nats-server with JetStream on, and read its log")),
            }]
        }));
    }
    checks
}

async fn streams(bus: &Bus, table: Option<&Table>) -> Result<Vec<Check>, BusError> {
    let subjects: Vec<&str> = table.iter().flat_map(|table| table.subjects()).collect();
    let streams = bus.streams.holding(&subjects).await?;
    let mut findings = Vec::new();
    for info in &streams {
        findings.extend(broken(bus, info).await);
        let weaknesses = info.weaknesses(&bus.nats.server_version()).into_iter();
        findings.extend(weaknesses.map(|weakness| (Warning, format!("stream {}: {weakness}", info.name()))));
    }
    if let Some(name) = &bus.settings.stream {
        let mut uncovered =
            subjects.iter().filter(|subject| !streams.iter().any(|info| info.covers(subject))).peekable();
        if streams.is_empty() {
            findings.push((Fault, format!("the stream {name} does not exist: create it, or correct NATS_STREAM")));
        } else if uncovered.peek().is_some() {
            findings.push((
                Fault,
                format!("the stream {name} does not cover {}: add to its subjects", some_of(uncovered, 5)),
            ));
        }
    }
    let fine = match streams.as_slice() {
        [] => "there is none yet, and the router creates its own".into(),
        streams => format!("found {}", some_of(streams.iter().map(|info| info.name()), 5)),
    };
    Ok(Check::all("streams", findings, fine))
}

async fn broken(bus: &Bus, info: &StreamInfo) -> Option<(State, String)> {
    bus.nats.check_stream(info.name()).await.err().map(|cause| (Fault, cause.to_string()))
}

async fn stores(bus: &Bus) -> Result<Vec<Check>, BusError> {
    let stores = bus.stores.existing().await?;
    let mut findings = Vec::new();
    for info in &stores {
        findings.extend(broken(bus, info).await);
    }
    Ok(Check::all("stores", findings, format!("found {} of the router's own", count(stores.len(), "stream"))))
}

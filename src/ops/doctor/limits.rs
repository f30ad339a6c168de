//! Whether the NATS account has the room and the permissions that the settings need, and whether each destination can be fed.

use std::sync::Arc;

use super::check::Check;
use super::check::State::{Fault, Warning};
use crate::bus::nats::names;
use crate::bus::{Bus, BusError};
use crate::delivery::destination::Destination;
use crate::routing::Table;
use crate::text::{count, some_of};

pub(super) async fn limits(bus: &Bus, table: Option<&Table>, delivers: bool) -> Result<Vec<Check>, BusError> {
    let allowance = bus.nats.allowance(bus.settings.replicas.unwrap_or(1) as u64).await?;
    let settings = &bus.settings;
    let mut findings = Vec::new();
    if let Some(left) = allowance.streams_left() {
        let missing = missing_streams(bus, table, delivers).await?;
        if missing.len() as u64 > left {
            let left = count(left, "more stream");
            let missing = missing.join(", ");
            findings
                .push((Fault, format!("the account allows {left}, and the router needs {missing}: raise its limit")));
        }
    }
    if allowance.consumers_left() == Some(0) {
        let effect = "a new destination stays off, `follow` cannot start, replayed letters wait, and lists are slow";
        findings.push((Warning, format!("the account allows no more consumers, so {effect}: raise its limit")));
    }
    if bus.health.is_cluster() && settings.replicas.is_none() {
        findings.push((Warning, "this is a cluster, but new streams get one copy: set NATS_REPLICAS=3".into()));
    }
    Ok(Check::all("limits", findings, "the account has room for the streams that the settings need"))
}

/// Each stream that does not exist yet, with what it is for.
async fn missing_streams(bus: &Bus, table: Option<&Table>, delivers: bool) -> Result<Vec<String>, BusError> {
    let settings = &bus.settings;
    let follows = table.is_some_and(Table::follows);
    let subjects: Vec<&str> = table.iter().flat_map(|table| table.subjects()).collect();
    let mut existing = bus.streams.holding(&subjects).await?;
    let is_covered = |subject: &&str| existing.iter().any(|info| info.covers(subject));
    let wanted = [
        ("events", "routed events", settings.stream.is_none() && !subjects.iter().all(is_covered)),
        ("ledger", "one owner for each event", table.is_some() && (follows || !settings.remember_for.is_zero())),
        ("parked", "unroutable events", table.is_some() && !settings.park_for.is_zero()),
        ("state", "pauses and positions", true),
        ("deliveries", "delivery records", delivers),
        ("dead", "dead letters", delivers),
        ("redo", "replaying dead letters", delivers),
        ("owners", "`follow`", follows),
        ("jobs", "`follow`", follows),
    ];
    existing.extend(bus.stores.existing().await?);
    let missing = |(kind, purpose, is_needed): (&str, &str, bool)| {
        let name = format!("{}-{kind}", settings.namespace);
        (is_needed && existing.iter().all(|info| info.name() != name)).then(|| format!("{name} for {purpose}"))
    };
    Ok(wanted.into_iter().filter_map(missing).collect())
}

pub(super) async fn permissions(
    bus: &Bus,
    table: Option<&Table>,
    destinations: &[Arc<Destination>],
) -> Result<Vec<Check>, BusError> {
    let settings = &bus.settings;
    let follows = table.is_some_and(Table::follows);
    let delivers = !destinations.is_empty();
    let mut tried = Vec::new();
    // Each store that is in use, what for, and whether events are lost or refused without it.
    let stores = [
        ("ledger", "the ledger", follows || settings.has_ledger(), true),
        ("parked", "parking", !settings.park_for.is_zero(), true),
        ("owners", "`follow`", follows, true),
        ("jobs", "`follow`", follows, true),
        ("state", "keeping pauses and positions", delivers, false),
        ("deliveries", "recording deliveries", delivers, false),
        ("dead", "keeping dead letters", delivers, true),
        ("redo", "replaying dead letters", delivers, false),
    ];
    for (kind, purpose, _, is_needed) in stores.into_iter().filter(|(_, _, is_used, _)| *is_used) {
        tried.push((
            if is_needed { Fault } else { Warning },
            purpose,
            bus.nats.try_subject(&format!("{}._internal.{kind}.probe", settings.namespace)).await,
        ));
    }
    if follows {
        let jobs = format!("{}-jobs", settings.namespace);
        tried.push((Fault, "`follow`", bus.nats.may_consume(&jobs, &jobs).await));
    }
    if let Some((name, subject)) = destinations.first().and_then(|first| Some((&first.name, first.subjects.first()?))) {
        let stream = bus.streams.locate(subject).await.ok().flatten();
        let stream =
            stream.as_ref().map_or(settings.stream.as_deref().unwrap_or(bus.streams.own()), |info| info.name());
        tried.push((
            Fault,
            "delivery",
            bus.nats.may_consume(stream, &names::consumer(&settings.namespace, name, subject)).await,
        ));
    }
    let refused = tried.into_iter().filter_map(|(state, purpose, result)| Some((state, purpose, result.err()?)));
    let mut findings =
        Vec::from_iter(refused.map(|(state, purpose, cause)| (state, format!("{purpose} cannot work: {cause}"))));
    let forbidden = bus.nats.forbidden(&Vec::from_iter(table.iter().flat_map(|table| table.subjects()))).await;
    if !forbidden.is_empty() {
        findings
            .push((Fault, format!("this user may not publish to {}, so their events get 500", some_of(forbidden, 5))));
    }
    Ok(Check::all("permissions", findings, "NATS refused nothing that could be tried"))
}

/// What no worker has reported yet. What they have is among the problems.
pub(super) async fn delivery(bus: &Bus, destinations: &[Arc<Destination>]) -> Result<Vec<Check>, BusError> {
    let mut statuses = bus.state.statuses().await?;
    statuses.retain(|status| !status.removed);
    let names = destinations.iter().map(|destination| &destination.name);
    let unknown: Vec<_> = names.filter(|name| statuses.iter().all(|status| status.destination != **name)).collect();
    let unknown = (!unknown.is_empty()).then(|| {
        (Warning, format!("no router has reported on {}: if one is running, read its log", some_of(unknown, 5)))
    });
    let subjects: Vec<&str> = destinations.iter().flat_map(|one| &one.subjects).map(String::as_str).collect();
    let streams = bus.streams.holding(&subjects).await?;
    let mut findings = Vec::from_iter(unknown);
    for Destination { name, subjects, .. } in destinations.iter().map(AsRef::as_ref) {
        let renaming = streams.iter().find_map(|info| subjects.iter().find_map(|subject| info.renaming(subject)));
        let is_listed = statuses.iter().any(|status| status.destination == *name && status.off.is_some());
        findings.extend(renaming.filter(|_| !is_listed).map(|cause| (Fault, format!("{name} is off: {cause}"))));
    }
    Ok(Check::all("delivery", findings, "a router has reported on each destination"))
}

//! Whether the NATS account has the room and the permissions that the settings need, and whether each destination can be fed.

use std::sync::Arc;

use super::check::State::{Fault, Warning};
use super::check::{Check, Findings};
use crate::bus::nats::names;
use crate::bus::{Bus, BusError};
use crate::delivery::destination::Destination;
use crate::routing::Table;
use crate::text::{count, some_of};

pub(super) async fn limits(bus: &Bus, table: Option<&Table>, delivers: bool) -> Result<Vec<Check>, BusError> {
    let allowance = bus.nats.allowance(bus.settings.replicas.unwrap_or(1) as u64).await?;
    let mut found = Findings::default();
    if let Some(left) = allowance.streams_left() {
        let missing = missing_streams(bus, table, delivers).await?;
        if missing.len() as u64 > left {
            let left = count(left, "more stream");
            let missing = missing.join(", ");
            found.add(Fault, format!("the account allows {left}, and the router needs {missing}: raise its limit"));
        }
    }
    if allowance.consumers_left() == Some(0) {
        let effect = "a new destination stays off, `follow` cannot start, replayed letters wait, and lists are slow";
        found.add(Warning, format!("the account allows no more consumers, so {effect}: raise its limit"));
    }
    if bus.health.is_cluster() && bus.settings.replicas.is_none() {
        found.add(Warning, "this is a cluster, but new streams get one copy: set NATS_REPLICAS=3");
    }
    Ok(found.or("limits", "the account has room for the streams that the settings need"))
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
    let mut found = Findings::default();
    let mut note = |state, purpose: &str, tried: Result<(), BusError>| {
        found.0.extend(tried.err().map(|cause| (state, format!("{purpose} cannot work: {cause}"))));
    };
    // Each store that is in use, what for, and a fault if events are lost or refused without it.
    let stores = [
        ("ledger", "the ledger", follows || settings.has_ledger(), Fault),
        ("parked", "parking", !settings.park_for.is_zero(), Fault),
        ("owners", "`follow`", follows, Fault),
        ("jobs", "`follow`", follows, Fault),
        ("state", "keeping pauses and positions", delivers, Warning),
        ("deliveries", "recording deliveries", delivers, Warning),
        ("dead", "keeping dead letters", delivers, Fault),
        ("redo", "replaying dead letters", delivers, Warning),
    ];
    for (kind, purpose, _, state) in stores.into_iter().filter(|(_, _, is_used, _)| *is_used) {
        note(state, purpose, bus.nats.try_subject(&format!("{}._internal.{kind}.probe", settings.namespace)).await);
    }
    if follows {
        let jobs = format!("{}-jobs", settings.namespace);
        note(Fault, "`follow`", bus.nats.may_consume(&jobs, &jobs).await);
    }
    if let Some((name, subject)) = destinations.first().and_then(|first| Some((&first.name, first.subjects.first()?))) {
        let info = bus.streams.locate(subject).await.ok().flatten();
        let stream = info.as_ref().map(|info| info.name()).or(settings.stream.as_deref()).unwrap_or(bus.streams.own());
        let consumer = names::consumer(&settings.namespace, name, subject);
        note(Fault, "delivery", bus.nats.may_consume(stream, &consumer).await);
    }
    let forbidden = bus.nats.forbidden(&Vec::from_iter(table.iter().flat_map(|table| table.subjects()))).await;
    if !forbidden.is_empty() {
        found.add(Fault, format!("this user may not publish to {}, so their events get 500", some_of(forbidden, 5)));
    }
    Ok(found.or("permissions", "NATS refused nothing that could be tried"))
}

/// What no worker has reported yet. What they have is among the problems.
pub(super) async fn delivery(bus: &Bus, destinations: &[Arc<Destination>]) -> Result<Vec<Check>, BusError> {
    let statuses = bus.state.statuses().await?;
    let status = |name: &str| statuses.iter().find(|status| !status.removed && status.destination == name);
    let mut found = Findings::default();
    let unknown = some_of(destinations.iter().map(|one| &one.name).filter(|name| status(name).is_none()), 5);
    if !unknown.is_empty() {
        found.add(Warning, format!("no router has reported on {unknown}: if one is running, read its log"));
    }
    let subjects: Vec<&str> = destinations.iter().flat_map(|one| &one.subjects).map(String::as_str).collect();
    let streams = bus.streams.holding(&subjects).await?;
    for Destination { name, subjects, .. } in destinations.iter().map(AsRef::as_ref) {
        let renaming = streams.iter().find_map(|info| subjects.iter().find_map(|subject| info.renaming(subject)));
        if let Some(cause) = renaming.filter(|_| status(name).is_none_or(|status| status.off.is_none())) {
            found.add(Fault, format!("{name} is off: {cause}"));
        }
    }
    Ok(found.or("delivery", "a router has reported on each destination"))
}

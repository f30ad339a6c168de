//! What the commands that read files or NATS start with.

use std::path::Path;

use anyhow::Context;

use crate::bus::{Bus, Role};
use crate::config::fault::Faults;
use crate::config::nats::NatsSettings;
use crate::config::source::Source;
use crate::config::{scan, setting, settings};
use crate::dispatch::{self, Dispatcher};
use crate::ops::Ops;
use crate::routing::Table;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Routes {
    Needed,
    /// They only help to find other people's streams, so a missing or broken file is no obstacle.
    Helpful,
}

pub fn load_routes(file: &Path) -> Result<Table, Faults> {
    Table::parse(file, &scan::read(file))
}

pub async fn open(mut source: Source, routes: Routes) -> anyhow::Result<Ops> {
    let nats = NatsSettings::read(&mut source);
    source.finish()?;
    let table = match (load_routes(&settings::routes_file(&source)), routes) {
        (Ok(table), Routes::Needed) => {
            dispatch::check_settings(&table, &nats).map_err(anyhow::Error::msg)?;
            Some(table)
        }
        (Err(faults), Routes::Needed) => return Err(faults.into()),
        (table, Routes::Helpful) => table.ok(),
    };
    let destinations_dir = settings::folder(&source, setting::DESTINATIONS_DIR);
    let servers = nats.servers.join(",");
    let bus = Bus::open(nats, Role::Guest).await?;
    bus.first_contact().await.with_context(|| format!("NATS_URL is {servers}"))?;
    Ok(Ops { dispatcher: table.map(|table| Dispatcher::new(bus.clone(), table)), bus, destinations_dir })
}

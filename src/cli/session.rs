//! What the commands that read files or NATS start with.

use anyhow::Context;

use crate::app::accounts;
use crate::bus::{Bus, Role};
use crate::config::fault::Faults;
use crate::config::nats::NatsSettings;
use crate::config::scan::Target;
use crate::config::settings;
use crate::config::source::Source;
use crate::config::stripe::StripeSettings;
use crate::delivery::folder;
use crate::dispatch::{self, Dispatcher, entries};
use crate::ops::Ops;
use crate::routing::Table;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Routes {
    Needed,
    /// They only help to find other people's streams, so a missing or broken file is no obstacle.
    Helpful,
}

pub fn load_routes(routes: &Target) -> Result<Table, Faults> {
    Table::parse(routes.path(), &routes.read())
}

/// A command that routes events looks up their owners as a router does, and so needs the accounts' keys.
pub async fn open(mut source: Source, routes: Routes) -> anyhow::Result<Ops> {
    let ops = connect(&mut source, routes).await?;
    if ops.dispatcher.as_ref().is_some_and(|dispatcher| dispatcher.routes.load().follows()) {
        accounts::load(&mut source, &ops.bus).await?;
    }
    Ok(ops)
}

pub async fn connect(source: &mut Source, routes: Routes) -> anyhow::Result<Ops> {
    let nats = NatsSettings::read(source);
    let stripe = StripeSettings::read(source);
    source.finish()?;
    let table = match (load_routes(&settings::routes(source)), routes) {
        (Ok(table), Routes::Needed) => {
            dispatch::check_settings(&table, &nats).map_err(anyhow::Error::msg)?;
            Some(table)
        }
        (Err(faults), Routes::Needed) => return Err(faults.into()),
        (table, Routes::Helpful) => table.ok(),
    };
    let destination_files = folder::target(source);
    let bus = Bus::open(nats, Role::Guest).await?;
    bus.first_contact().await.with_context(|| format!("NATS_URL is {}", bus.settings.servers.join(",")))?;
    if routes == Routes::Needed {
        entries::migrate(&bus).await?;
    }
    let dispatcher = table.map(|table| Dispatcher::new(bus.clone(), table, stripe));
    Ok(Ops::new(bus, dispatcher, destination_files))
}

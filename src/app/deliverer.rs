//! The process that only delivers.

use super::accounts::LocalAccounts;
use super::daemon::{Daemon, Settings};
use crate::bus::{Bus, Role};
use crate::ops::Ops;

pub async fn run(settings: Settings, accounts: LocalAccounts) -> anyhow::Result<()> {
    let mut daemon = Daemon::prepare(&settings)?;
    let ops = Ops::new(Bus::open(settings.nats, Role::Guest).await?, None, settings.destinations);
    accounts.publish(&ops.bus);
    daemon.background.spawn(accounts.run(ops.bus.clone()));
    daemon.start(&ops).await;
    daemon.finish(&ops).await;
    Ok(())
}

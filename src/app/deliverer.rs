//! The process that only delivers.

use super::daemon::{Daemon, Settings};
use crate::bus::{Bus, Role};
use crate::ops::Ops;

pub async fn run(settings: Settings) -> anyhow::Result<()> {
    let mut daemon = Daemon::prepare(&settings)?;
    let ops = Ops {
        bus: Bus::open(settings.nats, Role::Guest).await?,
        dispatcher: None,
        destinations_dir: settings.destinations,
    };
    daemon.start(&ops).await;
    daemon.finish(&ops).await;
    Ok(())
}

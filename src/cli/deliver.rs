//! `deliver`.

use super::daemon::{Daemon, Settings};
use crate::bus::{Bus, Role};
use crate::config::source::Source;
use crate::ops::Ops;

pub async fn run(mut source: Source) -> anyhow::Result<()> {
    let settings = Settings::read(&mut source);
    if settings.destinations.is_none() {
        source.fault("DESTINATIONS_DIR is not set: name the folder of destination files, such as config.d");
    }
    source.finish()?;
    let mut daemon = Daemon::prepare(&settings)?;
    let ops = Ops { bus: Bus::open(settings.nats, Role::Guest).await?, dispatcher: None };
    daemon.start(&ops).await;
    daemon.finish(&ops).await;
    Ok(())
}

//! `deliver`.

use crate::app::accounts::LocalAccounts;
use crate::app::daemon::{Daemon, Settings};
use crate::bus::Role;
use crate::config::source::Source;
use crate::ops::Ops;

pub async fn run(mut source: Source) -> anyhow::Result<()> {
    let settings = Settings::read(&mut source);
    if settings.destinations.is_none() {
        source.fault("DESTINATIONS_DIR is not set: name the folder of destination files, such as config.d, or set DESTINATIONS_YAML");
    }
    source.finish()?;
    let mut daemon = Daemon::prepare(settings)?;
    let bus = daemon.connect(Role::Guest, LocalAccounts::open_for_delivery(&source)).await?;
    let ops = Ops::new(bus, None, daemon.settings.destinations.clone());
    daemon.start(&ops).await;
    daemon.finish(&ops).await;
    Ok(())
}

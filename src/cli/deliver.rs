//! `deliver`.

use crate::app::accounts::LocalAccounts;
use crate::app::daemon::Settings;
use crate::app::deliverer;
use crate::config::source::Source;

pub async fn run(mut source: Source) -> anyhow::Result<()> {
    let settings = Settings::read(&mut source);
    if settings.destinations.is_none() {
        source.fault("DESTINATIONS_DIR is not set: name the folder of destination files, such as config.d, or set DESTINATIONS_YAML");
    }
    source.finish()?;
    deliverer::run(settings, LocalAccounts::open_for_delivery(&source)).await
}

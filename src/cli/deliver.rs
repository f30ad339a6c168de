//! `deliver`.

use crate::app::daemon::Settings;
use crate::app::deliverer;
use crate::config::source::Source;

pub async fn run(mut source: Source) -> anyhow::Result<()> {
    let settings = Settings::read(&mut source);
    if settings.destinations.is_none() {
        source.fault("DESTINATIONS_DIR is not set: name the folder of destination files, such as config.d");
    }
    source.finish()?;
    deliverer::run(settings).await
}

//! What the routers have lately dropped or refused, as the console's banners show it.

use super::check::Check;
use super::check::State::Warning;
use crate::bus::activity::HOUR;
use crate::bus::{Bus, BusError};
use crate::clock::DAY;
use crate::ingress::Refusal;
use crate::ops::activity::DROPPED;
use crate::text::count;

pub(super) async fn webhooks(bus: &Bus) -> Result<Vec<Check>, BusError> {
    let activity = bus.state.activity().await?;
    let dropped = activity.recent(DROPPED, DAY).map(|(events, last)| {
        let events = count(events, "unroutable event");
        format!("{events} got 200 and could not be kept in the last day, the latest at {last}: run `backfill`")
    });
    let refused = Refusal::ALL.into_iter().filter_map(|refusal| {
        let (requests, last) = activity.recent(refusal.name(), HOUR)?;
        let (requests, error) = (count(requests, "request"), refusal.name());
        Some(format!("{requests} got {error} in the last day, the latest at {last}: the router's log has the cause"))
    });
    let findings = dropped.into_iter().chain(refused).map(|message| (Warning, message));
    Ok(Check::all("webhooks", findings, "none was refused in the last hour, or dropped in the last day"))
}

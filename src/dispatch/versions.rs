//! What follows when an event has come in two API versions.

use tokio::time::{Instant, timeout_at};

use super::Dispatcher;
use crate::bus::BusError;
use crate::ownership::{Graph, Origin, Outcome};
use crate::routing::Table;
use crate::stripe::signature::Signed;

impl Dispatcher {
    pub(super) async fn see_to_versions(
        &self,
        signed: &Signed<'_>,
        outcome: &Outcome,
        table: &Table,
        deadline: Instant,
    ) -> Result<(), BusError> {
        let Signed { account, event, .. } = signed;
        if outcome.wakes_versions {
            self.review(account, &event.id, Origin::Wake, Graph::default(), deadline).await?;
        }
        let Some((other, own)) = outcome.other_version.as_deref().zip(event.api_version()) else { return Ok(()) };
        for subject in outcome.subjects.iter().filter(|subject| table.mixes_versions(subject)) {
            // The event is stored, and the next one tries this again.
            let _ = timeout_at(deadline, self.bus.state.note_mixed_versions(account, subject, [other, &own])).await;
        }
        Ok(())
    }
}

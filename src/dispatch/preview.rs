//! What dispatching an event would do, with nothing published, parked or learnt.

use super::{Dispatcher, NOTHING_HELD, Origin, Outcome, Passage};
use crate::bus::BusError;
use crate::follow::{Graph, Owner, Verdict};
use crate::stripe::signature::Signed;

impl Dispatcher {
    pub async fn preview(&self, signed: &Signed<'_>, origin: Origin<'_>) -> Result<Outcome, BusError> {
        let table = self.routes.load_full();
        let decision = table.decide(signed.account, &signed.event);
        let passage = Passage { bus: &self.bus, table: &table, signed, decision, origin, held: NOTHING_HELD };
        let mut subjects = passage.direct_subjects();
        let (mut reason, mut waiting) = (passage.decision.reason, false);
        if passage.decision.needs_owner {
            let mut graph = Graph::new(&self.bus, &self.recent, signed);
            let owner = graph.owner(&table.keys).await?;
            match Verdict::find(&self.bus, signed.account, &signed.event.id).await?.or_else(|| passage.propose(&owner))
            {
                Some(verdict) => subjects.extend(verdict.subjects),
                None => {
                    (reason, waiting) =
                        (passage.waiting_reason(&owner, graph.is_followable()), !passage.decision.by_tag)
                }
            }
        }
        Ok(if subjects.is_empty() {
            Outcome::Parked(reason)
        } else {
            Outcome::Stored { subjects, duplicate: false, waiting }
        })
    }

    /// The event's owner as far as it is known now.
    pub async fn owner(&self, signed: &Signed<'_>) -> Result<Owner, BusError> {
        let table = self.routes.load_full();
        match table.follows() {
            true => Graph::new(&self.bus, &self.recent, signed).owner(&table.keys).await,
            false => Ok(Owner::default()),
        }
    }
}

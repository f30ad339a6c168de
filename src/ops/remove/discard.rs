//! Deleting parked events and dead letters that nobody wants.

use anyhow::Context;

use crate::bus::BusError;
use crate::bus::delivery::letters::DeadLetter;
use crate::bus::delivery::records::{DeliveryKey, DeliveryRecord, MessageId, Outcome, Run, RunKind};
use crate::bus::records::parked::ParkedEvent;
use crate::clock::Time;
use crate::dispatch::entries;
use crate::ops::action_report::ActionReport;
use crate::ops::query::attention;
use crate::ops::query::filter::Filter;
use crate::ops::query::item::{Item, State};
use crate::ops::{Ops, Progress};
use crate::stripe::event::Event;
use crate::stripe::order::Key;

impl Ops {
    /// Whether the ledger will stop a repeat of an event that is removed.
    pub async fn remembers_removals(&self) -> Result<bool, BusError> {
        Ok(self.no_unledgered().await?.has_ledger)
    }

    /// The tally's targets are the parked events' reasons, or the dead letters' destinations.
    pub async fn discard(
        &self,
        state: State,
        filter: &Filter,
        dry_run: bool,
        progress: Progress<'_>,
    ) -> anyhow::Result<ActionReport> {
        let mut tally = ActionReport::new(dry_run);
        let has_records = self.bus.ledger.info().await?.is_some();
        // Elsewhere a site may be any tag of a parked event, which is too wide a net for deleting.
        let mut filter = filter.clone();
        filter.metadata.extend(filter.site.take().map(|site| ("site".to_owned(), site)));
        let mut chosen = self.choose(state, &filter).await?;
        while let Some(item) = chosen.next().await.with_context(|| tally.cut_short())? {
            let event = item.event();
            let id = item.id(&event);
            let is_needed = matches!(&item, Item::Parked(parked) if attention::is_needed(parked, &event));
            tally.needing_attention += u64::from(is_needed);
            let (group, is_discarded) = match &item {
                Item::Parked(parked) if dry_run => (parked.reason.name(), Ok(true)),
                Item::Dead(dead) if dry_run => (dead.destination.as_str(), Ok(true)),
                Item::Parked(parked) => (parked.reason.name(), self.discard_parked(parked, &event, has_records).await),
                Item::Dead(dead) => {
                    (dead.destination.as_str(), self.discard_dead(dead, &event, &id).await.map(|()| true))
                }
                Item::Routed { .. } => continue,
            };
            let is_discarded = is_discarded.with_context(|| tally.cut_short())?;
            tally.add(item.account(), &id, is_discarded.then(|| group.to_owned()));
            progress(if dry_run { "counting" } else { "discarding" }, tally.matched);
        }
        Ok(tally)
    }

    /// False if the event has just found its owner. Its record comes first, and decides that race.
    async fn discard_parked(
        &self,
        parked: &ParkedEvent,
        event: &Event<'_>,
        has_records: bool,
    ) -> Result<bool, BusError> {
        let ParkedEvent { account, received, reason, seq, .. } = parked;
        if has_records
            && !entries::change(&self.bus, account, event, *received, |entry| entry.discard(*reason, Time::now()))
                .await?
        {
            return Ok(false);
        }
        self.bus.parked.remove(account, &event.id, Some(*seq)).await.map(|()| true)
    }

    /// The event's record says that it is routed, so no repeat delivers it again.
    async fn discard_dead(&self, dead: &DeadLetter, event: &Event<'_>, id: &str) -> Result<(), BusError> {
        let account = &dead.letter.stamp.account;
        let key =
            DeliveryKey { account, object: Key::of_object(account, event), event: id, destination: &dead.destination };
        let outcome = Outcome::Discarded(Time::now());
        let discard = |record: &mut DeliveryRecord| {
            match record.runs.iter_mut().rfind(|run| run.outcome == Outcome::Dead) {
                Some(run) => run.outcome = outcome,
                // Its death could not be recorded.
                None => {
                    let message =
                        MessageId { stream: self.bus.letters.dead_stream().into(), seq: dead.seq, stored: dead.died };
                    let run = Run::new(message, &dead.letter.subject, RunKind::Routed, dead.died);
                    record.set(Run { outcome, attempts: dead.attempts, ..run });
                }
            }
            true
        };
        // A full NATS is one reason to discard, so the letter goes first, and may go unrecorded.
        self.bus.letters.delete_dead(dead.seq).await?;
        let recorded = self.bus.deliveries.change(key, discard).await;
        recorded.map(drop).or_else(|error| if error.is_outage() { Err(error) } else { Ok(()) })
    }
}

//! Deleting parked events and dead letters that nobody wants.

use std::collections::BTreeSet;

use futures_util::future::join_all;

use super::{Remover, letters};
use crate::bus::BusError;
use crate::bus::delivery::letters::DeadLetter;
use crate::bus::delivery::records::{DeliveryRecord, MessageId, Outcome, Run, RunKind};
use crate::bus::records::parked::ParkedEvent;
use crate::clock::Time;
use crate::dispatch::entries;
use crate::ops::action_report::ActionReport;
use crate::ops::progress::Progress;
use crate::ops::query::members::objects;
use crate::ops::query::{Filter, Item, State, attention};
use crate::stripe::event::Event;
use crate::stripe::links::Links;

const MAX_MENTIONS: usize = 8;

impl Remover {
    /// The report's targets are the parked events' reasons, or the dead letters' destinations.
    pub async fn discard(
        &self,
        state: State,
        filter: &Filter,
        report: &mut ActionReport,
        progress: Progress<'_>,
    ) -> anyhow::Result<()> {
        let dry_run = report.dry_run;
        let has_records = self.query.bus.ledger.info().await?.is_some();
        let mut chosen = self.query.list(&[state], filter).await?;
        while let Some(item) = chosen.next().await? {
            let event = item.event();
            let group = match &item {
                Item::Parked(parked) => {
                    report.needing_attention += u64::from(attention::is_needed(parked, &event));
                    (dry_run || self.discard_parked(parked, &event, has_records).await?).then(|| parked.reason.name())
                }
                Item::Dead(dead) if dry_run => Some(&*dead.destination),
                Item::Dead(dead) => self.discard_dead(&item, dead).await.map(|()| Some(&*dead.destination))?,
                Item::Routed { .. } => continue,
            };
            report.add(item.account(), &item.id(&event), group.map(Into::into));
            progress(if dry_run { "counting" } else { "discarding" }, report.matched);
        }
        Ok(())
    }

    /// False if the event has just found its owner. Its record comes first, and decides that race.
    async fn discard_parked(&self, parked: &ParkedEvent, event: &Event<'_>, recorded: bool) -> Result<bool, BusError> {
        let bus = &self.query.bus;
        if recorded {
            if !entries::discard(bus, parked, event).await? {
                return Ok(false);
            }
            let links = Links::of(event);
            let mentions: BTreeSet<&str> = objects(&links).take(MAX_MENTIONS).collect();
            // They only help a search, and a full NATS is one reason to discard.
            join_all(mentions.iter().map(|object| bus.ledger.note_mention(&parked.account, object, &event.id))).await;
        }
        bus.parked.remove_same(&parked.account, event, true, Some(parked.seq)).await.map(|()| true)
    }

    /// The event's record says that it is routed, so no repeat delivers it again.
    async fn discard_dead(&self, item: &Item, dead: &DeadLetter) -> Result<(), BusError> {
        let bus = &self.query.bus;
        let outcome = Outcome::Discarded(Time::now());
        let note = |record: &mut DeliveryRecord| match record.runs.iter_mut().rfind(|run| run.outcome == Outcome::Dead)
        {
            Some(run) => run.outcome = outcome,
            // Its death could not be recorded.
            None => {
                let message = MessageId { stream: bus.letters.dead_stream().into(), seq: dead.seq, stored: dead.died };
                let run = Run::new(message, &dead.letter.subject, RunKind::Routed, dead.died);
                record.set(Run { outcome, attempts: dead.attempts, ..run });
            }
        };
        letters::close(bus, item, dead, note).await
    }
}

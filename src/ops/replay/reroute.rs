//! `replay --reroute`: the one way to send an event that has an owner to where today's routes put it.

use anyhow::Context;

use super::Replayer;
use crate::ops::action_report::ActionReport;
use crate::ops::progress::Progress;
use crate::ops::query::filter::Filter;
use crate::ops::query::item::{Item, State};
use crate::ops::query::unledgered_messages::UnledgeredMessages;
use crate::ops::remove::letters::close;
use crate::ownership::{Input, Origin, Outcome, UnledgeredMessage};
use crate::stripe::signature::Verified;

impl Replayer {
    pub async fn reroute_id(
        &self,
        filter: &Filter,
        dry_run: bool,
        progress: Progress<'_>,
    ) -> anyhow::Result<ActionReport> {
        let found = self.query.find_one(filter, progress).await?;
        let classifier = self.query.classifier().await?;
        let unledgered_message = |item: &Item| match item {
            Item::Routed { stream, routing, record } => Some(classifier.describe(stream, routing, record)),
            Item::Parked(_) | Item::Dead(_) => None,
        };
        let unledgered: Vec<UnledgeredMessage> = found.items.iter().filter_map(unledgered_message).collect();
        let mut report = ActionReport::new(dry_run);
        if let Some(item) = found.items.first() {
            let outcome = self
                .reroute(item, &UnledgeredMessages::none(self.query.has_ledger().await?), &unledgered, dry_run)
                .await?;
            report.add(item.account(), &item.event().id, outcome.sent);
        }
        Ok(report)
    }

    /// A dead letter is deleted once its event has left the letter's subject for another.
    pub async fn reroute_dead(
        &self,
        filter: &Filter,
        dry_run: bool,
        progress: Progress<'_>,
    ) -> anyhow::Result<ActionReport> {
        let held = self.query.unledgered_of(State::Dead, filter, progress).await?;
        let mut report = ActionReport::new(dry_run);
        let mut chosen = self.query.list(&[State::Dead], filter).await?;
        while let Some(item) = chosen.next().await.with_context(|| report.cut_short())? {
            let Item::Dead(dead) = &item else { continue };
            let unledgered = held.of(item.account(), &item.event().id);
            let outcome = self.reroute(&item, &held, &unledgered, dry_run).await.with_context(|| report.cut_short())?;
            // Without a ledger, a subject that had the event long ago cannot be told from one that a cut-short run sent it to.
            let is_sent = held.has_ledger || !outcome.sent.is_empty();
            let has_left = is_sent && outcome.owned && !outcome.subjects.contains(&dead.letter.subject);
            if has_left && !dry_run {
                close(&self.query.bus, &item, dead, |_| {}).await.with_context(|| report.cut_short())?;
            }
            report.add(
                item.account(),
                &item.event().id,
                if has_left && outcome.sent.is_empty() { outcome.subjects } else { outcome.sent },
            );
            progress("rerouting", report.matched);
        }
        Ok(report)
    }

    async fn reroute(
        &self,
        item: &Item,
        held: &UnledgeredMessages,
        unledgered: &[UnledgeredMessage],
        dry_run: bool,
    ) -> anyhow::Result<Outcome> {
        // A dead letter may hold another system's message that is no event.
        let Ok(signed) = &Verified::vouch(item.account(), item.body()).parse() else { return Ok(Outcome::default()) };
        let input = Input { unledgered, ..Input::new(signed, Origin::Reroute, item.time()) };
        Ok(held.run(self.query.dispatcher()?, input, dry_run).await?)
    }
}

//! `replay --reroute`: the one way to send an event that has an owner to where today's routes put it.

use super::Replayer;
use crate::ops::query::{Item, State};
use crate::ops::remove::letters::close;
use crate::ops::runner::Runner;
use crate::ownership::{Input, Origin, Outcome, UnledgeredMessage};
use crate::stripe::signature::Verified;

impl Replayer<'_> {
    pub async fn reroute(&mut self) -> anyhow::Result<()> {
        let items = self.query.find_one(self.filter, self.progress).await?.items;
        let classifier = self.query.classifier().await?;
        let unledgered = Vec::from_iter(items.iter().filter_map(|item| classifier.describe(item)));
        let outcome = self.move_event(&items[0], &unledgered, self.query.has_ledger().await?).await?;
        self.report.add(items[0].account(), &items[0].event().id, outcome.sent);
        Ok(())
    }

    /// A dead letter is deleted once its event has left the letter's subject for another.
    pub async fn reroute_dead(&mut self) -> anyhow::Result<()> {
        let held = self.query.unledgered_of(State::Dead, self.filter, self.progress).await?;
        let has_ledger = self.query.has_ledger().await?;
        let mut chosen = self.query.list(&[State::Dead], self.filter).await?;
        while let Some(item) = chosen.next().await? {
            let Item::Dead(dead) = &item else { continue };
            let id = item.event().id;
            let Outcome { sent, owned, subjects, .. } =
                self.move_event(&item, &held.of(item.account(), &id), has_ledger).await?;
            // Without a ledger, a subject that had the event long ago cannot be told from one that a cut-short run sent it to.
            let has_left = (has_ledger || !sent.is_empty()) && owned && !subjects.contains(&dead.letter.subject);
            if has_left && !self.report.dry_run {
                close(&self.query.bus, &item, dead, |_| {}).await?;
            }
            self.report.add(item.account(), &id, if has_left && sent.is_empty() { subjects } else { sent });
            (self.progress)("rerouting", self.report.matched);
        }
        Ok(())
    }

    async fn move_event(
        &self,
        item: &Item,
        unledgered: &[UnledgeredMessage],
        has_ledger: bool,
    ) -> anyhow::Result<Outcome> {
        // A dead letter may hold another system's message that is no event.
        let Ok(signed) = &Verified::vouch(item.account(), item.body()).parse() else { return Ok(Outcome::default()) };
        let input = Input { unledgered, ..Input::new(signed, Origin::Reroute, item.time()) };
        Ok(Runner::new(self.query.dispatcher()?, self.report.dry_run, has_ledger).run(input).await?)
    }
}

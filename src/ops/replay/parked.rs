//! Routing parked events by today's routes. A dry run takes the very same steps, so that it counts what will be sent.

use std::collections::HashSet;

use super::Replayer;
use crate::bus::records::parked::ParkedEvent;
use crate::dispatch::entries;
use crate::ops::action_report::ActionReport;
use crate::ops::query::unledgered_messages::EventKey;
use crate::ops::query::{Filter, Item, State, parked_input};
use crate::ops::runner::Runner;
use crate::ownership::{Input, Origin, Outcome};
use crate::stripe::account_id::AccountId;
use crate::stripe::signature::Verified;

impl Replayer<'_> {
    pub async fn parked(&mut self) -> anyhow::Result<()> {
        let must_learn = self.must_learn().await?;
        if self.report.dry_run {
            return Box::pin(self.dry_run(must_learn)).await.map(drop);
        }
        // Only what is newly learnt releases further events, and the routers do that where it cannot be counted.
        let mut counted = ActionReport::new(true);
        let woken = match must_learn {
            true => Box::pin(Replayer { report: &mut counted, ..*self }.dry_run(true)).await?,
            false => Vec::new(),
        };
        let seen = Box::pin(self.route(&mut Runner::Real(self.query.dispatcher()?), must_learn)).await?;
        for (account, id) in woken.iter().filter(|(account, id)| !seen.contains(&EventKey::of(account, id))) {
            let entry = entries::stored(&self.query.bus, account, id).await?;
            let owners = entry.iter().flat_map(|(_, entry)| entry.owners());
            self.report.add(account, id, owners.map(|copy| copy.subject.clone()));
        }
        self.report.released = counted.released;
        Ok(())
    }

    /// Gives the account and id of each chosen event that the routers may release before a replay reaches it.
    async fn dry_run(&mut self, must_learn: bool) -> anyhow::Result<Vec<(AccountId, String)>> {
        let mut runner = Runner::new(self.query.dispatcher()?, true, self.query.has_ledger().await?);
        let chosen = self.route(&mut runner, must_learn).await?;
        let mut woken = Vec::new();
        let Runner::Dry(mut preview) = runner else { return Ok(woken) };
        for (account, id) in preview.take_woken().await? {
            if chosen.contains(&EventKey::of(&account, &id)) {
                woken.push((account, id));
            } else if let Some(parked) = self.query.bus.parked.get(&account, &id).await? {
                let signed = Verified::vouch(&account, &parked.body).parse()?;
                let outcome = preview.run(parked_input(&parked, &signed, Origin::Wake)).await?;
                self.report.add_released(&account, &id, &outcome.sent);
            }
        }
        Ok(woken)
    }

    /// Gives the events that it has looked at.
    async fn route(&mut self, runner: &mut Runner<'_>, must_learn: bool) -> anyhow::Result<HashSet<EventKey>> {
        if must_learn {
            self.learn(runner).await?;
        }
        let held = self.query.unledgered_of(State::Parked, self.filter, self.progress).await?;
        let mut seen = HashSet::new();
        let mut replayed = HashSet::new();
        let mut chosen = self.query.list(&[State::Parked], self.filter).await?;
        while let Some(Item::Parked(parked)) = chosen.next().await? {
            let signed = Verified::vouch(&parked.account, &parked.body).parse()?;
            let account = signed.account;
            let id = &signed.event.id;
            if self.is_of_removed(account).await? {
                self.report.add(account, id, []);
                continue;
            }
            let input = Input {
                unledgered: &held.of(account, id),
                // For a whole group this could use up the reads that Stripe allows.
                may_be_retagged: self.filter.id.is_some(),
                ..parked_input(&parked, &signed, Origin::Replay)
            };
            let outcome = runner.run(input).await?;
            if outcome.lookup.is_some() && self.query.dispatcher()?.looks_up(account) {
                self.report.add_lookup(account, id);
            }
            let targets = match outcome {
                Outcome { reason: Some(_), owned: false, .. } | Outcome { removed: true, .. } => Vec::new(),
                // An earlier run stored it, and stopped before it took it out of the parked stream.
                Outcome { reason: None, sent, subjects, .. } if sent.is_empty() => subjects,
                Outcome { sent, .. } => sent,
            };
            if must_learn && !targets.is_empty() {
                replayed.extend(signed.event.object_id().map(|object| EventKey::of(account, &object)));
            }
            self.report.add(account, id, targets);
            seen.insert(EventKey::of(account, id));
            (self.progress)(if self.report.dry_run { "counting" } else { "replaying" }, self.report.matched);
        }
        if !replayed.is_empty() {
            self.release_unlearnt(runner, &replayed, &seen).await?;
        }
        Ok(seen)
    }

    /// An event that was parked before `follow` was on waits on no object, so no replayed event wakes it. This sends
    /// those whose owner is among the `replayed` objects.
    async fn release_unlearnt(
        &mut self,
        runner: &mut Runner<'_>,
        replayed: &HashSet<EventKey>,
        seen: &HashSet<EventKey>,
    ) -> anyhow::Result<()> {
        let whole_account = Filter { account: self.filter.account.clone(), ..Filter::default() };
        let mut listing = self.query.list(&[State::Parked], &whole_account).await?;
        while let Some(Item::Parked(parked)) = listing.next().await? {
            let signed = Verified::vouch(&parked.account, &parked.body).parse()?;
            let key = |id: &str| EventKey::of(signed.account, id);
            if !parked.learnt
                && !seen.contains(&key(&signed.event.id))
                && runner.owner(&signed).await?.sources.iter().any(|source| replayed.contains(&key(&source.object)))
            {
                let outcome = runner.run(parked_input(&parked, &signed, Origin::Replay)).await?;
                self.report.add_released(signed.account, &signed.event.id, &outcome.sent);
            }
        }
        Ok(())
    }

    /// Whether there are events that were parked before `follow` was on.
    async fn must_learn(&self) -> anyhow::Result<bool> {
        let follows = self.query.dispatcher()?.routes.load().follows();
        let Some(stream) = self.query.bus.parked.info().await?.filter(|_| follows) else { return Ok(false) };
        if let Some(id) = &self.filter.id {
            // One event is worth a scan only if it is itself from that time.
            return Ok(self.query.bus.parked.find(id).await?.iter().any(|parked| !parked.learnt));
        }
        let mut headers = self.query.bus.streams.scan(&stream).headers_only();
        while let Some(record) = headers.next().await? {
            if !ParkedEvent::read(record)?.learnt {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Learns from all of them first, so that none is handed over while its owner lies a few places further on.
    async fn learn(&self, runner: &mut Runner<'_>) -> anyhow::Result<()> {
        let whole_account = Filter { account: self.filter.account.clone(), ..Filter::default() };
        let mut listing = self.query.list(&[State::Parked], &whole_account).await?;
        let mut count = 0;
        while let Some(Item::Parked(parked)) = listing.next().await? {
            if !parked.learnt {
                let signed = Verified::vouch(&parked.account, &parked.body).parse()?;
                runner.run(Input::new(&signed, Origin::Learn, parked.received)).await?;
            }
            count += 1;
            (self.progress)("reading parked events", count);
        }
        Ok(())
    }
}

//! Routing parked events by today's routes. A dry run takes the very same steps, so that it counts what will be sent.

use std::collections::HashSet;

use anyhow::Context;

use super::Replayer;
use crate::bus::BusError;
use crate::bus::records::parked::ParkedEvent;
use crate::dispatch::preview::Preview;
use crate::dispatch::{Dispatcher, entries, parking};
use crate::ops::action_report::ActionReport;
use crate::ops::progress::Progress;
use crate::ops::query::filter::Filter;
use crate::ops::query::item::{Item, State};
use crate::ops::query::unledgered_messages::EventKey;
use crate::ownership::{Input, Origin, Outcome};
use crate::stripe::account_id::AccountId;
use crate::stripe::signature::Verified;

enum Runner<'a> {
    Dry(Preview<'a>),
    Real(&'a Dispatcher),
}

/// What a dry run has found.
struct Forecast {
    report: ActionReport,
    /// The account and id of each chosen event that the routers may release before the replay reaches it.
    woken: Vec<(AccountId, String)>,
}

impl Runner<'_> {
    async fn run(&mut self, input: Input<'_>) -> Result<Outcome, BusError> {
        match self {
            Self::Dry(preview) => preview.run(input).await,
            Self::Real(dispatcher) => dispatcher.dispatch(input).await,
        }
    }
}

impl Replayer {
    pub async fn replay_parked(
        &self,
        filter: &Filter,
        dry_run: bool,
        progress: Progress<'_>,
    ) -> anyhow::Result<ActionReport> {
        let must_learn = self.must_learn(filter).await?;
        // Only what is newly learnt releases further events, and the routers do that where it cannot be counted.
        let forecast = match dry_run || must_learn {
            true => Some(Box::pin(self.forecast(filter, must_learn, progress)).await?),
            false => None,
        };
        let (released, woken) = match forecast {
            Some(forecast) if dry_run => return Ok(forecast.report),
            Some(Forecast { report, woken }) => (report.released, woken),
            None => (0, Vec::new()),
        };
        let mut runner = Runner::Real(self.query.dispatcher()?);
        let (mut report, seen) = Box::pin(self.route_parked(&mut runner, filter, must_learn, progress)).await?;
        for (account, id) in woken.iter().filter(|(account, id)| !seen.contains(&EventKey::of(account, id))) {
            let entry = entries::stored(&self.query.bus, account, id).await?;
            report.add(
                account,
                id,
                entry.iter().flat_map(|(_, entry)| entry.owners()).map(|copy| copy.subject.clone()),
            );
        }
        Ok(ActionReport { released, ..report })
    }

    async fn forecast(&self, filter: &Filter, must_learn: bool, progress: Progress<'_>) -> anyhow::Result<Forecast> {
        let mut runner = Runner::Dry(self.query.dispatcher()?.previews(self.query.has_ledger().await?));
        let (report, chosen) = self.route_parked(&mut runner, filter, must_learn, progress).await?;
        let mut forecast = Forecast { report, woken: Vec::new() };
        let Runner::Dry(mut preview) = runner else { return Ok(forecast) };
        for (account, id) in preview.take_woken().await? {
            if chosen.contains(&EventKey::of(&account, &id)) {
                forecast.woken.push((account, id));
            } else if let Some(parked) = self.query.bus.parked.get(&account, &id).await? {
                let signed = Verified::vouch(&account, &parked.body).parse()?;
                let input =
                    Input { parked: Some(parking(&parked)), ..Input::new(&signed, Origin::Wake, parked.received) };
                forecast.report.add_released(&account, &id, &preview.run(input).await?.sent);
            }
        }
        Ok(forecast)
    }

    /// With the events that it has looked at.
    async fn route_parked(
        &self,
        runner: &mut Runner<'_>,
        filter: &Filter,
        must_learn: bool,
        progress: Progress<'_>,
    ) -> anyhow::Result<(ActionReport, HashSet<EventKey>)> {
        if must_learn {
            self.learn_from_parked(runner, filter, progress).await?;
        }
        let held = self.query.unledgered_of(State::Parked, filter, progress).await?;
        let mut report = ActionReport::new(matches!(runner, Runner::Dry(_)));
        let mut seen = HashSet::new();
        let mut replayed = HashSet::new();
        let dispatcher = self.query.dispatcher()?;
        let mut chosen = self.query.list(&[State::Parked], filter).await?;
        while let Some(Item::Parked(parked)) = chosen.next().await.with_context(|| report.cut_short())? {
            let signed = Verified::vouch(&parked.account, &parked.body).parse()?;
            let account = signed.account;
            let id = &signed.event.id;
            if self.is_of_removed(account, &mut report).await? {
                report.add(account, id, []);
                continue;
            }
            let unledgered = &held.of(account, id);
            let input = Input {
                parked: Some(parking(&parked)),
                unledgered,
                // For a whole group this could use up the reads that Stripe allows.
                may_be_retagged: filter.id.is_some(),
                ..Input::new(&signed, Origin::Replay, parked.received)
            };
            let outcome = runner.run(input).await.with_context(|| report.cut_short())?;
            if outcome.lookup.is_some() && dispatcher.looks_up(account) {
                report.add_lookup(account, id);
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
            report.add(account, id, targets);
            seen.insert(EventKey::of(account, id));
            progress(if report.dry_run { "counting" } else { "replaying" }, report.matched);
        }
        if !replayed.is_empty() {
            self.release_unlearnt(runner, filter, &replayed, &seen, &mut report).await?;
        }
        Ok((report, seen))
    }

    /// An event that was parked before `follow` was on waits on no object, so no replayed event wakes it. This sends
    /// those whose owner is among the `replayed` objects.
    async fn release_unlearnt(
        &self,
        runner: &mut Runner<'_>,
        filter: &Filter,
        replayed: &HashSet<EventKey>,
        seen: &HashSet<EventKey>,
        report: &mut ActionReport,
    ) -> anyhow::Result<()> {
        let whole_account = Filter { account: filter.account.clone(), ..Filter::default() };
        let mut listing = self.query.list(&[State::Parked], &whole_account).await?;
        while let Some(Item::Parked(parked)) = listing.next().await? {
            let signed = Verified::vouch(&parked.account, &parked.body).parse()?;
            let key = EventKey::of(signed.account, &signed.event.id);
            if parked.learnt || seen.contains(&key) {
                continue;
            }
            let owner = match runner {
                Runner::Dry(preview) => preview.owner(&signed).await?,
                Runner::Real(dispatcher) => dispatcher.owner(&signed).await?,
            };
            if owner.sources.iter().any(|source| replayed.contains(&EventKey::of(signed.account, &source.object))) {
                let input =
                    Input { parked: Some(parking(&parked)), ..Input::new(&signed, Origin::Replay, parked.received) };
                report.add_released(signed.account, &signed.event.id, &runner.run(input).await?.sent);
            }
        }
        Ok(())
    }

    /// Whether there are events that were parked before `follow` was on.
    async fn must_learn(&self, filter: &Filter) -> anyhow::Result<bool> {
        let follows = self.query.dispatcher()?.routes.load().follows();
        let Some(stream) = self.query.bus.parked.info().await?.filter(|_| follows) else { return Ok(false) };
        if let Some(id) = &filter.id {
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
    async fn learn_from_parked(
        &self,
        runner: &mut Runner<'_>,
        filter: &Filter,
        progress: Progress<'_>,
    ) -> anyhow::Result<()> {
        let whole_account = Filter { account: filter.account.clone(), ..Filter::default() };
        let mut listing = self.query.list(&[State::Parked], &whole_account).await?;
        let mut count = 0;
        while let Some(Item::Parked(parked)) = listing.next().await? {
            if !parked.learnt {
                let signed = Verified::vouch(&parked.account, &parked.body).parse()?;
                runner.run(Input::new(&signed, Origin::Learn, parked.received)).await?;
            }
            count += 1;
            progress("reading parked events", count);
        }
        Ok(())
    }
}

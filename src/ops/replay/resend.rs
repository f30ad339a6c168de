//! Sending stored events to one destination again, through its queue of replayed letters.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::{Context, ensure};
use futures_util::future::try_join_all;

use super::Replayer;
use crate::bus::BusError;
use crate::bus::delivery::letters::Letter;
use crate::bus::nats::names;
use crate::bus::records::state::Resend;
use crate::clock::{DAY, Time};
use crate::dispatch::entries;
use crate::ops::action_report::ActionReport;
use crate::ops::progress::Progress;
use crate::ops::query::filter::Filter;
use crate::ops::query::item::{Item, State};
use crate::ops::query::unledgered_messages::EventKey;
use crate::stripe::account_id::AccountId;

/// Letters are queued this many at a time, or as many as fill [`BATCH_BYTES`].
const BATCH: usize = 128;
const BATCH_BYTES: usize = 1 << 20;
/// An older interrupted resend is not taken up again: its events may since need sending for another reason.
const RESUME_WITHIN: Duration = DAY;
/// `--since 2h` names another moment on each run. It is the same request if it reaches as far back, give or take this.
const SAME_SPAN: Duration = Duration::from_secs(60);

impl Replayer {
    /// Queues the events on the subjects of `filter.destination` that the filter chooses, for that destination alone.
    pub async fn resend(&self, filter: &Filter, dry_run: bool, progress: Progress<'_>) -> anyhow::Result<ActionReport> {
        let name = filter.destination.as_deref().context("name the destination to send to, with --destination")?;
        let since = filter.since.context("say how far back to go, with --since")?;
        let status = self.destinations.status(name).await?;
        let reads = &status.subject;
        ensure!(!reads.is_empty(), "the file of {name} has never been valid, so its subject is unknown");
        ensure!(filter.subject.as_ref().is_none_or(|given| status.reads(given)), "{name} reads only {reads}");
        self.destinations.ensure_served(name).await?;
        let bus = &self.query.bus;
        let subjects = Vec::from_iter(status.subjects());
        let mut streams = bus.streams.holding(&subjects).await?;
        streams.retain(|stream| subjects.iter().any(|subject| stream.covers(subject)));
        ensure!(!streams.is_empty(), "no stream holds {reads}");

        let created = Vec::from_iter(streams.iter().map(|stream| &stream.created));
        let key =
            names::digest(&serde_json::to_vec(&(created, Filter { since: None, until: None, ..filter.clone() }))?);
        let now = Time::now();
        let interrupted = bus.state.resend(&key).await?.filter(|run| is_continued(run, since, filter.until, now));
        let id = format!("{:016x}", fastrand::u64(..));
        let mut run = interrupted.unwrap_or(Resend {
            id,
            started: now,
            since,
            until: filter.until,
            done: Default::default(),
            queued: 0,
        });
        let mut report = ActionReport::new(dry_run);
        let result = self.queue_all(filter, &key, &mut run, &mut report, progress).await;
        result.with_context(|| {
            format!("the resend stopped after {} events; the same command goes on from there", run.queued)
        })?;
        if !dry_run {
            bus.state.delete_resend(&key).await?;
        }
        Ok(report)
    }

    /// Covers the filter's own span, of which an interrupted run may have queued the start.
    async fn queue_all(
        &self,
        filter: &Filter,
        key: &str,
        run: &mut Resend,
        report: &mut ActionReport,
        progress: Progress<'_>,
    ) -> anyhow::Result<()> {
        let destination = filter.destination.as_deref().unwrap_or_default();
        let mut listing = self.query.list(&[State::Routed], filter).await?;
        // An event can be on several subjects, or on one twice after `replay --id`, and is still one event.
        let mut chosen = HashSet::new();
        loop {
            // Before the first batch too, so that a repeat of it is queued under the same ids.
            if !report.dry_run {
                self.query.bus.state.put_resend(key, run).await?;
            }
            let mut batch = Vec::new();
            let mut bytes = 0;
            while batch.len() < BATCH
                && bytes < BATCH_BYTES
                && let Some(item) = listing.next().await?
            {
                let id = item.event().id.into_owned();
                if id.is_empty() || !chosen.insert(EventKey::of(item.account(), &id)) {
                    continue;
                }
                let place = item.place();
                if place <= run.done {
                    report.earlier += 1;
                } else if let Item::Routed { record, .. } = item {
                    bytes += record.body.len();
                    batch.push((place, id, Letter::routed(record)));
                }
            }
            let Some((last, ..)) = batch.last().cloned() else { return Ok(()) };
            let mut queued = Vec::new();
            for (_, id, letter) in batch {
                match self.is_of_removed(&letter.routing.account, report).await? {
                    true => report.add(&letter.routing.account, &id, []),
                    false => queued.push(self.queue(destination, &run.id, id, letter, report.dry_run)),
                }
            }
            for (account, id) in try_join_all(queued).await?.into_iter().flatten() {
                report.add(&account, &id, [destination.to_owned()]);
                run.queued += 1;
            }
            run.done = last;
            progress(if report.dry_run { "counting" } else { "queueing" }, run.queued);
        }
    }

    /// Gives the event's account and id, unless `--reroute` has given it to another owner than this message's subject.
    async fn queue(
        &self,
        destination: &str,
        run: &str,
        id: String,
        mut letter: Letter,
        dry_run: bool,
    ) -> Result<Option<(AccountId, String)>, BusError> {
        let bus = &self.query.bus;
        let account = letter.routing.account.clone();
        if entries::has_left(bus, &account, &id, &letter.subject).await? {
            return Ok(None);
        }
        letter.routing.via = Some("resend".into());
        if !dry_run {
            let ticket = format!("resend {run} {}", names::event_key(&account, &id));
            bus.letters.requeue(destination, &id, &letter, &ticket).await?;
        }
        Ok(Some((account, id)))
    }
}

/// Whether a request for this span repeats the one that `run` was interrupted in.
fn is_continued(run: &Resend, since: Time, until: Option<Time>, now: Time) -> bool {
    let is_as_far_back = |old: Time, new: Time| run.started.after(old).abs_diff(now.after(new)) <= SAME_SPAN;
    let is_same = |old: Time, new: Time| old == new || old < new && is_as_far_back(old, new);
    now.after(run.started) < RESUME_WITHIN
        && is_same(run.since, since)
        && is_same(run.until.unwrap_or(run.started), until.unwrap_or(now))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_same_span_goes_on_with_an_interrupted_resend() {
        let at = |minutes: i64| Time::from_secs(60 * minutes);
        let run = Resend {
            id: String::new(),
            started: at(1000),
            since: at(880),
            until: None,
            done: Default::default(),
            queued: 7,
        };
        let continues = |since, until: Option<i64>, now| is_continued(&run, at(since), until.map(at), at(now));
        assert!(continues(880, None, 1030), "the same moment");
        assert!(continues(910, None, 1030), "two hours back again");
        assert!(!continues(879, None, 1000), "further back");
        assert!(!continues(950, None, 1030), "less far back");
        assert!(!continues(880, Some(900), 1030), "with an end");
        assert!(!continues(880, None, 3000), "more than a day later");
    }
}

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
use crate::ops::query::unledgered_messages::EventKey;
use crate::ops::query::{Filter, Item, State};

/// Letters are queued this many at a time, or as many as fill [`BATCH_BYTES`].
const BATCH: usize = 128;
const BATCH_BYTES: usize = 1 << 20;
/// An older interrupted resend is not taken up again: its events may since need sending for another reason.
const RESUME_WITHIN: Duration = DAY;
/// `--since 2h` names another moment on each run. It is the same request if it reaches as far back, give or take this.
const SAME_SPAN: Duration = Duration::from_secs(60);

impl Replayer<'_> {
    /// Queues the events on the subjects of `filter.destination` that the filter chooses, for that destination alone.
    pub async fn resend(&mut self) -> anyhow::Result<()> {
        let filter = self.filter;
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
        let until = filter.until;
        let interrupted = bus.state.resend(&key).await?.filter(|run| is_continued(run, since, until, now));
        let id = format!("{:016x}", fastrand::u64(..));
        let mut run =
            interrupted.unwrap_or(Resend { id, started: now, since, until, done: Default::default(), queued: 0 });
        self.queue_all(name, &key, &mut run).await.with_context(|| {
            format!("the resend stopped after {} events; the same command goes on from there", run.queued)
        })?;
        if !self.report.dry_run {
            bus.state.delete_resend(&key).await?;
        }
        Ok(())
    }

    /// Covers the filter's own span, of which an interrupted run may have queued the start.
    async fn queue_all(&mut self, destination: &str, key: &str, run: &mut Resend) -> anyhow::Result<()> {
        let mut listing = self.query.list(&[State::Routed], self.filter).await?;
        // An event can be on several subjects, or on one twice after `replay --id`, and is still one event.
        let mut chosen = HashSet::new();
        loop {
            // Before the first batch too, so that a repeat of it is queued under the same ids.
            if !self.report.dry_run {
                self.query.bus.state.put_resend(key, run).await?;
            }
            let mut batch = Vec::new();
            let mut bytes = 0;
            let mut last = None;
            while batch.len() < BATCH
                && bytes < BATCH_BYTES
                && let Some(item) = listing.next().await?
            {
                let id = item.event().id.into_owned();
                if id.is_empty() || !chosen.insert(EventKey::of(item.account(), &id)) {
                    continue;
                }
                if item.place() <= run.done {
                    self.report.earlier += 1;
                    continue;
                }
                last = Some(item.place());
                if self.is_of_removed(item.account()).await? {
                    self.report.add(item.account(), &id, []);
                } else if let Item::Routed { mut routing, record, .. } = item {
                    bytes += record.body.len();
                    routing.via = Some("resend".into());
                    batch.push((id, Letter { routing, ..Letter::routed(record) }));
                }
            }
            let Some(last) = last else { return Ok(()) };
            let queued =
                try_join_all(batch.iter().map(|(id, letter)| self.queue(destination, &run.id, id, letter))).await?;
            for ((id, letter), _) in batch.iter().zip(queued).filter(|(_, is_queued)| *is_queued) {
                self.report.add(&letter.routing.account, id, [destination.to_owned()]);
                run.queued += 1;
            }
            run.done = last;
            (self.progress)(if self.report.dry_run { "counting" } else { "queueing" }, run.queued);
        }
    }

    /// False if `--reroute` has given the event to another owner than this message's subject.
    async fn queue(&self, destination: &str, run: &str, id: &str, letter: &Letter) -> Result<bool, BusError> {
        let bus = &self.query.bus;
        let account = &letter.routing.account;
        let has_left = entries::has_left(bus, account, id, &letter.subject).await?;
        if !has_left && !self.report.dry_run {
            let ticket = format!("resend {run} {}", names::event_key(account, id));
            bus.letters.requeue(destination, id, letter, &ticket).await?;
        }
        Ok(!has_left)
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

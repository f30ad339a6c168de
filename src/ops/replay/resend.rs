//! Sending stored events to one destination again, through its queue of replayed letters.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::{Context, ensure};
use futures_util::future::try_join_all;

use crate::bus::delivery::letters::Letter;
use crate::bus::nats::headers::{RoutedHeaders, check_version};
use crate::bus::nats::names;
use crate::bus::records::state::Resend;
use crate::bus::{BusError, Record, StreamInfo};
use crate::clock::{DAY, Time};
use crate::dispatch::entries;
use crate::ops::action_report::ActionReport;
use crate::ops::query::filter::Filter;
use crate::ops::query::item::Item;
use crate::ops::query::select::Selector;
use crate::ops::query::unledgered_messages::EventKey;
use crate::ops::{Ops, Progress};
use crate::ownership::EntryState;
use crate::stripe::event::Event;

/// Letters are queued this many at a time, or as many as fill [`BATCH_BYTES`].
const BATCH: usize = 128;
const BATCH_BYTES: usize = 1 << 20;
/// An older interrupted resend is not taken up again: its events may since need sending for another reason.
const RESUME_WITHIN: Duration = DAY;
/// `--since 2h` names another moment on each run. It is the same request if it reaches as far back, give or take this.
const SAME_SPAN: Duration = Duration::from_secs(60);

impl Ops {
    /// Queues the events on the subjects of `filter.destination` that the filter chooses, for that destination alone.
    pub async fn resend(&self, filter: &Filter, dry_run: bool, progress: Progress<'_>) -> anyhow::Result<ActionReport> {
        let name = filter.destination.as_deref().context("name the destination to send to, with --destination")?;
        let since = filter.since.context("say how far back to go, with --since")?;
        let status = self.destination(name).await?;
        let reads = &status.subject;
        ensure!(!reads.is_empty(), "the file of {name} has never been valid, so its subject is unknown");
        ensure!(filter.subject.as_ref().is_none_or(|given| status.reads(given)), "{name} reads only {reads}");
        self.ensure_served(name).await?;
        let subjects: Vec<&str> =
            filter.subject.as_deref().map_or_else(|| status.subjects().collect(), |one| vec![one]);
        let streams = self.bus.streams.holding(&subjects).await?.into_iter();
        let streams: Vec<_> = streams.filter(|stream| subjects.iter().any(|subject| stream.covers(subject))).collect();
        ensure!(!streams.is_empty(), "no stream holds {reads}");
        let mut done = Done { tally: ActionReport::new(dry_run), chosen: HashSet::new() };
        for stream in streams {
            self.resend_from(stream, name, filter, since, &mut done, progress).await?;
        }
        Ok(done.tally)
    }

    async fn resend_from(
        &self,
        stream: StreamInfo,
        name: &str,
        filter: &Filter,
        since: Time,
        done: &mut Done,
        progress: Progress<'_>,
    ) -> anyhow::Result<()> {
        let at_any_time = Filter { since: None, until: None, ..filter.clone() };
        let key = names::digest(&serde_json::to_vec(&(&stream.created, &at_any_time))?);
        let state = &self.bus.state;
        let now = Time::now();
        let mut run =
            state.resend(&key).await?.filter(|run| is_continued(run, since, filter.until, now)).unwrap_or(Resend {
                id: format!("{:016x}", fastrand::u64(..)),
                started: now,
                since,
                until: filter.until,
                done: 0,
                last: stream.state.last_seq,
                queued: 0,
            });
        let filter = Filter { since: Some(run.since), until: run.until, ..at_any_time };
        let selector = Selector::new(self, &filter).await?;
        let Done { tally, chosen } = done;
        tally.earlier += run.queued;
        let mut job = Job { ops: self, destination: name, key: &key, stream, selector, tally, chosen };
        let result = job.run(&mut run, progress).await;
        result.with_context(|| {
            format!("the resend stopped after {} events; the same command goes on from there", run.queued)
        })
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

/// Over all the streams that hold the destination's subjects.
struct Done {
    tally: ActionReport,
    /// An event can be on several subjects, or on one twice after `replay --id`, and is still one event.
    chosen: HashSet<EventKey>,
}

struct Job<'a> {
    ops: &'a Ops,
    destination: &'a str,
    key: &'a str,
    stream: StreamInfo,
    selector: Selector<'a>,
    tally: &'a mut ActionReport,
    chosen: &'a mut HashSet<EventKey>,
}

impl Job<'_> {
    async fn run(&mut self, run: &mut Resend, progress: Progress<'_>) -> Result<(), BusError> {
        let bus = &self.ops.bus;
        let since = (run.done == 0).then_some(run.since);
        let mut scan = bus.streams.scan(&self.stream).between(run.done + 1, run.last).since(since);
        // Stored first, so that even the first batch is queued under the same ids if it is repeated.
        self.queue(run, Vec::new()).await?;
        let mut batch = Vec::new();
        let mut bytes = 0;
        while let Some(record) = scan.next().await? {
            bytes += record.body.len();
            batch.extend(self.choose(record).await?);
            if batch.len() == BATCH || bytes >= BATCH_BYTES && !batch.is_empty() {
                self.queue(run, std::mem::take(&mut batch)).await?;
                bytes = 0;
                progress(if self.tally.dry_run { "counting" } else { "queueing" }, run.queued);
            }
        }
        self.queue(run, batch).await?;
        if !self.tally.dry_run {
            bus.state.delete_resend(self.key).await?;
        }
        Ok(())
    }

    /// The message's sequence, its event's id and its letter, if it is an event that the filter chooses.
    async fn choose(&mut self, record: Record) -> Result<Option<(u64, String, Letter)>, BusError> {
        let stamp = RoutedHeaders::read(&record.headers);
        let item = Item::Routed { stream: self.stream.name().into(), stamp, record: record.clone() };
        if !self.selector.matches(&item).await? {
            return Ok(None);
        }
        check_version(&record.headers)?;
        let Ok(id) = Event::parse(&record.body).map(|event| event.id.into_owned()) else { return Ok(None) };
        if !self.chosen.insert(EventKey::of(item.account(), &id)) {
            return Ok(None);
        }
        let seq = record.seq;
        let mut letter = Letter::routed(record);
        letter.stamp.via = Some("resend".into());
        Ok(Some((seq, id, letter)))
    }

    /// Queues the letters, then stores how far the run has come.
    async fn queue(&mut self, run: &mut Resend, batch: Vec<(u64, String, Letter)>) -> Result<(), BusError> {
        let queued =
            try_join_all(batch.iter().map(|(seq, id, letter)| self.queue_one(&run.id, *seq, id, letter))).await?;
        for ((_, id, letter), _) in batch.iter().zip(queued).filter(|(_, is_queued)| *is_queued) {
            self.tally.add(&letter.stamp.account, id, [self.destination.to_owned()]);
            run.queued += 1;
        }
        run.done = batch.last().map_or(run.done, |(seq, ..)| *seq);
        if self.tally.dry_run { Ok(()) } else { self.ops.bus.state.put_resend(self.key, run).await }
    }

    /// False for an event that `--reroute` has given to another owner, or that is erased, though its message is still on this subject.
    async fn queue_one(&self, run: &str, seq: u64, id: &str, letter: &Letter) -> Result<bool, BusError> {
        let bus = &self.ops.bus;
        let entry = entries::stored(bus, &letter.stamp.account, id).await?;
        let mut copies = entry.iter().flat_map(|(_, entry)| &entry.copies);
        let is_erased = entry.as_ref().is_some_and(|(_, entry)| entry.state == EntryState::Erased);
        let is_ours = !is_erased && !copies.any(|copy| copy.former && copy.subject == letter.subject);
        if is_ours && !self.tally.dry_run {
            bus.letters.requeue(self.destination, id, letter, &format!("resend {run} {seq}")).await?;
        }
        Ok(is_ours)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_same_span_goes_on_with_an_interrupted_resend() {
        let at = |minutes: i64| Time::from_secs(60 * minutes);
        let run =
            Resend { id: String::new(), started: at(1000), since: at(880), until: None, done: 7, last: 9, queued: 7 };
        let continues = |since, until: Option<i64>, now| is_continued(&run, at(since), until.map(at), at(now));
        assert!(continues(880, None, 1030), "the same moment");
        assert!(continues(910, None, 1030), "two hours back again");
        assert!(!continues(879, None, 1000), "further back");
        assert!(!continues(950, None, 1030), "less far back");
        assert!(!continues(880, Some(900), 1030), "with an end");
        assert!(!continues(880, None, 3000), "more than a day later");
    }
}

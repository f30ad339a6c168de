//! Measuring a destination's backlog, and storing its position.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::Instant;

use super::attach::refuse_if_renamed;
use super::context::Context;
use super::feed::Feed;
use super::report::Reporter;
use super::scheduler::Scheduler;
use crate::bus::BusError;
use crate::bus::delivery::backlog::Backlog;
use crate::bus::nats::error::ConsumerFault;
use crate::bus::records::state::Position;
use crate::clock::Time;

const WHILE_BUSY: Duration = Duration::from_secs(1);
/// While there is a backlog that this process is not working on, or may be one. An idle destination is measured only
/// when its status is due.
const WHILE_WAITING: Duration = Duration::from_secs(5);
/// Keeps an unchanged position from expiring.
const REWRITE_POSITION: Duration = Duration::from_hours(1);
/// In the place of a subject: the queue of replayed letters, or a destination whose subjects are unknown.
const NO_SUBJECT: &str = "";

pub struct Monitor<'a> {
    scheduler: &'a Scheduler,
    subject: &'a str,
    feed: &'a Feed,
    position: Position,
    stored: Option<(Position, Instant)>,
    /// Whether events may be waiting that no open request would bring.
    may_be_behind: bool,
    /// When the oldest routed event of the backlog was stored.
    oldest: Option<Time>,
}

impl<'a> Monitor<'a> {
    pub fn new(scheduler: &'a Scheduler, subject: &'a str, feed: &'a Feed, position: Position) -> Self {
        Self { scheduler, subject, feed, position, stored: None, may_be_behind: true, oldest: None }
    }

    /// Sets `expiring` while the oldest event is near the stream's age limit. Ends when the consumer or its stream is gone.
    pub async fn run(mut self, expiring: &AtomicBool) -> Result<Infallible, BusError> {
        let context @ Context { bus, reporter, term, .. } = &self.scheduler.context;
        let mut activity = 0;
        let mut due = Some(Instant::now());
        loop {
            term.until_valid().await;
            // Nothing is read during a pause, so only measuring shows what arrives.
            if context.is_paused() {
                self.may_be_behind = true;
                due.get_or_insert_with(Instant::now);
            }
            let is_renamed = bus.streams.renamed_to(self.subject).is_some();
            let is_busy = self.scheduler.was_busy(&mut activity) || expiring.load(Relaxed);
            if is_busy || is_renamed || reporter.is_due() || due.is_some_and(|at| at <= Instant::now()) {
                due = match self.measure().await {
                    Ok(false) => return Err(ConsumerFault::Gone.into()),
                    // The last acknowledgement may not have been counted yet.
                    Ok(true) if is_busy => Some(Instant::now()),
                    Ok(true) => self.may_be_behind.then(|| Instant::now() + WHILE_WAITING),
                    Err(cause) => {
                        tracing::debug!(destination = reporter.name, %cause, "cannot measure the backlog");
                        Some(Instant::now())
                    }
                };
            }
            if is_busy {
                reporter.status().expected =
                    self.scheduler.with_policy(|policy| policy.expected().map(Into::into).collect());
            }
            self.scheduler.report_tags();
            reporter.store().await;
            let age = self.oldest.map(|time| bus.state.now().after(time));
            expiring.store(age.zip(context.max_age()).is_some_and(|(age, limit)| age >= limit), Relaxed);
            tokio::time::sleep(WHILE_BUSY).await;
        }
    }

    /// Returns whether the consumer is still there, and still gets the subject's events.
    async fn measure(&mut self) -> Result<bool, BusError> {
        let context @ Context { bus, reporter, snapshot, .. } = &self.scheduler.context;
        let position = &mut self.position;
        let stream = bus.streams.info(&self.feed.stream).await?.inspect(|stream| context.saw(stream));
        let stream = stream.filter(|stream| stream.created == position.stream_created);
        let Some(stream) = stream.filter(|stream| refuse_if_renamed(bus, stream, self.subject).is_ok()) else {
            return Ok(false);
        };
        let Some(consumer) = bus.consumers.get(&self.feed.stream, &self.feed.consumer).await? else {
            return Ok(false);
        };
        let ahead = self.feed.ahead(&consumer);
        let gone = stream.state.first_seq.saturating_sub(position.done + 1);
        if gone > 0 && stream.keeps_delivered() && self.may_be_behind {
            tracing::warn!(
                destination = reporter.name,
                stream = self.feed.stream,
                up_to = gone,
                "events aged out of the stream, or were removed, before delivery reached them: those on {} are not delivered",
                self.subject
            );
        }
        position.done = (position.done + gone).max(consumer.done());
        let oldest = bus.streams.next_record(&self.feed.stream, self.subject, position.done + 1).await?;
        position.done = position.done.max(oldest.as_ref().map_or(stream.state.last_seq, |record| record.seq - 1));
        position.ahead = ahead.or(position.ahead.take()).filter(|ahead| ahead.done > position.done);
        self.oldest = oldest.map(|record| record.time).filter(|_| consumer.backlog() > 0);
        let has_queued = snapshot.borrow().queued.is_some();
        let replayed = if has_queued { bus.backlogs.replayed(&reporter.name).await? } else { Backlog::default() };
        reporter.set_backlog(NO_SUBJECT, replayed);
        reporter.set_backlog(self.subject, Backlog { events: consumer.backlog(), oldest: self.oldest });
        self.may_be_behind = consumer.backlog() + replayed.events > 0 || context.is_paused();

        if self.stored.as_ref().is_none_or(|(old, when)| old != position || when.elapsed() > REWRITE_POSITION) {
            let written = bus.state.put_position(&self.feed.consumer, position).await;
            self.stored = written.ok().map(|()| (position.clone(), Instant::now()));
        }
        Ok(true)
    }
}

/// Reports a destination whose file is broken as off, with the backlog of the subject that it last had.
pub async fn watch_broken(reporter: Arc<Reporter>, fault: String) {
    let bus = &reporter.bus;
    let mut snapshot = reporter.snapshot.clone();
    reporter.set_off(NO_SUBJECT, Some(format!("its file is invalid: {fault}")));
    loop {
        let measure = async { bus.backlogs.of(&bus.state.status(&reporter.name).await?.unwrap_or_default()).await };
        match measure.await {
            Ok(backlog) => reporter.set_backlog(NO_SUBJECT, backlog),
            Err(cause) => tracing::debug!(destination = reporter.name, %cause, "cannot measure the backlog"),
        }
        reporter.store().await;
        let _ = tokio::time::timeout(WHILE_WAITING, snapshot.changed()).await;
    }
}

/// Keeps the gauges of a destination that another process delivers to, so that every process shows the same.
pub async fn watch_elsewhere(reporter: Arc<Reporter>) {
    let mut snapshot = reporter.snapshot.clone();
    loop {
        if let Ok(Some(status)) = reporter.bus.state.status(&reporter.name).await {
            reporter.show(&status);
        }
        let _ = tokio::time::timeout(WHILE_WAITING, snapshot.changed()).await;
    }
}

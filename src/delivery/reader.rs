//! Reading one consumer into the scheduler, in order and as far ahead as the policy wants.
//!
//! What JetStream has handed out and the worker does not hold went to an earlier worker, or was lost on its way. The
//! reader recalls it, and nothing is sent before that has been read.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::join_all;
use tokio::time::{Instant, timeout};

use super::context::ACK_WAIT;
use super::feed::{Feed, Message, Tried};
use super::policy::{BATCH, Source, WINDOW};
use super::scheduler::{LookAhead, Scheduler};
use crate::bus::BusError;
use crate::bus::nats::consumer::ConsumerInfo;
use crate::bus::nats::error::ConsumerFault;
use crate::bus::nats::pull::{Next, Pulled, Puller};
use crate::clock::Time;

/// How long a pull request stays open. One can be lost unnoticed, so it is short while events flow.
const BUSY_PULL: Duration = Duration::from_secs(2);
const IDLE_PULL_MILLIS: std::ops::Range<u64> = 10_000..20_000;
/// How often an idle reader looks for a message that was lost on its way, which no later one gives away.
const IDLE_CHECK: Duration = Duration::from_secs(30);
/// Sending waits no longer than this for a message that is said to lie ahead. NATS may be set to hand out only so many.
const PATIENCE: Duration = Duration::from_secs(1);
/// NATS looks at a consumer's pending messages 100 ms after its `ack_wait` has changed.
const RECALL_WAIT: Duration = Duration::from_millis(100);
const RECALL_PROBES: usize = 8;

pub struct Reader<'a> {
    scheduler: &'a Arc<Scheduler>,
    feed: &'a Arc<Feed>,
    puller: Puller,
    /// Messages up to this sequence may have been tried, though the consumer hands them out for the first time.
    tried_until: u64,
    /// The consumer's sequence that comes next, unless a message is lost or goes to another process.
    expected: u64,
    /// How many recalled messages are still to come.
    recalled: u64,
    /// A message may have been lost since the last recall.
    has_gap: bool,
    /// With how many more messages it waits for.
    look_ahead: Option<(LookAhead, usize)>,
    /// Whether messages are known to lie ahead.
    is_behind: bool,
    /// NATS has handed out half a window, and has not kept sending waiting in vain since.
    can_fill: bool,
}

fn is_low(scheduler: &Scheduler) -> bool {
    scheduler.with_policy(|policy| policy.held()) < WINDOW / 2
}

impl Drop for Reader<'_> {
    fn drop(&mut self) {
        self.scheduler.progress.lock().remove(&self.feed.consumer);
    }
}

impl<'a> Reader<'a> {
    pub async fn new(scheduler: &'a Arc<Scheduler>, feed: &'a Arc<Feed>, tried_until: u64) -> Result<Self, BusError> {
        let look_ahead = Some((scheduler.look_ahead(), WINDOW / 2));
        let puller = scheduler.context.bus.consumers.puller(&feed.stream, &feed.consumer).await?;
        Ok(Self {
            scheduler,
            feed,
            puller,
            tried_until,
            expected: 0,
            recalled: 0,
            has_gap: false,
            look_ahead,
            is_behind: true,
            can_fill: false,
        })
    }

    /// Ends only with an error, or when no replayed letter is left. `on_read` is called after each answer from NATS.
    pub async fn run(&mut self, on_read: impl Fn()) -> Result<(), BusError> {
        let context = &self.scheduler.context;
        let consumer = self.info().await?;
        // Until then another process's open request may take messages.
        let watchful_until =
            (consumer.num_waiting > 0).then(|| Instant::now() + Duration::from_millis(IDLE_PULL_MILLIS.end));
        self.tried_until = self.tried_until.max(consumer.delivered.stream_seq);
        self.recall(&consumer, self.feed.held()).await?;
        self.set_behind(consumer.num_pending + self.recalled > 0, Time::default());
        let mut is_idle = false;
        let mut checked = Instant::now();
        // How many were held when a request began that has brought nothing so far.
        let mut held_before = None;
        loop {
            if !self.puller.is_waiting() {
                self.until_wanted().await;
                held_before = Some(self.feed.held());
            }
            let expires = if is_idle { Duration::from_millis(fastrand::u64(IDLE_PULL_MILLIS)) } else { BUSY_PULL };
            let next = self.next(expires).await?;
            on_read();
            match next {
                Next::Message(first) => {
                    is_idle = false;
                    held_before = None;
                    self.read_batch(first).await?;
                }
                Next::Partial => {}
                Next::Empty => {
                    self.set_behind(false, Time::default());
                    if self.feed.source == Source::Replayed
                        && context.bus.letters.oldest_queued(context.name()).await?.is_none()
                    {
                        return Ok(());
                    }
                    if let Some(held) = held_before.filter(|_| !is_idle || checked.elapsed() >= IDLE_CHECK) {
                        let has_recalled = self.recall(&self.info().await?, held).await?;
                        checked = Instant::now();
                        // Each message that was acknowledged meanwhile can have hidden one that is lost.
                        is_idle = !has_recalled && self.feed.held() == held && Some(checked) >= watchful_until;
                    }
                }
            }
        }
    }

    async fn info(&self) -> Result<ConsumerInfo, BusError> {
        let info = self.scheduler.context.bus.consumers.get(&self.feed.stream, &self.feed.consumer).await?;
        info.ok_or_else(|| ConsumerFault::Gone.into())
    }

    /// Whether another of the destination's consumers has older messages left to read.
    fn is_ahead(&self) -> bool {
        let reached = self.scheduler.progress.lock();
        reached.get(&self.feed.consumer).is_some_and(|own| reached.values().any(|other| other < own))
    }

    async fn until_wanted(&mut self) {
        let source = self.feed.source;
        if !self.scheduler.wants(source) {
            self.look_ahead = None;
            self.scheduler.until(|| self.scheduler.wants(source)).await;
        }
        if self.is_ahead() {
            self.look_ahead = None;
            let _ = timeout(PATIENCE, self.scheduler.until(|| !self.is_ahead())).await;
        }
    }

    async fn next(&mut self, expires: Duration) -> Result<Next, BusError> {
        self.can_fill |= !is_low(self.scheduler);
        if self.look_ahead.is_none() && self.is_behind && self.can_fill {
            // While NATS is slow to answer, sending must not reach the last events read: earlier ones may follow them.
            let scheduler = self.scheduler;
            tokio::select! {
                biased;
                () = scheduler.until(|| is_low(scheduler)) => self.look_ahead = Some((scheduler.look_ahead(), BATCH)),
                next = self.puller.next_within(BATCH, expires) => return next,
            }
        }
        if self.look_ahead.is_some() {
            if let Ok(next) = timeout(PATIENCE, self.puller.next_within(BATCH, expires)).await {
                return next;
            }
            self.look_ahead = None;
            self.can_fill = false;
        }
        self.puller.next_within(BATCH, expires).await
    }

    /// Sending waits from when the reader falls behind until it has seen enough.
    fn set_behind(&mut self, is_behind: bool, reached: Time) {
        if is_behind && !self.is_behind {
            self.look_ahead = Some((self.scheduler.look_ahead(), WINDOW / 2));
        }
        self.is_behind = is_behind;
        if is_behind && self.feed.source == Source::Routed {
            self.scheduler.progress.lock().insert(self.feed.consumer.clone(), reached);
        } else {
            self.scheduler.progress.lock().remove(&self.feed.consumer);
        }
        self.look_ahead.take_if(|(_, left)| !is_behind || *left == 0);
    }

    /// Takes in `first`, and all that has arrived with it.
    async fn read_batch(&mut self, first: Box<Pulled>) -> Result<(), BusError> {
        let mut batch = vec![*first];
        while self.puller.is_waiting()
            && let Some(next) = self.puller.next_within(BATCH, BUSY_PULL).now_or_never()
        {
            if let Next::Message(pulled) = next? {
                batch.push(*pulled);
            }
        }
        for pulled in &batch {
            self.has_gap |= std::mem::replace(&mut self.expected, pulled.consumer_seq + 1) != pulled.consumer_seq;
            self.recalled = if pulled.deliveries > 1 { self.recalled.saturating_sub(1) } else { 0 };
        }
        let (pending, reached) = batch.last().map(|last| (last.pending, last.record.time)).unwrap_or_default();
        let is_behind = pending + self.recalled > 0;
        // A cluster can number recalled messages with gaps. Starting over at each would never get to the last of them.
        let has_gap = self.recalled == 0 && self.has_gap;
        // Taken before the batch goes in, and given back after.
        let _until_taken_in = (is_behind && !self.is_behind || has_gap).then(|| self.scheduler.look_ahead());
        self.look_ahead.iter_mut().for_each(|(_, left)| *left = left.saturating_sub(batch.len()));
        let wait_when_low = async {
            self.scheduler.until(|| is_behind && self.can_fill && is_low(self.scheduler)).await;
            let _waiting = self.scheduler.look_ahead();
            std::future::pending().await
        };
        // Taking them in may need answers from NATS too.
        tokio::select! { biased; taken = self.take_in(batch) => taken?, () = wait_when_low => {} }
        self.set_behind(is_behind, reached);
        if has_gap {
            let consumer = self.info().await?;
            self.recall(&consumer, self.feed.held()).await?;
        }
        Ok(())
    }

    async fn take_in(&self, mut batch: Vec<Pulled>) -> Result<(), BusError> {
        batch.retain(|pulled| !self.feed.holds(pulled.record.seq));
        let examine = |pulled: &Pulled| {
            let Pulled { record, deliveries, .. } = pulled;
            let tried = if *deliveries > 1 || record.seq <= self.tried_until { Tried::Perhaps } else { Tried::Never };
            let message = Message { feed: self.feed.clone(), seq: record.seq, stored: record.time, tried };
            self.scheduler.examine(message, Some(record.clone()))
        };
        let intakes = join_all(batch.iter().map(examine)).await;
        if let Some(outage) = intakes.iter().find_map(|(_, intake)| intake.as_ref().err()?.outage()) {
            return Err(outage.clone());
        }
        self.scheduler
            .push(batch.iter().zip(intakes).filter_map(|(pulled, new)| self.feed.hold(pulled).then_some(new)));
        Ok(())
    }

    /// Has JetStream hand out again all that is pending, if that is more than `held`. Returns whether it was.
    async fn recall(&mut self, consumer: &ConsumerInfo, held: u64) -> Result<bool, BusError> {
        self.expected = self.expected.max(consumer.delivered.consumer_seq + 1);
        self.has_gap = false;
        if consumer.num_ack_pending <= held {
            return Ok(false);
        }
        let consumers = &self.scheduler.context.bus.consumers;
        self.look_ahead = Some((self.scheduler.look_ahead(), WINDOW / 2));
        self.is_behind = true;
        self.recalled = consumer.num_ack_pending;
        // What an open request brings would be pending too, and would come again at once.
        self.puller.restart().await?;
        consumers.set_ack_wait(&self.feed.stream, consumer, RECALL_WAIT).await?;
        for _ in 0..RECALL_PROBES {
            tokio::time::sleep(2 * RECALL_WAIT).await;
            let Next::Message(pulled) = self.puller.next_within(1, Duration::ZERO).await? else { continue };
            let has_begun = pulled.deliveries > 1;
            self.expected = pulled.consumer_seq + 1;
            self.take_in(vec![*pulled]).await?;
            if has_begun {
                self.recalled -= 1;
                break;
            }
        }
        consumers.set_ack_wait(&self.feed.stream, consumer, ACK_WAIT).await?;
        let consumer = self.info().await?;
        self.expected = self.expected.max(consumer.delivered.consumer_seq + 1);
        self.set_behind(consumer.num_pending + self.recalled > 0, Time::default());
        Ok(true)
    }
}

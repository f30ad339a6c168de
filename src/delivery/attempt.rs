//! One message's turn: delivered, put back for later, or made a dead letter.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::lanes::Lane;
use super::request::{self, Failure, FailureKind};
use super::worker::{Feed, Worker};
use crate::bus::headers::check_version;
use crate::bus::letters::Letter;
use crate::bus::pull::Pulled;
use crate::bus::state::{Attempts, Outcome};
use crate::bus::{BusError, Record};
use crate::clock::{Time, rough};
use crate::stripe::accounts::is_valid_name;
use crate::stripe::event::Event;

/// Well inside the consumer's `ack_wait`.
const HEARTBEAT: Duration = Duration::from_secs(3);
const AFTER_BUS_ERROR: Duration = Duration::from_secs(5);
/// A message becomes a dead letter this long before its stream's age limit, or a quarter of that limit if less.
const AGE_MARGIN: Duration = Duration::from_secs(3600);

enum Fate {
    Done,
    Again(Duration),
}

struct Sent {
    result: Result<u16, Failure>,
    /// When the message was first tried.
    first: Time,
    /// The destination seems down, rather than this event faulty.
    down: bool,
}

struct Turn<'a> {
    worker: &'a Worker,
    feed: &'a Feed,
    record: &'a Record,
    letter: Letter,
    past: Option<Attempts>,
    /// It is sent ahead of the consumer, which will still hand it out.
    early: bool,
}

impl Worker {
    pub(super) async fn handle(&self, feed: &Feed, pulled: Pulled) {
        let heartbeat = async {
            loop {
                tokio::time::sleep(HEARTBEAT).await;
                if !self.is_replaced(feed) {
                    pulled.receipt.still_working().await;
                }
            }
        };
        let fate = tokio::select! {
            biased;
            fate = self.take_turn(feed, &pulled) => fate,
            never = heartbeat => never,
        };
        match fate {
            _ if self.is_replaced(feed) => {}
            Ok(Fate::Done) => pulled.receipt.done().await,
            Ok(Fate::Again(delay)) => pulled.receipt.retry_in(delay).await,
            Err(cause) => {
                let (destination, seq) = (&self.destination.name, pulled.record.seq);
                self.failure_log.run(|suppressed| tracing::error!(destination, seq, %cause, suppressed, "the message stays in its stream for now"));
                pulled.receipt.retry_in(AFTER_BUS_ERROR).await;
            }
        }
    }

    async fn take_turn(&self, feed: &Feed, pulled: &Pulled) -> Result<Fate, BusError> {
        let record = &pulled.record;
        check_version(&record.headers)?;
        let letter = if feed.redo {
            self.bus.letters.open(record.clone()).await?.letter
        } else {
            Letter::routed(record.clone())
        };
        let turn = Turn { worker: self, feed, record, letter, past: self.history(feed, pulled).await, early: false };
        if turn.past.as_ref().is_some_and(|past| past.outcome != Outcome::Pending) {
            // It was sent early, or only the acknowledgement was lost.
            return Ok(Fate::Done);
        }
        match Event::parse(&turn.letter.body) {
            Ok(event) if is_valid_name(&turn.letter.stamp.account) => turn.deliver(&event).await,
            Ok(event) => turn.bury(&event.id, 0, "its Stripe-Router-Account header names no account").await,
            Err(cause) => {
                turn.bury(&format!("message-{}-{}", record.seq, record.time.secs()), 0, &cause.to_string()).await
            }
        }
    }

    /// Makes a first attempt ahead of the consumer, in a slot that the caller holds. Returns false after silence.
    pub(super) async fn send_early(&self, feed: &Feed, record: &Record) -> Result<bool, BusError> {
        check_version(&record.headers)?;
        let past = self.bus.state.attempts(&feed.consumer, record).await?;
        let turn = Turn { worker: self, feed, record, letter: Letter::routed(record.clone()), past, early: true };
        match Event::parse(&turn.letter.body) {
            Ok(event) if turn.past.is_none() && is_valid_name(&turn.letter.stamp.account) => {
                let sent = turn.send(&event, Lane::First).await;
                let answered = sent.result.as_ref().err().is_none_or(|failure| failure.kind == FailureKind::Answered);
                turn.settle(&event, sent).await.map(|_| answered)
            }
            _ => Ok(true),
        }
    }

    /// JetStream's count also includes each time that a message was put back untried.
    async fn history(&self, feed: &Feed, pulled: &Pulled) -> Option<Attempts> {
        if !feed.marks.claim(pulled.record.seq).await && pulled.deliveries == 1 {
            return None;
        }
        match self.bus.state.attempts(&feed.consumer, &pulled.record).await {
            past if pulled.deliveries == 1 => past.ok().flatten(),
            Ok(past) if past.is_some() || !self.attempt_store_failing.load(Relaxed) => past,
            _ => {
                let (count, time) = (u32::try_from(pulled.deliveries - 1).unwrap_or(u32::MAX - 1), pulled.record.time);
                Some(Attempts {
                    count,
                    first: time,
                    last: time,
                    last_error: "not recorded".into(),
                    next: None,
                    outcome: Outcome::Pending,
                })
            }
        }
    }
}

impl Turn<'_> {
    async fn deliver(&self, event: &Event<'_>) -> Result<Fate, BusError> {
        let Worker { lanes, destination, stop, .. } = self.worker;
        // A message can come before its time: it was sent early, or NATS has lost the delay.
        let pause = self.past.as_ref().and_then(|past| past.next).map_or(Duration::ZERO, |next| next.remaining());
        let pause = pause.min(destination.retry.max).min(self.deadline(self.first_try()).remaining());
        if !pause.is_zero() {
            return Ok(Fate::Again(pause));
        }
        let (lane, tried) = self.past.as_ref().map_or((Lane::First, 0), |past| (Lane::Retry, past.count));
        let _place = match (lane == Lane::Retry).then(|| lanes.place_for_retry()).transpose() {
            Ok(place) => place,
            Err(delay) => match self.overdue(lane) {
                Some(cause) => return self.bury(&event.id, tried, &cause).await,
                None => return Ok(Fate::Again(delay.min(self.deadline(self.first_try()).remaining()))),
            },
        };
        let slot = tokio::select! {
            biased;
            () = stop.cancelled() => return Ok(Fate::Again(Duration::ZERO)),
            slot = lanes.enter(lane, self.record) => slot,
            cause = self.out_of_time(lane) => return self.bury(&event.id, tried, &cause).await,
        };
        let sent = self.send(event, lane).await;
        drop(slot);
        self.settle(event, sent).await
    }

    /// The number of this attempt, from 1.
    fn attempt(&self) -> u32 {
        self.past.as_ref().map_or(0, |past| past.count) + 1
    }

    async fn send(&self, event: &Event<'_>, lane: Lane) -> Sent {
        let Worker { lanes, destination, metrics, .. } = self.worker;
        let (began, first) = (Instant::now(), self.first_try());
        let result = request::send(destination, &self.letter, event, self.attempt()).await;
        let down = lanes.note(lane, self.record, began.elapsed(), result.as_ref().err());
        metrics.seconds.observe(began.elapsed().as_secs_f64());
        Sent { result, first, down }
    }

    async fn settle(&self, event: &Event<'_>, Sent { result, first, down }: Sent) -> Result<Fate, BusError> {
        let (Worker { destination, metrics, .. }, attempt) = (self.worker, self.attempt());
        match result {
            Ok(status) => {
                metrics.delivered.inc();
                self.worker.status().last_success = Some(Time::now());
                tracing::info!(id = event.id.as_ref(), destination = destination.name, status, attempt, "delivered");
                if self.past.is_some() || self.early {
                    let last_error = self.past.as_ref().map_or("", |past| &past.last_error);
                    self.remember(first, attempt, last_error, None, Outcome::Delivered).await;
                }
                if self.feed.redo {
                    let attempts = Attempts {
                        count: attempt,
                        first,
                        last: Time::now(),
                        last_error: String::new(),
                        next: None,
                        outcome: Outcome::Delivered,
                    };
                    // Without this note `trace` says `unknown`, which is no reason to deliver again.
                    let _ = self
                        .worker
                        .bus
                        .state
                        .put_redelivery(&destination.name, &self.letter.stamp.account, &event.id, &attempts)
                        .await;
                }
                Ok(Fate::Done)
            }
            Err(failure) => self.failed(&event.id, first, attempt, &failure, down).await,
        }
    }

    async fn failed(
        &self,
        id: &str,
        first: Time,
        attempt: u32,
        failure: &Failure,
        down: bool,
    ) -> Result<Fate, BusError> {
        let Worker { destination, metrics, failure_log, .. } = self.worker;
        let cause = failure.cause.as_str();
        metrics.failed.inc();
        {
            let mut status = self.worker.status();
            (status.last_failure, status.last_error) = (Some(Time::now()), Some(cause.to_owned()));
        }
        let delay = destination.retry.delay(attempt, failure.retry_after, down);
        let left = self.deadline(first).remaining();
        // The last attempt is brought forward to the deadline, but never into a pause that the handler asked for.
        if left.is_zero() || failure.retry_after.is_some_and(|asked| asked.min(delay) > left) {
            return self.bury(id, attempt, cause).await;
        }
        let delay = delay.min(left);
        failure_log.run(|suppressed| {
            tracing::warn!(
                id,
                destination = destination.name,
                attempt,
                cause,
                retry_in = rough(delay),
                suppressed,
                "delivery failed"
            );
        });
        self.remember(first, attempt, cause, Some(Time::now().plus(delay)), Outcome::Pending).await;
        Ok(Fate::Again(delay))
    }

    fn first_try(&self) -> Time {
        self.past.as_ref().map_or_else(Time::now, |past| past.first)
    }

    fn expiry(&self) -> Option<Time> {
        let max_age = self.worker.max_age.load().filter(|_| !self.feed.redo)?;
        Some(self.record.time.plus(max_age - (max_age / 4).min(AGE_MARGIN)))
    }

    fn deadline(&self, first: Time) -> Time {
        let give_up = first.plus(self.worker.destination.retry.give_up_after);
        self.expiry().map_or(give_up, |expiry| expiry.min(give_up))
    }

    /// The last error, if the message has run out of time without a further attempt. Behind an open circuit breaker its
    /// time runs as though it had been tried.
    fn overdue(&self, lane: Lane) -> Option<String> {
        let (first, cause) = match (&self.past, self.worker.lanes.open(lane)) {
            (Some(past), _) => (past.first, past.last_error.clone()),
            (None, Some((since, cause))) => {
                (since.max(self.record.time), format!("not tried, as the destination was down: {cause}"))
            }
            (None, None) => {
                let cause = "not tried before the stream's age limit: the backlog was too long";
                return self.expiry().filter(|expiry| expiry.remaining().is_zero()).map(|_| cause.into());
            }
        };
        self.deadline(first).remaining().is_zero().then_some(cause)
    }

    async fn out_of_time(&self, lane: Lane) -> String {
        // Behind a closed circuit breaker a slot is usually a moment away, and worth a last attempt.
        let mut pause = self.worker.lanes.open(lane).is_none();
        loop {
            if std::mem::replace(&mut pause, true) {
                tokio::time::sleep(Duration::from_millis(200)).await;
            }
            if let Some(cause) = self.overdue(lane) {
                return cause;
            }
        }
    }

    /// The dead letter is confirmed before the original is acknowledged.
    async fn bury(&self, id: &str, attempts: u32, cause: &str) -> Result<Fate, BusError> {
        let Worker { bus, destination, metrics, .. } = self.worker;
        let buried = bus.letters.bury(&destination.name, id, &self.letter, attempts, cause).await;
        buried.map_err(|error| BusError::Other(format!("cannot store its dead letter: {error}")))?;
        metrics.dead.inc();
        tracing::error!(id, destination = destination.name, attempts, cause, "dead letter");
        self.remember(self.first_try(), attempts, cause, None, Outcome::Dead).await;
        Ok(Fate::Done)
    }

    async fn remember(&self, first: Time, count: u32, last_error: &str, next: Option<Time>, outcome: Outcome) {
        let attempts = Attempts { count, first, last: Time::now(), last_error: last_error.to_owned(), next, outcome };
        let stored = self.worker.bus.state.put_attempts(&self.feed.consumer, self.record, &attempts).await;
        self.worker.attempt_store_failing.store(stored.is_err(), Relaxed);
    }
}

//! One message's turn: delivered, put back for later, or made a dead letter. Times are the server's.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::context::{Context, Feed};
use super::policy::Signal;
use super::request::{self, Failure};
use crate::bus::BusError;
use crate::bus::account_record::Standing;
use crate::bus::headers::check_version;
use crate::bus::history::{Action, Episode};
use crate::bus::letters::Letter;
use crate::bus::pull::Pulled;
use crate::bus::registry::MAX_STALENESS;
use crate::bus::state::{Attempts, Outcome};
use crate::clock::{Time, rough};
use crate::dispatch::entries;
use crate::stripe::accounts::{Account, DEFAULT, is_valid_name, name_in};
use crate::stripe::event::Event;

pub const ACCOUNT_REMOVED: &str = "its account was removed";
const AFTER_BUS_ERROR: Duration = Duration::from_secs(5);

pub struct Message {
    pub feed: Arc<Feed>,
    pub pulled: Box<Pulled>,
}

pub enum Fate {
    Done,
    Again(Duration),
}

struct Turn<'a> {
    context: &'a Context,
    message: &'a Message,
    letter: Letter,
    /// With a count of 0 if it has not been tried.
    past: Attempts,
    is_removed: bool,
}

impl Message {
    /// `report` is told what the request showed as soon as it has ended, and says whether the destination is down.
    /// It is not called if no request was due.
    pub async fn attempt(
        &self,
        context: &Context,
        report: impl FnOnce(Signal, &str) -> bool,
    ) -> Result<Fate, BusError> {
        let Some(turn) = self.turn(context).await? else { return Ok(Fate::Done) };
        match turn.event() {
            Ok(event) => turn.deliver(&event, report).await,
            Err((id, cause)) => turn.bury(&id, Attempts { last_error: cause, ..turn.past.clone() }).await,
        }
    }

    /// `cause` stands for the last error of an event that has never been tried.
    pub async fn give_up(&self, context: &Context, cause: String) -> Result<Fate, BusError> {
        let Some(turn) = self.turn(context).await? else { return Ok(Fate::Done) };
        let id = turn.event().map_or_else(|(id, _)| id, |event| event.id.into_owned());
        let last_error =
            if turn.past.count == 0 || cause == ACCOUNT_REMOVED { cause } else { turn.past.last_error.clone() };
        turn.bury(&id, Attempts { last_error, ..turn.past.clone() }).await
    }

    /// Tells JetStream.
    pub async fn settle(&self, context: &Context, fate: Result<Fate, BusError>) {
        let receipt = &self.pulled.receipt;
        match fate {
            _ if context.is_replaced(&self.feed) => {}
            Ok(Fate::Done) => receipt.done().await,
            Ok(Fate::Again(delay)) => receipt.retry_in(delay).await,
            Err(cause) => {
                let (destination, seq) = (&context.destination.name, self.pulled.record.seq);
                context.failure_log.run(|suppressed| tracing::error!(destination, seq, %cause, suppressed, "the message stays in its stream for now"));
                receipt.retry_in(AFTER_BUS_ERROR).await;
            }
        }
    }

    /// None if the message is done with and only its acknowledgement was lost, or if it is being erased.
    async fn turn<'a>(&'a self, context: &'a Context) -> Result<Option<Turn<'a>>, BusError> {
        let record = self.pulled.record.clone();
        check_version(&record.headers)?;
        let letter = if self.feed.is_replayed() {
            context.bus.letters.open(record).await?.letter
        } else {
            Letter::routed(record)
        };
        let past = self.history(context).await?;
        if letter.stamp.account != DEFAULT {
            context.bus.accounts.sync_within(MAX_STALENESS).await?;
        }
        let standing = context.bus.accounts.standing(&letter.stamp.account);
        let is_due = past.outcome == Outcome::Pending && standing != Standing::Erased;
        Ok(is_due.then_some(Turn { context, message: self, letter, past, is_removed: standing == Standing::Removed }))
    }

    async fn history(&self, context: &Context) -> Result<Attempts, BusError> {
        let (Pulled { record, deliveries, .. }, state) = (&*self.pulled, &context.bus.state);
        if *deliveries == 1 {
            return Ok(Attempts::none(state.now()));
        }
        match state.attempts(&self.feed.consumer, record).await {
            Ok(Some(past)) => Ok(past),
            Ok(None) if !context.attempt_store_failing.load(Relaxed) => Ok(Attempts::none(state.now())),
            Err(error @ BusError::Disconnected(_)) => Err(error),
            // JetStream's count also includes each time that the message was put back untried.
            _ => {
                let count = u32::try_from(deliveries - 1).unwrap_or(u32::MAX - 1);
                Ok(Attempts { count, last_error: "not recorded".into(), ..Attempts::none(record.time) })
            }
        }
    }
}

impl Turn<'_> {
    /// Fails with a name for the dead letter, and the cause.
    fn event(&self) -> Result<Event<'_>, (String, String)> {
        let record = &self.message.pulled.record;
        let (of, reads) = (&self.letter.subject, &self.context.destination.subject);
        match Event::parse(&self.letter.body) {
            // The destination's name may have been given to another site since the letter was queued.
            Ok(event) if self.message.feed.is_replayed() && of != reads => {
                Err((event.id.into_owned(), format!("it is an event of {of}, and the destination now reads {reads}")))
            }
            Ok(event) if self.is_removed => Err((event.id.into_owned(), ACCOUNT_REMOVED.into())),
            Ok(event) if is_valid_name(name_in(&self.letter.stamp.account)) => Ok(event),
            Ok(event) => Err((event.id.into_owned(), "its Stripe-Router-Account header names no account".into())),
            Err(cause) => Err((format!("message-{}-{}", record.seq, record.time.secs()), cause.to_string())),
        }
    }

    fn now(&self) -> Time {
        self.context.bus.state.now()
    }

    /// Until `give_up_after` has run, which stands still during a pause, or the stream's age limit is near.
    fn time_left(&self) -> Duration {
        let (Context { destination, survey, .. }, now) = (self.context, self.now());
        let paused = survey.borrow().control(&destination.name).map(|control| control.paused_for(self.past.first, now));
        let give_up = self.past.first.plus(destination.retry.give_up_after).plus(paused.unwrap_or_default());
        let max_age = self.context.max_age().filter(|_| !self.message.feed.is_replayed());
        max_age.map_or(give_up, |age| self.message.pulled.record.time.plus(age).min(give_up)).after(now)
    }

    async fn deliver(&self, event: &Event<'_>, report: impl FnOnce(Signal, &str) -> bool) -> Result<Fate, BusError> {
        let Context { destination, reporter, .. } = self.context;
        // A message comes before its time if NATS has lost the delay. After the clock was set back, that is unknown.
        let next = self.past.next.filter(|_| self.past.last <= self.now());
        let early = next.map(|next| next.after(self.now()).min(destination.retry.max).min(self.time_left()));
        if let Some(wait) = early.filter(|wait| !wait.is_zero()) {
            return Ok(Fate::Again(wait));
        }
        let signer = if destination.sign_as_account { self.signer().await? } else { None };
        let (began, count) = (Instant::now(), self.past.count + 1);
        let result = request::send(destination, signer.as_deref(), &self.letter, event, count).await;
        reporter.metrics.seconds.observe(began.elapsed().as_secs_f64());
        let attempts = Attempts { count, last: self.now(), next: None, ..self.past.clone() };
        match result {
            Ok(status) => {
                report(Signal::Answered, "");
                self.delivered(&event.id, status, attempts).await;
                Ok(Fate::Done)
            }
            Err(failure) => {
                let down = report(failure.signal, &failure.cause);
                self.failed(&event.id, failure, down, attempts).await
            }
        }
    }

    /// The event's account, if this process has its secrets. Another router may have known of it a moment sooner.
    async fn signer(&self) -> Result<Option<Arc<Account>>, BusError> {
        let (accounts, id) = (&self.context.bus.accounts, &self.letter.stamp.account);
        if accounts.get(id).is_none() {
            accounts.sync().await?;
        }
        Ok(accounts.get(id).filter(|account| !account.keys.is_empty()))
    }

    async fn delivered(&self, id: &str, status: u16, attempts: Attempts) {
        let (Context { bus, destination, reporter, .. }, account) = (self.context, &self.letter.stamp.account);
        reporter.delivered(account);
        tracing::info!(id, account, destination = destination.name, status, attempt = attempts.count, "delivered");
        let attempts = Attempts { outcome: Outcome::Delivered, ..attempts };
        if self.past.count > 0 {
            self.remember(&attempts).await;
        }
        let Message { feed, pulled } = self.message;
        match &feed.stream_created {
            Some(created) => self.context.receipts.add(&feed.consumer, created, pulled.record.seq),
            // Without these notes `trace` misses the replay, which is no reason to deliver again.
            None => {
                let redelivery = bus.state.put_redelivery(&destination.name, account, id, &attempts);
                let _ = tokio::join!(redelivery, self.add_episode(id, &attempts));
            }
        }
    }

    /// Notes how a replayed letter ended.
    async fn add_episode(&self, id: &str, attempts: &Attempts) {
        let stamp = &self.letter.stamp;
        let episode = Episode {
            time: attempts.last,
            destination: self.context.destination.name.clone(),
            action: if stamp.via.as_deref() == Some("resend") { Action::Resend } else { Action::Replay },
            delivered: attempts.outcome == Outcome::Delivered,
            attempts: attempts.count,
        };
        let _ = self.context.bus.state.add_episode(&stamp.account, id, episode).await;
    }

    async fn failed(&self, id: &str, failure: Failure, down: bool, attempts: Attempts) -> Result<Fate, BusError> {
        let (Context { destination, reporter, failure_log, .. }, account) = (self.context, &self.letter.stamp.account);
        reporter.failed(account, id, &failure.cause);
        let attempts = Attempts { last_error: failure.cause, last_reply: failure.reply, ..attempts };
        let Some(wait) = destination.retry.wait(attempts.count, failure.retry_after, down, self.time_left()) else {
            return self.bury(id, attempts).await;
        };
        if attempts.last_reply.is_some() && self.is_erased(id).await {
            return Ok(Fate::Done);
        }
        failure_log.run(|suppressed| {
            tracing::warn!(
                id,
                account,
                destination = destination.name,
                attempt = attempts.count,
                cause = attempts.last_error,
                retry_in = rough(wait),
                suppressed,
                "delivery failed"
            );
        });
        self.remember(&Attempts { next: Some(self.now().plus(wait)), ..attempts }).await;
        Ok(Fate::Again(wait))
    }

    /// Whether it was erased during the attempt, so that neither its body nor a reply may be stored. In doubt it is kept.
    async fn is_erased(&self, id: &str) -> bool {
        entries::is_erased(&self.context.bus, &self.letter.stamp.account, id).await.unwrap_or(false)
    }

    /// The dead letter is confirmed before the original is acknowledged.
    async fn bury(&self, id: &str, attempts: Attempts) -> Result<Fate, BusError> {
        let (Context { bus, destination, reporter, .. }, account) = (self.context, &self.letter.stamp.account);
        if self.is_erased(id).await {
            return Ok(Fate::Done);
        }
        let buried = async {
            let reply = attempts.last_reply.as_ref().map_or(0, String::len);
            bus.admit_dead_letter(account, self.letter.body.len() + reply).await?;
            bus.letters.bury(&destination.name, id, &self.letter, &attempts).await
        };
        if let Err(error) = buried.await {
            let cause = format!("cannot store its dead letter: {error}");
            reporter.failed(account, id, &cause);
            return Err(BusError::Other(cause));
        }
        reporter.metrics.dead.inc();
        let Attempts { count, last_error: cause, .. } = &attempts;
        tracing::error!(id, account, destination = destination.name, attempts = count, cause, "dead letter");
        let attempts = Attempts { last: self.now(), next: None, outcome: Outcome::Dead, ..attempts };
        self.remember(&attempts).await;
        if self.message.feed.is_replayed() {
            self.add_episode(id, &attempts).await;
        }
        Ok(Fate::Done)
    }

    async fn remember(&self, attempts: &Attempts) {
        let Message { feed, pulled } = self.message;
        // Once a replayed letter has left its queue nothing leads from its event to this record, not even `erase`.
        let keeps_reply = !feed.is_replayed() || attempts.outcome == Outcome::Pending;
        let attempts = Attempts { last_reply: attempts.last_reply.clone().filter(|_| keeps_reply), ..attempts.clone() };
        let stored = self.context.bus.state.put_attempts(&feed.consumer, &pulled.record, &attempts).await;
        self.context.attempt_store_failing.store(stored.is_err(), Relaxed);
    }
}

//! One destination's worker: it keeps a reader on each of its subjects, and on its replayed letters.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use super::attach::{Attached, Attacher};
use super::context::Context;
use super::destination::Destination;
use super::endpoint::LISTEN_ORIGIN;
use super::feed::Feed;
use super::listen::listeners::Host;
use super::monitor::Monitor;
use super::policy::Source;
use super::policy::retry::jitter;
use super::reader::{Progress, Reader};
use super::scheduler::{LookAhead, RECHECK, Scheduler};
use crate::bus::BusError;
use crate::bus::nats::error::ConsumerFault;
use crate::bus::nats::names;
use crate::telemetry::throttle::Latest;

const FIRST_RETRY: Duration = Duration::from_millis(500);
const SLOWEST_RETRY: Duration = Duration::from_secs(8);
/// For a consumer that NATS refuses, as at its limit, where hundreds of workers may be trying.
const SLOWEST_AFTER_REFUSAL: Duration = Duration::from_secs(60);
/// A consumer that can be found but not read turns its destination off after this many tries in a row.
const MAX_FAILED_READS: u32 = 3;
/// How far Stripe's clock may be ahead of NATS's.
const CLOCK_SLACK: Duration = Duration::from_secs(60);

pub struct Worker {
    pub scheduler: Arc<Scheduler>,
    context: Arc<Context>,
    progress: Progress,
}

/// The reading of one subject.
struct Subject<'a> {
    name: &'a str,
    /// Events near the stream's age limit are read even during a pause, to be kept as dead letters.
    expiring: watch::Sender<bool>,
    failed_reads: AtomicU32,
}

impl Worker {
    pub fn new(context: Context) -> Self {
        let scheduler = Scheduler::new(context);
        Self { context: scheduler.context.clone(), scheduler, progress: Progress::default() }
    }

    /// Returns once it is to stop and the attempts in flight have ended. `loaded` is when the file was.
    pub async fn run(self, attacher: Arc<Attacher>, loaded: Instant) {
        let destination = self.context.destination.load_full();
        let subjects =
            join_all(destination.subjects.iter().map(|subject| self.keep_reading(subject, &attacher, loaded)));
        let readers = self.context.stop.run_until_cancelled(async { tokio::join!(subjects, self.read_replayed()) });
        let deliver = async { tokio::join!(readers, self.scheduler.run()) };
        // Listeners are heard until the last attempt has ended.
        tokio::select! {
            _ = deliver => {}
            () = Box::pin(self.context.listeners.run(&self.context.bus, &self)), if destination.endpoint.token().is_some() => {}
        }
    }

    async fn keep_reading(&self, name: &str, attacher: &Attacher, loaded: Instant) {
        let context = &*self.context;
        let subject = Subject { name, expiring: watch::Sender::new(false), failed_reads: AtomicU32::new(0) };
        let mut snapshot = context.snapshot.clone();
        let mut feed: Option<Arc<Feed>> = None;
        let mut logged = Latest::default();
        let mut wait = FIRST_RETRY;
        // Another of its subjects may be quicker to attach, and have newer events.
        let mut look_ahead = Some(self.scheduler.look_ahead());
        loop {
            let connections = context.bus.nats.connection();
            let result = match Box::pin(self.attach(name, attacher, loaded, feed.is_none())).await {
                Ok(attached) => {
                    let feed =
                        feed.insert(feed.clone().map_or(attached.feed.clone(), |old| old.or(attached.feed.clone())));
                    if subject.failed_reads.load(Relaxed) < MAX_FAILED_READS && logged.clear() {
                        tracing::info!(destination = context.name(), "destination is on");
                    }
                    self.read_attached(&subject, feed, attached, look_ahead.take()).await
                }
                Err(error) => Err(error),
            };
            look_ahead = None;
            wait = match &result {
                Ok(()) => FIRST_RETRY,
                Err(error @ BusError::Api { .. }) if !error.is_outage() => (2 * wait).min(SLOWEST_AFTER_REFUSAL),
                Err(_) => (wait * 5 / 4).min(SLOWEST_RETRY),
            };
            if let Err(error) = result {
                let cause = error.to_string();
                // The health check reports a lost connection, once for all destinations.
                if !matches!(error, BusError::Disconnected(_)) && logged.is_new(&cause) {
                    tracing::error!(destination = context.name(), cause, "destination is off");
                }
                context.reporter.set_off(name, Some(cause));
                context.reporter.store().await;
            }
            let _ =
                timeout(jitter(wait), snapshot.wait_for(|snapshot| snapshot.connections > connections)).await.map(drop);
        }
    }

    async fn attach(
        &self,
        subject: &str,
        attacher: &Attacher,
        loaded: Instant,
        is_first: bool,
    ) -> Result<Attached, BusError> {
        let context = &*self.context;
        while !context.term.is_valid() {
            sleep(RECHECK).await;
        }
        let attached = attacher.attach(context, subject, loaded).await?;
        if is_first && !attached.is_new {
            let status = super::intake::unless_refused(context.bus.state.status(context.name()).await)?;
            let until = context.bus.state.now().plus(CLOCK_SLACK).secs() * 1000;
            self.scheduler.with_policy(|policy| policy.resume(until, status.unwrap_or_default().expected));
        }
        Ok(attached)
    }

    /// Ends when the consumer is lost. It fails only if reading keeps failing.
    async fn read_attached(
        &self,
        subject: &Subject<'_>,
        feed: &Arc<Feed>,
        attached: Attached,
        look_ahead: Option<LookAhead>,
    ) -> Result<(), BusError> {
        let reporter = &self.context.reporter;
        if subject.failed_reads.load(Relaxed) < MAX_FAILED_READS {
            reporter.set_off(subject.name, None);
        }
        let on_read = || {
            if subject.failed_reads.swap(0, Relaxed) >= MAX_FAILED_READS {
                reporter.set_off(subject.name, None);
            }
        };
        let monitor = Monitor::new(&self.scheduler, subject.name, feed, attached.position);
        let reading = self.read(feed, attached.tried_until, Some(&subject.expiring), look_ahead, on_read);
        let (cause, was_reading) = tokio::select! {
            Err(error) = reading => (error, true),
            Err(error) = monitor.run(&subject.expiring) => (error, false),
        };
        tracing::debug!(destination = self.context.name(), %cause, "lost the consumer");
        let counts = was_reading && !matches!(cause, BusError::Disconnected(_));
        match counts && subject.failed_reads.fetch_add(1, Relaxed) + 1 >= MAX_FAILED_READS {
            true => Err(ConsumerFault::Unreadable(cause.into()).into()),
            false => Ok(()),
        }
    }

    /// The consumer for replayed letters is made, and read, only when there is one.
    async fn read_replayed(&self) {
        let mut snapshot = self.context.snapshot.clone();
        let mut checked = None;
        let mut feed = None;
        let mut logged = Latest::default();
        loop {
            let news = snapshot.wait_for(|snapshot| snapshot.queued.is_some() && snapshot.queued != checked).await;
            let Ok(Some(queued)) = news.map(|snapshot| snapshot.queued.clone()) else { return };
            match Box::pin(self.read_queue(&queued.0, &mut feed)).await {
                Ok(()) => checked = Some(queued),
                Err(cause) => {
                    if !cause.is_outage() && logged.is_new(&cause.to_string()) {
                        tracing::error!(destination = self.context.name(), %cause, "cannot read replayed letters");
                    }
                    sleep(2 * FIRST_RETRY).await;
                }
            }
        }
    }

    async fn read_queue(&self, created: &str, feed: &mut Option<Arc<Feed>>) -> Result<(), BusError> {
        let bus = &self.context.bus;
        let name = self.context.name();
        if bus.letters.oldest_queued(name).await?.is_none() {
            return Ok(());
        }
        let stream = bus.letters.redo_stream();
        let consumer = names::redo_consumer(&bus.settings.namespace, name);
        bus.consumers.ensure(&self.context.durable(stream, &consumer, &bus.letters.redo_filter(name)), None).await?;
        let new = Feed::new(Source::Replayed, stream, created, &consumer);
        let feed = feed.insert(feed.clone().map_or(new.clone(), |old| old.or(new)));
        self.read(feed, 0, None, None, || {}).await
    }

    /// Ends with an error, or when no replayed letter is left. No request stays open during a pause, or without the lease.
    async fn read(
        &self,
        feed: &Arc<Feed>,
        tried_until: u64,
        expiring: Option<&watch::Sender<bool>>,
        mut look_ahead: Option<LookAhead>,
        on_read: impl Fn(),
    ) -> Result<(), BusError> {
        let context = &*self.context;
        let mut snapshot = context.snapshot.clone();
        let may_read = || context.term.is_valid() && (!context.is_paused() || expiring.is_some_and(|is| *is.borrow()));
        loop {
            // What came meanwhile is read before what is held is sent.
            look_ahead.get_or_insert_with(|| self.scheduler.look_ahead());
            self.until_it_is(true, may_read).await;
            let connections = context.bus.nats.connection();
            let mut reader = Reader::new(&self.scheduler, feed, &self.progress, tried_until).await?;
            look_ahead = None;
            tokio::select! {
                ended = reader.run(&on_read) => return ended,
                () = self.until_it_is(false, may_read) => {}
                Ok(_) = snapshot.wait_for(|snapshot| snapshot.connections > connections) => {
                    return Err(BusError::Disconnected("the connection was made again".into()));
                }
            }
        }
    }

    /// Only a state that keeps it from reading is polled, so an idle worker sleeps until its lease would lapse.
    async fn until_it_is(&self, wanted: bool, may_read: impl Fn() -> bool) {
        let mut snapshot = self.context.snapshot.clone();
        while may_read() != wanted {
            let is_calm = !wanted && !self.context.is_paused();
            let wake_at = if is_calm { self.context.term.valid_until() } else { Instant::now() + RECHECK };
            tokio::select! {
                Ok(()) = snapshot.changed() => {}
                () = tokio::time::sleep_until(wake_at) => {}
            }
        }
    }
}

impl Host for Worker {
    fn destination(&self) -> Arc<Destination> {
        self.context.destination.load_full()
    }

    fn is_paused(&self) -> bool {
        self.context.is_paused()
    }

    fn on_change(&self) {
        let present = self.context.listeners.present().into_keys().collect();
        self.scheduler.with_policy(|policy| policy.set_present(present, Instant::now()));
        self.scheduler.step();
    }

    fn set_fault(&self, cause: Option<String>) {
        self.context.reporter.set_off(LISTEN_ORIGIN, cause);
    }
}

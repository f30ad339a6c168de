//! One destination's worker: it keeps a reader on each of its subjects, and on its replayed letters.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use super::attach::Attacher;
use super::context::{Context, unless_refused};
use super::feed::Feed;
use super::leaseholder::RECHECK;
use super::listen::listeners;
use super::monitor::Monitor;
use super::policy::Source;
use super::policy::retry::jitter;
use super::reader::Reader;
use super::scheduler::{LookAhead, Scheduler};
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

/// Returns once it is to stop and the attempts in flight have ended. `loaded` is when the file was.
pub async fn run(scheduler: Arc<Scheduler>, attacher: Arc<Attacher>, loaded: Instant) {
    let context = &scheduler.context;
    let destination = context.destination.load_full();
    let subjects =
        join_all(destination.subjects.iter().map(|subject| read_subject(&scheduler, subject, &attacher, loaded)));
    let readers = context.stop.run_until_cancelled(async { tokio::join!(subjects, read_replayed(&scheduler)) });
    let deliver = async { tokio::join!(readers, scheduler.run()) };
    let on_listeners = |present| {
        scheduler.with_policy(|policy| policy.set_present(present, Instant::now()));
        scheduler.step();
    };
    // Listeners are heard until the last attempt has ended.
    tokio::select! {
        _ = deliver => {}
        () = Box::pin(listeners::run(context, on_listeners)), if destination.endpoint.token().is_some() => {}
    }
}

async fn read_subject(scheduler: &Arc<Scheduler>, subject: &str, attacher: &Attacher, loaded: Instant) {
    let context = &scheduler.context;
    let reporter = &context.reporter;
    // Events near the stream's age limit are read even during a pause, to be kept as dead letters.
    let expiring = AtomicBool::new(false);
    let failed_reads = AtomicU32::new(0);
    let on_read = || {
        if failed_reads.swap(0, Relaxed) >= MAX_FAILED_READS {
            reporter.set_off(subject, None);
        }
    };
    let mut snapshot = context.snapshot.clone();
    let mut feed = None;
    let mut logged = Latest::default();
    let mut wait = FIRST_RETRY;
    // Another of its subjects may be quicker to attach, and have newer events.
    let mut look_ahead = Some(scheduler.look_ahead());
    loop {
        let connections = context.bus.nats.connection();
        // Ends when the consumer is lost. It fails only if attaching does, or reading keeps failing.
        let attach_and_read = async {
            let look_ahead = look_ahead.take();
            context.term.until_valid().await;
            let attached = Box::pin(attacher.attach(context, subject, loaded)).await?;
            if feed.is_none() && !attached.is_new {
                Box::pin(take_over(scheduler)).await?;
            }
            let feed = attached.feed.succeed(&mut feed);
            if failed_reads.load(Relaxed) < MAX_FAILED_READS {
                if logged.clear() {
                    tracing::info!(destination = context.name(), "destination is on");
                }
                reporter.set_off(subject, None);
            }
            let (cause, was_reading) = tokio::select! {
                Err(error) = read(scheduler, feed, attached.tried_until, &expiring, look_ahead, &on_read) => (error, true),
                Err(error) = Monitor::new(scheduler, subject, feed, attached.position).run(&expiring) => (error, false),
            };
            tracing::debug!(destination = context.name(), %cause, "lost the consumer");
            let counts = was_reading && !matches!(cause, BusError::Disconnected(_));
            match counts && failed_reads.fetch_add(1, Relaxed) + 1 >= MAX_FAILED_READS {
                true => Err(ConsumerFault::Unreadable(cause.into()).into()),
                false => Ok(()),
            }
        };
        let result: Result<(), BusError> = attach_and_read.await;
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
            reporter.set_off(subject, Some(cause));
            reporter.store().await;
        }
        let _ = timeout(jitter(wait), snapshot.wait_for(|snapshot| snapshot.connections > connections)).await.map(drop);
    }
}

/// Tells the policy what an earlier worker knew.
async fn take_over(scheduler: &Scheduler) -> Result<(), BusError> {
    let state = &scheduler.context.bus.state;
    let status = unless_refused(state.status(scheduler.context.name()).await)?;
    let until = state.now().plus(CLOCK_SLACK).secs() * 1000;
    scheduler.with_policy(|policy| policy.resume(until, status.unwrap_or_default().expected));
    Ok(())
}

/// The consumer for replayed letters is made, and read, only when there is one.
async fn read_replayed(scheduler: &Arc<Scheduler>) {
    let mut snapshot = scheduler.context.snapshot.clone();
    let mut checked = None;
    let mut feed = None;
    let mut logged = Latest::default();
    loop {
        let news = snapshot.wait_for(|snapshot| snapshot.queued.is_some() && snapshot.queued != checked).await;
        let Ok(Some(queued)) = news.map(|snapshot| snapshot.queued.clone()) else { return };
        match Box::pin(read_queue(scheduler, &queued.0, &mut feed)).await {
            Ok(()) => checked = Some(queued),
            Err(cause) => {
                if !cause.is_outage() && logged.is_new(&cause.to_string()) {
                    tracing::error!(destination = scheduler.context.name(), %cause, "cannot read replayed letters");
                }
                sleep(2 * FIRST_RETRY).await;
            }
        }
    }
}

async fn read_queue(scheduler: &Arc<Scheduler>, created: &str, feed: &mut Option<Arc<Feed>>) -> Result<(), BusError> {
    let bus = &scheduler.context.bus;
    let name = scheduler.context.name();
    if bus.letters.oldest_queued(name).await?.is_none() {
        return Ok(());
    }
    let stream = bus.letters.redo_stream();
    let consumer = names::redo_consumer(&bus.settings.namespace, name);
    bus.consumers.ensure(&scheduler.context.durable(stream, &consumer, &bus.letters.redo_filter(name)), None).await?;
    let feed = Feed::new(Source::Replayed, stream, created, consumer).succeed(feed);
    read(scheduler, feed, 0, &AtomicBool::new(false), None, || {}).await
}

/// Ends with an error, or when no replayed letter is left. No request stays open during a pause, or without the lease.
async fn read(
    scheduler: &Arc<Scheduler>,
    feed: &Arc<Feed>,
    tried_until: u64,
    expiring: &AtomicBool,
    mut look_ahead: Option<LookAhead>,
    on_read: impl Fn(),
) -> Result<(), BusError> {
    let context = &scheduler.context;
    let mut snapshot = context.snapshot.clone();
    let may_read = || context.term.is_valid() && (!context.is_paused() || expiring.load(Relaxed));
    loop {
        // What came meanwhile is read before what is held is sent.
        look_ahead.get_or_insert_with(|| scheduler.look_ahead());
        until_it_is(context, true, may_read).await;
        let connections = context.bus.nats.connection();
        let mut reader = Reader::new(scheduler, feed, tried_until).await?;
        look_ahead = None;
        tokio::select! {
            ended = reader.run(&on_read) => return ended,
            () = until_it_is(context, false, may_read) => {}
            Ok(_) = snapshot.wait_for(|snapshot| snapshot.connections > connections) => {
                return Err(BusError::Disconnected("the connection was made again".into()));
            }
        }
    }
}

/// Only a state that keeps it from reading is polled, so an idle worker sleeps until its lease would lapse.
async fn until_it_is(context: &Context, wanted: bool, may_read: impl Fn() -> bool) {
    let mut snapshot = context.snapshot.clone();
    while may_read() != wanted {
        let is_calm = !wanted && !context.is_paused();
        let wake_at = if is_calm { context.term.valid_until() } else { Instant::now() + RECHECK };
        tokio::select! {
            Ok(()) = snapshot.changed() => {}
            () = tokio::time::sleep_until(wake_at) => {}
        }
    }
}

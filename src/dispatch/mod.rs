//! The one way onto the bus, for webhooks, replay and backfill alike. It runs the steps of `ownership` against NATS.

mod driver;
pub mod entries;
mod heartbeat;
pub mod jobs;
mod lookups;
mod objects;
pub mod preview;
mod release;
mod versions;
mod waiting;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

pub use driver::parking;
pub use objects::peek;

use crate::bus::{Bus, BusError};
use crate::clock::{Time, rough};
use crate::config::nats::NatsSettings;
use crate::config::stripe::StripeSettings;
use crate::ownership::{Input, Origin, Outcome, Policy, RoutingAttempt};
use crate::routing::Table;
use crate::stripe::account_id::{AccountId, DEFAULT};
use crate::stripe::signature::Signed;
use crate::telemetry::metrics;
use driver::Driver;
pub use lookups::Stripe;
use objects::Objects;
use waiting::WaitingCache;

/// Stripe is promised an answer within 5 s.
pub const DEADLINE: Duration = Duration::from_millis(4500);
/// For an attempt that may ask Stripe several questions.
const LOOKUP_DEADLINE: Duration = Duration::from_secs(120);

pub struct Dispatcher {
    pub bus: Arc<Bus>,
    pub routes: ArcSwap<Table>,
    pub stripe: Stripe,
    objects: Objects,
    waiting: WaitingCache,
    started: Time,
    /// False until the ledger lists what was stored before this process started.
    caught_up: watch::Sender<bool>,
    /// No heartbeat has been written since this process started, or since it last failed to store a webhook.
    interrupted: AtomicBool,
}

/// Following needs waiting events to be kept for longer than they wait.
pub fn check_settings(table: &Table, settings: &NatsSettings) -> Result<(), String> {
    if table.follows() && settings.park_for <= settings.follow_wait {
        let park_for = rough(settings.park_for);
        let wait = rough(settings.follow_wait);
        return Err(format!(
            "`follow`, `thin` and `untagged` need PARK_FOR ({park_for}) to exceed FOLLOW_WAIT ({wait})"
        ));
    }
    Ok(())
}

/// An `untagged` route that could never be given an event is a mistake. A named account may get its key later.
pub fn check_hand_over(table: &Table, stripe: &StripeSettings) -> Result<(), String> {
    let can_hand_over = stripe.may_guess || (stripe.has_key && stripe.lookups != Some(false));
    match table.routes_of(DEFAULT).find(|route| route.untagged.is_some()).filter(|_| !can_hand_over) {
        None => Ok(()),
        Some(route) => Err(format!(
            "{} takes untagged events, and only Stripe can tell that nobody else owns one: set STRIPE_API_KEY and \
             leave STRIPE_LOOKUPS on, or set HAND_OVER=after-wait to guess after FOLLOW_WAIT",
            route.subject
        )),
    }
}

impl Dispatcher {
    pub fn new(bus: Arc<Bus>, table: Table, stripe: StripeSettings) -> Arc<Self> {
        Arc::new(Self {
            routes: ArcSwap::from_pointee(table),
            stripe: Stripe::new(stripe),
            objects: Objects::new(bus.clone()),
            waiting: WaitingCache::default(),
            started: Time::now(),
            caught_up: watch::Sender::new(true),
            interrupted: AtomicBool::new(true),
            bus,
        })
    }

    /// An error means "unknown": any part may have been stored, and trying again completes the rest.
    pub async fn dispatch(&self, input: Input<'_>) -> Result<Outcome, BusError> {
        let origin = input.origin;
        let deadline = self.deadline(input.signed.account, origin);
        let result = self.run(input, deadline).await;
        match &result {
            Ok(outcome) => count(outcome, origin),
            Err(BusError::TooLarge) => {}
            Err(_) => self.interrupted.store(true, Relaxed),
        }
        result
    }

    fn deadline(&self, account: &AccountId, origin: Origin) -> Instant {
        Instant::now() + if origin.may_ask() && self.looks_up(account) { LOOKUP_DEADLINE } else { DEADLINE }
    }

    /// A named account whose secrets are not at hand may have a key, so nothing is guessed for it meanwhile.
    pub fn looks_up(&self, account: &AccountId) -> bool {
        let settings = &self.stripe.settings;
        let unknown = || settings.lookups.unwrap_or(!account.is_default());
        self.bus.accounts.get(account).map_or_else(unknown, |account| account.is_looked_up(settings))
    }

    /// Whether any account's events are looked up.
    pub fn has_lookups(&self) -> bool {
        let settings = &self.stripe.settings;
        let has_key = || self.bus.accounts.all().values().any(|account| account.is_looked_up(settings));
        self.routes.load().follows() && settings.lookups.unwrap_or_else(has_key)
    }

    async fn run(&self, input: Input<'_>, deadline: Instant) -> Result<Outcome, BusError> {
        let signed = input.signed;
        if !self.is_caught_up() {
            Box::pin(self.wait_for_ledger(signed, deadline)).await?;
        }
        let table = self.routes.load_full();
        let mut attempt = RoutingAttempt::new(input, &table, self.policy(signed.account));
        let result = self.driver(&table, signed).run(&mut attempt, deadline).await;
        if let Some((parking, revision, entry)) = attempt.waiting().filter(|_| result.is_ok()) {
            self.waiting.put(signed, parking, revision, entry);
        }
        if let Ok(Outcome { parked_at: Some(seq), .. }) = &result {
            self.bus.streams.acked.add(self.bus.parked.stream_name(), *seq);
        }
        if let Ok(outcome) = &result
            && (outcome.wakes_versions || outcome.other_version.is_some())
        {
            Box::pin(self.see_to_versions(signed, outcome, &table, deadline)).await?;
        }
        if !attempt.woken().is_empty() {
            // Boxed, so that every request does not carry the state of this rare step.
            Box::pin(self.wake(signed, &attempt, deadline)).await?;
        }
        result
    }

    fn driver<'a>(&'a self, table: &'a Table, signed: &'a Signed<'a>) -> Driver<'a> {
        Driver { bus: &self.bus, objects: &self.objects, stripe: &self.stripe, table, signed }
    }

    fn policy(&self, account: &AccountId) -> Policy {
        let settings = &self.bus.settings;
        Policy {
            ledger: settings.has_ledger(),
            parking: !settings.park_for.is_zero(),
            follow_wait: settings.follow_wait,
            lookups: self.looks_up(account),
            may_guess: self.stripe.settings.may_guess,
        }
    }

    pub fn set_caught_up(&self, caught_up: bool) {
        self.caught_up.send_replace(caught_up || self.bus.settings.is_plain());
    }

    pub fn is_caught_up(&self) -> bool {
        *self.caught_up.borrow()
    }

    async fn until_caught_up(&self) {
        let _ = self.caught_up.subscribe().wait_for(|caught_up| *caught_up).await;
    }

    /// An event that is older than this process may be in a stream already, with no record yet.
    async fn wait_for_ledger(&self, signed: &Signed<'_>, deadline: Instant) -> Result<(), BusError> {
        let is_new = signed.event.created.is_some_and(|created| created > self.started.secs());
        if is_new || self.bus.nats.connected().is_err() {
            return Ok(());
        }
        timeout_at(deadline - Duration::from_secs(1), self.until_caught_up()).await.map_err(|_| BusError::LedgerBehind)
    }
}

fn count(outcome: &Outcome, origin: Origin) {
    if !outcome.sent.is_empty() && (outcome.owned || outcome.reason.is_none()) {
        metrics::get().routed.inc();
    }
    let Some(reason) = outcome.unrouted() else { return };
    if origin == Origin::Webhook || outcome.earlier_reason != Some(reason) {
        metrics::get().unrouted.get_or_create(&[("reason", reason.name())]).inc();
    }
    if outcome.dropped {
        metrics::get().dropped.inc();
    }
}

//! Putting the core's questions to Stripe, with the key of each event's own account and mode.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use crate::bus::Bus;
use crate::bus::records::reconciled::Reconciled;
use crate::config::stripe::StripeSettings;
use crate::ownership::LookupError;
use crate::routing::Reason;
use crate::stripe::account_id::AccountId;
use crate::stripe::api::{ApiError, Caller, Client, key_for};
use crate::stripe::kind::{PLATFORM, account_of, bare};
use crate::stripe::query::{Answer, Query, Topic};
use crate::stripe::signature::Signed;
use crate::telemetry::metrics;
use crate::telemetry::throttle::Throttle;

/// Questions that may be waiting for Stripe: for one account, and for all named ones. That leaves room for other jobs.
const MAX_FOR_ACCOUNT: usize = 8;
const MAX_FOR_NAMED: usize = 16;
/// Within the lease that keeps other routers from asking too.
const MAX_QUESTION_TIME: Duration = Duration::from_secs(45);

pub struct Stripe {
    pub settings: StripeSettings,
    pub client: Client,
    /// How many questions each account has open.
    asking: Mutex<HashMap<AccountId, usize>>,
    reconciled: Mutex<HashMap<AccountId, Reconciled>>,
}

/// A question's place, which is given back when it is dropped.
struct Slot<'a>(&'a Stripe, &'a AccountId);

impl Stripe {
    pub(super) fn new(settings: StripeSettings) -> Self {
        Self { client: Client::new(&settings), settings, asking: Mutex::default(), reconciled: Mutex::default() }
    }

    /// Each reconciled account's record, as this process last read it.
    pub fn reconciled(&self) -> MutexGuard<'_, HashMap<AccountId, Reconciled>> {
        self.reconciled.lock()
    }

    /// Whether too many questions are waiting for Stripe to add one of this account's.
    pub(super) fn is_busy(&self, account: &AccountId) -> bool {
        let asking = self.asking.lock();
        let named =
            || asking.iter().filter(|(account, _)| !account.is_default()).map(|(_, count)| count).sum::<usize>();
        asking.get(account) >= Some(&MAX_FOR_ACCOUNT) || (!account.is_default() && named() >= MAX_FOR_NAMED)
    }

    fn slot<'a>(&'a self, account: &'a AccountId) -> Option<Slot<'a>> {
        (!self.is_busy(account)).then(|| {
            *self.asking.lock().entry(account.to_owned()).or_default() += 1;
            Slot(self, account)
        })
    }

    pub(super) async fn look_up(&self, bus: &Bus, signed: &Signed<'_>, query: &Query) -> Result<Answer, LookupError> {
        static FAILURES: Throttle = Throttle::new();
        if !signed.account.is_default() && bus.accounts.get(signed.account).is_none() {
            // Its secrets are not at hand in this process, which says nothing of its key.
            return Err(LookupError::Unavailable);
        }
        let _slot = self.slot(signed.account).ok_or(LookupError::Busy)?;
        let too_slow = |_| Err(ApiError::Unavailable("no answer in time".into()));
        let result =
            tokio::time::timeout(MAX_QUESTION_TIME, self.ask(bus, signed, query)).await.unwrap_or_else(too_slow);
        let outcome = if result.is_ok() { "answered" } else { "failed" };
        metrics::get().lookups.get_or_create(&[("outcome", outcome)]).inc();
        let id = signed.event.id.as_ref();
        let account = signed.account;
        let object = query.id.as_str();
        // If this cannot be noted, the next try's result is.
        let _ = bus.lookups.note(account, id, result.as_ref().err().map(ToString::to_string)).await;
        result.map_err(|cause| {
            FAILURES.run(|suppressed| tracing::warn!(id, account = account.as_str(), object, %cause, suppressed, "look-up failed"));
            lookup_error(&cause)
        })
    }

    async fn ask(&self, bus: &Bus, signed: &Signed<'_>, query: &Query) -> Result<Answer, ApiError> {
        let account = bus.accounts.get(signed.account);
        let event = &signed.event;
        let key = key_for(account.as_ref().map_or(&[], |account| &account.api_keys), event.livemode)?;
        let own = Caller::new(signed.account, key);
        let id = bare(&query.id);
        let elsewhere = account_of(&query.id);
        let seller = event.seller();
        let mut query = Query { id: id.to_owned(), ..query.clone() };
        // An organization's key reaches a seller through its platform.
        let platform = match (event.context.as_deref(), seller) {
            (Some(context), Some(seller)) if context.ends_with(seller) => {
                context.rsplit_once('/').map(|(rest, _)| rest)
            }
            (context, _) => context,
        };
        let through_platform;
        let caller = match elsewhere {
            // The platform tags its seller's account, and reads it as its own object.
            None if seller == Some(id) && query.topic == Topic::Object => {
                query.url.get_or_insert_with(|| format!("/v1/accounts/{id}"));
                Caller { context: platform, ..own }
            }
            None => Caller { connect: event.connect.as_deref(), context: event.context.as_deref(), ..own },
            Some(PLATFORM) => Caller { context: platform, ..own },
            Some(other) => {
                through_platform = platform.map(|platform| format!("{platform}/{other}"));
                Caller { connect: Some(other), context: through_platform.as_deref(), ..own }
            }
        };
        let answer = self.client.answer(caller, &query, event.livemode).await;
        answer.map_err(|error| error.about(seller.filter(|seller| *seller == id)))
    }
}

fn lookup_error(error: &ApiError) -> LookupError {
    match error {
        ApiError::NoKey(_) | ApiError::Unauthorized | ApiError::Unavailable(_) => LookupError::Unavailable,
        ApiError::Refused(_) | ApiError::Unexpected(_) => LookupError::Refused,
        ApiError::NotFound | ApiError::NotListed => LookupError::Lasting(Reason::ObjectMissing),
        ApiError::Forbidden(_) | ApiError::ForbiddenOf(..) => LookupError::Lasting(Reason::ObjectForbidden),
        ApiError::Unaskable(_) | ApiError::TooMany(_) | ApiError::TooLarge => LookupError::Lasting(Reason::CannotAsk),
    }
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        let mut asking = self.0.asking.lock();
        match asking.get_mut(self.1) {
            Some(running) if *running > 1 => *running -= 1,
            _ => drop(asking.remove(self.1)),
        }
    }
}

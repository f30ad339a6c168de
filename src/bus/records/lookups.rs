//! Why each event's last look-up failed, where every router and `doctor` can read it.

use std::sync::Arc;

use futures_util::TryStreamExt;
use serde::{Deserialize, Serialize};

use super::parked::Parked;
use crate::bus::accounts::registry::Registry;
use crate::bus::nats::error::BusError;
use crate::bus::nats::names::token;
use crate::bus::nats::store::Store;
use crate::clock::Time;
use crate::routing::Reason;
use crate::stripe::account_id::{AccountId, DEFAULT};

/// Failures that are read for the default account, and as many for the named ones.
const MAX_READ: usize = 20;

#[derive(Clone, Serialize, Deserialize)]
pub struct LookupFailure {
    pub account: AccountId,
    pub event: String,
    pub cause: String,
    pub time: Time,
    /// When the timer that is to try again was set. Each replay sets another, and only the newest goes on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    timer: Option<Time>,
}

#[derive(Default)]
pub struct LookupFailures {
    /// One for each account and cause, of events that are still waiting for an answer.
    pub current: Vec<LookupFailure>,
    /// The sequences of records whose events no longer are.
    outdated: Vec<u64>,
}

/// The default account's keys lie apart, so that tenants' failures cannot hide the platform's.
fn key(account: &AccountId, event: &str) -> String {
    match account.as_str() {
        DEFAULT => format!("lookup.{}", token(event)),
        _ => format!("stripe.{}.lookup.{}", token(account), token(event)),
    }
}

pub struct Lookups {
    pub(in crate::bus) store: Arc<Store>,
    pub(in crate::bus) parked: Parked,
    pub(in crate::bus) accounts: Arc<Registry>,
}

impl Lookups {
    /// Notes why a look-up for the event failed, or with no `cause` that it no longer does.
    pub async fn note(&self, account: &AccountId, event: &str, cause: Option<String>) -> Result<(), BusError> {
        let key = key(account, event);
        let Some(cause) = cause else { return self.store.remove(&key).await };
        let timer = self.store.value::<Option<LookupFailure>>(&key).await?.and_then(|last| last.timer);
        let failure = LookupFailure { account: account.clone(), event: event.into(), cause, time: Time::now(), timer };
        self.store.put_json(&key, &failure).await
    }

    /// Whether a later timer than the one that was `set` then retries the event's failing look-up. If none does, this
    /// one is noted as doing so.
    pub async fn has_later_timer(&self, account: &AccountId, event: &str, set: Time) -> Result<bool, BusError> {
        let key = key(account, event);
        let Some((seq, failure)) = self.store.get_json::<LookupFailure>(&key).await? else { return Ok(false) };
        if failure.timer < Some(set) {
            self.store.swap_json(&key, seq, &LookupFailure { timer: Some(set), ..failure.clone() }).await?;
        }
        Ok(failure.timer > Some(set))
    }

    pub async fn failures(&self) -> Result<LookupFailures, BusError> {
        let mut found = LookupFailures::default();
        for pattern in ["lookup.*", "stripe.*.lookup.*"] {
            let mut records = self.store.each(pattern);
            let mut read = 0;
            while read < MAX_READ
                && let Some(record) = records.try_next().await?
            {
                let failure: LookupFailure = serde_json::from_slice(&record.body)?;
                if !self.is_waiting(&failure).await? {
                    found.outdated.push(record.seq);
                    continue;
                }
                read += 1;
                if !found.current.iter().any(|other| other.account == failure.account && other.cause == failure.cause) {
                    found.current.push(failure);
                }
            }
        }
        Ok(found)
    }

    async fn is_waiting(&self, failure: &LookupFailure) -> Result<bool, BusError> {
        let parked = self.parked.get(&failure.account, &failure.event).await?;
        // A timer deletes the record when it ends.
        let is_settled = |reason| failure.timer.is_none() && matches!(reason, Reason::NoOwner | Reason::OwnerConflict);
        Ok(parked.is_some_and(|parked| !is_settled(parked.reason) && !parked.reason.is_unknowable())
            && !self.accounts.is_removed(&failure.account))
    }

    pub async fn delete_outdated(&self, failures: &LookupFailures) -> Result<(), BusError> {
        for seq in &failures.outdated {
            self.store.delete(*seq).await?;
        }
        Ok(())
    }
}

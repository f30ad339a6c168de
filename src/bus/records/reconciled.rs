//! How far each account's events have been compared with Stripe's lists, and which router is at it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::state::State;
use crate::bus::nats::error::BusError;
use crate::bus::nats::names::token;
use crate::clock::Time;
use crate::stripe::account_id::AccountId;

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Reconciled {
    /// When the last pass that came to its end had begun.
    pub ran: Option<Time>,
    /// The pass that is under way, and until when no other may take its place.
    pub lease: Option<(u64, Time)>,
    /// By the list's name, such as `live snapshot`.
    pub lists: BTreeMap<String, ListProgress>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ListProgress {
    /// Earlier events are none of reconciling's business.
    pub since: Time,
    pub checked: Time,
    /// The last pass had no key or route for it. Its position is kept in case they come back.
    pub idle: bool,
    pub recovered: u64,
    pub last_recovered: Option<Time>,
    /// Why the last pass stopped short.
    pub error: Option<String>,
    /// What was left out for good, and when.
    pub omission: Option<(Time, String)>,
    /// The API version of the last recovered event and that of its endpoint, where they differ.
    pub versions: Option<(String, String)>,
}

impl Reconciled {
    pub fn active(&self) -> impl Iterator<Item = (&String, &ListProgress)> {
        self.lists.iter().filter(|(_, list)| !list.idle)
    }
}

impl ListProgress {
    /// What an operator should know. An omission counts for a day.
    pub fn trouble(&self) -> Option<&str> {
        self.trouble_at(Time::now())
    }

    pub fn trouble_at(&self, now: Time) -> Option<&str> {
        let omission = self.omission.as_ref().filter(|(time, _)| now.after(*time) < crate::clock::DAY);
        self.error.as_deref().or(omission.map(|(_, what)| what.as_str()))
    }
}

fn key(account: &AccountId) -> String {
    format!("stripe.{}.reconciled", token(account))
}

impl State {
    pub async fn reconciled(&self, account: &AccountId) -> Result<Reconciled, BusError> {
        self.store.value(&key(account)).await
    }

    /// Stores the record if `change` agrees. Gives the record, and whether it was stored.
    pub async fn change_reconciled(
        &self,
        account: &AccountId,
        change: impl Fn(&mut Reconciled) -> bool,
    ) -> Result<(Reconciled, bool), BusError> {
        self.store.update(&key(account), change).await
    }
}

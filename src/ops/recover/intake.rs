//! Routing one event from Stripe's list, for `backfill` and for reconciling alike.

use anyhow::ensure;

use super::Recovery;
use super::endpoints::Endpoints;
use crate::bus::BusError;
use crate::clock::Time;
use crate::dispatch::entries;
use crate::ops::query::unledgered_messages::UnledgeredMessages;
use crate::ops::runner::Runner;
use crate::ownership::{Input, Origin};
use crate::stripe::accounts::Account;
use crate::stripe::signature::Signed;

/// Takes in one account's listed events.
pub struct Intake<'a> {
    pub recovery: &'a Recovery,
    pub account: &'a Account,
    pub endpoints: Endpoints<'a>,
    pub origin: Origin,
    pub dry_run: bool,
    pub has_ledger: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Recovered {
    Routed,
    Parked,
    /// Unroutable, with `PARK_FOR=0`.
    Dropped,
    /// The bus held it already.
    Held,
    /// No endpoint selects it, so only its tags and links are kept.
    Unselected,
    TooLarge,
}

impl Recovered {
    pub fn is_new(self) -> bool {
        matches!(self, Self::Routed | Self::Parked | Self::Dropped)
    }
}

impl Intake<'_> {
    pub async fn take(&self, signed: &Signed<'_>, held: &UnledgeredMessages) -> anyhow::Result<Recovered> {
        let Recovery { bus, dispatcher, .. } = self.recovery;
        let Signed { account, event, .. } = signed;
        if event.is_ping() {
            return Ok(Recovered::Held);
        }
        let unledgered = &held.of(account, &event.id);
        let is_unknown = unledgered.is_empty() && entries::stored(bus, account, &event.id).await?.is_none();
        let is_selected = !is_unknown || self.endpoints.select(event).await?;
        if !is_selected && (self.dry_run || !dispatcher.routes.load().follows()) {
            return Ok(Recovered::Unselected);
        }
        if self.origin == Origin::Reconcile {
            ensure!(!bus.accounts.is_removed(account), "the account has been removed");
            ensure!(!is_unknown || bus.usage.may_store(account), "the account is over its quota");
        }
        let origin = if is_selected { self.origin } else { Origin::Learn };
        let input = Input { unledgered, ..Input::new(signed, origin, Time::now()) };
        let outcome = match Runner::new(dispatcher, self.dry_run, self.has_ledger).run(input).await {
            Err(cause @ BusError::TooLarge) => {
                tracing::error!(id = event.id.as_ref(), account = account.as_str(), %cause, "not stored");
                return Ok(Recovered::TooLarge);
            }
            outcome => outcome?,
        };
        Ok(match (outcome.reason, outcome.earlier_reason) {
            _ if !is_selected => Recovered::Unselected,
            _ if !outcome.sent.is_empty() => Recovered::Routed,
            (Some(_), None) if outcome.dropped => Recovered::Dropped,
            (Some(_), None) => Recovered::Parked,
            _ => Recovered::Held,
        })
    }
}

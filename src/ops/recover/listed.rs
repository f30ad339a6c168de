//! Routing one event from Stripe's list, for `backfill` and for reconciling alike.

use anyhow::ensure;

use super::Recovery;
use super::endpoints::Endpoints;
use crate::bus::BusError;
use crate::clock::Time;
use crate::dispatch::entries;
use crate::ops::query::unledgered_messages::UnledgeredMessages;
use crate::ownership::{Input, Origin};
use crate::stripe::signature::Signed;

/// How listed events are to be taken in.
pub struct Intake<'a> {
    pub origin: Origin,
    pub dry_run: bool,
    pub endpoints: &'a Endpoints<'a>,
    pub unledgered: &'a UnledgeredMessages,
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

impl Recovery {
    pub async fn recover(&self, signed: &Signed<'_>, intake: &Intake<'_>) -> anyhow::Result<Recovered> {
        let Signed { account, event, .. } = signed;
        if event.is_ping() {
            return Ok(Recovered::Held);
        }
        let unledgered = &intake.unledgered.of(account, &event.id);
        let is_unknown = unledgered.is_empty() && entries::stored(&self.bus, account, &event.id).await?.is_none();
        let is_selected = !is_unknown || intake.endpoints.select(event).await?;
        let is_needless = !is_selected && (intake.dry_run || !self.dispatcher.routes.load().follows());
        if is_needless {
            return Ok(Recovered::Unselected);
        }
        if intake.origin == Origin::Reconcile {
            ensure!(!self.bus.accounts.is_removed(account), "the account has been removed");
            ensure!(!is_unknown || self.bus.usage.may_store(account), "the account is over its quota");
        }
        let origin = if is_selected { intake.origin } else { Origin::Learn };
        let input = Input { unledgered, ..Input::new(signed, origin, Time::now()) };
        let outcome = match intake.unledgered.run(&self.dispatcher, input, intake.dry_run).await {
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

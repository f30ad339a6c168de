//! From a message that was read to what the policy needs to know of it.

use super::context::Context;
use super::feed::{Message, Tried};
use super::parcel::Parcel;
use super::policy::{Arrival, Company};
use crate::bus::BusError;
use crate::bus::delivery::records::Outcome;

pub const ACCOUNT_REMOVED: &str = "its account was removed";

pub enum Intake {
    /// Nothing is left but to acknowledge it.
    Done(Message),
    /// With the cause.
    Undeliverable(Message, String),
    Due(Box<(Arrival<Message>, Parcel)>),
}

/// Delivery goes on where NATS keeps no records for it. Only an outage is a reason to wait.
pub fn unless_refused<T>(result: Result<Option<T>, BusError>) -> Result<Option<T>, BusError> {
    result.or_else(|error| if error.is_outage() { Err(error) } else { Ok(None) })
}

/// Most messages need no request here.
pub async fn examine(
    context: &Context,
    mut message: Message,
    parcel: Parcel,
    needs_latest: impl Fn(&Parcel) -> bool,
) -> Result<Intake, BusError> {
    let bus = &context.bus;
    let destination = context.destination.load_full();
    let key = parcel.key(&destination);
    let mut retry_in = None;
    if let Tried::Perhaps = message.tried {
        let record = unless_refused(Box::pin(bus.deliveries.get(key)).await)?;
        message.tried = match record.as_ref().and_then(|record| record.run(&message.id())) {
            None => Tried::Never,
            Some(run) if run.outcome != Outcome::Pending => return Ok(Intake::Done(message)),
            Some(run) => {
                let next = run.next.filter(|_| run.failure.as_ref().is_some_and(|failure| failure.refused));
                retry_in = next.map(|next| next.after(bus.state.now()).min(destination.retry.max));
                Tried::Times { attempts: run.attempts, first: run.first }
            }
        };
    }
    let removed = || bus.accounts.is_removed(key.account).then(|| ACCOUNT_REMOVED.into());
    if let Some(cause) = parcel.fault.clone().or_else(removed) {
        return Ok(Intake::Undeliverable(message, cause));
    }
    let latest = match needs_latest(&parcel) {
        true => unless_refused(Box::pin(bus.deliveries.latest(key)).await)?,
        false => None,
    };
    let routing = &parcel.letter.routing;
    let company = match routing.via.as_deref() {
        _ if message.is_replayed() => Company::Replayed,
        _ if routing.releases > 0 => Company::Releases(routing.releases),
        Some("follow" | "customer") => Company::Released,
        Some("replay" | "reroute" | "resend") => Company::Replayed,
        _ => Company::Alone,
    };
    let arrival = Arrival {
        account: routing.account.to_string(),
        tag: parcel.tag.clone(),
        shared: routing.shared || destination.by.is_some(),
        source: message.feed.source,
        facts: parcel.facts.clone(),
        latest,
        age: bus.state.now().after(message.stored),
        company,
        retry_in,
        item: message,
    };
    Ok(Intake::Due(Box::new((arrival, parcel))))
}

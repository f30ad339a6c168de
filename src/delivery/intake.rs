//! From a message that was read to what the policy needs to know of it.

use super::context::{Context, unless_refused};
use super::feed::{Message, Tried};
use super::parcel::{ACCOUNT_REMOVED, Parcel, Unsent};
use super::policy::{Arrival, Company};
use crate::bus::Record;
use crate::bus::delivery::records::Outcome;

pub type Intake = Result<Box<(Arrival<Message>, Parcel)>, Unsent>;

/// Without its `record`, the message is read again. Most others need no request here.
pub async fn examine(
    context: &Context,
    mut message: Message,
    record: Option<Record>,
    needs_latest: impl Fn(&Parcel) -> bool,
) -> Intake {
    let bus = &context.bus;
    let destination = context.destination.load_full();
    let parcel = match record {
        Some(record) => Parcel::open(bus, &destination, &message, record).await?,
        None => Box::pin(Parcel::fetch(bus, &destination, &message)).await?.ok_or(Unsent::Gone)?,
    };
    let key = parcel.key(context);
    let mut retry_in = None;
    if let Tried::Perhaps = message.tried {
        let record = unless_refused(Box::pin(bus.deliveries.get(key)).await)?;
        message.tried = match record.as_ref().and_then(|record| record.run(&message.id())) {
            None => Tried::Never,
            Some(run) if run.outcome != Outcome::Pending => return Err(Unsent::Gone),
            Some(run) => {
                let next = run.next.filter(|_| run.failure.as_ref().is_some_and(|failure| failure.refused));
                retry_in = next.map(|next| next.after(bus.state.now()).min(destination.retry.max));
                Tried::Times { attempts: run.attempts, first: run.first }
            }
        };
    }
    let removed = || bus.accounts.is_removed(key.account).then(|| ACCOUNT_REMOVED.into());
    if let Some(cause) = parcel.fault.clone().or_else(removed) {
        return Err(Unsent::Undeliverable(cause));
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
    Ok(Box::new((arrival, parcel)))
}

//! Whether a named account's event may go on to be stored. `default`'s always may.

use super::answer::Refusal;
use crate::bus::quota::rule::{Room, leaves_room};
use crate::bus::quota::usage::Ticket;
use crate::clock::Time;
use crate::dispatch::Dispatcher;
use crate::ownership::{Input, Origin};
use crate::stripe::signature::Signed;

/// `connections` is how many the listener may have. One that is storing an event cannot be closed to make room.
pub async fn admit<'a>(
    dispatcher: &'a Dispatcher,
    signed: &Signed<'a>,
    connections: usize,
) -> Result<Ticket<'a>, (Refusal, String)> {
    let usage = &dispatcher.bus.usage;
    let account = signed.account;
    usage.ready().await;
    let (own, all) = usage.in_flight(account);
    if !leaves_room(all, own, 1, connections as u64) {
        return Err((Refusal::Overloaded, "the account's requests fill its quota of MAX_CONNECTIONS".into()));
    }
    let room = usage.room(account, signed.body.len());
    let ticket = usage.admit(account, signed.body.len());
    match room {
        Room::Enough => Ok(ticket),
        Room::Full(cause) => Err((Refusal::OverQuota, cause)),
        Room::NotToPark => {
            let mut previews = dispatcher.previews(dispatcher.bus.settings.has_ledger());
            let preview = Box::pin(previews.run(Input::new(signed, Origin::Webhook, Time::now())));
            let outcome = preview.await.map_err(|cause| (Refusal::PublishFailed, cause.to_string()))?;
            match outcome.reason.filter(|_| !outcome.dropped) {
                None => Ok(ticket),
                Some(reason) => {
                    let cause =
                        format!("it would be parked ({}), past the account's quota of PARK_MAX_BYTES", reason.name());
                    Err((Refusal::OverQuota, cause))
                }
            }
        }
    }
}

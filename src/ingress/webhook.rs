//! One webhook request, from its bytes to its answer and its line in the log.

use std::time::Duration;

use hyper::body::Incoming;
use tokio::time::Instant;

use super::answer::{Answer, Refusal, Refused};
use super::connections::Connection;
use super::{Ingress, admission};
use crate::bus::nats::headers::encode_tags;
use crate::bus::{Bus, BusError};
use crate::clock::Time;
use crate::delivery::checkout::Session;
use crate::ownership::{Input, Origin, Outcome};
use crate::routing::Reason;
use crate::stripe::account_id::DEFAULT;
use crate::stripe::hints;
use crate::stripe::signature::{Rejection, Signed, Verified, looks_signed};
use crate::telemetry::throttle::Throttle;
use crate::text::clip;

/// How long a request waits for the stored accounts, after a start.
const LOAD_TIME: Duration = Duration::from_secs(2);

pub async fn handle(
    ingress: &Ingress,
    name: &str,
    signature: &[u8],
    body: Incoming,
    connection: &Connection,
) -> Answer {
    let received = Instant::now();
    let (answer, session) = match receive(ingress, name, signature, body, connection).await {
        Ok(accepted) => accepted,
        Err(refused) => return refuse(ingress, name, signature, refused),
    };
    // By now the body and the account's turn are free for other requests.
    if let (Answer::Stored { subjects, .. }, Some(session)) = (&answer, session) {
        let _working = connection.work();
        Box::pin(ingress.checkout.wait(&session, subjects, received)).await;
    }
    answer
}

async fn receive(
    ingress: &Ingress,
    name: &str,
    signature: &[u8],
    body: Incoming,
    connection: &Connection,
) -> Result<(Answer, Option<Session>), Refused> {
    let dispatcher = &*ingress.dispatcher;
    let bus = &*ingress.dispatcher.bus;
    let is_named = name != DEFAULT;
    let sender = is_named.then(|| bus.accounts.named(name).map_or("", |_| name));
    let body = ingress.bodies.read(body, sender, connection).await?;
    let loaded = if is_named && !bus.accounts.is_loaded() { Box::pin(load_accounts(bus)).await } else { Ok(()) };
    let Some(account) = bus.accounts.named(name).filter(|account| !account.keys.is_empty()) else {
        return Err(match (loaded, bus.accounts.unreadable(name)) {
            (Err(refused), _) if bus.accounts.settings.keyring.newest().is_some() => refused,
            (_, Some(cause)) => (Refusal::PublishFailed, cause.to_string()),
            _ => {
                let cause = bus.accounts.invalid_file(name).unwrap_or_else(|| Rejection::UnknownAccount.to_string());
                (Refusal::InvalidSignature, cause)
            }
        });
    };
    let now = Time::now();
    let verified = Verified::check(&account.id, &account.keys, signature, &body, now.secs()).map_err(|cause| {
        let hint = (cause == Rejection::Mismatch).then(|| hints::diagnose(signature, &body, &account.signing_secrets));
        (Refusal::InvalidSignature, hint.flatten().unwrap_or_else(|| cause.to_string()))
    })?;
    let signed = verified.parse().map_err(|cause| (Refusal::InvalidEvent, cause.to_string()))?;
    loaded?;
    if signed.event.is_ping() && dispatcher.routes.load().decide(&account.id, &signed.event).routes.is_empty() {
        tracing::info!(id = signed.event.id.as_ref(), account = signed.account.as_str(), "ping");
        return Ok((Answer::Filtered(Reason::ThinEvent), None));
    }
    let _working = connection.work();
    let ticket = match is_named {
        true => Some(admission::admit(dispatcher, &signed, ingress.max_connections).await?),
        false => None,
    };
    let result = dispatcher.dispatch(Input::new(&signed, Origin::Webhook, now)).await;
    if let Some(ticket) = ticket {
        ticket.stored(result.as_ref().map_or(true, |outcome| outcome.reason.is_some() && !outcome.dropped));
    }
    if result.is_ok() {
        bus.last_seen.note_event(&account, &signed.event.id, now);
    }
    Ok((conclude(ingress, &signed, result), ingress.checkout.session(signed.account, &signed.event)))
}

async fn load_accounts(bus: &Bus) -> Result<(), Refused> {
    let loaded = tokio::time::timeout(LOAD_TIME, bus.accounts.sync_within(LOAD_TIME)).await;
    let failed = |cause| (Refusal::PublishFailed, format!("the stored accounts have not been read: {cause}"));
    loaded.unwrap_or(Err(BusError::Timeout)).map_err(failed)
}

/// Anyone can cause these lines, so their rate is limited, for each kind apart. No named account can silence `default`'s.
fn refuse(ingress: &Ingress, name: &str, signature: &[u8], (refusal, cause): Refused) -> Answer {
    static LINES: [[Throttle; 2]; Refusal::ALL.len()] = [const { [const { Throttle::new() }; 2] }; Refusal::ALL.len()];
    LINES[refusal as usize][usize::from(name == DEFAULT)].run(|suppressed| {
        tracing::warn!(account = clip(name, 64).as_ref(), error = refusal.name(), %cause, suppressed, "refused");
    });
    let bus = &ingress.dispatcher.bus;
    if bus.accounts.named(name).is_some() || bus.accounts.unreadable(name).is_some() {
        bus.last_seen.note_refusal(&bus.accounts.id_of(name), refusal.name(), &cause, looks_signed(signature));
    }
    Answer::Refused(refusal)
}

fn conclude(ingress: &Ingress, signed: &Signed<'_>, result: Result<Outcome, BusError>) -> Answer {
    let id = signed.event.id.as_ref();
    let account = signed.account.as_str();
    let kind = signed.event.kind.as_ref();
    let tags =
        || Some(encode_tags(&ingress.dispatcher.routes.load().tags_of(&signed.event))).filter(|tags| !tags.is_empty());
    let outcome = match result {
        Ok(outcome) => outcome,
        Err(cause) => {
            let refusal = if matches!(cause, BusError::TooLarge) { Refusal::TooLarge } else { Refusal::PublishFailed };
            tracing::error!(id, account, "type" = kind, error = refusal.name(), %cause, "not stored");
            ingress.dispatcher.bus.last_seen.note_refusal(signed.account, refusal.name(), &cause.to_string(), true);
            return Answer::Refused(refusal);
        }
    };
    let duplicate = outcome.sent.is_empty();
    let subjects = || Some(outcome.subjects.join(",")).filter(|subjects| !subjects.is_empty());
    let fate = if outcome.dropped { "dropped" } else { "parked" };
    match outcome.unrouted() {
        None if outcome.removed => tracing::info!(id, account, "type" = kind, "discarded or erased earlier"),
        None => {
            let again = duplicate.then_some(true);
            let waiting = (outcome.reason.is_some() && !outcome.owned).then_some(true);
            tracing::info!(id, account, "type" = kind, subjects = subjects(), duplicate = again, waiting, "stored");
        }
        Some(
            reason @ (Reason::UnknownSite
            | Reason::ThinEvent
            | Reason::OwnerConflict
            | Reason::ConnectedAccount
            | Reason::WrongMode),
        ) => {
            let name = reason.name();
            let cause = reason.meaning();
            tracing::warn!(
                id,
                account,
                "type" = kind,
                reason = name,
                tags = tags(),
                subjects = subjects(),
                cause,
                "{fate}"
            );
        }
        Some(reason) => {
            tracing::info!(id, account, "type" = kind, reason = reason.name(), tags = tags(), "{fate}")
        }
    }
    match outcome.reason {
        Some(reason) if outcome.subjects.is_empty() => Answer::Filtered(reason),
        _ => Answer::Stored { subjects: outcome.subjects, duplicate },
    }
}

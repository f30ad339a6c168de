//! One webhook request, from its bytes to its answer and its line in the log.

use std::sync::Arc;

use axum::extract::{Request, State};

use super::answer::{Answer, Refusal};
use super::connections::Connection;
use super::{Ingress, WEBHOOK_PATH};
use crate::bus::BusError;
use crate::bus::headers::encode_tags;
use crate::clock::Time;
use crate::dispatch::Dispatched;
use crate::ownership::{Input, Origin};
use crate::routing::Reason;
use crate::stripe::accounts::DEFAULT;
use crate::stripe::signature::{Rejection, Signed, Verified};
use crate::telemetry::throttle::Throttle;
use crate::text::clip;

pub async fn handle(State(ingress): State<Arc<Ingress>>, request: Request) -> Answer {
    let (head, body) = request.into_parts();
    let account = match head.uri.path()[WEBHOOK_PATH.len()..].trim_matches('/') {
        "" => DEFAULT,
        named => named,
    };
    let connection = head.extensions.get::<Arc<Connection>>();
    let body = match ingress.bodies.read(body, connection.map(Arc::as_ref)).await {
        Ok(body) => body,
        Err((refusal, cause)) => return refuse(refusal, account, &cause),
    };
    let header = head.headers.get("stripe-signature").map_or(&[][..], |value| value.as_bytes());
    let verified = match ingress.accounts.load().get(account) {
        Some(keys) => Verified::check(account, keys, header, &body, Time::now().secs()),
        None => Err(Rejection::UnknownAccount),
    };
    let signed = match verified.map(Verified::parse) {
        Ok(Ok(signed)) => signed,
        Ok(Err(cause)) => return refuse(Refusal::InvalidEvent, account, &cause),
        Err(cause) => return refuse(Refusal::InvalidSignature, account, &cause),
    };
    let _working = connection.map(|connection| connection.work());
    let result = ingress.dispatcher.dispatch(Input::new(&signed, Origin::Webhook, Time::now())).await;
    conclude(&ingress, &signed, result)
}

/// Anyone can cause these lines, so their rate is limited, for each kind apart.
fn refuse(refusal: Refusal, account: &str, cause: &dyn std::fmt::Display) -> Answer {
    static LINES: [Throttle; 6] = [const { Throttle::new() }; 6];
    LINES[refusal as usize].run(|suppressed| {
        tracing::warn!(account = clip(account, 64).as_ref(), error = refusal.name(), %cause, suppressed, "refused");
    });
    Answer::Refused(refusal)
}

fn conclude(ingress: &Ingress, signed: &Signed<'_>, result: Result<Dispatched, BusError>) -> Answer {
    let (id, account, kind) = (signed.event.id.as_ref(), signed.account, signed.event.kind.as_ref());
    let tags =
        || Some(encode_tags(&ingress.dispatcher.routes.load().tags_of(&signed.event))).filter(|tags| !tags.is_empty());
    let Dispatched { outcome, failure } = match result {
        Ok(dispatched) => dispatched,
        Err(cause) => {
            let refusal = if matches!(cause, BusError::TooLarge) { Refusal::TooLarge } else { Refusal::PublishFailed };
            tracing::error!(id, account, "type" = kind, error = refusal.name(), %cause, "not stored");
            return Answer::Refused(refusal);
        }
    };
    let duplicate = outcome.sent.is_empty();
    let subjects = || Some(outcome.subjects.join(",")).filter(|subjects| !subjects.is_empty());
    let fate = if outcome.dropped { "dropped" } else { "parked" };
    match (outcome.unrouted(), failure.filter(|_| outcome.dropped)) {
        (None, _) => {
            let (again, waiting) =
                (duplicate.then_some(true), (outcome.reason.is_some() && !outcome.owned).then_some(true));
            tracing::info!(id, account, "type" = kind, subjects = subjects(), duplicate = again, waiting, "stored");
        }
        (Some(reason), Some(cause)) => {
            tracing::error!(id, account, "type" = kind, reason = reason.name(), tags = tags(), subjects = subjects(), %cause, "unroutable, and could not be parked");
        }
        (Some(reason @ (Reason::UnknownSite | Reason::ThinEvent | Reason::OwnerConflict)), None) => {
            let (name, cause) = (reason.name(), reason.meaning());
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
        (Some(reason), None) => {
            tracing::info!(id, account, "type" = kind, reason = reason.name(), tags = tags(), "{fate}")
        }
    }
    match outcome.reason {
        Some(reason) if outcome.subjects.is_empty() => Answer::Filtered(reason),
        _ => Answer::Stored { subjects: outcome.subjects, duplicate },
    }
}

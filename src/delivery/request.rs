//! One HTTP request to a destination, in its format.

use std::time::Duration;

use bytes::Bytes;
use reqwest::header::CONTENT_TYPE;
use serde::Serialize;

use super::destination::Destination;
use crate::bus::headers::encode_tags;
use crate::bus::letters::Letter;
use crate::clock::Time;
use crate::http_client;
use crate::routing::Tags;
use crate::stripe::event::Event;

/// An answer's body is read only so that its connection can be used again.
const MAX_REPLY_BYTES: usize = 64 << 10;
const MAX_REPLY_TIME: Duration = Duration::from_millis(250);

pub struct Failure {
    pub kind: FailureKind,
    pub cause: String,
    pub retry_after: Option<Duration>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FailureKind {
    /// It answered, with something other than 2xx.
    Answered,
    /// It took the request and gave no answer. The event itself may be the cause.
    Silent,
    /// DNS, TCP or TLS failed, which no event can cause.
    Unreachable,
    /// We did not send it.
    Withheld,
}

/// CloudEvents 1.0, without `data`.
#[derive(Serialize)]
struct Envelope<'a> {
    specversion: &'static str,
    id: &'a str,
    #[serde(rename = "type")]
    kind: &'a str,
    source: String,
    subject: &'a str,
    time: Time,
    datacontenttype: &'static str,
    account: &'a str,
    #[serde(skip_serializing_if = "Tags::is_empty")]
    inherited: &'a Tags,
}

/// Returns the 2xx status.
pub async fn send(destination: &Destination, letter: &Letter, event: &Event<'_>, attempt: u32) -> Result<u16, Failure> {
    let failure = |kind, cause| Failure { kind, cause, retry_after: None };
    let stamp = &letter.stamp;
    let url =
        destination.url(&stamp.account).map_err(|cause| failure(FailureKind::Withheld, format!("url: {cause}")))?;
    let mut request = (destination.client.post(url).headers(destination.headers.clone()))
        .header(CONTENT_TYPE, "application/json")
        .header("Stripe-Router-Account", &stamp.account)
        .header("Stripe-Router-Attempt", attempt);
    if !stamp.inherited.is_empty() {
        request = request.header("Stripe-Router-Inherited", encode_tags(&stamp.inherited));
    }
    request = match &destination.signing_key {
        Some(_) if stamp.shared && !destination.url_per_account => {
            let cause = "several accounts feed this subject, so with `format: stripe` the URL needs {account}";
            return Err(failure(FailureKind::Withheld, cause.into()));
        }
        Some(key) => {
            request.header("Stripe-Signature", key.sign(Time::now().secs(), &letter.body)).body(letter.body.clone())
        }
        None => request.body(envelope(letter, event)),
    };
    let mut response = request.send().await.map_err(|error| {
        let kind = if error.is_connect() { FailureKind::Unreachable } else { FailureKind::Silent };
        failure(kind, http_client::describe(error))
    })?;
    let (status, retry_after) = (response.status(), http_client::retry_after(&response));
    let drain = async {
        let mut read = 0;
        while read < MAX_REPLY_BYTES
            && let Ok(Some(chunk)) = response.chunk().await
        {
            read += chunk.len();
        }
    };
    let _ = tokio::time::timeout(MAX_REPLY_TIME, drain).await;
    if status.is_success() {
        return Ok(status.as_u16());
    }
    let note = if status.is_redirection() { " (redirects are not followed)" } else { "" };
    Err(Failure { kind: FailureKind::Answered, cause: format!("HTTP {status}{note}"), retry_after })
}

fn envelope(letter: &Letter, event: &Event<'_>) -> Bytes {
    let account = letter.stamp.account.as_str();
    let envelope = Envelope {
        specversion: "1.0",
        id: &event.id,
        kind: if event.kind.is_empty() { "unknown" } else { &event.kind },
        source: format!("/stripe/{account}"),
        subject: &letter.subject,
        time: event.created.map_or(letter.received, Time::from_secs),
        datacontenttype: "application/json",
        account,
        inherited: &letter.stamp.inherited,
    };
    let mut json = Vec::with_capacity(letter.body.len() + 512);
    // Strings and a map of strings always serialise.
    let _ = serde_json::to_writer(&mut json, &envelope);
    // The body is exactly one JSON value, since it parsed, so it cannot reach outside `data`.
    json.pop();
    for part in [&br#","data":"#[..], &letter.body, b"}"] {
        json.extend_from_slice(part);
    }
    json.into()
}

//! One HTTP request to a destination, in its format.

use std::time::Duration;

use bytes::Bytes;
use humantime::format_duration;
use reqwest::header::{CONTENT_TYPE, HeaderValue};
use reqwest::{Response, StatusCode};
use serde::Serialize;
use serde_json::{Value, json};

use super::destination::{Destination, Format};
use super::parcel::Parcel;
use super::policy::Signal;
use crate::bus::deliveries::Run;
use crate::bus::headers::encode_tags;
use crate::clock::Time;
use crate::http_client;
use crate::stripe::accounts::{Account, DEFAULT, name_in};
use crate::stripe::signature;

/// An answer's body is read this far, so that its connection can be used again.
const MAX_READ_BYTES: usize = 64 << 10;
const MAX_READ_TIME: Duration = Duration::from_millis(250);
const MAX_KEPT_BYTES: usize = 2 << 10;

pub struct Failure {
    pub signal: Signal,
    pub cause: String,
    pub retry_after: Option<Duration>,
    /// The start of the answer's body, without our secrets.
    pub reply: Option<String>,
}

impl Failure {
    pub fn new(signal: Signal, cause: impl Into<String>) -> Self {
        Self { signal, cause: cause.into(), retry_after: None, reply: None }
    }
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
    #[serde(skip_serializing_if = "Option::is_none")]
    inherited: Option<Value>,
}

/// Returns the 2xx status. `signer` is the event's account, where the destination signs as that and it is known.
pub async fn send(
    destination: &Destination,
    signer: Option<&Account>,
    parcel: &Parcel,
    run: &Run,
) -> Result<u16, Failure> {
    let letter = &parcel.letter;
    let (stamp, format) = (&letter.stamp, destination.format);
    let account = name_in(&stamp.account);
    let url = destination.url(account).map_err(|cause| Failure::new(Signal::Unreachable, format!("url: {cause}")))?;
    let content_type = if format == Format::CloudEvents { "application/cloudevents+json" } else { "application/json" };
    let mut request = (destination.client.post(url.clone()).headers(destination.headers.clone()))
        .header(CONTENT_TYPE, content_type)
        .header("Stripe-Router-Account", account)
        .header("Stripe-Router-Attempt", run.attempts);
    if run.stale {
        request = request.header("Stripe-Router-Stale", "true");
    }
    if !stamp.inherited.is_empty() {
        request = request.header("Stripe-Router-Inherited", encode_tags(&stamp.inherited));
    }
    if let Some(via) = stamp.via.as_deref().and_then(|via| HeaderValue::from_str(via).ok()) {
        request = request.header("Stripe-Router-Via", via);
    }
    let mut signature = String::new();
    request = match format {
        Format::Stripe if destination.confuses_accounts(stamp.shared, account != DEFAULT) => {
            let cause = "several accounts can feed this destination, so with `format: stripe` the URL needs {account}, or the file `sign_as_account`";
            return Err(Failure::new(Signal::Unreachable, cause));
        }
        Format::Stripe if destination.sign_as_account && signer.is_none() => {
            let cause = "`sign_as_account`: this process lacks the account's secrets; give it SECRETS_KEY, ACCOUNTS_DIR \
                         or STRIPE_WEBHOOK_SECRET, and see that `accounts list` shows no fault";
            return Err(Failure::new(Signal::Unreachable, cause));
        }
        Format::Stripe => {
            let keys = signer.map_or(&destination.signing_keys, |signer| &signer.keys);
            signature = signature::sign(keys, Time::now().secs(), &letter.body);
            request.header("Stripe-Signature", &signature).body(letter.body.clone())
        }
        Format::Envelope | Format::CloudEvents => request.body(envelope(parcel, format)),
    };
    let response = request.send().await.map_err(|error| {
        let signal = if error.is_connect() { Signal::Unreachable } else { Signal::Unanswered };
        match error.is_timeout() {
            true => Failure::new(signal, format!("timeout: no answer within {}", format_duration(destination.timeout))),
            false => Failure::new(signal, http_client::describe(error)),
        }
    })?;
    let (status, retry_after) = (response.status(), http_client::retry_after(&response));
    let redactor = destination.redactor.as_ref().filter(|_| !status.is_success());
    // Twice what is kept, so that a secret that lies across the limit is seen whole.
    let body = read_body(response, redactor.map_or(0, |_| 2 * MAX_KEPT_BYTES)).await;
    if status.is_success() {
        return Ok(status.as_u16());
    }
    let reply = redactor.map(|redactor| {
        let redactor = redactor.with(signer.map_or(&[], |signer| &signer.signing_secrets));
        let mut reply = redactor.redact(&String::from_utf8_lossy(&body), &url, &signature);
        reply.truncate(reply.floor_char_boundary(MAX_KEPT_BYTES));
        reply
    });
    let note = if status.is_redirection() { " (redirects are not followed)" } else { "" };
    Err(Failure {
        signal: if is_from_a_proxy(status) { Signal::Unanswered } else { Signal::Refused },
        cause: format!("HTTP {status}{note}"),
        retry_after,
        reply: reply.filter(|reply| !reply.trim().is_empty()),
    })
}

/// What a proxy answers when the handler behind it does not. Those from 520 on are Cloudflare's.
fn is_from_a_proxy(status: StatusCode) -> bool {
    matches!(status.as_u16(), 502..=504 | 520..=527 | 530)
}

/// Returns the first `keep` bytes.
async fn read_body(mut response: Response, keep: usize) -> Vec<u8> {
    let (mut start, mut read) = (Vec::new(), 0);
    let drain = async {
        while read < MAX_READ_BYTES
            && let Ok(Some(chunk)) = response.chunk().await
        {
            start.extend_from_slice(&chunk[..chunk.len().min(keep - start.len())]);
            read += chunk.len();
        }
    };
    let _ = tokio::time::timeout(MAX_READ_TIME, drain).await;
    start
}

fn envelope(parcel: &Parcel, format: Format) -> Bytes {
    let letter = &parcel.letter;
    let (account, tags) = (name_in(&letter.stamp.account), &letter.stamp.inherited);
    // CloudEvents allows an attribute no structure.
    let inherited = || if format == Format::CloudEvents { encode_tags(tags).into() } else { json!(tags) };
    let envelope = Envelope {
        specversion: "1.0",
        id: &parcel.id,
        kind: if parcel.kind.is_empty() { "unknown" } else { &parcel.kind },
        source: format!("/stripe/{account}"),
        subject: &letter.subject,
        time: parcel.created.map_or(letter.received, Time::from_secs),
        datacontenttype: "application/json",
        account,
        inherited: (!tags.is_empty()).then(inherited),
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

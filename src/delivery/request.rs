//! One request to a destination, in its format, and what its answer means.

use std::time::Duration;

use bytes::Bytes;
use reqwest::StatusCode;
use reqwest::header::{CONTENT_TYPE, HeaderMap, HeaderValue};
use serde::Serialize;
use serde_json::{Value, json};

use super::context::Context;
use super::destination::{Destination, Format};
use super::endpoint::Endpoint;
use super::http::{self, Handled, MAX_KEPT_BYTES};
use super::listen::listeners;
use super::listen::protocol::Request;
use super::parcel::Parcel;
use super::policy::Signal;
use crate::bus::delivery::records::Run;
use crate::bus::nats::headers::encode_tags;
use crate::clock::Time;
use crate::stripe::account_id::{DEFAULT, name_in};
use crate::stripe::accounts::Account;
use crate::stripe::signature;
use crate::text::clip;

const SIGNATURE: &str = "stripe-signature";
const CONFUSES: &str = "several accounts can feed this destination, so with `format: stripe` the URL needs {account}, \
                        or the file `sign_as_account`";
const LACKS_SECRETS: &str = "`sign_as_account`: this process lacks the account's secrets; give it SECRETS_KEY, \
                             ACCOUNTS_DIR or STRIPE_WEBHOOK_SECRET, and see that `accounts list` shows no fault";

pub struct Failure {
    pub signal: Signal,
    pub cause: String,
    pub retry_after: Option<Duration>,
    /// The start of the answer's body, without our secrets.
    pub reply: Option<String>,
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

/// Returns the 2xx status, or None if a listener does not want the event. `signer` is the event's account, where the
/// destination signs as that and it is known.
pub async fn send(
    context: &Context,
    destination: &Destination,
    signer: Option<&Account>,
    parcel: &Parcel,
    run: &Run,
) -> Result<Option<u16>, Failure> {
    let no_answer = |signal, cause| Failure { signal, cause, retry_after: None, reply: None };
    let cannot_send = |cause: &str| no_answer(Signal::Unreachable, cause.to_owned());
    let (headers, body) = build(destination, signer, parcel, run).map_err(cannot_send)?;
    let signature = headers.get(SIGNATURE).cloned();
    let (handled, url) = match &destination.endpoint {
        Endpoint::Url(address, clients) => {
            let url = address.url(name_in(parcel.account()), &parcel.tag);
            let url = url.map_err(|cause| cannot_send(&format!("url: {cause}")))?;
            let post = clients.to(&url).post(url.clone()).headers(headers).body(body);
            (http::post(post, destination.timeout).await, Some(url))
        }
        Endpoint::Listener { token, .. } => {
            let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
            let request = Request {
                id: fastrand::u64(..),
                event: parcel.id.clone(),
                kind: parcel.kind.clone(),
                attempt: run.attempts,
                timeout: destination.timeout,
                headers: headers.iter().map(|(name, value)| (name.to_string(), text(value.as_bytes()))).collect(),
                body: text(&body),
            };
            (Box::pin(listeners::send(context, token, &parcel.tag, run.message.stored, request)).await, None)
        }
    };
    let (status, retry_after, body) = match handled {
        Handled::Answered { status, retry_after, body } => (status, retry_after, body),
        Handled::Failed { is_unreachable: true, cause } => return Err(cannot_send(&clip(&cause, 500))),
        Handled::Failed { cause, .. } => return Err(no_answer(Signal::Unanswered, clip(&cause, 500).into())),
        Handled::Skipped => return Ok(None),
    };
    let status = StatusCode::from_u16(status).unwrap_or(StatusCode::BAD_GATEWAY);
    if status.is_success() {
        return Ok(Some(status.as_u16()));
    }
    let reply = destination.redactor.as_ref().map(|redactor| {
        let redactor = redactor.with(signer.map_or(&[], |signer| &signer.signing_secrets));
        let signature = signature.as_ref().and_then(|value| value.to_str().ok()).unwrap_or_default();
        let mut reply = redactor.redact(&body, url.as_ref(), signature);
        reply.truncate(reply.floor_char_boundary(MAX_KEPT_BYTES));
        reply
    });
    // That is how a host of previews answers for one that is not there.
    let is_gone = destination.by.is_some() && url.is_some() && matches!(status.as_u16(), 404 | 410);
    let note = if status.is_redirection() { " (redirects are not followed)" } else { "" };
    Err(Failure {
        signal: if is_gone || is_from_a_proxy(status) { Signal::Unanswered } else { Signal::Refused },
        cause: format!("HTTP {status}{note}"),
        retry_after,
        reply: reply.filter(|reply| !reply.trim().is_empty()),
    })
}

fn build(
    destination: &Destination,
    signer: Option<&Account>,
    parcel: &Parcel,
    run: &Run,
) -> Result<(HeaderMap, Bytes), &'static str> {
    let letter = &parcel.letter;
    let routing = &letter.routing;
    let format = destination.format;
    let account = name_in(&routing.account);
    let (signature, body) = match format {
        Format::Stripe if destination.confuses_accounts(routing.shared, account != DEFAULT) => return Err(CONFUSES),
        Format::Stripe if destination.sign_as_account && signer.is_none() => return Err(LACKS_SECRETS),
        Format::Stripe => {
            let keys = signer.map_or(&destination.signing_keys, |signer| &signer.keys);
            (Some(signature::sign(keys, Time::now().secs(), &letter.body)), letter.body.clone())
        }
        Format::Envelope | Format::CloudEvents => (None, envelope(parcel, format)),
    };
    let content_type = if format == Format::CloudEvents { "application/cloudevents+json" } else { "application/json" };
    let mut headers = destination.headers.clone();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    headers.insert("stripe-router-attempt", run.attempts.into());
    let ours = [
        ("stripe-router-account", Some(account.to_owned())),
        ("stripe-router-stale", run.stale.then(|| "true".into())),
        ("stripe-router-inherited", (!routing.inherited.is_empty()).then(|| encode_tags(&routing.inherited))),
        ("stripe-router-via", routing.via.clone()),
        (SIGNATURE, signature),
    ];
    for (name, value) in ours {
        if let Some(value) = value.and_then(|value| HeaderValue::try_from(value).ok()) {
            headers.insert(name, value);
        }
    }
    Ok((headers, body))
}

/// What a proxy answers when the handler behind it does not. Those from 520 on are Cloudflare's.
fn is_from_a_proxy(status: StatusCode) -> bool {
    matches!(status.as_u16(), 502..=504 | 520..=527 | 530)
}

fn envelope(parcel: &Parcel, format: Format) -> Bytes {
    let letter = &parcel.letter;
    let account = name_in(&letter.routing.account);
    let tags = &letter.routing.inherited;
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

//! Stripe's two lists of events.

use std::time::Duration;

use bytes::Bytes;
use serde::Deserialize;

use super::request::Request;
use crate::clock::Time;
use crate::stripe::event::Event;

/// How far back either list reaches.
pub const RETENTION: Duration = Duration::from_secs(30 * 86_400);

/// The style of an event. Each has a list of its own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Payload {
    #[default]
    Snapshot,
    Thin,
}

impl Payload {
    pub fn name(self) -> &'static str {
        if self == Self::Thin { "thin" } else { "snapshot" }
    }

    /// The events created from `since` to `until`, both included.
    pub fn events(self, since: Time, until: Option<Time>) -> Request {
        let (path, bound): (_, fn(Time) -> String) = match self {
            Self::Snapshot => ("/v1/events", |time| time.secs().to_string()),
            Self::Thin => ("/v2/core/events", |time| time.to_string()),
        };
        let request = Request::new(path).with("limit", 100).with("created[gte]", bound(since));
        until.into_iter().fold(request, |request, until| request.with("created[lte]", bound(until)))
    }
}

/// A listed event as a webhook would show it. The list may leave out the connected account or the context that it
/// was read for, and without that field the event would pass for the platform's own.
pub fn with_account(body: Bytes, connect: Option<&str>, context: Option<&str>) -> Bytes {
    let Ok(event) = Event::parse(&body) else { return body };
    let field = match (context, connect) {
        (Some(context), _) if event.context.is_none() => ("context", context),
        (None, Some(account)) if event.thin && event.context.is_none() => ("context", account),
        (None, Some(account)) if !event.thin && event.connect.is_none() => ("account", account),
        _ => return body,
    };
    // It goes last, so that it counts in place of a null.
    let start = body.trim_ascii_end().strip_suffix(b"}").unwrap_or(&body);
    let (name, value) = field;
    [start, format!(",\"{name}\":{}}}", serde_json::Value::from(value)).as_bytes()].concat().into()
}

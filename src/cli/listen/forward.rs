//! Calling the developer's handler, and printing what came of it.

use std::io;
use std::time::Instant;

use reqwest::header::{HeaderMap, HeaderName, HeaderValue};
use serde_json::json;
use url::{Position, Url};

use crate::cli::output;
use crate::clock::Time;
use crate::delivery::http::{self, Handled};
use crate::delivery::listen::protocol::{Reply, Request, SILENCE};
use crate::http_client;
use crate::routing::glob;

/// With these the router could choose another site or path of the developer's server, or break the request's framing.
const NOT_FROM_THE_ROUTER: [&str; 9] = [
    "connection",
    "content-length",
    "forwarded",
    "host",
    "transfer-encoding",
    "upgrade",
    "x-forwarded-host",
    "x-original-url",
    "x-rewrite-url",
];

pub struct Forwarder {
    /// The URL without what may be secret.
    pub shown: String,
    url: Url,
    client: reqwest::Client,
    headers: HeaderMap,
    /// Empty for all.
    types: Vec<String>,
    prints_json: bool,
}

impl Forwarder {
    pub fn new(url: Url, headers: HeaderMap, types: &[String], prints_json: bool) -> anyhow::Result<Self> {
        Ok(Self {
            shown: format!("{}://{}", url.scheme(), &url[Position::BeforeHost..Position::AfterPath]),
            client: http_client::build(&url, SILENCE, None).map_err(anyhow::Error::msg)?,
            types: types.iter().map(|kind| kind.trim().to_owned()).filter(|kind| !kind.is_empty()).collect(),
            url,
            headers,
            prints_json,
        })
    }

    /// Fails only if it cannot print.
    pub async fn forward(&self, request: Request) -> io::Result<Reply> {
        let Request { id, event, kind, attempt, timeout, headers, body } = request;
        if !self.types.is_empty() && !self.types.iter().any(|pattern| glob(pattern, &kind)) {
            return Ok(Reply { id, result: Handled::Skipped });
        }
        let headers = headers.iter().filter_map(|(name, value)| {
            let name = HeaderName::try_from(name).ok().filter(|name| !NOT_FROM_THE_ROUTER.contains(&name.as_str()))?;
            Some((name, HeaderValue::try_from(value).ok()?))
        });
        let post = self.client.post(self.url.clone()).headers(headers.collect()).headers(self.headers.clone());
        let began = Instant::now();
        let result = http::post(post.timeout(timeout).body(body), timeout).await;
        let millis = began.elapsed().as_millis() as u64;
        let (status, error) = match &result {
            Handled::Answered { status, .. } => (Some(status), None),
            Handled::Failed { cause, .. } => (None, Some(cause.as_str())),
            Handled::Skipped => (None, None),
        };
        let time = Time::now();
        if self.prints_json {
            output::json(&json!({
                "time": time, "id": event, "type": kind, "attempt": attempt, "status": status, "error": error, "ms": millis,
            }))?;
        } else {
            let outcome =
                status.map_or_else(|| error.unwrap_or_default().into(), |status| format!("[{status}] {millis} ms"));
            let again = if attempt > 1 { format!(" (attempt {attempt})") } else { String::new() };
            output::line(format!("{}  {kind} [{event}] --> {outcome}{again}", Time::from_secs(time.secs())))?;
        }
        Ok(Reply { id, result })
    }
}

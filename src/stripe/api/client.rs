//! One GET: its headers, its turn, its retries and a bounded reply.

use std::sync::OnceLock;
use std::time::Duration;

use bytes::Bytes;
use reqwest::StatusCode;
use reqwest::header::{AUTHORIZATION, DATE, HeaderMap, HeaderValue};
use secrecy::{ExposeSecret, SecretString};
use url::Url;

use super::error::{ApiError, MAX_REPLY_BYTES, is_transient};
use super::limit::RateLimit;
use super::request::Request;
use crate::clock::{Time, rough};
use crate::config::stripe::StripeSettings;
use crate::http_client;
use crate::telemetry::metrics;

/// Fetched objects have the shape of this version, whatever the account's default is.
const VERSION: &str = "2026-12-16.endive";
const MAX_PAUSE: Duration = Duration::from_secs(60);

pub struct Client {
    base: Url,
    limit: RateLimit,
    /// Made on first use, since the system's certificates take memory.
    http: OnceLock<Result<reqwest::Client, String>>,
}

/// Who asks, and how patiently.
#[derive(Clone, Copy)]
pub struct Caller<'a> {
    /// The router's name for the account, by which the rate is limited.
    pub account: &'a str,
    pub key: &'a SecretString,
    /// A connected account.
    pub connect: Option<&'a str>,
    /// An event's `context`. It takes the place of `connect`.
    pub context: Option<&'a str>,
    pub tries: u32,
    /// For each try.
    pub timeout: Duration,
}

pub struct Response {
    pub body: Bytes,
    /// On Stripe's clock.
    pub date: Time,
}

/// One try that failed.
struct Failure {
    error: ApiError,
    is_retryable: bool,
    is_rate_limited: bool,
    retry_after: Option<Duration>,
}

impl<'a> Caller<'a> {
    /// For the account itself, with a few quick tries.
    pub fn new(account: &'a str, key: &'a SecretString) -> Self {
        Self { account, key, connect: None, context: None, tries: 3, timeout: Duration::from_secs(10) }
    }

    fn headers(&self) -> Result<HeaderMap, ApiError> {
        let value = |text: &str, fault| {
            let is_plain = text.len() <= 1024 && text.bytes().all(|b| b.is_ascii_graphic());
            HeaderValue::from_str(text).ok().filter(|_| is_plain).ok_or(ApiError::Unaskable(fault))
        };
        let key = self.key.expose_secret();
        value(key, "the API key holds a space or a character that no key has: check STRIPE_API_KEY")?;
        let mut bearer = HeaderValue::from_str(&format!("Bearer {key}")).map_err(|_| ApiError::Unauthorized)?;
        bearer.set_sensitive(true);
        let mut headers = HeaderMap::from_iter([(AUTHORIZATION, bearer)]);
        headers.insert("stripe-version", HeaderValue::from_static(VERSION));
        let context = self.context.map(|context| ("stripe-context", context));
        if let Some((name, text)) = context.or(self.connect.map(|account| ("stripe-account", account))) {
            headers.insert(name, value(text, "the event's account or context is not an id")?);
        }
        Ok(headers)
    }
}

impl From<reqwest::Error> for Failure {
    fn from(error: reqwest::Error) -> Self {
        let error = ApiError::Unavailable(http_client::describe(error));
        Self { error, is_retryable: true, is_rate_limited: false, retry_after: None }
    }
}

impl Client {
    pub fn new(settings: &StripeSettings) -> Self {
        Self { base: settings.base.clone(), limit: RateLimit::new(settings.rate), http: OnceLock::new() }
    }

    pub async fn get(&self, caller: Caller<'_>, request: &Request) -> Result<Response, ApiError> {
        let http = self.http.get_or_init(|| http_client::build(&self.base, caller.timeout, None));
        let http = http.as_ref().map_err(|cause| ApiError::Unavailable(cause.clone()))?;
        let url = request.url(&self.base);
        let headers = caller.headers()?;
        let mut tries = 0;
        loop {
            self.limit.turn(caller.account).await;
            let result = send(http.get(url.clone()).headers(headers.clone()).timeout(caller.timeout)).await;
            let outcome = if result.is_ok() { "ok" } else { "failed" };
            metrics::get().stripe_requests.get_or_create(&[("outcome", outcome)]).inc();
            let failure = match result {
                Ok(response) => return Ok(response),
                Err(failure) => failure,
            };
            tries += 1;
            let backoff = Duration::from_millis(250 << tries).mul_f64(0.5 + fastrand::f64() / 2.0);
            let pause = backoff.max(failure.retry_after.unwrap_or_default()).min(MAX_PAUSE);
            if failure.is_rate_limited {
                self.limit.pause(caller.account, pause);
            }
            if !failure.is_retryable || tries >= caller.tries {
                return Err(failure.error.about(caller.context.or(caller.connect)));
            }
            let account = caller.account;
            let retry_in = rough(pause);
            tracing::warn!(account, cause = %failure.error, retry_in, "a request to Stripe will be tried again");
            tokio::time::sleep(pause).await;
        }
    }
}

async fn send(request: reqwest::RequestBuilder) -> Result<Response, Failure> {
    let mut response = request.send().await?;
    let header = |name| response.headers().get(name).and_then(|value: &HeaderValue| value.to_str().ok());
    let date = header(DATE.as_str()).and_then(|date| httpdate::parse_http_date(date).ok());
    let status = response.status();
    let retry_after = http_client::retry_after(&response);
    let is_retryable = header("stripe-should-retry").and_then(|flag| flag.parse().ok()).unwrap_or(is_transient(status));
    // A 429 without this header is a lock on one object, which need not slow the account's other requests.
    let is_rate_limited = status == StatusCode::TOO_MANY_REQUESTS && header("stripe-rate-limited-reason").is_some();
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        if body.len() + chunk.len() > MAX_REPLY_BYTES {
            return Err(Failure { error: ApiError::TooLarge, is_retryable: false, is_rate_limited, retry_after });
        }
        body.extend_from_slice(&chunk);
    }
    match status.is_success() {
        true => Ok(Response { body: body.into(), date: date.map_or_else(Time::now, Time::from) }),
        false => Err(Failure { error: ApiError::of(status, &body), is_retryable, is_rate_limited, retry_after }),
    }
}

//! Stripe's Events API: 30 days of events, newest first, 100 a page.

use std::time::Duration;

use anyhow::{Context, bail};
use bytes::Bytes;
use reqwest::StatusCode;
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;
use serde_json::value::RawValue;
use url::Url;

use crate::clock::Time;
use crate::http_client;

pub const RETENTION: Duration = Duration::from_secs(30 * 86_400);
const MAX_TRIES: u32 = 8;

pub struct EventsApi {
    client: reqwest::Client,
    url: Url,
    key: SecretString,
    /// A connected account, whose events are listed in place of the platform's.
    connect: Option<String>,
}

#[derive(Deserialize)]
pub struct Page<'a> {
    #[serde(borrow)]
    pub data: Vec<&'a RawValue>,
    pub has_more: bool,
}

impl<'a> Page<'a> {
    pub fn parse(body: &'a [u8]) -> anyhow::Result<Self> {
        serde_json::from_slice(body).ok().context("the answer is not a list of Stripe events: check STRIPE_API_BASE")
    }
}

impl EventsApi {
    pub fn new(base: &Url, key: SecretString, connect: Option<String>) -> anyhow::Result<Self> {
        if !key.expose_secret().bytes().all(|b| b.is_ascii_graphic()) {
            bail!("STRIPE_API_KEY holds a space or a character that no key has");
        }
        let client = http_client::build(base, Duration::from_secs(60), None).map_err(anyhow::Error::msg)?;
        let mut url = base.clone();
        url.set_path(&format!("{}/v1/events", base.path().trim_end_matches('/').trim_end_matches("/v1")));
        Ok(Self { client, url, key, connect })
    }

    /// The page of events from `since` on that are older than the event `after`.
    pub async fn page(&self, since: Time, after: Option<&str>) -> anyhow::Result<Bytes> {
        let mut url = self.url.clone();
        url.query_pairs_mut()
            .append_pair("limit", "100")
            .append_pair("created[gte]", &since.secs().to_string())
            .extend_pairs(after.map(|id| ("starting_after", id)));
        let mut tries = 0;
        loop {
            let (cause, asked) = match self.get(url.clone()).await {
                Ok((status, _, body)) if status.is_success() => return Ok(body),
                Ok((status, asked, _)) if status == StatusCode::TOO_MANY_REQUESTS || status.is_server_error() => {
                    (format!("HTTP {status}"), asked)
                }
                // Stripe's own message repeats part of the key, so it is not shown.
                Ok((StatusCode::UNAUTHORIZED, ..)) => {
                    bail!("Stripe refused the API key (HTTP 401): check STRIPE_API_KEY")
                }
                Ok((StatusCode::FORBIDDEN, ..)) => {
                    bail!("STRIPE_API_KEY may not read these events (HTTP 403): give the key Events: Read")
                }
                Ok((status, ..)) => bail!("Stripe's Events API answered HTTP {status}"),
                Err(error) => (http_client::describe(error), None),
            };
            tries += 1;
            if tries == MAX_TRIES {
                bail!("Stripe's Events API failed {MAX_TRIES} times, last with: {cause}");
            }
            let backoff = Duration::from_millis(250 << tries).mul_f64(0.5 + fastrand::f64() / 2.0);
            let pause = backoff.max(asked.unwrap_or_default()).min(Duration::from_secs(60));
            tracing::warn!(
                cause,
                retry_in = crate::clock::rough(pause),
                "Stripe's Events API did not answer the request"
            );
            tokio::time::sleep(pause).await;
        }
    }

    async fn get(&self, url: Url) -> reqwest::Result<(StatusCode, Option<Duration>, Bytes)> {
        let mut request = self.client.get(url).bearer_auth(self.key.expose_secret());
        if let Some(account) = &self.connect {
            request = request.header("Stripe-Account", account);
        }
        let response = request.send().await?;
        Ok((response.status(), http_client::retry_after(&response), response.bytes().await?))
    }
}

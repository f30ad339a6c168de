//! An account's webhook endpoints, and the events that each selects.

use serde::Deserialize;

use super::client::{Caller, Client};
use super::error::ApiError;
use super::events::Payload;
use super::request::Request;
use crate::stripe::event::Event;

/// Stripe allows an account far fewer endpoints than these pages hold.
const MAX_PAGES: usize = 5;

/// A webhook endpoint of `/v1`, or an event destination of `/v2`.
#[derive(Clone, Deserialize)]
pub struct Endpoint {
    pub id: String,
    pub livemode: Option<bool>,
    status: String,
    enabled_events: Vec<String>,
    #[serde(default, rename = "event_payload")]
    pub payload: Payload,
    /// None where it follows the account's default version.
    #[serde(alias = "snapshot_api_version")]
    pub api_version: Option<String>,
    /// Whose events it gets. Only `/v2` says.
    events_from: Option<Vec<String>>,
    url: Option<String>,
    webhook_endpoint: Option<Address>,
}

#[derive(Clone, Deserialize)]
struct Address {
    url: Option<String>,
}

impl Endpoint {
    pub fn is_enabled(&self) -> bool {
        self.status == "enabled"
    }

    /// It may hold a secret, so it is not to be shown.
    pub fn url(&self) -> Option<&str> {
        self.url.as_deref().or_else(|| self.webhook_endpoint.as_ref()?.url.as_deref())
    }

    pub fn selects_type(&self, kind: &str) -> bool {
        self.enabled_events.iter().any(|selected| selected == "*" || selected == kind)
    }

    /// Whether Stripe sends it the event, or would if it were enabled.
    pub fn selects(&self, event: &Event<'_>) -> bool {
        let is_own = event.connect.is_none() && event.context.is_none();
        let is_source = |source: &String| (source.trim_start_matches('@') == "self") == is_own;
        // A live endpoint for connected accounts gets their test events too.
        let takes_mode =
            self.livemode.is_none() || self.livemode == event.livemode || (!is_own && self.livemode == Some(true));
        (self.payload == Payload::Thin) == event.thin
            && takes_mode
            && self.events_from.as_ref().is_none_or(|sources| event.context.is_some() || sources.iter().any(is_source))
            && self.selects_type(&event.kind)
    }
}

impl Client {
    /// The snapshot endpoints that the key can see.
    pub async fn webhook_endpoints(&self, caller: Caller<'_>) -> Result<Vec<Endpoint>, ApiError> {
        self.read_endpoints(caller, Request::new("/v1/webhook_endpoints")).await
    }

    /// Those and the thin ones.
    pub async fn event_destinations(&self, caller: Caller<'_>) -> Result<Vec<Endpoint>, ApiError> {
        let request = Request::new("/v2/core/event_destinations").with("include[0]", "webhook_endpoint.url");
        self.read_endpoints(caller, request).await
    }

    async fn read_endpoints(&self, caller: Caller<'_>, request: Request) -> Result<Vec<Endpoint>, ApiError> {
        let mut list = self.list(caller, request.with("limit", 100));
        let mut all = Vec::new();
        for _ in 0..MAX_PAGES {
            for item in list.next().await?.iter().flat_map(|page| &page.items) {
                all.push(serde_json::from_slice(item).map_err(|_| ApiError::Unexpected("it lists no endpoints"))?);
            }
        }
        Ok(all)
    }
}

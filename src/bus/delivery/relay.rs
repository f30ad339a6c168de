//! Messages between a destination's worker and the routers that its listeners have dialled. Nothing here is stored:
//! an event that is lost on the way has a failed attempt, and is tried again.

use async_nats::{HeaderMap, Subscriber};
use bytes::Bytes;
use futures_util::StreamExt;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::bus::nats::api::Api;
use crate::bus::nats::error::BusError;
use crate::bus::nats::names::digest;
use crate::bus::nats::notices::RELAY;

/// On each part of a message that is too large for NATS: an id of the whole, and its length.
const WHOLE: &str = "Stripe-Router-Whole";

pub struct Relay {
    api: Api,
    prefix: String,
}

#[derive(Clone, Copy)]
pub enum Peer<'a> {
    Worker,
    Session(&'a str),
}

pub struct Inbox {
    subscriber: Subscriber,
    /// The message whose parts are arriving. One that misses a part never comes to its length.
    partial: (String, Vec<u8>),
}

fn other(error: impl ToString) -> BusError {
    BusError::Client(error.to_string())
}

impl Relay {
    pub(in crate::bus) fn new(api: Api, namespace: &str) -> Self {
        Self { api, prefix: format!("{namespace}{RELAY}") }
    }

    fn subject(&self, destination: &str, peer: Peer<'_>) -> String {
        let peer = if let Peer::Session(id) = peer { id } else { "worker" };
        format!("{}{}.{peer}", self.prefix, &digest(destination.as_bytes())[..16])
    }

    /// Fails if NATS has just refused a message or a subscription.
    pub fn check(&self) -> Result<(), BusError> {
        match self.api.notices.borrow().denies(RELAY) {
            true => Err(BusError::RelayDenied(self.prefix.clone())),
            false => Ok(()),
        }
    }

    pub async fn subscribe(&self, destination: &str, peer: Peer<'_>) -> Result<Inbox, BusError> {
        let subscriber = self.api.client.subscribe(self.subject(destination, peer)).await.map_err(other)?;
        Ok(Inbox { subscriber, partial: Default::default() })
    }

    pub async fn send(&self, destination: &str, peer: Peer<'_>, message: &impl Serialize) -> Result<(), BusError> {
        self.api.connected()?;
        let client = &self.api.client;
        let subject = self.subject(destination, peer);
        let mut json = Bytes::from(serde_json::to_vec(message)?);
        let most = (client.server_info().max_payload / 2).max(1);
        if json.len() <= most {
            return client.publish(subject, json).await.map_err(other);
        }
        let mut headers = HeaderMap::new();
        headers.insert(WHOLE, format!("{} {}", fastrand::u64(..), json.len()));
        while !json.is_empty() {
            let part = json.split_to(most.min(json.len()));
            client.publish_with_headers(subject.clone(), headers.clone(), part).await.map_err(other)?;
        }
        Ok(())
    }
}

impl Inbox {
    /// It may be cancelled without loss. What is no `T` is passed over.
    pub async fn next<T: DeserializeOwned>(&mut self) -> Result<T, BusError> {
        while let Some(message) = self.subscriber.next().await {
            let json = match message.headers.as_ref().and_then(|headers| headers.get(WHOLE)) {
                None => message.payload,
                Some(whole) => {
                    if self.partial.0 != whole.as_str() {
                        self.partial = (whole.to_string(), Vec::new());
                    }
                    self.partial.1.extend_from_slice(&message.payload);
                    if !self.partial.0.ends_with(&format!(" {}", self.partial.1.len())) {
                        continue;
                    }
                    std::mem::take(&mut self.partial).1.into()
                }
            };
            if let Ok(message) = serde_json::from_slice(&json) {
                return Ok(message);
            }
        }
        Err(other("the connection to NATS was closed"))
    }
}

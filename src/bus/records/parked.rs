//! Events that no route has taken, each once, whole. Where routes tell API versions apart, once in each version.

use std::sync::Arc;

use async_nats::{HeaderMap, HeaderName};
use bytes::Bytes;

use crate::bus::nats::api::Record;
use crate::bus::nats::error::BusError;
use crate::bus::nats::headers::{self, ACCOUNT, INHERITED, RECEIVED};
use crate::bus::nats::names::{event_key, token};
use crate::bus::nats::rewrite::written;
use crate::bus::nats::store::Store;
use crate::bus::nats::stream_info::StreamInfo;
use crate::clock::Time;
use crate::routing::{Reason, Tags};
use crate::stripe::account_id::AccountId;
use crate::stripe::event::Event;

const REASON: HeaderName = HeaderName::from_static("Stripe-Router-Reason");
const LEARNT: HeaderName = HeaderName::from_static("Stripe-Router-Learnt");
const RECORDED: HeaderName = HeaderName::from_static("Stripe-Router-Recorded");
const MISTYPED: HeaderName = HeaderName::from_static("Stripe-Router-Mistyped");
const TAGS: HeaderName = HeaderName::from_static("Stripe-Router-Tags");

#[derive(Clone)]
pub struct Parked(pub(in crate::bus) Arc<Store>);

#[derive(Clone)]
pub struct ParkedEvent {
    /// 0 until it is stored.
    pub seq: u64,
    pub account: AccountId,
    pub received: Time,
    /// When this record was written, on NATS's clock. None until it is read.
    pub stored: Option<Time>,
    pub reason: Reason,
    /// Its own tags, shortened, so that they can be counted without reading bodies.
    pub tags: Tags,
    /// A key that the routes read and that it lacks, with the key of its own that is nearly that.
    pub mistyped: Tags,
    /// Its owner's tags, as far as they were known when it was last looked at.
    pub owner: Tags,
    /// Whether `follow` has stored the event's tags and links.
    pub learnt: bool,
    /// Whether the ledger is to have a record of it.
    pub recorded: bool,
    /// Its key ends in its API version.
    pub by_version: bool,
    pub body: Bytes,
}

fn key(account: &AccountId, id: &str, version: Option<&str>) -> String {
    let key = event_key(account, id);
    version.map(|version| format!("{key}.{}", token(version))).unwrap_or(key)
}

impl ParkedEvent {
    pub fn read(record: Record) -> Result<Self, BusError> {
        headers::check_version(&record.headers)?;
        let text = |name| headers::text(&record.headers, name).unwrap_or_default();
        Ok(Self {
            seq: record.seq,
            account: AccountId::stored(text(ACCOUNT)),
            received: text(RECEIVED).parse().unwrap_or(record.time),
            stored: Some(written(&record)),
            reason: Reason::named(text(REASON)).unwrap_or(Reason::NoRoute),
            tags: headers::tags(&record.headers, TAGS),
            mistyped: headers::tags(&record.headers, MISTYPED),
            owner: headers::tags(&record.headers, INHERITED),
            learnt: text(LEARNT) == "true",
            recorded: text(RECORDED) == "true",
            // NAMESPACE._internal.parked.ACCOUNT.EVENT, and perhaps .VERSION.
            by_version: record.subject.split('.').count() > 5,
            body: record.body,
        })
    }

    fn headers(&self) -> HeaderMap {
        let mut map = headers::versioned();
        map.insert(ACCOUNT, self.account.as_str());
        map.insert(RECEIVED, self.received.to_string());
        map.insert(REASON, self.reason.name());
        map.insert(LEARNT, self.learnt.to_string());
        map.insert(RECORDED, self.recorded.to_string());
        headers::put_tags(&mut map, TAGS, &self.tags);
        headers::put_tags(&mut map, MISTYPED, &self.mistyped);
        headers::put_tags(&mut map, INHERITED, &self.owner);
        map
    }
}

impl Parked {
    pub fn stream_name(&self) -> &str {
        &self.0.name
    }

    /// Creates the stream, unless it is known to exist.
    pub async fn ensure(&self) -> Result<(), BusError> {
        self.0.ensure().await
    }

    pub async fn info(&self) -> Result<Option<StreamInfo>, BusError> {
        self.0.info().await
    }

    pub async fn count(&self) -> Result<u64, BusError> {
        self.0.count().await
    }

    /// Stores the event in place of the record at its `seq`, and gives the new sequence. None if another record holds
    /// its key, which for a new event means that it is parked already.
    pub async fn put(&self, event: &Event<'_>, parked: &ParkedEvent) -> Result<Option<u64>, BusError> {
        let version = event.api_version().filter(|_| parked.by_version);
        let key = key(&parked.account, &event.id, version.as_deref());
        let headers = parked.headers();
        if parked.seq == 0 && !self.0.can_hold(&headers, &parked.body) {
            return Err(BusError::TooLarge);
        }
        self.0.put_if(&key, parked.seq, || headers.clone(), parked.body.clone()).await
    }

    /// The event that is parked under this version, or under none.
    pub async fn get_as(
        &self,
        account: &AccountId,
        id: &str,
        version: Option<&str>,
    ) -> Result<Option<ParkedEvent>, BusError> {
        self.0.get(&key(account, id, version)).await?.map(ParkedEvent::read).transpose()
    }

    /// In any version.
    pub async fn get(&self, account: &AccountId, id: &str) -> Result<Option<ParkedEvent>, BusError> {
        match self.get_as(account, id, None).await? {
            None => self.0.next(&format!("{}.*", key(account, id, None)), 1).await?.map(ParkedEvent::read).transpose(),
            found => Ok(found),
        }
    }

    /// The parked record that stands for this body. Unless routes `tell_apart` versions, that of any version does.
    pub async fn get_same(
        &self,
        account: &AccountId,
        event: &Event<'_>,
        tell_apart: bool,
    ) -> Result<Option<ParkedEvent>, BusError> {
        let version = event.api_version();
        let is_same = |parked: &ParkedEvent| {
            !tell_apart || Event::parse(&parked.body).is_ok_and(|its| its.api_version() == version)
        };
        match self.get_as(account, &event.id, None).await?.filter(is_same) {
            None if version.is_some() => self.get_as(account, &event.id, version.as_deref()).await,
            found => Ok(found),
        }
    }

    /// In any account and version.
    pub async fn find(&self, id: &str) -> Result<Vec<ParkedEvent>, BusError> {
        let pattern = format!("*.{}", token(id));
        let mut records = self.0.find(&pattern).await?;
        records.extend(self.0.find(&format!("{pattern}.*")).await?);
        records.into_iter().map(ParkedEvent::read).collect()
    }

    /// Removes what [`Self::get_same`] finds. `seq` is where that was last seen, which saves a read unless it has been
    /// written again since.
    pub async fn remove_same(
        &self,
        account: &AccountId,
        event: &Event<'_>,
        tell_apart: bool,
        mut seq: Option<u64>,
    ) -> Result<(), BusError> {
        loop {
            if let Some(seq) = seq
                && self.0.delete(seq).await?
            {
                return Ok(());
            }
            let Some(parked) = self.get_same(account, event, tell_apart).await? else { return Ok(()) };
            seq = Some(parked.seq);
        }
    }
}

//! Dead letters, and the queue that takes a letter back to one destination alone.

use std::collections::HashSet;
use std::sync::Arc;

use async_nats::header::NATS_MESSAGE_ID;
use async_nats::{HeaderMap, HeaderName};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;

use super::records::{Run, RunKind};
use crate::bus::nats::api::Record;
use crate::bus::nats::error::BusError;
use crate::bus::nats::headers::{self, RECEIVED, RoutedHeaders};
use crate::bus::nats::names::{event_key, token};
use crate::bus::nats::rewrite::written;
use crate::bus::nats::store::Store;
use crate::bus::nats::stream_info::StreamInfo;
use crate::bus::records::state::State;
use crate::clock::Time;
use crate::stripe::account_id::AccountId;
use crate::telemetry::metrics;
use crate::text::{clip, printable};

const DESTINATION: HeaderName = HeaderName::from_static("Stripe-Router-Destination");
const SUBJECT: HeaderName = HeaderName::from_static("Stripe-Router-Subject");
const ATTEMPTS: HeaderName = HeaderName::from_static("Stripe-Router-Attempts");
const ERROR: HeaderName = HeaderName::from_static("Stripe-Router-Error");
const REPLY: HeaderName = HeaderName::from_static("Stripe-Router-Reply");
const EXPECTED: HeaderName = HeaderName::from_static("Stripe-Router-Expected");
pub(in crate::bus) const BODY: HeaderName = HeaderName::from_static("Stripe-Router-Body");

#[derive(Clone)]
pub struct Letters {
    pub(in crate::bus) dead: Arc<Store>,
    pub(in crate::bus) redo: Arc<Store>,
    pub(in crate::bus) state: State,
}

/// A message on its way to a destination.
#[derive(Clone)]
pub struct Letter {
    pub subject: String,
    pub received: Time,
    pub routing: RoutedHeaders,
    pub body: Bytes,
}

pub struct DeadLetter {
    pub seq: u64,
    /// The last token of its subject: the event's id, escaped, or a name for a message that has none.
    pub key: String,
    pub died: Time,
    pub destination: String,
    pub attempts: u32,
    pub error: String,
    pub reply: Option<String>,
    pub letter: Letter,
}

impl Letter {
    pub fn routed(record: Record) -> Self {
        let Record { subject, time, headers, body, .. } = record;
        Self { subject, received: time, routing: RoutedHeaders::read(&headers), body }
    }

    /// For one in the queue of replayed letters.
    pub fn replay_kind(&self) -> RunKind {
        if self.routing.via.as_deref() == Some("resend") { RunKind::Resend } else { RunKind::Replay }
    }
}

impl Letters {
    /// `id` is the event's, or anything unique for a message that has none.
    /// One that `is_expected` needs no attention.
    pub async fn put_dead(
        &self,
        destination: &str,
        id: &str,
        letter: &Letter,
        run: &Run,
        is_expected: bool,
    ) -> Result<(), BusError> {
        let mut map = letter_headers(destination, letter);
        let error = run.failure.as_ref().map_or("", |failure| &failure.error);
        map.insert(ATTEMPTS, run.attempts.to_string());
        map.insert(ERROR, printable(&clip(error, 500)).as_ref());
        if let Some(reply) = run.reply() {
            map.insert(REPLY, BASE64_STANDARD.encode(reply));
        }
        if is_expected {
            map.insert(EXPECTED, "true");
        }
        self.put(&self.dead, destination, id, letter, map).await?;
        metrics::get().given_up.inc();
        Ok(())
    }

    /// Queues the letter for one destination. A second call with the same `ticket` queues nothing.
    pub async fn requeue(&self, destination: &str, id: &str, letter: &Letter, ticket: &str) -> Result<(), BusError> {
        let mut map = letter_headers(destination, letter);
        map.insert(NATS_MESSAGE_ID, ticket);
        self.put(&self.redo, destination, id, letter, map).await
    }

    async fn put(
        &self,
        store: &Store,
        destination: &str,
        id: &str,
        letter: &Letter,
        mut map: HeaderMap,
    ) -> Result<(), BusError> {
        let key = key(destination, &letter.routing.account, id);
        let whole = match store.can_hold(&map, &letter.body) {
            true => store.put(&key, map.clone(), letter.body.clone()).await,
            false => Err(BusError::TooLarge),
        };
        match whole {
            // The message fitted the bus, but not with these headers.
            Err(BusError::TooLarge) => {
                map.insert(BODY, self.state.put_body(&letter.body).await?);
                store.put(&key, map, Bytes::new()).await?;
                // An erasure may have swept an earlier letter's copy away just then, since no letter referred to it.
                self.state.put_body(&letter.body).await.map(drop)
            }
            result => result.map(drop),
        }
    }

    /// As [`Self::open`], but a letter whose large body has been erased comes with none.
    pub async fn open_for_listing(&self, record: Record) -> Result<DeadLetter, BusError> {
        match self.open(record.clone()).await {
            Err(BusError::BodyMissing(_)) => Ok(read(record)),
            opened => opened,
        }
    }

    /// Reads a record of either store.
    pub async fn open(&self, record: Record) -> Result<DeadLetter, BusError> {
        headers::check_version(&record.headers)?;
        let body = match headers::text(&record.headers, BODY) {
            None => record.body.clone(),
            Some(key) => self.state.body(key).await?,
        };
        Ok(read(Record { body, ..record }))
    }

    /// A record's destination, account and error, for which its headers are enough. None if it needs no attention.
    pub fn heading(&self, record: &Record) -> Option<(String, AccountId, String)> {
        let text = |name| headers::text(&record.headers, name).unwrap_or_default().to_owned();
        let account = RoutedHeaders::read(&record.headers).account;
        text(EXPECTED).is_empty().then(|| (text(DESTINATION), account, text(ERROR)))
    }

    /// The dead letters of one event, for any destination and account.
    pub async fn find_dead(&self, id: &str) -> Result<Vec<DeadLetter>, BusError> {
        let mut letters = Vec::new();
        for record in self.dead.find(&format!("*.*.{}", token(id))).await? {
            letters.push(self.open_for_listing(record).await?);
        }
        Ok(letters)
    }

    pub async fn dead(&self, destination: &str, account: &AccountId, id: &str) -> Result<Option<DeadLetter>, BusError> {
        let Some(record) = self.dead.get(&key(destination, account, id)).await? else { return Ok(None) };
        self.open_for_listing(record).await.map(Some)
    }

    pub fn dead_stream(&self) -> &str {
        &self.dead.name
    }

    pub async fn dead_info(&self) -> Result<Option<StreamInfo>, BusError> {
        self.dead.info().await
    }

    pub async fn count_dead(&self) -> Result<u64, BusError> {
        self.dead.count().await
    }

    /// Leaves a later letter that has taken its place.
    pub async fn delete_dead(&self, dead: &DeadLetter) -> Result<(), BusError> {
        let key = format!("{}.{}.{}", token(&dead.destination), token(&dead.letter.routing.account), dead.key);
        let mut seq = dead.seq;
        while !self.dead.delete(seq).await?
            && let Some(moved) = self.dead.get(&key).await?.filter(|record| written(record) == dead.died)
        {
            seq = moved.seq;
        }
        Ok(())
    }

    /// The queued letters of one event, for any destination.
    pub async fn find_queued(&self, account: &AccountId, id: &str) -> Result<Vec<Record>, BusError> {
        self.redo.find(&format!("*.{}", event_key(account, id))).await
    }

    pub fn queued_subject(&self, destination: &str, account: &AccountId, id: &str) -> String {
        self.redo.subject(&key(destination, account, id))
    }

    pub async fn queued_subjects(&self) -> Result<HashSet<String>, BusError> {
        Ok(self.redo.keys(">").await?.iter().map(|key| self.redo.subject(key)).collect())
    }

    pub async fn oldest_queued(&self, destination: &str) -> Result<Option<Record>, BusError> {
        self.redo.api.next_record(&self.redo.name, &self.redo_filter(destination), 1).await
    }

    pub async fn redo_info(&self) -> Result<Option<StreamInfo>, BusError> {
        self.redo.info().await
    }

    pub fn redo_stream(&self) -> &str {
        &self.redo.name
    }

    pub fn redo_filter(&self, destination: &str) -> String {
        self.redo.subject(&format!("{}.>", token(destination)))
    }
}

fn key(destination: &str, account: &AccountId, id: &str) -> String {
    format!("{}.{}", token(destination), event_key(account, id))
}

fn letter_headers(destination: &str, letter: &Letter) -> HeaderMap {
    let mut map = letter.routing.write();
    map.insert(DESTINATION, destination);
    map.insert(SUBJECT, letter.subject.as_str());
    map.insert(RECEIVED, letter.received.to_string());
    map
}

fn read(record: Record) -> DeadLetter {
    let text = |name| headers::text(&record.headers, name).unwrap_or_default();
    let received = text(RECEIVED).parse().unwrap_or(record.time);
    let routing = RoutedHeaders::read(&record.headers);
    let reply = BASE64_STANDARD.decode(text(REPLY)).ok().and_then(|bytes| String::from_utf8(bytes).ok());
    DeadLetter {
        seq: record.seq,
        key: record.subject.rsplit('.').next().unwrap_or_default().to_owned(),
        died: written(&record),
        destination: text(DESTINATION).to_owned(),
        attempts: text(ATTEMPTS).parse().unwrap_or_default(),
        error: text(ERROR).to_owned(),
        reply: reply.filter(|reply| !reply.is_empty()),
        letter: Letter { subject: text(SUBJECT).to_owned(), received, routing, body: record.body },
    }
}

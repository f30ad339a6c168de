//! A message opened for sending, and keeping the latest of those at hand.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use async_nats::header::NATS_MESSAGE_ID;
use bytes::Bytes;
use lru::LruCache;
use smart_default::SmartDefault;
use tokio::time::Instant;

use super::context::Context;
use super::destination::Destination;
use super::feed::{Message, Tried};
use super::tags::MAX_TAG_BYTES;
use crate::bus::delivery::letters::Letter;
use crate::bus::delivery::records::{DeliveryKey, Run, RunKind};
use crate::bus::nats::headers::check_version;
use crate::bus::{Bus, BusError, Record};
use crate::routing::normalise;
use crate::stripe::account_id::{AccountId, name_in};
use crate::stripe::accounts::is_valid_name;
use crate::stripe::event::Event;
use crate::stripe::order::{Facts, Key};

/// An older body is read again, and so is not sent once it has been erased.
const FRESH: Duration = Duration::from_secs(2);
/// What a destination may cache whatever the others do, and what they may all cache beyond that.
const OWN_BYTES: usize = 1 << 20;
const SHARED_BYTES: usize = 16 << 20;

static CACHED_BYTES: AtomicUsize = AtomicUsize::new(0);

pub const ACCOUNT_REMOVED: &str = "its account was removed";

/// Why a message gets no attempt.
pub enum Unsent {
    /// It was erased, or the destination is done with it. Nothing is left but to acknowledge it.
    Gone,
    /// With the cause.
    Undeliverable(String),
    /// It stays held and pending, as one of a later format does for a worker that can read it.
    Unread(BusError),
}

impl From<BusError> for Unsent {
    fn from(error: BusError) -> Self {
        Self::Unread(error)
    }
}

impl Unsent {
    pub fn outage(&self) -> Option<&BusError> {
        if let Self::Unread(error) = self { Some(error).filter(|error| error.is_outage()) } else { None }
    }
}

pub struct Parcel {
    pub letter: Letter,
    /// The event's, or a name for a message that has none.
    pub id: String,
    pub kind: String,
    pub created: Option<i64>,
    pub facts: Facts,
    /// Its value of the destination's `by`, normalised. Empty without one.
    pub tag: String,
    /// It is a test event for a laptop or a preview, so nobody need attend to its failing.
    pub may_lapse: bool,
    /// Why it can never be sent.
    pub fault: Option<String>,
    object: Key,
    ticket: Option<String>,
}

impl Parcel {
    /// The caller gives the `destination`, so that no reload comes between judging an event and sending it.
    pub async fn open(
        bus: &Bus,
        destination: &Destination,
        message: &Message,
        record: Record,
    ) -> Result<Self, BusError> {
        check_version(&record.headers)?;
        let ticket = record.headers.get(NATS_MESSAGE_ID).and_then(|id| id.as_str().split(' ').nth(3));
        let ticket = ticket.filter(|ticket| ticket.starts_with("replay-")).map(str::to_owned);
        let letter =
            if message.is_replayed() { bus.letters.open(record).await?.letter } else { Letter::routed(record) };
        let account = &letter.routing.account;
        let parsed = Event::parse(&letter.body);
        let tag = parsed.as_ref().map(|event| tag(destination, &letter, event)).unwrap_or_default();
        let (fault, event) = match parsed {
            Ok(event) => (fault(destination, &letter).or_else(|| refusal(destination, account, &event, &tag)), event),
            Err(cause) => (Some(cause.to_string()), Event::default()),
        };
        let may_lapse = destination.may_be_away() && event.livemode != Some(true) && fault.is_none();
        let id = match event.id.is_empty() {
            true => format!("message-{}-{}", message.seq, message.stored.secs()),
            false => event.id.to_string(),
        };
        let (object, facts) = match destination.hold {
            Some(_) => {
                let facts = Facts::of(account, &event, &letter.body, letter.received);
                (facts.object, facts)
            }
            None => (Key::of_object(account, &event), Facts::alone(account, &id)),
        };
        let kind = event.kind.to_string();
        let created = event.created;
        Ok(Self { letter, id, kind, created, facts, tag, may_lapse, fault, object, ticket })
    }

    /// None if the message has left its stream.
    pub async fn fetch(bus: &Bus, destination: &Destination, message: &Message) -> Result<Option<Self>, BusError> {
        match bus.streams.record(&message.feed.stream, message.seq).await? {
            Some(record) if record.time == message.stored => {
                Self::open(bus, destination, message, record).await.map(Some)
            }
            _ => Ok(None),
        }
    }

    pub fn account(&self) -> &AccountId {
        &self.letter.routing.account
    }

    pub fn key<'a>(&'a self, context: &'a Context) -> DeliveryKey<'a> {
        DeliveryKey { account: self.account(), object: self.object, event: &self.id, destination: context.name() }
    }

    /// As far as memory tells.
    pub fn run(&self, bus: &Bus, message: &Message) -> Run {
        let kind = if message.is_replayed() { self.letter.replay_kind() } else { RunKind::Routed };
        let new = Run::new(message.id(), &self.letter.subject, kind, bus.state.now());
        let run = Run { ticket: self.ticket.clone(), ..new };
        if let Tried::Times { attempts, first } = message.tried { Run { attempts, first, ..run } } else { run }
    }
}

fn fault(destination: &Destination, letter: &Letter) -> Option<String> {
    // The destination's name may have been given to another site since the letter was queued.
    if !destination.subjects.contains(&letter.subject) {
        let reads = destination.subjects.join(" and ");
        return Some(format!("it is an event of {}, and the destination now reads {reads}", letter.subject));
    }
    let is_named = is_valid_name(name_in(&letter.routing.account));
    (!is_named).then(|| "its Stripe-Router-Account header names no account".into())
}

/// Its own tag goes before one that it has inherited, as in routing.
fn tag(destination: &Destination, letter: &Letter, event: &Event<'_>) -> String {
    let Some(key) = &destination.by else { return String::new() };
    let value = event.tag(key).or_else(|| letter.routing.inherited.get(key).map(Into::into));
    value.map(|value| normalise(&value).into_owned()).unwrap_or_default()
}

/// Why the destination does not take this event.
fn refusal(destination: &Destination, account: &AccountId, event: &Event<'_>, tag: &str) -> Option<String> {
    if event.livemode == Some(true) && !destination.endpoint.takes_live() {
        return Some("it is a live event, which a listener gets only where the destination has `live: true`".into());
    }
    let key = destination.by.as_ref()?;
    match tag.len() {
        0 => Some(format!("the destination goes `by: {key}`, and the event has no such tag, its own or inherited")),
        1..=MAX_TAG_BYTES => destination.endpoint.address()?.url(name_in(account), tag).err(),
        _ => Some(format!("its `{key}` is longer than {MAX_TAG_BYTES} bytes")),
    }
}

/// Which feed, and the sequence.
type CacheKey = (usize, u64);

/// The parcels that have just been read. Nearly all are sent at once, and so are read only once.
#[derive(SmartDefault)]
pub struct Cache {
    /// Each with when it was read.
    #[default(LruCache::unbounded())]
    parcels: LruCache<CacheKey, (Instant, Box<Parcel>)>,
    bytes: usize,
}

fn cache_key(message: &Message) -> CacheKey {
    (Arc::as_ptr(&message.feed).addr(), message.seq)
}

impl Cache {
    pub fn put(&mut self, message: &Message, mut parcel: Parcel, now: Instant) {
        self.expire(now);
        if self.bytes < OWN_BYTES || CACHED_BYTES.load(Relaxed) < SHARED_BYTES {
            // As it came, it would keep the whole of the connection's buffer alive.
            parcel.letter.body = Bytes::copy_from_slice(&parcel.letter.body);
            self.remove(cache_key(message));
            self.bytes += parcel.letter.body.len();
            CACHED_BYTES.fetch_add(parcel.letter.body.len(), Relaxed);
            self.parcels.put(cache_key(message), (now, Box::new(parcel)));
        }
    }

    pub fn take(&mut self, message: &Message, now: Instant) -> Option<Box<Parcel>> {
        self.expire(now);
        self.remove(cache_key(message))
    }

    pub fn expire(&mut self, now: Instant) {
        while let Some((key, _)) = self.parcels.peek_lru().filter(|(_, (read, _))| now - *read >= FRESH) {
            self.remove(*key);
        }
    }

    fn remove(&mut self, key: CacheKey) -> Option<Box<Parcel>> {
        let (_, parcel) = self.parcels.pop(&key)?;
        self.bytes -= parcel.letter.body.len();
        CACHED_BYTES.fetch_sub(parcel.letter.body.len(), Relaxed);
        Some(parcel)
    }
}

impl Drop for Cache {
    fn drop(&mut self) {
        CACHED_BYTES.fetch_sub(self.bytes, Relaxed);
    }
}

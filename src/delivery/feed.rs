//! One consumer that a worker reads, and the messages of it that the worker holds.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};

use super::policy::Source;
use crate::bus::delivery::records::MessageId;
use crate::bus::nats::consumer::ConsumerInfo;
use crate::bus::nats::headers::RoutedHeaders;
use crate::bus::nats::pull::{Pulled, Receipt};
use crate::bus::records::state::Ahead;
use crate::clock::Time;

/// More would not fit the stored position.
const MAX_ACCOUNTS_BEHIND: usize = 5000;

pub struct Feed {
    pub source: Source,
    pub stream: String,
    pub stream_created: String,
    pub consumer: String,
    /// Its stream was deleted and made again, so that its sequences now mean other messages.
    is_replaced: AtomicBool,
    held: Mutex<Held>,
}

/// They stay unacknowledged in JetStream, so none is lost if the process dies.
#[derive(Default)]
struct Held {
    /// The consumer's sequence and the account of each, by the stream's sequence.
    messages: BTreeMap<u64, (u64, Arc<str>)>,
    accounts: BTreeSet<Arc<str>>,
    receipt: Option<Receipt>,
}

/// A reference to a held message. Hundreds of thousands may be in memory, so it is small.
#[derive(Clone)]
pub struct Message {
    pub feed: Arc<Feed>,
    pub seq: u64,
    pub stored: Time,
    pub tried: Tried,
}

#[derive(Clone, Copy)]
pub enum Tried {
    Never,
    /// It has been handed out before, and its delivery record has yet to be read.
    Perhaps,
    Times {
        attempts: u32,
        first: Time,
    },
}

impl Feed {
    pub fn new(source: Source, stream: &str, stream_created: &str, consumer: &str) -> Arc<Self> {
        Arc::new(Self {
            source,
            stream: stream.into(),
            stream_created: stream_created.into(),
            consumer: consumer.into(),
            is_replaced: AtomicBool::new(false),
            held: Mutex::default(),
        })
    }

    /// Keeps `self` if it reads that same stream, since it knows what is held.
    pub fn or(self: Arc<Self>, new: Arc<Self>) -> Arc<Self> {
        if self.stream == new.stream && self.stream_created == new.stream_created {
            return self;
        }
        self.is_replaced.store(true, Relaxed);
        new
    }

    fn lock(&self) -> MutexGuard<'_, Held> {
        self.held.lock()
    }

    pub fn held(&self) -> u64 {
        self.lock().messages.len() as u64
    }

    pub fn holds(&self, seq: u64) -> bool {
        self.lock().messages.contains_key(&seq)
    }

    /// False if it is held already.
    pub fn hold(&self, pulled: &Pulled) -> bool {
        let mut held = self.lock();
        held.receipt.get_or_insert_with(|| pulled.receipt.clone());
        let name = RoutedHeaders::read(&pulled.record.headers).account;
        let account = held.accounts.get(name.as_str()).cloned().unwrap_or_else(|| name.as_str().into());
        held.accounts.insert(account.clone());
        held.messages.insert(pulled.record.seq, (pulled.consumer_seq, account)).is_none()
    }

    /// None unless several accounts feed it, and it is sure to hold every message that the consumer has pending.
    pub fn ahead(&self, consumer: &ConsumerInfo) -> Option<Ahead> {
        let held = self.lock();
        let done = consumer.delivered.stream_seq;
        let messages = || held.messages.range(..=done);
        if held.accounts.len() < 2 || messages().count() as u64 != consumer.num_ack_pending {
            return None;
        }
        let mut pending = BTreeMap::new();
        for (seq, (_, account)) in messages() {
            if !pending.contains_key(&**account) {
                pending.insert(account.to_string(), *seq);
            }
        }
        (pending.len() <= MAX_ACCOUNTS_BEHIND).then_some(Ahead { done, pending })
    }
}

impl Message {
    pub fn id(&self) -> MessageId {
        MessageId { stream: self.feed.stream.clone(), seq: self.seq, stored: self.stored }
    }

    pub fn is_replayed(&self) -> bool {
        self.feed.source == Source::Replayed
    }

    /// Tells JetStream that the destination is done with it.
    pub async fn acknowledge(&self) {
        let receipt = {
            let mut held = self.feed.lock();
            let consumer_seq =
                held.messages.remove(&self.seq).map(|(seq, _)| seq).filter(|_| !self.feed.is_replaced.load(Relaxed));
            held.receipt.as_ref().zip(consumer_seq).map(|(receipt, consumer_seq)| receipt.of(self.seq, consumer_seq))
        };
        if let Some(receipt) = receipt {
            receipt.done().await;
        }
    }
}

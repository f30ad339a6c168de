//! One consumer that a worker reads, and the messages of it that the worker holds.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;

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
    stream_created: String,
    pub consumer: String,
    held: Mutex<Held>,
}

/// They stay unacknowledged in JetStream, so none is lost if the process dies.
#[derive(Default)]
struct Held {
    /// The consumer's sequence and the account of each, by the stream's sequence.
    messages: BTreeMap<u64, (u64, Arc<str>)>,
    accounts: BTreeSet<Arc<str>>,
    receipt: Option<Receipt>,
    /// The stream was deleted and made again, so that its sequences now mean other messages.
    is_replaced: bool,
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
    pub fn new(source: Source, stream: &str, created: &str, consumer: String) -> Self {
        Self { source, stream: stream.into(), stream_created: created.into(), consumer, held: Mutex::default() }
    }

    /// Takes the place of `current`, unless that reads the same stream: it knows what is held.
    pub fn succeed(self, current: &mut Option<Arc<Self>>) -> &Arc<Self> {
        if let Some(old) = current.take_if(|old| old.stream != self.stream || old.stream_created != self.stream_created)
        {
            old.held.lock().is_replaced = true;
        }
        current.get_or_insert_with(|| Arc::new(self))
    }

    pub fn held(&self) -> u64 {
        self.held.lock().messages.len() as u64
    }

    pub fn holds(&self, seq: u64) -> bool {
        self.held.lock().messages.contains_key(&seq)
    }

    /// False if it is held already.
    pub fn hold(&self, pulled: &Pulled) -> bool {
        let mut held = self.held.lock();
        held.receipt.get_or_insert_with(|| pulled.receipt.clone());
        let name = RoutedHeaders::read(&pulled.record.headers).account;
        let account = held.accounts.get(name.as_str()).cloned().unwrap_or_else(|| name.as_str().into());
        held.accounts.insert(account.clone());
        held.messages.insert(pulled.record.seq, (pulled.consumer_seq, account)).is_none()
    }

    /// None unless several accounts feed it, and it is sure to hold every message that the consumer has pending.
    pub fn ahead(&self, consumer: &ConsumerInfo) -> Option<Ahead> {
        let held = self.held.lock();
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
            let mut held = self.feed.held.lock();
            let consumer_seq = held.messages.remove(&self.seq).map(|(seq, _)| seq).filter(|_| !held.is_replaced);
            held.receipt.as_ref().zip(consumer_seq).map(|(receipt, consumer_seq)| receipt.of(self.seq, consumer_seq))
        };
        if let Some(receipt) = receipt {
            receipt.done().await;
        }
    }
}

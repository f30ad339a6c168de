//! Pulling from a consumer, never more than the caller has room for.

use std::time::Duration;

use async_nats::{Message, StatusCode, Subject, Subscriber};
use bytes::Bytes;
use futures_util::StreamExt;
use serde_json::{Value, json};
use tokio::time::Instant;

use super::api::{Api, Record};
use super::error::BusError;
use super::stream_info::nanos;
use crate::clock::Time;

/// How long a request waits at the server. A reconnect loses it, so it is short.
const EXPIRES: Duration = Duration::from_secs(2);
const GRACE: Duration = Duration::from_secs(1);

pub struct Puller {
    api: Api,
    subject: Subject,
    inbox: String,
    messages: Subscriber,
    round: u64,
    /// Messages still due from the open request, and when it must have ended.
    open: Option<(usize, Instant)>,
}

pub struct Pulled {
    pub record: Record,
    /// 1 the first time that the consumer hands the message out.
    pub deliveries: u64,
    pub consumer_seq: u64,
    /// Messages after this one.
    pub pending: u64,
    pub receipt: Receipt,
}

pub enum Next {
    Message(Box<Pulled>),
    /// The request ended with nothing more to give just now.
    Empty,
    /// The request ended at its byte limit.
    Partial,
}

impl Puller {
    pub(super) async fn new(api: &Api, stream: &str, consumer: &str) -> Result<Self, BusError> {
        let inbox = api.client.new_inbox();
        let messages =
            api.client.subscribe(format!("{inbox}.*")).await.map_err(|error| BusError::Other(error.to_string()))?;
        let subject = format!("$JS.API.CONSUMER.MSG.NEXT.{stream}.{consumer}").into();
        Ok(Self { api: api.clone(), subject, inbox, messages, round: 0, open: None })
    }

    /// Waits for a message, asking for up to `room` of them unless a request is still open.
    pub async fn next(&mut self, room: usize) -> Result<Next, BusError> {
        self.next_within(room, EXPIRES).await
    }

    /// The same, for a caller that itself notices a reconnect, and so can leave a request open for longer.
    pub async fn next_within(&mut self, room: usize, expires: Duration) -> Result<Next, BusError> {
        self.receive(room, expires, || json!({"batch": room, "expires": nanos(expires)})).await
    }

    /// Whether a request is open, so that the next call asks for nothing more.
    pub fn is_waiting(&self) -> bool {
        self.open.is_some()
    }

    /// Like [`Self::next`], for messages that are stored already, a few megabytes at a time.
    pub(super) async fn next_stored(&mut self, room: usize) -> Result<Next, BusError> {
        let max_bytes = 2 * self.api.client.max_payload().max(2 << 20);
        self.receive(room, EXPIRES, || json!({"batch": room, "max_bytes": max_bytes, "no_wait": true})).await
    }

    async fn receive(
        &mut self,
        room: usize,
        expires: Duration,
        request: impl FnOnce() -> Value,
    ) -> Result<Next, BusError> {
        let (due, deadline) = match self.open.take() {
            Some(open) => open,
            None => {
                self.api.connected()?;
                self.round += 1;
                let reply = format!("{}.{}", self.inbox, self.round);
                let sent =
                    self.api.client.publish_with_reply(self.subject.clone(), reply, request().to_string().into());
                tokio::time::timeout(EXPIRES, sent).await?.map_err(|error| BusError::Other(error.to_string()))?;
                (room, Instant::now() + expires + GRACE)
            }
        };
        loop {
            let message = tokio::time::timeout_at(deadline.max(Instant::now() + GRACE), self.messages.next()).await?;
            let message = message.ok_or(BusError::Timeout)?;
            let description = message.description.clone().unwrap_or_default();
            // A stored message may carry a status header of its own; only it comes with a reply subject.
            if message.reply.is_some() {
                self.open = (due > 1).then(|| (due - 1, deadline));
                return self.read(message).map(|pulled| Next::Message(Box::new(pulled)));
            }
            if message.subject.rsplit('.').next().and_then(|round| round.parse().ok()) != Some(self.round) {
                continue;
            }
            return match message.status {
                Some(StatusCode::NOT_FOUND | StatusCode::TIMEOUT) => Ok(Next::Empty),
                Some(StatusCode::NO_RESPONDERS) => Err(BusError::NoResponders),
                _ if description.contains("MaxBytes") || description.contains("Batch Completed") => Ok(Next::Partial),
                _ => Err(BusError::Other(format!("the consumer stopped: {description}"))),
            };
        }
    }

    /// Stops pulling, and gives back what had arrived unread, so that another process gets it at once.
    pub async fn close(mut self) {
        let give_back = async {
            let _ = self.messages.drain().await;
            while let Some(message) = self.messages.next().await {
                if let Ok(pulled) = self.read(message) {
                    pulled.receipt.retry_in(Duration::ZERO).await;
                }
            }
        };
        let _ = tokio::time::timeout(Duration::from_millis(500), give_back).await;
    }

    fn read(&self, message: Message) -> Result<Pulled, BusError> {
        // $JS.ACK.[domain.account.]stream.consumer.deliveries.seq.consumer_seq.time.pending[.token]
        let reply = message.reply.unwrap_or_else(|| "".into());
        let skip = if reply.split('.').count() == 9 { 4 } else { 6 };
        let numbers: Vec<u64> = reply.split('.').skip(skip).map_while(|token| token.parse().ok()).collect();
        let [deliveries, seq, consumer_seq, time, pending, ..] = numbers[..] else {
            return Err(BusError::Other("a pulled message has no JetStream reply subject".into()));
        };
        let record = Record {
            subject: message.subject.to_string(),
            seq,
            time: Time::from_millis(time / 1_000_000),
            headers: message.headers.unwrap_or_default(),
            body: message.payload,
        };
        Ok(Pulled { record, deliveries, consumer_seq, pending, receipt: Receipt { api: self.api.clone(), reply } })
    }
}

/// Tells JetStream what became of a message. If the word is lost the message comes again, which is safe.
#[derive(Clone)]
pub struct Receipt {
    api: Api,
    reply: Subject,
}

impl Receipt {
    pub async fn done(&self) {
        self.send(Bytes::from_static(b"+ACK")).await;
    }

    pub async fn retry_in(&self, delay: Duration) {
        let word = if delay.is_zero() { "-NAK".to_owned() } else { format!("-NAK {}", json!({"delay": nanos(delay)})) };
        self.send(word.into()).await;
    }

    pub async fn still_working(&self) {
        if self.api.connected().is_ok() {
            self.send(Bytes::from_static(b"+WPI")).await;
        }
    }

    async fn send(&self, word: Bytes) {
        let _ = tokio::time::timeout(EXPIRES, self.api.client.publish(self.reply.clone(), word)).await;
    }
}

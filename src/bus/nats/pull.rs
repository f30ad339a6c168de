//! Pulling from a consumer, never more than the caller has room for.

use std::time::Duration;

use async_nats::{Message, StatusCode, Subject, Subscriber};
use bytes::Bytes;
use futures_util::StreamExt;
use serde_json::json;
use tokio::time::Instant;

use super::api::{Api, Record};
use super::error::{BusError, ConsumerFault};
use super::notices::ACKS;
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
    /// The most that the server or the consumer lets one request ask for, as its refusals have shown.
    max_batch: usize,
    max_expires: Duration,
    /// A scan acknowledges nothing.
    pub(super) is_scan: bool,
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

async fn subscribe(api: &Api, inbox: &str) -> Result<Subscriber, BusError> {
    api.client.subscribe(format!("{inbox}.*")).await.map_err(|error| BusError::Client(error.to_string()))
}

impl Puller {
    pub(in crate::bus) async fn new(api: &Api, stream: &str, consumer: &str) -> Result<Self, BusError> {
        let inbox = api.client.new_inbox();
        Ok(Self {
            api: api.clone(),
            subject: api.subject(&format!("CONSUMER.MSG.NEXT.{stream}.{consumer}")).into(),
            messages: subscribe(api, &inbox).await?,
            inbox,
            round: 0,
            open: None,
            max_batch: usize::MAX,
            max_expires: Duration::MAX,
            is_scan: false,
        })
    }

    /// Waits for a message, asking for up to `room` of them, or a few megabytes, unless a request is still open.
    pub async fn next(&mut self, room: usize) -> Result<Next, BusError> {
        self.next_within(room, EXPIRES).await
    }

    /// Whether a request is open, so that the next call asks for nothing more.
    pub fn is_waiting(&self) -> bool {
        self.open.is_some()
    }

    /// For a caller that itself notices a reconnect, and so can leave a request open for longer. With no time, it takes
    /// only what is there. It may be cancelled while a request is open, which then stays open.
    pub async fn next_within(&mut self, room: usize, expires: Duration) -> Result<Next, BusError> {
        loop {
            let (due, deadline) = match self.open {
                Some(open) => open,
                None => self.ask(room, expires).await?,
            };
            self.open = Some((due, deadline));
            let message =
                self.message_by(deadline.max(Instant::now() + GRACE)).await.inspect_err(|_| self.open = None)?;
            let description = message.description.clone().unwrap_or_default();
            // A stored message may carry a status header of its own; only it comes with a reply subject.
            if message.reply.is_some() {
                self.open = (due > 1).then(|| (due - 1, deadline));
                return self.read(message).map(|pulled| Next::Message(Box::new(pulled)));
            }
            if message.subject.rsplit('.').next().and_then(|round| round.parse().ok()) != Some(self.round) {
                continue;
            }
            self.open = None;
            if self.learn_limit(&description) {
                continue;
            }
            return match message.status {
                Some(StatusCode::NOT_FOUND | StatusCode::TIMEOUT) => Ok(Next::Empty),
                Some(StatusCode::NO_RESPONDERS) => Err(BusError::NoResponders),
                _ if description.contains("Exceeds MaxBytes") || description.contains("Batch Completed") => {
                    Ok(Next::Partial)
                }
                _ if description.contains("Server Shutdown") => {
                    Err(BusError::Disconnected("it is shutting down".into()))
                }
                _ => Err(ConsumerFault::Stopped(description).into()),
            };
        }
    }

    /// Opens a request. Gives the number of messages that it asks for, and when it must have ended.
    async fn ask(&mut self, room: usize, expires: Duration) -> Result<(usize, Instant), BusError> {
        self.api.connected()?;
        self.permitted()?;
        self.round += 1;
        let batch = room.min(self.max_batch);
        let expires = expires.min(self.max_expires);
        let reply = format!("{}.{}", self.inbox, self.round);
        let max_bytes = 2 * self.api.client.max_payload().max(2 << 20);
        let request =
            json!({"batch": batch, "max_bytes": max_bytes, "expires": nanos(expires), "no_wait": expires.is_zero()});
        let sent = self.api.client.publish_with_reply(self.subject.clone(), reply, request.to_string().into());
        tokio::time::timeout(EXPIRES, sent).await?.map_err(|error| BusError::Client(error.to_string()))?;
        Ok((batch, Instant::now() + if self.is_scan { EXPIRES } else { expires } + GRACE))
    }

    async fn message_by(&mut self, deadline: Instant) -> Result<Message, BusError> {
        let mut notices = self.api.notices.subscribe();
        loop {
            tokio::select! {
                biased;
                message = tokio::time::timeout_at(deadline, self.messages.next()) => {
                    return message?.ok_or(BusError::Timeout);
                }
                _ = notices.changed() => self.permitted()?,
            }
        }
    }

    /// Fails if NATS has refused our requests, or the acknowledgements without which every message comes again.
    fn permitted(&self) -> Result<(), BusError> {
        let notices = self.api.notices.borrow();
        let needed = [Some(self.subject.as_str()), (!self.is_scan).then_some(ACKS)];
        let denied = needed.into_iter().flatten().find(|subject| notices.denies(subject));
        denied.map_or(Ok(()), |subject| Err(BusError::Denied(subject.into())))
    }

    /// Whether `refusal` names a lower limit than was known, so that a smaller request can follow.
    fn learn_limit(&mut self, refusal: &str) -> bool {
        let known = (self.max_batch, self.max_expires);
        match refusal.split_once(" of ") {
            Some(("Exceeded MaxRequestBatch", limit)) => self.max_batch = limit.parse().unwrap_or(1),
            Some(("Exceeded MaxRequestExpires", limit)) => {
                self.max_expires = humantime::parse_duration(limit).unwrap_or(GRACE)
            }
            _ => {}
        }
        known != (self.max_batch, self.max_expires)
    }

    /// Abandons the open request. What it has brought and nobody has read stays pending.
    pub async fn restart(&mut self) -> Result<(), BusError> {
        self.inbox = self.api.client.new_inbox();
        self.messages = subscribe(&self.api, &self.inbox).await?;
        self.open = None;
        Ok(())
    }

    fn read(&self, message: Message) -> Result<Pulled, BusError> {
        let reply = message.reply.unwrap_or_else(|| "".into());
        let numbers: Vec<u64> =
            reply.split('.').skip(first_number(&reply)).map_while(|token| token.parse().ok()).collect();
        let [deliveries, seq, consumer_seq, time, pending, ..] = numbers[..] else {
            return Err(BusError::Garbled);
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

/// In `$JS.ACK.[domain.account.]stream.consumer.deliveries.seq.consumer_seq.time.pending[.token]`.
fn first_number(reply: &str) -> usize {
    if reply.split('.').count() == 9 { 4 } else { 6 }
}

/// Tells JetStream what became of a message. If the word is lost the message comes again, which is safe.
#[derive(Clone)]
pub struct Receipt {
    api: Api,
    reply: Subject,
}

impl Receipt {
    /// That of another message of the same consumer. So a reader that holds very many needs to keep only their numbers.
    pub fn of(&self, seq: u64, consumer_seq: u64) -> Self {
        let numbers = [seq.to_string(), consumer_seq.to_string()];
        let mut tokens: Vec<&str> = self.reply.split('.').collect();
        let at = first_number(&self.reply) + 1;
        tokens.splice(at..at + 2, numbers.iter().map(String::as_str));
        Self { api: self.api.clone(), reply: tokens.join(".").into() }
    }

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

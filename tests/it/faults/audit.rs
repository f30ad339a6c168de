//! The one checker. Every event that got 200 is stored exactly once on each of its subjects, is delivered at
//! least once or is a dead letter, and is seen nowhere else.

use std::fmt;
use std::time::{Duration, Instant};

use async_nats::Client;
use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::StreamExt;
use serde_json::{Value, json};

use super::journal::{Books, Fate, Journal};
use super::traffic::{PLACES, PROBE_SUBJECT};
use crate::support::{Nats, eventually};

pub const EVENTS: &str = "stripe-router-events";
const DEAD: &str = "stripe-router-dead";
const NO_MESSAGE: u64 = 10037;
const NO_STREAM: u64 = 10059;

/// How long nothing may move before what is missing counts as lost. What a killed router had in flight comes
/// back after 12 s.
const STANDSTILL: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Report {
    pub events: usize,
    pub refused: usize,
    pub stored: usize,
    pub redelivered: usize,
    pub dead: usize,
    unstored: Vec<String>,
    undelivered: Vec<String>,
    doubled: Vec<String>,
    wrongs: Vec<String>,
}

/// Waits for the last deliveries, and panics if a promise is broken. Events numbered below `forfeited` may be
/// missing, but not doubled or misplaced.
pub async fn audit(nats: &Nats, journal: &Journal, forfeited: usize) -> Report {
    let client = nats.client().await;
    let (mut events, mut dead) = (Reader::new(&client, EVENTS), Reader::new(&client, DEAD));
    let (mut least_missing, mut moved) = (usize::MAX, Instant::now());
    loop {
        events
            .read_on(|subject, body| {
                if subject != PROBE_SUBJECT
                    && let Some(fate) = journal.books().sighting("stored", subject.split('.').nth(1).unwrap(), body)
                {
                    fate.stored += 1;
                }
            })
            .await;
        // NAMESPACE._internal.dead.DESTINATION.ACCOUNT.EVENT
        dead.read_on(|subject, body| {
            if let Some(fate) = journal.books().sighting("dead", subject.split('.').nth(3).unwrap(), body) {
                fate.dead = true;
            }
        })
        .await;
        let report = Report::of(&journal.books(), forfeited);
        let missing = report.unstored.len() + report.undelivered.len();
        if missing < least_missing {
            (least_missing, moved) = (missing, Instant::now());
        }
        let broken = !report.doubled.is_empty() || !report.wrongs.is_empty();
        if broken || missing > 0 && moved.elapsed() >= STANDSTILL {
            panic!("{report}\n{}", Value::from(nats.consumers(EVENTS).await));
        }
        if missing == 0 {
            return report;
        }
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
}

impl Report {
    fn of(books: &Books, forfeited: usize) -> Self {
        let mut report =
            Self { events: books.accepted, refused: books.refused, wrongs: books.wrongs.clone(), ..Self::default() };
        for (n, fates) in books.events.iter().enumerate() {
            for (place, &Fate { stored, delivered, dead, .. }) in
                PLACES.iter().zip(fates).filter(|(_, fate)| fate.belongs)
            {
                report.stored += usize::from(stored);
                report.redelivered += usize::from(delivered.saturating_sub(1));
                report.dead += usize::from(dead);
                let list = match stored {
                    2.. => &mut report.doubled,
                    _ if n < forfeited => continue,
                    0 => &mut report.unstored,
                    1 if delivered == 0 && !dead => &mut report.undelivered,
                    1 => continue,
                };
                list.push(format!("evt_n{n} at {place}"));
            }
        }
        report
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { events, refused, stored, redelivered, dead, .. } = self;
        write!(f, "{events} events, {refused} failed requests, {stored} stored, {redelivered} repeated, {dead} dead")?;
        for (what, list) in [
            ("answered 200 but not stored", &self.unstored),
            ("stored more than once", &self.doubled),
            ("neither delivered nor a dead letter", &self.undelivered),
            ("wrong", &self.wrongs),
        ] {
            if !list.is_empty() {
                write!(f, "\n{} {what}: {}", list.len(), list[..list.len().min(8)].join(", "))?;
            }
        }
        Ok(())
    }
}

/// Reads a stream by sequence, which needs no consumer.
struct Reader<'a> {
    client: &'a Client,
    stream: &'a str,
    next: u64,
}

impl<'a> Reader<'a> {
    fn new(client: &'a Client, stream: &'a str) -> Self {
        Self { client, stream, next: 1 }
    }

    async fn read_on(&mut self, mut each: impl FnMut(&str, &[u8])) {
        let last = self.ask("INFO", json!({})).await["state"]["last_seq"].as_u64().unwrap_or(0);
        let gets = futures_util::stream::iter(self.next..=last).map(|seq| self.ask("MSG.GET", json!({"seq": seq})));
        gets.buffer_unordered(64)
            .for_each(|reply| {
                if let Some(subject) = reply["message"]["subject"].as_str() {
                    each(subject, &BASE64_STANDARD.decode(reply["message"]["data"].as_str().unwrap()).unwrap());
                }
                std::future::ready(())
            })
            .await;
        self.next = self.next.max(last + 1);
    }

    async fn ask(&self, operation: &str, query: Value) -> Value {
        let subject = format!("$JS.API.STREAM.{operation}.{}", self.stream);
        eventually(&subject, async || {
            let reply = self.client.request(subject.clone(), query.to_string().into()).await.ok()?;
            let reply: Value = serde_json::from_slice(&reply.payload).unwrap();
            matches!(reply["error"]["err_code"].as_u64(), None | Some(NO_MESSAGE | NO_STREAM)).then_some(reply)
        })
        .await
    }
}

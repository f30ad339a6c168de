//! The most that a router could reach: an HTTP server that checks the signature, passes once over the JSON, and makes
//! the router's writes. It decides nothing and logs nothing.

use std::cell::Cell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use async_nats::header::{NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, NATS_MESSAGE_ID};
use async_nats::jetstream::{self, stream};
use async_nats::{Client, HeaderMap};
use bytes::Bytes;
use clap::ValueEnum;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use serde::Deserialize;
use serde::de::IgnoredAny;
use tokio::net::TcpListener;

use crate::source::signature;
use crate::stories::SECRET;

/// About the size of a ledger record.
const RECORD: Bytes = Bytes::from_static(&[b' '; 256]);
const AGE: Duration = Duration::from_secs(30 * 24 * 3600);

#[derive(Clone, Copy, ValueEnum)]
pub enum Writes {
    /// It does not look at the body either.
    Nothing,
    Event,
    /// A record by compare-and-set, and then the event.
    ClaimAndEvent,
    /// Before those, the records of a session and its payment.
    Session,
    /// The 17 that the four events of `stories::payment` need. It reads nothing, and registers no waiter.
    Payment,
}

/// One connection's writes.
struct Writer {
    client: Client,
    connection: u64,
    requests: Cell<u64>,
    /// The events of this payment that wait for its session.
    waiting: Cell<Vec<Waiting>>,
}

struct Waiting {
    id: String,
    body: Bytes,
    parked: u64,
    record: u64,
}

/// NATS is at `NATS_URL`.
pub async fn serve(addr: SocketAddr, writes: Writes) -> Result<()> {
    let client = async_nats::connect(std::env::var("NATS_URL")?).await?;
    for name in ["ledger", "parked", "owners"] {
        jetstream::new(client.clone()).create_stream(store(name)).await?;
    }
    let listener = TcpListener::bind(addr).await?;
    for connection in 0.. {
        let (stream, _) = listener.accept().await?;
        stream.set_nodelay(true)?;
        let writer =
            Rc::new(Writer { client: client.clone(), connection, requests: Cell::new(0), waiting: Cell::default() });
        let service = service_fn(move |request: Request<Incoming>| {
            let writer = writer.clone();
            async move {
                let (head, body) = request.into_parts();
                let body = body.collect().await?.to_bytes();
                if !matches!(writes, Writes::Nothing) {
                    check(&head.headers, &body)?;
                }
                writer.store(writes, body).await?;
                anyhow::Ok(Response::new(Full::new(Bytes::from_static(b"ok"))))
            }
        });
        tokio::task::spawn_local(http1::Builder::new().writev(false).serve_connection(TokioIo::new(stream), service));
    }
    Ok(())
}

fn check(headers: &hyper::HeaderMap, body: &[u8]) -> Result<()> {
    let header = headers.get("stripe-signature").context("no signature")?.to_str()?;
    let (time, _) = header.trim_start_matches("t=").split_once(',').context("no time")?;
    ensure!(signature(SECRET, time.parse()?, body) == header, "a wrong signature");
    Ok(serde_json::from_slice::<IgnoredAny>(body).map(drop)?)
}

/// Configured as the router's own stores are.
fn store(name: &str) -> stream::Config {
    stream::Config {
        name: name.into(),
        subjects: vec![format!("{name}.>")],
        discard: stream::DiscardPolicy::New,
        max_age: AGE,
        max_messages_per_subject: 1,
        duplicate_window: Duration::from_secs(1),
        ..Default::default()
    }
}

impl Writer {
    async fn store(&self, writes: Writes, body: Bytes) -> Result<()> {
        let number = self.requests.replace(self.requests.get() + 1);
        let id = format!("evt_{:012}{number:012}", self.connection);
        match (writes, number % 4) {
            (Writes::Nothing, _) => Ok(()),
            (Writes::Event, _) => self.publish(&id, body).await,
            (Writes::ClaimAndEvent, _) | (Writes::Payment, 3) => self.route(&id, 0, body).await,
            (Writes::Payment, 0) => {
                self.swap(format!("owners.ch_{id}"), 0, RECORD).await?;
                self.park(id, body).await
            }
            (Writes::Payment, 1) => self.park(id, body).await,
            (Writes::Session | Writes::Payment, _) => {
                self.swap(format!("owners.cs_{id}"), 0, RECORD).await?;
                self.swap(format!("owners.pi_{id}"), 0, RECORD).await?;
                self.route(&id, 0, body).await?;
                self.release().await
            }
        }
    }

    async fn park(&self, id: String, body: Bytes) -> Result<()> {
        let parked = self.swap(format!("parked.{id}"), 0, body.clone()).await?;
        let record = self.swap(format!("ledger.{id}"), 0, RECORD).await?;
        let mut waiting = self.waiting.take();
        waiting.push(Waiting { id, body, parked, record });
        self.waiting.set(waiting);
        Ok(())
    }

    async fn release(&self) -> Result<()> {
        for Waiting { id, body, parked, record } in self.waiting.take() {
            self.route(&id, record, body).await?;
            let request = format!(r#"{{"seq":{parked},"no_erase":true}}"#);
            self.request("$JS.API.STREAM.MSG.DELETE.parked".into(), HeaderMap::new(), request.into()).await?;
        }
        Ok(())
    }

    async fn route(&self, id: &str, record: u64, body: Bytes) -> Result<()> {
        self.swap(format!("ledger.{id}"), record, RECORD).await?;
        self.publish(id, body).await
    }

    async fn swap(&self, subject: String, seq: u64, body: Bytes) -> Result<u64> {
        let mut headers = HeaderMap::new();
        headers.insert(NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, seq.to_string());
        self.request(subject, headers, body).await
    }

    async fn publish(&self, id: &str, body: Bytes) -> Result<()> {
        let mut headers = HeaderMap::new();
        headers.insert(NATS_MESSAGE_ID, id);
        self.request("stripe.shop".into(), headers, body).await.map(drop)
    }

    /// Gives the sequence of the message, if it has stored one.
    async fn request(&self, subject: String, headers: HeaderMap, body: Bytes) -> Result<u64> {
        #[derive(Deserialize)]
        struct Answer {
            #[serde(default)]
            seq: u64,
            error: Option<serde_json::Value>,
        }
        let request = async_nats::Request::new().headers(headers).payload(body).timeout(None);
        let answer: Answer = serde_json::from_slice(&self.client.send_request(subject, request).await?.payload)?;
        ensure!(answer.error.is_none(), "NATS answered {:?}", answer.error);
        Ok(answer.seq)
    }
}

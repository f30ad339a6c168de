//! The most that a router could reach: an HTTP server that does only what the manual promises for each event. It checks
//! the signature, reads the id, type and site, makes the router's requests with their headers and within a deadline, logs
//! a line and answers with the subject. It has no routes, accounts, quota or metrics, and decides nothing.

use std::cell::{Cell, RefCell};
use std::io::{BufWriter, Stderr, Write};
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use async_nats::header::{NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, NATS_MESSAGE_ID};
use async_nats::jetstream::{self, stream};
use async_nats::{Client, HeaderMap, HeaderName};
use bytes::Bytes;
use clap::ValueEnum;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::header::CONTENT_TYPE;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response};
use hyper_util::rt::{TokioIo, TokioTimer};
use serde::Deserialize;
use tokio::net::TcpListener;
use tokio::time::timeout;
use tokio::try_join;

use crate::source::signature;
use crate::stories::SECRET;

/// About the size of a ledger record.
const RECORD: Bytes = Bytes::from_static(&[b' '; 256]);
const AGE: Duration = Duration::from_secs(30 * 24 * 3600);
const DEADLINE: Duration = Duration::from_millis(4500);
const ANSWER: Bytes = Bytes::from_static(br#"{"received":true,"subjects":["stripe.shop"]}"#);
const FORMAT: HeaderName = HeaderName::from_static("Stripe-Router-Format");
const ACCOUNT: HeaderName = HeaderName::from_static("Stripe-Router-Account");

#[derive(Clone, Copy, PartialEq, ValueEnum)]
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
    /// All 25 requests of those events: also four reads, three waiters and the session's short name.
    WholePayment,
}

#[derive(Deserialize)]
struct Event<'a> {
    id: &'a str,
    #[serde(rename = "type")]
    kind: &'a str,
    #[serde(borrow)]
    data: Data<'a>,
}

#[derive(Deserialize)]
struct Data<'a> {
    #[serde(borrow)]
    object: Object<'a>,
}

#[derive(Deserialize)]
struct Object<'a> {
    #[serde(borrow)]
    metadata: Metadata<'a>,
}

#[derive(Deserialize)]
struct Metadata<'a> {
    site: Option<&'a str>,
}

/// One connection's work.
struct Writer {
    client: Client,
    log: Rc<RefCell<BufWriter<Stderr>>>,
    writes: Writes,
    requests: Cell<u64>,
    /// The events of this payment that wait for its session.
    waiting: Cell<Vec<Waiting>>,
    /// Its charge and its payment, each with the version of its record.
    objects: Cell<[Versioned; 2]>,
}

type Versioned = (String, u64);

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
    let log = Rc::new(RefCell::new(BufWriter::new(std::io::stderr())));
    let mut http = http1::Builder::new();
    // With a timer, hyper limits the time that a request's headers may take.
    http.writev(false).half_close(true).timer(TokioTimer::new());
    loop {
        let (stream, _) = listener.accept().await?;
        stream.set_nodelay(true)?;
        let writer = Rc::new(Writer {
            client: client.clone(),
            log: log.clone(),
            writes,
            requests: Cell::new(0),
            waiting: Cell::default(),
            objects: Cell::default(),
        });
        let service = service_fn(move |request| writer.clone().answer(request));
        tokio::task::spawn_local(http.serve_connection(TokioIo::new(stream), service));
    }
}

fn check(headers: &hyper::HeaderMap, body: &[u8]) -> Result<()> {
    let header = headers.get("stripe-signature").context("no signature")?.to_str()?;
    let (time, _) = header.trim_start_matches("t=").split_once(',').context("no time")?;
    ensure!(signature(SECRET, time.parse()?, body) == header, "a wrong signature");
    Ok(())
}

/// Configured as the router's own stores are.
fn store(name: &str) -> stream::Config {
    stream::Config {
        name: name.into(),
        subjects: vec![format!("{name}.>")],
        discard: stream::DiscardPolicy::New,
        max_age: AGE,
        max_messages_per_subject: 1,
        allow_direct: true,
        duplicate_window: Duration::from_secs(1),
        ..Default::default()
    }
}

impl Writer {
    async fn answer(self: Rc<Self>, request: Request<Incoming>) -> Result<Response<Full<Bytes>>> {
        let (head, body) = request.into_parts();
        let body = body.collect().await?.to_bytes();
        if self.writes != Writes::Nothing {
            check(&head.headers, &body)?;
            let Event { id, kind, data } = serde_json::from_str(str::from_utf8(&body)?)?;
            timeout(DEADLINE, self.store(id, body.clone())).await??;
            let site = data.object.metadata.site.unwrap_or_default();
            writeln!(
                self.log.borrow_mut(),
                r#"{{"level":"INFO","message":"stored","id":"{id}","account":"default","type":"{kind}","site":"{site}"}}"#
            )?;
        }
        Ok(Response::builder().header(CONTENT_TYPE, "application/json").body(Full::new(ANSWER))?)
    }

    async fn store(&self, id: &str, body: Bytes) -> Result<()> {
        let number = self.requests.replace(self.requests.get() + 1);
        match self.writes {
            Writes::Nothing => Ok(()),
            Writes::Event => self.publish(id, body).await,
            Writes::ClaimAndEvent => self.route(id, 0, body).await,
            Writes::Session => {
                self.swap(format!("owners.cs_{id}"), 0, RECORD).await?;
                self.swap(format!("owners.pi_{id}"), 0, RECORD).await?;
                self.route(id, 0, body).await
            }
            Writes::Payment | Writes::WholePayment => self.pay(number % 4, id, body).await,
        }
    }

    /// One of a payment's events, of which the first two wait for the third.
    async fn pay(&self, step: u64, id: &str, body: Bytes) -> Result<()> {
        let [mut charge, mut payment] = self.objects.take();
        let is_whole = self.writes == Writes::WholePayment;
        match step {
            0 => {
                charge = (format!("owners.ch_{id}"), 0);
                payment = (format!("owners.pi_{id}"), 0);
                self.update(&mut charge).await?;
                if is_whole {
                    self.read(&payment).await?;
                }
                self.park(id, body).await?;
                if is_whole {
                    try_join!(self.update(&mut charge), self.update(&mut payment))?;
                }
            }
            1 => {
                self.park(id, body).await?;
                if is_whole {
                    self.update(&mut payment).await?;
                }
            }
            2 => {
                self.swap(format!("owners.cs_{id}"), 0, RECORD).await?;
                if is_whole {
                    try_join!(self.update(&mut payment), self.swap(format!("owners.short_{id}"), 0, RECORD))?;
                } else {
                    self.update(&mut payment).await?;
                }
                self.route(id, 0, body).await?;
                if is_whole {
                    self.read(&charge).await?;
                }
                self.release().await?;
            }
            _ => {
                if is_whole {
                    try_join!(self.read(&charge), self.read(&payment))?;
                }
                self.route(id, 0, body).await?;
            }
        }
        self.objects.set([charge, payment]);
        Ok(())
    }

    async fn update(&self, (subject, version): &mut Versioned) -> Result<()> {
        *version = self.swap(subject.clone(), *version, RECORD).await?;
        Ok(())
    }

    async fn read(&self, (subject, _): &Versioned) -> Result<()> {
        let request = async_nats::Request::new().timeout(None);
        self.client.send_request(format!("$JS.API.DIRECT.GET.owners.{subject}"), request).await?;
        Ok(())
    }

    async fn park(&self, id: &str, body: Bytes) -> Result<()> {
        let parked = self.swap(format!("parked.{id}"), 0, body.clone()).await?;
        let record = self.swap(format!("ledger.{id}"), 0, RECORD).await?;
        let mut waiting = self.waiting.take();
        waiting.push(Waiting { id: id.into(), body, parked, record });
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
        headers.insert(FORMAT, "2");
        headers.insert(NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, seq.to_string());
        self.request(subject, headers, body).await
    }

    async fn publish(&self, id: &str, body: Bytes) -> Result<()> {
        let mut headers = HeaderMap::new();
        headers.insert(FORMAT, "1");
        headers.insert(ACCOUNT, "default");
        headers.insert(NATS_MESSAGE_ID, ["default", "stripe.shop", id].join(" "));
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

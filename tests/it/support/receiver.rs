//! An HTTP or HTTPS server that records what it gets and answers as the test says.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axum::body::Body;
use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{HeaderMap, Request, Response};
use hyper_util::rt::TokioIo;
use rustls::pki_types::PrivatePkcs8KeyDer;
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;
use tokio_util::task::AbortOnDropHandle;

use super::tls::crypto_provider;
use super::{Authority, Port, eventually};

/// One request, recorded before it is answered.
#[derive(Clone, Debug)]
pub struct Received {
    pub at: Instant,
    pub method: String,
    /// With the query, if there is one.
    pub path: String,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Received {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    /// The event's id, in either format.
    pub fn id(&self) -> String {
        self.json()["id"].as_str().unwrap().to_owned()
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Answer {
    status: u16,
    headers: Vec<(String, String)>,
    delay: Duration,
    body: Bytes,
    endless: bool,
}

impl Answer {
    pub fn ok() -> Self {
        Self::status(200)
    }

    pub fn status(status: u16) -> Self {
        Self { status, headers: Vec::new(), delay: Duration::ZERO, body: Bytes::new(), endless: false }
    }

    /// Keeps the connection open and says nothing.
    pub fn hang() -> Self {
        Self::ok().after(Duration::MAX)
    }

    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.push((name.to_owned(), value.to_owned()));
        self
    }

    pub fn body(mut self, body: impl Into<Bytes>) -> Self {
        self.body = body.into();
        self
    }

    /// Sends a body for as long as the client reads.
    pub fn endless(mut self) -> Self {
        self.endless = true;
        self
    }

    pub fn after(mut self, delay: Duration) -> Self {
        self.delay = delay;
        self
    }

    async fn into_response(self) -> Response<Body> {
        if !self.delay.is_zero() {
            tokio::time::sleep(self.delay).await;
        }
        let mut response = Response::builder().status(self.status);
        for (name, value) in self.headers {
            response = response.header(name, value);
        }
        let body = if self.endless {
            let chunk = Ok::<_, Infallible>(Bytes::from_static(&[b'x'; 16 * 1024]));
            Body::from_stream(futures_util::stream::repeat(chunk))
        } else {
            Body::from(self.body)
        };
        response.body(body).unwrap()
    }
}

struct State {
    requests: Vec<Received>,
    connections: usize,
    decide: Box<dyn FnMut(&Received) -> Answer + Send>,
}

/// Answers 200 until told otherwise. It runs on the test's runtime, so a test must not block.
pub struct Receiver {
    port: Port,
    tls: Option<TlsAcceptor>,
    state: Arc<Mutex<State>>,
    task: Option<AbortOnDropHandle<()>>,
}

impl Receiver {
    pub async fn start() -> Self {
        Self::listen(None).await
    }

    pub async fn start_tls(authority: &Authority) -> Self {
        let (certificate, key) = authority.issue();
        Self::start_with_certificate(&certificate, &key).await
    }

    pub async fn start_with_certificate(certificate: &rcgen::Certificate, key: &rcgen::KeyPair) -> Self {
        let key = PrivatePkcs8KeyDer::from(key.serialize_der());
        let builder =
            rustls::ServerConfig::builder_with_provider(crypto_provider()).with_safe_default_protocol_versions();
        let config =
            builder.unwrap().with_no_client_auth().with_single_cert(vec![certificate.der().clone()], key.into());
        Self::listen(Some(Arc::new(config.unwrap()).into())).await
    }

    pub async fn answering(decide: impl FnMut(&Received) -> Answer + Send + 'static) -> Self {
        let receiver = Self::start().await;
        receiver.answer(decide);
        receiver
    }

    async fn listen(tls: Option<TlsAcceptor>) -> Self {
        let state = State { requests: Vec::new(), connections: 0, decide: Box::new(|_| Answer::ok()) };
        let mut receiver = Self { port: Port::reserve(), tls, state: Arc::new(Mutex::new(state)), task: None };
        receiver.restart().await;
        receiver
    }

    /// Decides the answers from now on.
    pub fn answer(&self, decide: impl FnMut(&Received) -> Answer + Send + 'static) {
        self.state.lock().unwrap().decide = Box::new(decide);
    }

    /// Closes its connections and refuses new ones. What it recorded stays.
    pub async fn stop(&mut self) {
        if let Some(task) = self.task.take() {
            task.abort();
            let _ = task.await;
        }
    }

    /// Listens again on the same port.
    pub async fn restart(&mut self) {
        self.stop().await;
        let listener = TcpListener::bind(self.addr()).await.unwrap();
        let task = tokio::spawn(accept(listener, self.tls.clone(), self.state.clone()));
        self.task = Some(AbortOnDropHandle::new(task));
    }

    pub fn addr(&self) -> SocketAddr {
        self.port.addr()
    }

    pub fn url(&self, path: &str) -> String {
        let scheme = if self.tls.is_some() { "https" } else { "http" };
        format!("{scheme}://{}{path}", self.addr())
    }

    pub fn requests(&self) -> Vec<Received> {
        self.state.lock().unwrap().requests.clone()
    }

    /// Drops the requests recorded so far, which a long run has no room for.
    pub fn forget(&self) {
        self.state.lock().unwrap().requests.clear();
    }

    pub fn count(&self) -> usize {
        self.state.lock().unwrap().requests.len()
    }

    /// How many TCP connections it has accepted, failed handshakes included.
    pub fn connections(&self) -> usize {
        self.state.lock().unwrap().connections
    }

    /// The event id of each request, in order of arrival.
    pub fn ids(&self) -> Vec<String> {
        self.requests().iter().map(Received::id).collect()
    }

    /// Waits for at least `count` requests, and gives all so far.
    pub async fn wait_for(&self, count: usize) -> Vec<Received> {
        let what = format!("the receiver has {count} request(s)");
        eventually(&what, async || self.count() >= count).await;
        self.requests()
    }

    /// Waits for the first request that carries this event.
    pub async fn wait_for_event(&self, id: &str) -> Received {
        let mut seen = 0;
        eventually(&format!("the receiver gets {id}"), async || {
            let state = self.state.lock().unwrap();
            let from = std::mem::replace(&mut seen, state.requests.len());
            let mut new = state.requests[from..].iter();
            new.find(|request| request.id() == id).cloned()
        })
        .await
    }
}

async fn accept(listener: TcpListener, tls: Option<TlsAcceptor>, state: Arc<Mutex<State>>) {
    let mut connections = JoinSet::new();
    while let Ok((stream, _)) = listener.accept().await {
        let _ = stream.set_nodelay(true);
        state.lock().unwrap().connections += 1;
        let (tls, state) = (tls.clone(), state.clone());
        connections.spawn(async move {
            match tls {
                None => serve(stream, state).await,
                Some(tls) => {
                    if let Ok(stream) = tls.accept(stream).await {
                        serve(stream, state).await;
                    }
                }
            }
        });
        while connections.try_join_next().is_some() {}
    }
}

async fn serve(stream: impl AsyncRead + AsyncWrite + Unpin, state: Arc<Mutex<State>>) {
    let service = service_fn(|request| respond(request, state.clone()));
    let connection = http1::Builder::new().serve_connection(TokioIo::new(stream), service);
    let _ = connection.await;
}

async fn respond(request: Request<Incoming>, state: Arc<Mutex<State>>) -> hyper::Result<Response<Body>> {
    let (head, body) = request.into_parts();
    let received = Received {
        body: body.collect().await?.to_bytes(),
        at: Instant::now(),
        method: head.method.to_string(),
        path: head.uri.to_string(),
        headers: head.headers,
    };
    let answer = {
        let mut state = state.lock().unwrap();
        let answer = (state.decide)(&received);
        state.requests.push(received);
        answer
    };
    Ok(answer.into_response().await)
}

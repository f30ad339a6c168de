//! One listener's WebSocket, relayed to and from the destination's worker in whichever process that is.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Context, ensure};
use futures_util::{SinkExt, StreamExt};
use tokio::net::TcpStream;
use tokio::sync::Mutex;
use tokio::time::{Instant, MissedTickBehavior, interval, timeout};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};
use tokio_util::sync::CancellationToken;

use crate::bus::delivery::leases::{Known, Leases};
use crate::bus::delivery::relay::{Inbox, Peer};
use crate::bus::{Bus, BusError};
use crate::delivery::endpoint::LISTEN_ORIGIN;
use crate::delivery::listen::protocol::{CLAIM_EVERY, Claim, Notice, PING_EVERY, Reply, Report, SILENCE, Welcome};
use crate::text::clip;

/// A reply holds only the start of the handler's answer.
const MAX_REPLY_BYTES: usize = 32 << 10;

type Socket = WebSocketStream<TcpStream>;

/// Which destinations take listeners. However many ask, NATS is asked only a few times a second.
pub struct Directory {
    pub bus: Arc<Bus>,
    leases: Mutex<(Option<Instant>, Known<Leases>)>,
}

impl Directory {
    pub fn new(bus: Arc<Bus>) -> Self {
        Self { bus, leases: Mutex::default() }
    }

    pub async fn takes_listeners(&self, destination: &str) -> Result<bool, BusError> {
        let (read, leases) = &mut *self.leases.lock().await;
        if read.is_none_or(|read| read.elapsed() >= CLAIM_EVERY / 4) {
            self.bus.state.refresh_leases(leases).await?;
            *read = Some(Instant::now());
        }
        let offers = leases.1.get(destination).map_or(&[][..], |lease| &lease.offers);
        Ok(offers.iter().any(|(meaning, _)| meaning.origin == LISTEN_ORIGIN))
    }
}

pub struct Session {
    pub directory: Arc<Directory>,
    pub destination: String,
    pub claim: Claim,
    pub inbox: Inbox,
}

impl Session {
    pub async fn run(mut self, stream: TcpStream, welcome: Welcome, stop: CancellationToken) {
        let limit = Some(MAX_REPLY_BYTES);
        let config = WebSocketConfig::default().read_buffer_size(4 << 10).max_message_size(limit).max_frame_size(limit);
        let mut socket = Socket::from_raw_socket(stream, Role::Server, Some(config)).await;
        let name = clip(&self.claim.wish.name, 255).into_owned();
        tracing::info!(destination = self.destination, name, "listener connected");
        let cause = self.relay(&mut socket, welcome, &stop).await.unwrap_or_else(|error| error.to_string());
        self.report(Report::Leave { session: self.claim.session.clone() }).await;
        tracing::info!(destination = self.destination, name, cause, "listener left");
        // Closing with unread bytes would reset the connection, and the listener might never learn why.
        let close = async {
            let _ = socket.close(None).await;
            while let Some(Ok(_)) = socket.next().await {}
        };
        let _ = timeout(CLAIM_EVERY, close).await;
    }

    /// Returns why it has ended.
    async fn relay(
        &mut self,
        socket: &mut Socket,
        welcome: Welcome,
        stop: &CancellationToken,
    ) -> anyhow::Result<String> {
        tell(socket, &Notice::Welcome(welcome)).await?;
        let began = Instant::now();
        let mut listener_heard = began;
        let mut worker_heard = began;
        let mut pinged = began;
        let mut claims = interval(CLAIM_EVERY);
        claims.set_missed_tick_behavior(MissedTickBehavior::Delay);
        // The requests that the listener has yet to answer.
        let mut open = BTreeSet::new();
        loop {
            tokio::select! {
                biased;
                () = stop.cancelled(), if open.is_empty() => return Ok("the router is stopping".into()),
                _ = claims.tick() => {
                    ensure!(listener_heard.elapsed() < SILENCE, "it has gone silent");
                    ensure!(worker_heard.elapsed() < SILENCE, "no process delivers to the destination");
                    self.report(Report::Claim(Claim { age: began.elapsed(), ..self.claim.clone() })).await;
                    if worker_heard.elapsed() > 2 * CLAIM_EVERY {
                        let takes = timeout(CLAIM_EVERY / 2, self.directory.takes_listeners(&self.destination)).await;
                        ensure!(!matches!(takes, Ok(Ok(false))), "the destination takes listeners no more");
                    }
                    if pinged.elapsed() >= PING_EVERY {
                        pinged = Instant::now();
                        send(socket, Message::Ping(Default::default())).await?;
                    }
                }
                notice = self.inbox.next() => {
                    worker_heard = Instant::now();
                    match notice? {
                        Notice::Welcome(_) => {}
                        Notice::Refusal(refusal) => {
                            tell(socket, &Notice::Refusal(refusal.clone())).await?;
                            return Ok(refusal.to_string());
                        }
                        Notice::Request(request) => {
                            open.insert(request.id);
                            tell(socket, &Notice::Request(request)).await?;
                        }
                    }
                }
                message = socket.next() => {
                    listener_heard = Instant::now();
                    match message.transpose()? {
                        None | Some(Message::Close(_)) => return Ok("it closed the connection".into()),
                        Some(Message::Text(json)) => {
                            let reply: Reply = serde_json::from_str(&json).context("it sent what is no reply")?;
                            if open.remove(&reply.id) {
                                self.report(Report::Reply { session: self.claim.session.clone(), reply }).await;
                            }
                        }
                        Some(_) => {}
                    }
                }
            }
        }
    }

    /// The worker makes up for what is lost: it takes a silent listener for gone, and tries the event again.
    async fn report(&self, report: Report) {
        let _ = self.directory.bus.relay.send(&self.destination, Peer::Worker, &report).await;
    }
}

async fn tell(socket: &mut Socket, notice: &Notice) -> anyhow::Result<()> {
    send(socket, Message::text(serde_json::to_string(notice)?)).await
}

async fn send(socket: &mut Socket, message: Message) -> anyhow::Result<()> {
    Ok(timeout(SILENCE, socket.send(message)).await.context("it has stopped reading")??)
}

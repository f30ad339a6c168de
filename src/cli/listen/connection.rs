//! One WebSocket to a router.

use std::collections::VecDeque;
use std::io;

use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::future::{Fuse, FusedFuture};
use futures_util::{FutureExt, SinkExt, StreamExt};
use reqwest::header::{CONNECTION, SEC_WEBSOCKET_KEY, SEC_WEBSOCKET_PROTOCOL, SEC_WEBSOCKET_VERSION, UPGRADE};
use reqwest::{Client, Response, StatusCode, Upgraded};
use tokio::time::timeout;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::Role;
use url::Url;

use super::forward::Forwarder;
use crate::delivery::listen::protocol::{Notice, PROTOCOL, Reply, SILENCE, Welcome, Wish};
use crate::delivery::listen::token::Token;
use crate::http_client;
use crate::text::clip;

/// Each with its cause.
pub enum Ended {
    Lost(String),
    /// The router has no such destination.
    Unknown(String),
    /// Connecting again would not help.
    Refused(String),
}

pub struct Connection(WebSocketStream<Upgraded>);

/// The handshake is an ordinary request, so that it follows `HTTPS_PROXY` and `SSL_CERT_FILE` as all others do.
pub async fn dial(client: &Client, mut url: Url, token: &Token, wish: &Wish) -> Result<(Connection, Welcome), Ended> {
    let query = [("as", wish.name.clone()), ("skip_backlog", wish.skip_backlog.to_string())];
    let since = wish.since.map(|time| ("since", time.to_string()));
    url.query_pairs_mut().extend_pairs(query.into_iter().chain(since));
    let request = (client.get(url).bearer_auth(token.expose()))
        .header(CONNECTION, "Upgrade")
        .header(UPGRADE, "websocket")
        .header(SEC_WEBSOCKET_VERSION, "13")
        .header(SEC_WEBSOCKET_PROTOCOL, PROTOCOL)
        .header(SEC_WEBSOCKET_KEY, BASE64_STANDARD.encode(fastrand::u128(..).to_le_bytes()));
    let lost = |error| Ended::Lost(http_client::describe(error));
    let response = request.send().await.map_err(lost)?;
    if response.status() != StatusCode::SWITCHING_PROTOCOLS {
        return Err(refusal(response).await);
    }
    let stream = response.upgrade().await.map_err(lost)?;
    let mut connection = Connection(WebSocketStream::from_raw_socket(stream, Role::Client, None).await);
    match connection.next().await? {
        Notice::Welcome(welcome) => Ok((connection, welcome)),
        _ => Err(Ended::Lost("the router sent no welcome".into())),
    }
}

async fn refusal(mut response: Response) -> Ended {
    let status = response.status();
    let start = response.chunk().await.ok().flatten().unwrap_or_default();
    let text = String::from_utf8_lossy(&start);
    // A proxy's error page would say no more than its status.
    let cause = match text.trim() {
        text if text.is_empty() || text.starts_with('<') => format!("the router's address answered {status}"),
        text => clip(text, 300).into_owned(),
    };
    match status {
        StatusCode::NOT_FOUND => {
            Ended::Unknown("the router has no destination of that name with a listen_token".into())
        }
        StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS => Ended::Lost(cause),
        _ if status.is_server_error() => Ended::Lost(cause),
        _ => Ended::Refused(cause),
    }
}

impl Connection {
    /// Forwards one request at a time. It goes on reading meanwhile, since that answers the router's pings.
    pub async fn serve(mut self, forwarder: &Forwarder) -> io::Result<Ended> {
        let mut waiting = VecDeque::new();
        let mut current = std::pin::pin!(Fuse::terminated());
        let ended = loop {
            if current.is_terminated()
                && let Some(request) = waiting.pop_front()
            {
                current.set(forwarder.forward(request).fuse());
            }
            let step = tokio::select! {
                reply = &mut current => self.send(&reply?).await,
                notice = self.next() => notice.map(|notice| {
                    if let Notice::Request(request) = notice {
                        waiting.push_back(request);
                    }
                }),
            };
            if let Err(ended) = step {
                break ended;
            }
        };
        // The router will send it again, and the handler must not have it twice at once.
        if !current.is_terminated() {
            current.await?;
        }
        Ok(ended)
    }

    async fn next(&mut self) -> Result<Notice, Ended> {
        loop {
            let message =
                timeout(SILENCE, self.0.next()).await.map_err(|_| Ended::Lost("the router has gone silent".into()))?;
            match message {
                None | Some(Err(_) | Ok(Message::Close(_))) => {
                    return Err(Ended::Lost("the connection has ended".into()));
                }
                Some(Ok(Message::Text(json))) => {
                    return match serde_json::from_str(&json) {
                        Ok(Notice::Refusal(refusal)) => Err(Ended::Refused(refusal.to_string())),
                        Ok(notice) => Ok(notice),
                        Err(_) => Err(Ended::Refused("cannot follow this router: use `listen` of its version".into())),
                    };
                }
                Some(Ok(_)) => {}
            }
        }
    }

    async fn send(&mut self, reply: &Reply) -> Result<(), Ended> {
        let message = Message::text(serde_json::to_string(reply).unwrap_or_default());
        let sent = timeout(SILENCE, self.0.send(message)).await;
        sent.ok().and_then(Result::ok).ok_or_else(|| Ended::Lost("the connection has ended".into()))
    }
}

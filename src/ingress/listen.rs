//! `GET /listen/NAME`: lets a `listen` command in, if the destination's worker knows its token.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Path, Query, State};
use axum::http::header::{
    AUTHORIZATION, CONNECTION, SEC_WEBSOCKET_ACCEPT, SEC_WEBSOCKET_KEY, SEC_WEBSOCKET_PROTOCOL, UPGRADE,
};
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Extension, Router};
use tokio::sync::Semaphore;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;

use super::connections::Connection;
use super::listen_session::{Directory, Session};
use super::slowdown::Slowdown;
use super::wrong_path;
use crate::bus::delivery::relay::Peer;
use crate::bus::{Bus, BusError};
use crate::delivery::listen::protocol::{Claim, Notice, PROTOCOL, Refusal, Report, Wish};
use crate::delivery::listen::token::Token;
use crate::telemetry::throttle::Throttle;

/// They are counted apart from the connections that Stripe can use.
const MAX_LISTENERS: usize = 256;
const PATIENCE: Duration = Duration::from_secs(2);

struct Listen {
    directory: Arc<Directory>,
    guesses: Slowdown,
    room: Arc<Semaphore>,
}

/// With a sentence that the command prints.
type Refused = (StatusCode, String);

pub fn routes(bus: Arc<Bus>) -> Router {
    let room = Arc::new(Semaphore::new(MAX_LISTENERS));
    let listen = Listen { directory: Arc::new(Directory::new(bus)), guesses: Slowdown::new(), room };
    Router::new().route("/listen/{destination}", get(handle).fallback(wrong_path::handle)).with_state(Arc::new(listen))
}

fn unavailable(cause: impl ToString) -> Refused {
    (StatusCode::SERVICE_UNAVAILABLE, cause.to_string())
}

async fn handle(
    State(listen): State<Arc<Listen>>,
    Path(destination): Path<String>,
    Extension(connection): Extension<Arc<Connection>>,
    uri: Uri,
    headers: HeaderMap,
) -> Result<Response, Refused> {
    static LINES: Throttle = Throttle::new();
    // The cause would tell a stranger of our NATS, so it is only logged.
    let no_nats = |cause: BusError| {
        LINES.run(|suppressed| tracing::warn!(%cause, suppressed, "cannot let a listener in"));
        unavailable("the router cannot use NATS just now: its log has the cause")
    };
    let bus = &listen.directory.bus;
    if !listen.directory.takes_listeners(&destination).await.map_err(no_nats)? {
        return Ok(StatusCode::NOT_FOUND.into_response());
    }
    let header = |name| headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let token = header(AUTHORIZATION).strip_prefix("Bearer ").and_then(|token| Token::parse(token).ok());
    let token =
        token.ok_or((StatusCode::UNAUTHORIZED, "connect with `stripe-router listen` and LISTEN_TOKEN".into()))?;
    let Query(wish) =
        Query::<Wish>::try_from_uri(&uri).map_err(|error| (StatusCode::BAD_REQUEST, error.body_text()))?;
    let session = format!("{:032x}", fastrand::u128(..));
    let mut inbox = bus.relay.subscribe(&destination, Peer::Session(&session)).await.map_err(no_nats)?;
    let mut claim = Claim { session, token_digest: token.digest(), wish, age: Duration::ZERO };
    bus.relay.send(&destination, Peer::Worker, &Report::Ask(claim.clone())).await.map_err(no_nats)?;
    let answer = tokio::time::timeout(PATIENCE, inbox.next()).await;
    let welcome = match answer.ok().transpose().map_err(no_nats)? {
        Some(Notice::Welcome(welcome)) => Ok(welcome),
        Some(Notice::Refusal(refusal)) => Err(refusal),
        _ => {
            bus.relay.check().map_err(no_nats)?;
            return Err(unavailable("no process delivers to this destination just now"));
        }
    };
    if !listen.guesses.check(welcome.as_ref().err() != Some(&Refusal::WrongToken), Some(&connection)).await {
        LINES.run(|suppressed| tracing::warn!(destination, suppressed, "a listener has a wrong token"));
        return Err((StatusCode::UNAUTHORIZED, Refusal::WrongToken.to_string()));
    }
    let welcome = welcome.map_err(|refusal| (StatusCode::BAD_REQUEST, refusal.to_string()))?;
    if !header(UPGRADE).eq_ignore_ascii_case("websocket") || header(SEC_WEBSOCKET_KEY).is_empty() {
        let cause = "the request came without its Upgrade header: let the proxy pass WebSockets on";
        return Err((StatusCode::UPGRADE_REQUIRED, cause.into()));
    }
    if header(SEC_WEBSOCKET_PROTOCOL) != PROTOCOL {
        let cause = concat!("use `listen` of the router's version, ", env!("CARGO_PKG_VERSION"));
        return Err((StatusCode::BAD_REQUEST, cause.into()));
    }
    let full = |_| unavailable(format!("this router has {MAX_LISTENERS} listeners, which is its limit"));
    let permit = listen.room.clone().try_acquire_owned().map_err(full)?;
    claim.wish.since.get_or_insert(welcome.time);
    let session = Session { directory: listen.directory.clone(), destination, claim, inbox };
    connection.upgrade(Box::new(|stream, stop| {
        Box::pin(async move {
            session.run(stream, welcome, stop).await;
            drop(permit);
        })
    }));
    let accept = derive_accept_key(header(SEC_WEBSOCKET_KEY).as_bytes());
    let upgrade = [(CONNECTION, "upgrade"), (UPGRADE, "websocket"), (SEC_WEBSOCKET_PROTOCOL, PROTOCOL)];
    Ok((StatusCode::SWITCHING_PROTOCOLS, upgrade, [(SEC_WEBSOCKET_ACCEPT, accept)]).into_response())
}

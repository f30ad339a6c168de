//! What a listener, its router and the destination's worker tell each other, in JSON.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::clock::Time;
use crate::delivery::http::Handled;

/// The WebSocket's subprotocol. A change that an older `listen` cannot follow needs a new name.
pub const PROTOCOL: &str = "stripe-router.listen.1";
/// How often a router tells the worker that a listener is still there.
pub const CLAIM_EVERY: Duration = Duration::from_secs(1);
/// Proxies close a connection that carries nothing.
pub const PING_EVERY: Duration = Duration::from_secs(5);
/// Each side gives a connection up after so long without a word.
pub const SILENCE: Duration = Duration::from_secs(15);

/// The query of the URL that a listener dials.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Wish {
    /// The value of the destination's `by`.
    #[serde(rename = "as")]
    pub name: String,
    pub skip_backlog: bool,
    /// When the command was first welcomed. It keeps that time when it connects again.
    pub since: Option<Time>,
}

/// From a router to the worker.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Report {
    /// Asks whether it would be let in, and changes nothing.
    Ask(Claim),
    Claim(Claim),
    Reply {
        session: String,
        reply: Reply,
    },
    Leave {
        session: String,
    },
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Claim {
    /// One connection's id.
    pub session: String,
    pub token_digest: String,
    pub wish: Wish,
    /// How long it has been connected, which needs no common clock.
    pub age: Duration,
}

/// From the worker to a router, and on to its listener.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Notice {
    Welcome(Welcome),
    Refusal(Refusal),
    Request(Request),
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Welcome {
    pub time: Time,
    /// Whether events are signed with the secret that follows from the token.
    pub signs_with_token: bool,
    pub is_paused: bool,
}

/// Connecting again would not help.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
pub enum Refusal {
    #[error("LISTEN_TOKEN is not this destination's listen_token, or not any more")]
    WrongToken,
    #[error("another listener has taken this one's place")]
    Replaced,
    #[error("this destination has a queue for each `{0}`: choose yours with --as, in up to 255 bytes")]
    NeedsName(String),
    #[error("this destination has no `by`, so its one listener gets all of its events: leave out --as")]
    HasNoNames,
}

/// It has no address, since the listener alone chooses whom it calls.
#[derive(Serialize, Deserialize)]
pub struct Request {
    pub id: u64,
    pub event: String,
    pub kind: String,
    pub attempt: u32,
    pub timeout: Duration,
    pub headers: Vec<(String, String)>,
    pub body: String,
}

#[derive(Serialize, Deserialize)]
pub struct Reply {
    pub id: u64,
    pub result: Handled,
}

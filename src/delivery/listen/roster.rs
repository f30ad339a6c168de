//! Who listens under each name. No I/O and no clock.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::Instant;

use super::protocol::{CLAIM_EVERY, Claim, Refusal, Reply};
use super::token::Token;
use crate::clock::Time;
use crate::delivery::http::Handled;
use crate::delivery::tags::MAX_TAG_BYTES;
use crate::routing::normalise;

/// A listener whose router has been silent for this long is taken to be gone.
const EXPIRED: Duration = CLAIM_EVERY.saturating_mul(4);

pub struct Listener {
    pub session: String,
    /// When its command first connected.
    pub since: Time,
    pub skips_backlog: bool,
    /// The requests that it has yet to answer, by id. They end when it leaves.
    pub waiting: HashMap<u64, oneshot::Sender<Handled>>,
    token_digest: String,
    connected: Instant,
    heard: Instant,
}

/// By tag. It is empty for a destination without `by`.
#[derive(Default)]
pub struct Roster(pub BTreeMap<String, Listener>);

/// The tag that a claim is for, if it may listen.
pub fn examine(claim: &Claim, token: &Token, by: Option<&str>) -> Result<String, Refusal> {
    let tag = normalise(&claim.wish.name);
    match by {
        _ if !token.has_digest(&claim.token_digest) => Err(Refusal::WrongToken),
        Some(key) if !(1..=MAX_TAG_BYTES).contains(&tag.len()) => Err(Refusal::NeedsName(key.into())),
        None if !tag.is_empty() => Err(Refusal::HasNoNames),
        _ => Ok(tag.into_owned()),
    }
}

impl Roster {
    /// Returns the session that has lost the name: that of the command that was started first, so that a laptop that
    /// wakes displaces nobody. Of one command's sessions, the earlier loses.
    pub fn claim(&mut self, tag: String, claim: Claim, now: Instant, time: Time) -> Option<String> {
        let Claim { session, token_digest, wish, age } = claim;
        let since = wish.since.unwrap_or(time);
        let connected = now.checked_sub(age).unwrap_or(now);
        match self.0.get_mut(&tag) {
            Some(known) if known.session == session => {
                known.heard = now;
                None
            }
            Some(known) if (known.since, known.connected) > (since, connected) => Some(session),
            _ => {
                let skips_backlog = wish.skip_backlog;
                let waiting = HashMap::new();
                let listener = Listener { session, since, skips_backlog, waiting, token_digest, connected, heard: now };
                self.0.insert(tag, listener).map(|old| old.session)
            }
        }
    }

    pub fn leave(&mut self, session: &str) {
        self.0.retain(|_, listener| listener.session != session);
    }

    pub fn expire(&mut self, now: Instant) {
        self.0.retain(|_, listener| now - listener.heard < EXPIRED);
    }

    /// One that came with an earlier token gets nothing more, even before its next claim is refused.
    pub fn get(&mut self, tag: &str, token: &Token) -> Option<&mut Listener> {
        self.0.get_mut(tag).filter(|listener| token.has_digest(&listener.token_digest))
    }

    pub fn on_reply(&mut self, session: &str, reply: Reply) {
        let listener = self.0.values_mut().find(|listener| listener.session == session);
        if let Some(sender) = listener.and_then(|listener| listener.waiting.remove(&reply.id)) {
            let _ = sender.send(reply.result);
        }
    }

    /// Since when each tag has had its listener.
    pub fn present(&self) -> BTreeMap<String, Time> {
        self.0.iter().map(|(tag, listener)| (tag.clone(), listener.since)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::super::protocol::Wish;
    use super::*;

    #[test]
    fn the_later_command_and_then_the_later_connection_keeps_a_name_in_whichever_order_they_are_heard() {
        let now = Instant::now() + Duration::from_secs(100);
        let claim = |session: &str, since, age| Claim {
            session: session.into(),
            token_digest: String::new(),
            wish: Wish { since: Some(Time::from_secs(since)), ..Wish::default() },
            age: Duration::from_secs(age),
        };
        let pairs = [[claim("old", 1, 60), claim("new", 1, 5)], [claim("old", 1, 0), claim("new", 2, 5)]];
        for claims in pairs.into_iter().flat_map(|[old, new]| [[old.clone(), new.clone()], [new, old]]) {
            let mut roster = Roster::default();
            let lost = claims.map(|claim| roster.claim("one".into(), claim, now, Time::default()));
            assert_eq!(lost, [None, Some("old".into())]);
            roster.leave("old");
            assert_eq!(roster.0["one"].session, "new");
            roster.expire(now + EXPIRED);
            assert!(roster.0.is_empty());
        }
    }
}

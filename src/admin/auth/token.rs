//! The bearer tokens of the console and of the API.

use axum::http::HeaderMap;
use secrecy::{ExposeSecret, SecretString};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use crate::ingress::Connection;
use crate::ingress::slowdown::Slowdown;
use crate::telemetry::throttle::Throttle;

pub struct Token {
    /// What it opens, for the log.
    name: &'static str,
    /// Comparing digests hides the token's length too.
    pub(super) digest: [u8; 32],
    guesses: Slowdown,
    lines: Throttle,
}

impl Token {
    pub fn new(name: &'static str, token: &SecretString) -> Self {
        let digest = Sha256::digest(token.expose_secret()).into();
        Self { name, digest, guesses: Slowdown::new(), lines: Throttle::new() }
    }

    /// A wrong guess is slowed down and logged.
    pub async fn is(&self, given: &str, connection: Option<&Connection>) -> bool {
        let is_right =
            self.guesses.check(self.digest.ct_eq(&Sha256::digest(given.trim())[..]).into(), connection).await;
        if !is_right {
            self.lines.run(|suppressed| tracing::warn!(suppressed, "wrong {} token", self.name));
        }
        is_right
    }

    /// Whether `Authorization: Bearer` gives it.
    pub async fn is_in(&self, headers: &HeaderMap, connection: Option<&Connection>) -> bool {
        match header(headers, "authorization").and_then(|value| value.split_once(' ')) {
            Some((scheme, given)) if scheme.eq_ignore_ascii_case("bearer") => self.is(given, connection).await,
            _ => false,
        }
    }
}

pub fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default())
}

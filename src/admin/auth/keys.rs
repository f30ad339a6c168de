//! The console's secrets: the admin token, and the cookies and form token that are derived from it.

use std::time::Duration;

use anyhow::{anyhow, ensure};
use hmac::{Hmac, KeyInit, Mac};
use secrecy::SecretString;
use sha2::Sha256;
use subtle::ConstantTimeEq;

use super::token::Token;
use crate::clock::Time;

pub const FORM_TOKEN: &str = "form_token";
pub const SESSION: Duration = Duration::from_secs(12 * 3600);

/// Routers that share `ADMIN_TOKEN` accept each other's cookies, across restarts too, until it changes.
pub struct Keys {
    /// None under `dev` without one.
    pub token: Option<Token>,
    signer: Hmac<Sha256>,
}

impl Keys {
    /// Fails where the console must not be served.
    pub fn new(token: Option<SecretString>, is_open: bool) -> anyhow::Result<Self> {
        ensure!(token.is_some() || is_open, "ADMIN_TOKEN is not set. Set it to a long random value, and restart");
        let token = token.map(|token| Token::new("console", &token));
        let mut key = token.as_ref().map(|token| token.digest).unwrap_or_default();
        if token.is_none() {
            getrandom::fill(&mut key).map_err(|error| anyhow!("the system gives no random bytes: {error}"))?;
        }
        Ok(Self { token, signer: Hmac::new_from_slice(&key)? })
    }

    /// Browsers share cookies between the ports of a host, so consoles with different tokens need different names.
    pub fn cookie_name(&self) -> String {
        format!("stripe_router_session_{}", &self.sign("cookie")[..8])
    }

    /// A cookie's value that proves a sign-in until `expires`.
    pub fn session(&self, expires: Time) -> String {
        format!("{}.{}", expires.secs(), self.sign(&format!("session {}", expires.secs())))
    }

    pub fn is_session(&self, given: &str) -> bool {
        let expires = given.split_once('.').and_then(|(secs, _)| secs.parse().ok()).map(Time::from_secs);
        expires.is_some_and(|expires| expires > Time::now() && same(given, &self.session(expires)))
    }

    /// Only one who can read the console's pages knows this.
    pub fn form_token(&self) -> String {
        self.sign("form")
    }

    pub fn is_form_token(&self, given: &str) -> bool {
        same(given, &self.form_token())
    }

    fn sign(&self, message: &str) -> String {
        hex::encode(self.signer.clone().chain_update(message).finalize().into_bytes())
    }
}

fn same(given: &str, expected: &str) -> bool {
    given.as_bytes().ct_eq(expected.as_bytes()).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_session_ends_when_it_expires_and_cannot_be_extended() {
        let keys = Keys::new(Some("token".into()), false).unwrap();
        let past = Time::now().minus(SESSION);
        let future = Time::now().plus(SESSION);
        assert!(keys.is_session(&keys.session(future)));
        assert!(!keys.is_session(&keys.session(past)));
        let extended = keys.session(past).replacen(&past.secs().to_string(), &future.secs().to_string(), 1);
        assert!(!keys.is_session(&extended));
    }
}

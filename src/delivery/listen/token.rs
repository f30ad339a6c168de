//! A destination's `listen_token`, and the signing secret that follows from it.

use hmac::{Hmac, KeyInit, Mac};
use secrecy::{ExposeSecret, SecretString};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

/// A shorter token gets a warning.
pub const ADVISED_BYTES: usize = 16;

pub struct Token(SecretString);

impl Token {
    pub fn parse(text: &str) -> Result<Self, String> {
        let is_valid = (1..=1024).contains(&text.len()) && text.bytes().all(|b| b.is_ascii_graphic());
        is_valid.then(|| Self(text.into())).ok_or_else(|| "expected up to 1024 ASCII characters and no space".into())
    }

    pub fn expose(&self) -> &str {
        self.0.expose_secret()
    }

    /// What crosses NATS in its place.
    pub fn digest(&self) -> String {
        hex::encode(Sha256::digest(self.expose()))
    }

    pub fn has_digest(&self, digest: &str) -> bool {
        self.digest().as_bytes().ct_eq(digest.as_bytes()).into()
    }

    /// Developers keep it in their settings, so it must never change for a token.
    pub fn signing_secret(&self) -> String {
        let mut mac = Hmac::<Sha256>::new_from_slice(self.expose().as_bytes()).expect("HMAC takes a key of any length");
        mac.update(b"stripe-router listen");
        format!("whsec_{}", hex::encode(mac.finalize().into_bytes()))
    }
}

//! The `Stripe-Signature` header: `v1` is the hex HMAC-SHA256 of `t`, a dot and the raw body.

use bytes::Bytes;
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use subtle::ConstantTimeEq;

use super::account_id::AccountId;
use super::event::{Event, InvalidEvent};

const MAX_AGE_SECS: i64 = 300;

/// A signing secret, kept only as a keyed hash, which cannot be printed.
#[derive(Clone)]
pub struct Key(Hmac<Sha256>);

impl Key {
    /// The key is the whole secret, `whsec_` included.
    pub fn new(secret: &str) -> Self {
        Self(Hmac::new_from_slice(secret.as_bytes()).expect("HMAC takes a key of any length"))
    }

    fn digest(&self, timestamp: &str, body: &[u8]) -> [u8; 32] {
        self.0.clone().chain_update(timestamp).chain_update(".").chain_update(body).finalize().into_bytes().into()
    }

    /// Part of the signature of a text that no request can have, since its time is no number.
    pub fn fingerprint(&self) -> String {
        hex::encode(&self.digest("fingerprint", &[])[..8])
    }

    /// A header that Stripe's SDKs accept.
    pub fn sign(&self, now: i64, body: &[u8]) -> String {
        sign(std::slice::from_ref(self), now, body)
    }
}

/// A header with one `v1` for each key, as Stripe sends while a secret is being rolled.
pub fn sign(keys: &[Key], now: i64, body: &[u8]) -> String {
    let time = now.to_string();
    keys.iter().fold(format!("t={time}"), |header, key| header + ",v1=" + &hex::encode(key.digest(&time, body)))
}

/// Whether the header has the form of Stripe's. Anyone can write such a one.
pub fn looks_signed(header: &[u8]) -> bool {
    let mut digests = header.split(|b| *b == b',').filter_map(|item| item.strip_prefix(b"v1="));
    digests.any(|digest| lower_hex(digest).is_some())
}

/// Why a request is not from Stripe. The text is for the log, never for the caller.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    #[error("unknown account: check the endpoint's URL, STRIPE_WEBHOOK_SECRET and the file names in ACCOUNTS_DIR")]
    UnknownAccount,
    #[error("signature missing: the sender is not Stripe, or a proxy drops the Stripe-Signature header")]
    Missing,
    #[error("signature malformed: it has no timestamp or no v1 item, so the sender is probably not Stripe")]
    Malformed,
    #[error(
        "signature mismatch: the secret is wrong for this endpoint (`stripe listen` has its own), or a proxy changed the body"
    )]
    Mismatch,
    #[error(
        "signature too old: made {0} s ago, over the 300 s limit; this machine's clock is wrong, or the request is a replay"
    )]
    TooOld(i64),
}

/// A body known to come from the holder of an account's secret. Only this can be routed.
pub struct Verified<'a> {
    account: &'a AccountId,
    body: &'a Bytes,
}

/// A verified event, with the fields that we read.
pub struct Signed<'a> {
    pub account: &'a AccountId,
    pub body: &'a Bytes,
    pub event: Event<'a>,
    _verified: (),
}

impl<'a> Verified<'a> {
    pub fn check(
        account: &'a AccountId,
        keys: &[Key],
        header: &[u8],
        body: &'a Bytes,
        now: i64,
    ) -> Result<Self, Rejection> {
        if header.is_empty() {
            return Err(Rejection::Missing);
        }
        let items = |name: &'static [u8]| header.split(|b| *b == b',').filter_map(move |item| item.strip_prefix(name));
        let timestamp = items(b"t=").next().and_then(|t| str::from_utf8(t).ok()?.parse::<i64>().ok());
        let (Some(timestamp), Some(_)) = (timestamp, items(b"v1=").next()) else {
            return Err(Rejection::Malformed);
        };
        // Stripe's SDKs sign the number that they parsed, not the text.
        let signed_time = timestamp.to_string();
        let matches = keys.iter().any(|key| {
            let expected = key.digest(&signed_time, body);
            items(b"v1=").filter_map(lower_hex).any(|given| given.ct_eq(&expected).into())
        });
        match now.saturating_sub(timestamp) {
            _ if !matches => Err(Rejection::Mismatch),
            age if age > MAX_AGE_SECS => Err(Rejection::TooOld(age)),
            _ => Ok(Self { account, body }),
        }
    }

    /// For bytes that we verified before we stored them, or fetched from Stripe's API ourselves.
    pub fn vouch(account: &'a AccountId, body: &'a Bytes) -> Self {
        Self { account, body }
    }

    pub fn parse(self) -> Result<Signed<'a>, InvalidEvent> {
        Ok(Signed { account: self.account, body: self.body, event: Event::parse(self.body)?, _verified: () })
    }
}

fn lower_hex(text: &[u8]) -> Option<[u8; 32]> {
    let mut digest = [0; 32];
    hex::decode_to_slice(text, &mut digest).ok()?;
    (!text.iter().any(u8::is_ascii_uppercase)).then_some(digest)
}

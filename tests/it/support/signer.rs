//! Stripe's side of the signature, sharing no code with the program.

use std::time::{SystemTime, UNIX_EPOCH};

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

/// Seconds since 1970.
pub fn now() -> i64 {
    let elapsed = SystemTime::now().duration_since(UNIX_EPOCH).unwrap();
    elapsed.as_secs().try_into().unwrap()
}

/// A `Stripe-Signature` header made now.
pub fn sign(secret: &str, body: impl AsRef<[u8]>) -> String {
    sign_at(secret, now(), body)
}

pub fn sign_at(secret: &str, time: i64, body: impl AsRef<[u8]>) -> String {
    format!("t={time},v1={}", v1(secret, time, body))
}

/// The value of one `v1` item.
pub fn v1(secret: &str, time: i64, body: impl AsRef<[u8]>) -> String {
    let mut mac = Hmac::<Sha256>::new_from_slice(secret.as_bytes()).unwrap();
    mac.update(format!("{time}.").as_bytes());
    mac.update(body.as_ref());
    hex::encode(mac.finalize().into_bytes())
}

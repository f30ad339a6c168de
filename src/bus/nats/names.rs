//! Names in NATS. These are stored, so a change here is a change of format.

use crate::stripe::account_id::AccountId;
use std::borrow::Cow;
use std::fmt::Write;

use percent_encoding::percent_decode_str;
use sha2::{Digest, Sha256};

const MAX_TOKEN_BYTES: usize = 100;

/// Any text as one subject token, different for different texts.
pub fn token(text: &str) -> Cow<'_, str> {
    let plain = |b: u8| b.is_ascii_alphanumeric() || b == b'_' || b == b'-';
    if (1..=MAX_TOKEN_BYTES).contains(&text.len()) && text.bytes().all(plain) {
        return text.into();
    }
    let mut escaped = String::new();
    for b in text.bytes().take(MAX_TOKEN_BYTES + 1) {
        if plain(b) {
            escaped.push(b.into());
        } else {
            let _ = write!(escaped, "={b:02X}");
        }
    }
    if (1..=MAX_TOKEN_BYTES).contains(&escaped.len()) {
        escaped.into()
    } else {
        format!("=={}", digest(text.as_bytes())).into()
    }
}

/// The text of a token that is no digest.
pub fn untoken(token: &str) -> String {
    percent_decode_str(&token.replace('=', "%")).decode_utf8_lossy().into_owned()
}

pub fn digest(bytes: &[u8]) -> String {
    hex::encode(Sha256::digest(bytes))
}

/// The key of an event in a store. Accounts never share one.
pub fn event_key(account: &AccountId, id: &str) -> String {
    format!("{}.{}", token(account), token(id))
}

/// No part can hold a space.
pub fn message_id(account: &AccountId, subject: &str, id: &str) -> String {
    [account, subject, id].join(" ")
}

pub fn consumer_prefix(namespace: &str, destination: &str) -> String {
    format!("{namespace}__{}__", token(destination))
}

/// The subject is part of the name, so a destination that changes subject keeps its old position too.
pub fn consumer(namespace: &str, destination: &str, subject: &str) -> String {
    consumer_prefix(namespace, destination) + &digest(subject.as_bytes())[..12]
}

pub fn redo_consumer(namespace: &str, destination: &str) -> String {
    consumer_prefix(namespace, destination) + "redo"
}

/// Whether the NATS subject pattern covers the literal subject.
pub fn covers(pattern: &str, subject: &str) -> bool {
    let mut tokens = subject.split('.');
    for wanted in pattern.split('.') {
        match tokens.next() {
            Some(_) if wanted == ">" => return true,
            Some(token) if wanted == "*" || wanted == token => {}
            _ => return false,
        }
    }
    tokens.next().is_none()
}

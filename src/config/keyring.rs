//! `SECRETS_KEY`, and the `enc:` values that it makes and opens. No message here shows a key or a value.
//!
//! A value is `enc:1:KEY:DATA`. `KEY` is the id of the key that made it. `DATA` is a random nonce, the AES-256-GCM
//! ciphertext and its tag, in URL-safe Base64.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use secrecy::{ExposeSecret, SecretString};
use sha2::{Digest, Sha256};

const PREFIX: &str = "enc:";
const FORMAT: &str = "1";

/// Newest first. It is empty without `SECRETS_KEY`.
#[derive(Default)]
pub struct Keyring(Vec<Key>);

struct Key {
    id: String,
    cipher: LessSafeKey,
}

/// Where a value may be used. It is authenticated with the value, which therefore opens nowhere else.
#[derive(Clone, Copy)]
pub enum Binding<'a> {
    Anywhere,
    /// Among the secrets of the account of this name.
    Account(&'a str),
    /// In the stored record of the account with this id.
    Record(&'a str),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    #[error("SECRETS_KEY is not set")]
    NoKey,
    #[error("it was encrypted with the key {0}, which is not in SECRETS_KEY")]
    UnknownKey(String),
    #[error("it is cut short or altered, or was encrypted for another account")]
    Invalid,
    #[error("it is not what `stripe-router encrypt` prints")]
    Malformed,
    #[error("the system gives no random bytes")]
    NoRandomness,
}

pub fn is_encrypted(text: &str) -> bool {
    text.get(..PREFIX.len()).is_some_and(|start| start.eq_ignore_ascii_case(PREFIX))
}

/// The id of the key that made the value, and the value's data.
fn split(value: &str) -> Result<(&str, &str), KeyError> {
    let parts: Vec<&str> = value.strip_prefix(PREFIX).unwrap_or_default().splitn(3, ':').collect();
    match parts[..] {
        [FORMAT, id, data] if id.len() == 8 && id.bytes().all(|b| b.is_ascii_hexdigit()) => Ok((id, data)),
        _ => Err(KeyError::Malformed),
    }
}

/// The values anywhere in a text.
fn values_in(text: &str) -> impl Iterator<Item = &str> {
    let end = |rest: &str| rest.find(|c: char| !c.is_ascii_alphanumeric() && !"-_:".contains(c)).unwrap_or(rest.len());
    let words = text.match_indices(PREFIX).map(move |(at, _)| &text[at..at + end(&text[at..])]);
    words.filter(|word| split(word).is_ok())
}

/// The ids of the keys that the values anywhere in a text need.
pub fn key_ids_in(text: &str) -> impl Iterator<Item = &str> {
    values_in(text).filter_map(|value| split(value).ok()).map(|(id, _)| id)
}

impl Binding<'_> {
    fn aad(self) -> Aad<String> {
        Aad::from(match self {
            Self::Anywhere => "stripe-router value".into(),
            Self::Account(name) => format!("stripe-router account {name}"),
            Self::Record(id) => format!("stripe-router record {id}"),
        })
    }
}

impl Keyring {
    /// Keys are comma-separated or one a line, with `#` comments.
    pub fn parse(text: &str) -> Result<Self, String> {
        let items = text.lines().flat_map(|line| line.split('#').next().unwrap_or_default().split([',', ' ', '\t']));
        let items = items.map(|item| item.trim_matches(['"', '\''])).filter(|item| !item.is_empty());
        let mut keys: Vec<Key> = Vec::new();
        for (item, number) in items.zip(1..) {
            let bytes = hex::decode(item).unwrap_or_default();
            let cipher = UnboundKey::new(&AES_256_GCM, &bytes)
                .map_err(|_| format!("key {number} is not 64 hex digits: make one with `openssl rand -hex 32`"))?;
            let id =
                hex::encode(&Sha256::new().chain_update("stripe-router key id").chain_update(bytes).finalize()[..4]);
            if keys.iter().all(|key| key.id != id) {
                keys.push(Key { id, cipher: LessSafeKey::new(cipher) });
            }
        }
        if keys.is_empty() { Err("it holds no key".into()) } else { Ok(Self(keys)) }
    }

    /// Newest first.
    pub fn ids(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|key| key.id.as_str())
    }

    /// The id of the key that encrypts.
    pub fn newest(&self) -> Option<&str> {
        self.ids().next()
    }

    pub fn encrypt(&self, secret: &str, binding: Binding<'_>) -> Result<String, KeyError> {
        let key = self.0.first().ok_or(KeyError::NoKey)?;
        let mut nonce = [0; NONCE_LEN];
        getrandom::fill(&mut nonce).map_err(|_| KeyError::NoRandomness)?;
        let mut data = secret.as_bytes().to_vec();
        let sealed = key.cipher.seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), binding.aad(), &mut data);
        sealed.map_err(|_| KeyError::Invalid)?;
        Ok(format!("{PREFIX}{FORMAT}:{}:{}", key.id, BASE64_URL_SAFE_NO_PAD.encode([&nonce[..], &data].concat())))
    }

    pub fn decrypt(&self, value: &str, binding: Binding<'_>) -> Result<SecretString, KeyError> {
        self.newest().ok_or(KeyError::NoKey)?;
        let (id, data) = split(value)?;
        let key = self.0.iter().find(|key| key.id == id).ok_or_else(|| KeyError::UnknownKey(id.into()))?;
        let mut data = BASE64_URL_SAFE_NO_PAD.decode(data).map_err(|_| KeyError::Invalid)?;
        let (nonce, rest) = data.split_first_chunk_mut::<NONCE_LEN>().ok_or(KeyError::Invalid)?;
        let plain = key.cipher.open_in_place(Nonce::assume_unique_for_key(*nonce), binding.aad(), rest);
        plain.ok().and_then(|plain| str::from_utf8(plain).ok()).map(Into::into).ok_or(KeyError::Invalid)
    }

    /// The secret that a file or a variable gives: the text itself, unless it is an `enc:` value with one of `bindings`.
    pub fn reveal(&self, text: &str, bindings: &[Binding<'_>]) -> Result<SecretString, String> {
        if !is_encrypted(text) {
            return Ok(text.into());
        }
        let opened = bindings.iter().map(|binding| self.decrypt(text, *binding)).reduce(Result::or);
        opened.unwrap_or(Err(KeyError::Invalid)).map_err(|cause| format!("the enc: value cannot be opened: {cause}"))
    }

    /// The same for a text of which a value may be a part, as in `Bearer enc:…`.
    pub fn reveal_within(&self, text: &str) -> Result<String, String> {
        let mut revealed = text.to_owned();
        let is_one = is_encrypted(text) && values_in(text).next().is_none_or(|first| !text.starts_with(first));
        for value in is_one.then_some(text).into_iter().chain(values_in(text)) {
            revealed = revealed.replacen(value, self.reveal(value, &[Binding::Anywhere])?.expose_secret(), 1);
        }
        Ok(revealed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keyring(digits: &str) -> Keyring {
        Keyring::parse(&digits.chars().map(|digit| digit.to_string().repeat(64) + ",").collect::<String>()).unwrap()
    }

    #[test]
    fn a_value_opens_only_with_its_key_and_where_it_was_meant_for() {
        let value = keyring("a").encrypt("whsec_1", Binding::Account("acme")).unwrap();
        assert_eq!(keyring("ba").decrypt(&value, Binding::Account("acme")).unwrap().expose_secret(), "whsec_1");
        for binding in [Binding::Anywhere, Binding::Account("zeta"), Binding::Record("acme")] {
            assert_eq!(keyring("a").decrypt(&value, binding).unwrap_err(), KeyError::Invalid);
        }
        let error = keyring("b").decrypt(&value, Binding::Account("acme")).unwrap_err();
        assert_eq!(error, KeyError::UnknownKey(keyring("a").newest().unwrap().into()));
        assert_ne!(value, keyring("a").encrypt("whsec_1", Binding::Account("acme")).unwrap());
    }

    #[test]
    fn no_value_that_is_cut_short_or_altered_opens() {
        let keyring = keyring("a");
        let value = keyring.encrypt("whsec_1", Binding::Anywhere).unwrap();
        for at in 0..value.len() {
            let other = if &value[at..=at] == "0" { "1" } else { "0" };
            for damaged in [value[..at].to_owned(), [&value[..at], other, &value[at + 1..]].concat()] {
                assert!(keyring.decrypt(&damaged, Binding::Anywhere).is_err(), "{damaged}");
            }
        }
    }
}

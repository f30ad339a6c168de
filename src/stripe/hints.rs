//! The unsigned hints in a `Stripe-Signature` header, which tell why a signature does not match.
//!
//! Anyone can write them, so they only choose the words in the log.

use secrecy::{ExposeSecret, SecretString};
use sha2::{Digest, Sha256};

/// `secrets` are those that the signature was checked with. None if the header gives no hint.
pub fn diagnose(header: &[u8], body: &[u8], secrets: &[SecretString]) -> Option<String> {
    let item = |name: &str| str::from_utf8(header).ok()?.split(',').find_map(|item| item.strip_prefix(name));
    let is_ours = |masked: &str| {
        let end = masked.get(masked.len().saturating_sub(4)..).unwrap_or(masked);
        secrets.iter().map(ExposeSecret::expose_secret).any(|ours| ours.len() == masked.len() && ours.ends_with(end))
    };
    let is_intact = |hash: &str| hex::encode(&Sha256::digest(body)[28..]).eq_ignore_ascii_case(hash);
    let secret = item("secret=").filter(|masked| masked.contains('*')).map(is_ours);
    let body = item("payload=").filter(|hash| hash.len() == 8).map(is_intact);
    let is_id = |id: &&str| id.len() <= 80 && id.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_');
    let endpoint = item("destination=").filter(is_id).filter(|id| id.starts_with("we_") || id.starts_with("ed_"));
    let endpoint = endpoint.map_or("the endpoint that sent it".into(), |id| format!("the endpoint {id}"));
    Some(match (secret, body) {
        (None, None) => return None,
        (Some(false), Some(false)) => {
            format!("signature mismatch: the secret is not that of {endpoint}, and a proxy has changed the body")
        }
        (_, Some(false)) | (Some(true), None) => {
            "signature mismatch: the body was altered on its way, so a proxy must be changing it".into()
        }
        (_, Some(true)) | (Some(false), None) => {
            format!("signature mismatch: the secret is wrong; give the router the signing secret of {endpoint}")
        }
    })
}

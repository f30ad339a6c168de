//! The JSON that gives an account's credentials. It is data: nothing in it is expanded, or names a file or a URL.

use secrecy::ExposeSecret;
use serde_json::{Map, Value};

use super::error::AccountError;
use crate::config::keyring::{Binding, Keyring};
use crate::stripe::accounts::is_valid_name;
use crate::stripe::credentials::{Credentials, Kind, MAX_ITEMS};

pub const MAX_BYTES: usize = 64 << 10;
const MAX_ITEM_BYTES: usize = 512;
const FIELDS: [(&str, Kind); 3] =
    [("signing_secrets", Kind::SigningSecret), ("api_keys", Kind::ApiKey), ("endpoints", Kind::Endpoint)];

pub fn check_name(name: &str) -> Result<(), AccountError> {
    let message = "expected 1 to 64 letters, digits, - and _";
    if is_valid_name(name) { Ok(()) } else { Err(AccountError::invalid("name", message)) }
}

/// `bindings` say which `enc:` values may be opened.
pub fn parse(json: &[u8], keyring: &Keyring, bindings: &[Binding<'_>]) -> Result<Credentials, AccountError> {
    // serde's own message may quote the text.
    let fields: Map<String, Value> = serde_json::from_slice(json).map_err(|_| {
        AccountError::invalid("body", r#"expected a JSON object, such as {"signing_secrets": ["whsec_…"]}"#)
    })?;
    if let Some(unknown) = fields.keys().find(|name| FIELDS.iter().all(|(known, _)| known != name)) {
        let is_word = (1..=24).contains(&unknown.len())
            && unknown.bytes().all(|b| b.is_ascii_alphabetic() || b == b'_')
            && !["whsec_", "sk_", "rk_"].iter().any(|prefix| unknown.starts_with(prefix));
        let message = "unknown field: the fields are signing_secrets, api_keys and endpoints";
        return Err(AccountError::invalid(if is_word { unknown } else { "body" }, message));
    }
    let mut credentials = Credentials::default();
    for (field, kind) in FIELDS {
        let least = usize::from(kind == Kind::SigningSecret);
        let items = match fields.get(field).unwrap_or(&Value::Null) {
            Value::Null if least == 0 => continue,
            Value::Array(items) if (least..=MAX_ITEMS).contains(&items.len()) => items,
            _ => {
                return Err(AccountError::invalid(field, format!("expected a list of {least} to {MAX_ITEMS} strings")));
            }
        };
        for (item, number) in items.iter().zip(1..) {
            let invalid = |cause: &str| AccountError::invalid(field, format!("item {number}: {cause}"));
            let text = item.as_str().filter(|text| text.len() <= MAX_ITEM_BYTES);
            let text =
                text.ok_or_else(|| invalid(&format!("expected a string of up to {MAX_ITEM_BYTES} characters")))?;
            let secret = keyring.reveal(text, bindings).map_err(|cause| invalid(&cause))?;
            if secret.expose_secret().contains(',') {
                return Err(invalid("it holds a comma: give each as an item of its own"));
            }
            kind.check(secret.expose_secret()).map_err(invalid)?;
            credentials.push(kind, secret.expose_secret());
        }
    }
    Ok(credentials)
}

//! Choosing among an account's API keys.

use secrecy::{ExposeSecret, SecretString};

use super::error::ApiError;

/// Whether the key is for live mode. None for a prefix that does not say.
pub fn mode_of(key: &SecretString) -> Option<bool> {
    key.expose_secret().split('_').take(3).find_map(|part| match part {
        "live" => Some(true),
        "test" => Some(false),
        _ => None,
    })
}

pub fn mode_name(livemode: Option<bool>) -> &'static str {
    livemode.map_or("unknown", |live| if live { "live" } else { "test" })
}

/// Such a key reads nothing without a `Stripe-Context`.
pub fn is_organization_key(key: &SecretString) -> bool {
    key.expose_secret().split('_').nth(1) == Some("org")
}

/// The first key of that mode, or else the first that does not tell its mode.
pub fn key_for(keys: &[SecretString], livemode: Option<bool>) -> Result<&SecretString, ApiError> {
    let of_mode = |mode: Option<bool>| keys.iter().find(|key| mode_of(key) == mode);
    of_mode(livemode).or_else(|| of_mode(None)).ok_or(ApiError::NoKey(mode_name(livemode)))
}

pub fn one_for_each_mode(keys: &[SecretString]) -> impl Iterator<Item = &SecretString> {
    [Some(true), Some(false), None].into_iter().filter_map(|mode| keys.iter().find(|key| mode_of(key) == mode))
}

//! How a request to Stripe fails. Stripe's own messages quote part of the key, so none is kept.

use reqwest::StatusCode;
use serde_json::Value;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ApiError {
    #[error("the account has no API key for {0} mode: add one to STRIPE_API_KEY, or to the account's own keys")]
    NoKey(&'static str),
    #[error("Stripe refused the API key (HTTP 401): check STRIPE_API_KEY, or the account's own keys")]
    Unauthorized,
    #[error("the API key may not read this (HTTP 403): give it {0}")]
    Forbidden(String),
    #[error(
        "the API key may not read this of {0} (HTTP 403): that account may have disconnected, or the key needs {1} for it"
    )]
    ForbiddenOf(String, String),
    #[error("Stripe has no such object (HTTP 404): it was deleted, or the API key is of another account or mode")]
    NotFound,
    #[error("Stripe refused the request ({0})")]
    Refused(String),
    #[error("Stripe cannot answer now ({0})")]
    Unavailable(String),
    #[error("Stripe's answer is over the limit of {} MiB", MAX_REPLY_BYTES >> 20)]
    TooLarge,
    #[error("the answer is not what Stripe sends, as {0}: check STRIPE_API_BASE and the API key")]
    Unexpected(&'static str),
    #[error("Stripe cannot be asked, as {0}")]
    Unaskable(&'static str),
    #[error("the payment names an invoice or a Checkout Session that Stripe does not list")]
    NotListed,
    #[error("Stripe lists too many {0} to search them all")]
    TooMany(&'static str),
}

pub(super) const MAX_REPLY_BYTES: usize = 16 << 20;

impl ApiError {
    /// `body` is that of an answer that is not to be retried.
    pub(super) fn of(status: StatusCode, body: &[u8]) -> Self {
        let body: Value = serde_json::from_slice(body).unwrap_or_default();
        let words = |field: &str| {
            let text = body["error"][field].as_str().unwrap_or_default();
            text.split(|c: char| c.is_whitespace() || "'\"`,.()".contains(c)).filter(|word| is_plain_name(word))
        };
        match status {
            StatusCode::UNAUTHORIZED => Self::Unauthorized,
            StatusCode::NOT_FOUND => Self::NotFound,
            StatusCode::FORBIDDEN => Self::Forbidden(match words("message").find(|word| word.ends_with("_read")) {
                Some(name) => format!("the permission {}", name.trim_start_matches("rak_")),
                None => "read access to this kind of object".into(),
            }),
            _ => {
                let code = words("code").next().map(|code| format!(", {code}")).unwrap_or_default();
                let cause = format!("HTTP {}{code}", status.as_u16());
                if is_transient(status) { Self::Unavailable(cause) } else { Self::Refused(cause) }
            }
        }
    }

    /// For a request about another account than the key's own.
    pub fn about(self, account: Option<&str>) -> Self {
        match (self, account) {
            (Self::Forbidden(need), Some(account)) => Self::ForbiddenOf(account.to_owned(), need),
            (error, _) => error,
        }
    }
}

pub(super) fn is_transient(status: StatusCode) -> bool {
    matches!(status, StatusCode::CONFLICT | StatusCode::TOO_MANY_REQUESTS) || status.is_server_error()
}

/// The name of a permission or an error, which no key or part of one can pass for.
fn is_plain_name(word: &str) -> bool {
    (1..=60).contains(&word.len())
        && word.bytes().all(|b| b.is_ascii_lowercase() || b == b'_')
        && !["_live_", "_test_"].iter().any(|mode| word.contains(mode))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_names_the_missing_permission_and_no_part_of_the_key() {
        let message = "The provided key 'rk_live_may_read' (rk_live_***abcd) needs the 'rak_invoice_read' permission.";
        let body = serde_json::json!({"error": {"message": message, "code": "rk_test_abcd"}}).to_string();
        let shown = |status| ApiError::of(StatusCode::from_u16(status).unwrap(), body.as_bytes()).to_string();
        assert!(shown(403).ends_with("the permission invoice_read"));
        for status in [400, 401, 403, 404, 429, 500] {
            assert!(!shown(status).contains("rk_") && !shown(status).contains("abcd"), "{}", shown(status));
        }
    }
}

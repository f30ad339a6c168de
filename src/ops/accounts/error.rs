//! Why an account cannot be changed. No message here shows a secret.

use crate::bus::BusError;

#[derive(Debug, thiserror::Error)]
pub enum AccountError {
    #[error("{field}: {message}")]
    Invalid { field: String, message: String },
    #[error("no account has this name")]
    NotFound,
    /// The account is not the API's to change.
    #[error("{0}")]
    Conflict(String),
    /// `SECRETS_KEY` is missing, or is not the one that the stored accounts need.
    #[error("{0}")]
    Key(String),
    #[error(transparent)]
    Bus(#[from] BusError),
}

impl AccountError {
    pub fn invalid(field: &str, message: impl Into<String>) -> Self {
        Self::Invalid { field: field.into(), message: message.into() }
    }
}

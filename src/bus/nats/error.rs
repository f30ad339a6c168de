//! How the bus fails.

#[derive(Clone, Debug, thiserror::Error)]
pub enum BusError {
    #[error("not connected to NATS: {0}")]
    Disconnected(String),
    #[error("NATS did not answer in time")]
    Timeout,
    #[error(
        "nothing in NATS answers: JetStream is off or in another domain (NATS_DOMAIN), or the stream is missing or has no leader"
    )]
    NoResponders,
    #[error("NATS does not permit this user to publish to {0}")]
    Denied(String),
    #[error("the message is over the size limit of NATS or of the stream")]
    TooLarge,
    #[error("JetStream: {description} ({code})")]
    Api { code: u32, description: String },
    #[error("the stream {stream} has failed to write ({cause}), and stores nothing until nats-server is restarted")]
    Broken { stream: String, cause: String },
    #[error("the disk of DATA_DIR is nearly full")]
    DiskFull,
    #[error("the stored record has format {0}, which a newer stripe-router wrote: upgrade this one")]
    NewerFormat(String),
    #[error("{0}")]
    Other(String),
}

/// JetStream's `err_code` values.
pub mod code {
    pub const ACCOUNT_RESOURCES: u32 = 10002;
    pub const UNAVAILABLE: u32 = 10008;
    pub const CONSUMER_NOT_FOUND: u32 = 10014;
    pub const INSUFFICIENT_RESOURCES: u32 = 10023;
    pub const TOO_MANY_STREAMS: u32 = 10027;
    pub const NO_MESSAGE: u32 = 10037;
    pub const SEQUENCE_NOT_FOUND: u32 = 10043;
    pub const STORAGE_EXCEEDED: u32 = 10047;
    pub const MESSAGE_TOO_LARGE: u32 = 10054;
    pub const DELETE_FAILED: u32 = 10057;
    pub const STREAM_EXISTS: u32 = 10058;
    pub const STREAM_NOT_FOUND: u32 = 10059;
    pub const SUBJECTS_OVERLAP: u32 = 10065;
    pub const WRONG_LAST_SEQUENCE: u32 = 10071;
    pub const STORE_FAILED: u32 = 10077;
    pub const STREAM_OFFLINE: u32 = 10118;
    pub const STREAM_TOO_LARGE: u32 = 10122;
    pub const SAME_ID_IN_FLIGHT: u32 = 10158;
    pub const SAME_SUBJECT_IN_FLIGHT: u32 = 10164;
}

impl BusError {
    pub fn is(&self, codes: &[u32]) -> bool {
        matches!(self, Self::Api { code, .. } if codes.contains(code))
    }

    /// NATS could not answer, rather than refusing.
    pub fn is_outage(&self) -> bool {
        matches!(self, Self::Disconnected(_) | Self::Timeout | Self::NoResponders)
            || self.is(&[code::UNAVAILABLE, code::STREAM_OFFLINE])
    }

    pub fn is_out_of_room(&self) -> bool {
        self.is(&[code::ACCOUNT_RESOURCES, code::INSUFFICIENT_RESOURCES, code::STORE_FAILED])
    }
}

impl From<serde_json::Error> for BusError {
    fn from(error: serde_json::Error) -> Self {
        Self::Other(format!("unreadable JSON from NATS, at column {}", error.column()))
    }
}

impl From<tokio::time::error::Elapsed> for BusError {
    fn from(_: tokio::time::error::Elapsed) -> Self {
        Self::Timeout
    }
}

/// Turns the errors that mean "there is none" into `None`.
pub fn optional<T>(result: Result<T, BusError>, codes: &[u32]) -> Result<Option<T>, BusError> {
    match result {
        Err(error) if error.is(codes) => Ok(None),
        other => other.map(Some),
    }
}

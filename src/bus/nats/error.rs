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
    Client(String),
    #[error("unreadable JSON from NATS, at column {0}")]
    Json(usize),
    #[error("NATS gave a message that cannot be read")]
    Garbled,
    #[error("something other than JetStream answers on {0}")]
    NotJetStream(String),
    #[error("JetStream acknowledged with sequence 0: nothing is stored")]
    SequenceZero,
    #[error("a letter's body is missing from {0}")]
    BodyMissing(String),
    #[error("listeners need the NATS user to publish and subscribe to {0}>")]
    RelayDenied(String),
    #[error("the events stored before this router started are still being entered in the ledger")]
    LedgerBehind,
    #[error("{0}")]
    OverQuota(String),
    #[error(transparent)]
    Stream(#[from] StreamFault),
    #[error(transparent)]
    Consumer(#[from] ConsumerFault),
}

/// Why a subject or a store has no stream that can be written to.
#[derive(Clone, Debug, thiserror::Error)]
pub enum StreamFault {
    /// In the words of [`StreamInfo`](super::stream_info::StreamInfo), which has found it.
    #[error("{0}")]
    Obstacle(String),
    #[error("{by} needs the stream {stream}: {cause}")]
    Needed { by: &'static str, stream: String, cause: Box<BusError> },
    #[error("cannot create the stream {0}: {1}")]
    NotCreated(String, Box<BusError>),
    #[error(
        "the events are deleted, but earlier copies may be left in the files of {0}, which cannot be rewritten ({1}): \
         discard or replay some of what it holds, or raise its limit"
    )]
    NotRewritten(String, Box<BusError>),
    #[error("NATS is still creating the stream {0}")]
    StillCreating(String),
    #[error("NATS is still adding {subject} to the stream {stream}")]
    StillAdding { subject: String, stream: String },
    #[error("waiting for the stream {0}, which NATS_STREAM names, to be created")]
    NamedIsMissing(String),
    #[error("the stream that NATS_STREAM names does not cover {0}")]
    NotCovered(String),
    #[error("{subject} is in stream {stream}, not in NATS_STREAM")]
    Elsewhere { subject: String, stream: String },
    #[error("no stream holds {0} yet: it needs a route, and a router that has loaded it")]
    NoneHolds(String),
    #[error("NATS stores {subject} as {stored_as}: remove that subject mapping")]
    Mapped { subject: String, stored_as: String },
}

/// Why a consumer cannot be made or read.
#[derive(Clone, Debug, thiserror::Error)]
pub enum ConsumerFault {
    #[error("the consumer or its stream was deleted or changed")]
    Gone,
    #[error("the consumer stopped: {0}")]
    Stopped(String),
    #[error("a message was lost in transit")]
    Gap,
    #[error("the consumer {name} does not read {filter} alone: delete it")]
    WrongFilter { name: String, filter: String },
    #[error(
        "the consumer {other} already reads {subject} and belongs to no current destination, so its events may have been \
         handled: add `start: new` to skip the stored events, or `start: all` to get them"
    )]
    Unclaimed { other: String, subject: String },
    #[error("its consumer cannot be read: {0}")]
    Unreadable(Box<BusError>),
    #[error("cannot tell whether it is paused: {0}")]
    PauseUnknown(String),
    #[error("`follow` cannot release waiting events: {0}")]
    JobsRefused(String),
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
        Self::Json(error.column())
    }
}

impl From<tokio::time::error::Elapsed> for BusError {
    fn from(_: tokio::time::error::Elapsed) -> Self {
        Self::Timeout
    }
}

/// For what a user may be forbidden to read, and then has none of.
pub fn unless_denied<T: Default>(result: Result<T, BusError>) -> Result<T, BusError> {
    match result {
        Err(BusError::Denied(_)) => Ok(T::default()),
        other => other,
    }
}

/// Turns the errors that mean "there is none" into `None`.
pub fn optional<T>(result: Result<T, BusError>, codes: &[u32]) -> Result<Option<T>, BusError> {
    match result {
        Err(error) if error.is(codes) => Ok(None),
        other => other.map(Some),
    }
}

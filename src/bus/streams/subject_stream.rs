//! What a publisher knows of the stream that holds a subject: for how long it is sure to know a message.

use std::time::Duration;

use crate::bus::nats::stream_info::StreamInfo;
use crate::clock::{DAY, Time};

/// The default is sure of nothing. It is for when we may not read the settings, and take `NATS_STREAM` on trust.
#[derive(Default)]
pub(in crate::bus) struct SubjectStream {
    pub stream: String,
    pub is_checked: bool,
    pub created: Time,
    pub duplicate_window: Duration,
    /// Zero if a message can leave at any time.
    pub keeps_for: Duration,
    /// Once it is full, it makes room by dropping its oldest messages.
    pub evicts: bool,
}

impl SubjectStream {
    pub fn of(info: &StreamInfo) -> Self {
        let keeps = info.keeps_delivered() && !(info.evicts() && info.is_half_full());
        Self {
            stream: info.name().into(),
            is_checked: true,
            created: info.created.parse().unwrap_or_default(),
            duplicate_window: info.duplicate_window(),
            keeps_for: if keeps { info.max_age().unwrap_or(Duration::MAX) } else { Duration::ZERO },
            evicts: info.evicts(),
        }
    }

    /// Whether a message may be gone at this age though nothing went wrong.
    pub fn may_drop_at(&self, age: Duration) -> bool {
        self.keeps_for.is_zero() || self.keeps_for < age
    }

    /// Whether de-duplication is sure to know a message from `time`, even if our clock is off by hours. A stream that
    /// was restored from a backup since then has its messages, but may not know their ids.
    pub fn de_duplicates(&self, time: Time) -> bool {
        self.created <= time && time.elapsed() + DAY < self.duplicate_window
    }
}

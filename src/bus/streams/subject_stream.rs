//! What a publisher knows of the stream that holds a subject.

use std::time::Duration;

use crate::bus::nats::stream_info::StreamInfo;
use crate::clock::{DAY, Time};

pub(in crate::bus) struct SubjectStream {
    pub stream: String,
    /// None where we may not read the stream's settings, and take `NATS_STREAM` on trust.
    pub retention: Option<Retention>,
}

/// For how long a stream is sure to know a message.
#[derive(Clone, Copy)]
pub(in crate::bus) struct Retention {
    pub created: Time,
    pub duplicate_window: Duration,
    /// Zero if a message can leave at any time. None if it stays for good.
    pub keeps_for: Option<Duration>,
    /// Once it is full, it makes room by dropping its oldest messages.
    pub evicts: bool,
}

impl Retention {
    pub fn of(info: &StreamInfo) -> Self {
        let keeps_for = if info.keeps_delivered() && !(info.evicts() && info.is_half_full()) {
            info.max_age()
        } else {
            Some(Duration::ZERO)
        };
        Self { created: info.created_at(), duplicate_window: info.duplicate_window(), keeps_for, evicts: info.evicts() }
    }
}

impl SubjectStream {
    /// Whether a message may be gone at this age though nothing went wrong.
    pub fn may_drop_at(&self, age: Duration) -> bool {
        self.retention.is_none_or(|retention| retention.keeps_for.is_some_and(|span| span.is_zero() || span < age))
    }

    /// Whether that can come to be so, up to this age.
    pub fn may_forget_within(&self, age: Duration) -> bool {
        self.may_drop_at(age) || self.retention.is_some_and(|retention| retention.evicts)
    }

    /// Whether the stream was created anew after `time`.
    pub fn is_newer_than(&self, time: Time) -> bool {
        self.retention.is_some_and(|retention| retention.created > time)
    }

    /// Whether de-duplication is sure to know a message from `time`, even if our clock is off by hours. A stream that
    /// was restored from a backup since then has its messages, but may not know their ids.
    pub fn de_duplicates(&self, time: Time) -> bool {
        !self.is_newer_than(time)
            && self.retention.is_some_and(|retention| time.elapsed() + DAY < retention.duplicate_window)
    }
}

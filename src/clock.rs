//! Wall-clock time, as the stores, logs and signatures write it.

use std::num::NonZeroU32;
use std::sync::LazyLock;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

pub const DAY: Duration = Duration::from_secs(86_400);

/// The last second that RFC 3339 can write.
const YEAR_9999: u64 = 253_402_300_799;

/// A moment, in milliseconds since 1970. JSON holds it as RFC 3339 text in UTC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Time(u64);

impl Time {
    pub fn now() -> Self {
        SystemTime::now().into()
    }

    pub fn from_millis(millis: u64) -> Self {
        Self(millis.min(YEAR_9999 * 1000))
    }

    pub fn from_secs(secs: i64) -> Self {
        Self::from_millis(secs.max(0).unsigned_abs().saturating_mul(1000))
    }

    pub fn secs(self) -> i64 {
        (self.0 / 1000).cast_signed()
    }

    pub fn plus(self, span: Duration) -> Self {
        Self::from_millis(self.0.saturating_add(millis(span)))
    }

    pub fn minus(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(millis(span)))
    }

    /// Zero if `earlier` is not earlier.
    pub fn after(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }

    /// Zero for a moment still to come.
    pub fn elapsed(self) -> Duration {
        Self::now().after(self)
    }

    /// Zero for a moment that has passed.
    pub fn remaining(self) -> Duration {
        self.after(Self::now())
    }
}

fn millis(span: Duration) -> u64 {
    u64::try_from(span.as_millis()).unwrap_or(u64::MAX)
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        Self::from_millis(time.duration_since(UNIX_EPOCH).map_or(0, millis))
    }
}

impl std::fmt::Display for Time {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_millis(self.0)).fmt(f)
    }
}

impl std::str::FromStr for Time {
    type Err = humantime::TimestampError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        humantime::parse_rfc3339_weak(text).map(Self::from)
    }
}

impl From<Time> for String {
    fn from(time: Time) -> Self {
        time.to_string()
    }
}

impl TryFrom<String> for Time {
    type Error = humantime::TimestampError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

/// One of the router's own intervals, which a test may shorten: a debug build divides it by `TEST_SPEEDUP`.
/// A release build ignores that variable. It is not for a time-out, which a loaded machine would then miss.
pub fn shortened(interval: Duration) -> Duration {
    static SPEEDUP: LazyLock<NonZeroU32> = LazyLock::new(|| {
        let asked = std::env::var("TEST_SPEEDUP").ok().filter(|_| cfg!(debug_assertions));
        asked.and_then(|text| text.parse().ok()).unwrap_or(NonZeroU32::MIN)
    });
    interval / SPEEDUP.get()
}

/// A span in its largest fitting unit, rounded down: `45s`, `3h`, `30d`.
pub fn rough(span: Duration) -> String {
    match span.as_secs() {
        0 if !span.is_zero() => format!("{}ms", span.as_millis()),
        secs @ 0..120 => format!("{secs}s"),
        secs @ 120..7200 => format!("{}m", secs / 60),
        secs @ 7200..172_800 => format!("{}h", secs / 3600),
        secs => format!("{}d", secs / 86_400),
    }
}

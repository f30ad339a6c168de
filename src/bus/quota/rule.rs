//! Whether a named account may store more. No I/O and no clock.
//!
//! One rule guards every limit that accounts share: a named account may add to it while what is in use, plus twice the
//! account's own part, stays under three quarters of the limit. So one account alone stops at a quarter, each further
//! one at a third of what is left, and there is room for a newcomer. The last quarter is `default`'s. Events that can
//! be evicted count as free room.

use std::collections::HashMap;

use super::amounts::Amounts;
use super::bytes_by_account::{Count, StreamKind};

/// What an event is taken to add to each store that keeps no body, until the store has been read.
const RECORD_BYTES: u64 = 512;

/// The rule.
pub fn leaves_room(used: u64, own: u64, more: u64, limit: u64) -> bool {
    used + more + 2 * own <= limit - limit / 4
}

#[derive(Debug, PartialEq, Eq)]
pub enum Room {
    Enough,
    /// Only for an event that a route takes.
    NotToPark,
    /// With the cause.
    Full(String),
}

/// One stream, as it was last seen.
pub(in crate::bus) struct Gauge {
    pub kind: StreamKind,
    pub created: String,
    pub bytes: u64,
    pub messages: u64,
    /// The limits at which it refuses messages.
    pub max_bytes: Option<u64>,
    pub max_messages: Option<u64>,
    pub count: Count,
    /// In our own stream of events, the bytes that cannot be evicted.
    pub undelivered: Option<Amounts>,
}

/// Events and dead letters that the streams' counts may not include yet.
#[derive(Clone, Copy, Default)]
pub(in crate::bus) struct Added {
    pub events: u64,
    pub bytes: u64,
    pub parked_bytes: u64,
    pub dead_bytes: u64,
}

#[derive(Default)]
pub(in crate::bus) struct Additions {
    pub all: Added,
    pub by_account: HashMap<String, Added>,
}

#[derive(Default)]
pub(in crate::bus) struct Quota {
    /// `ACCOUNT_MAX_BYTES`.
    pub cap: Option<u64>,
    /// By stream.
    pub gauges: HashMap<String, Gauge>,
    /// What the NATS account uses, and its limit or the server's, if one is known.
    pub storage: Option<(u64, u64)>,
    pub in_flight: Additions,
    /// Stored since the latest reading of the streams began, and before that but since the last one that ended.
    pub recent: [Additions; 2],
}

impl Added {
    pub fn event(bytes: u64, is_parked: bool) -> Self {
        Self { events: 1, bytes, parked_bytes: if is_parked { bytes + RECORD_BYTES } else { 0 }, dead_bytes: 0 }
    }

    pub fn dead_letter(bytes: u64) -> Self {
        Self { dead_bytes: bytes + RECORD_BYTES, ..Self::default() }
    }

    fn with(self, other: Self, join: fn(u64, u64) -> u64) -> Self {
        Self {
            events: join(self.events, other.events),
            bytes: join(self.bytes, other.bytes),
            parked_bytes: join(self.parked_bytes, other.parked_bytes),
            dead_bytes: join(self.dead_bytes, other.dead_bytes),
        }
    }

    fn bytes_in(self, kind: StreamKind) -> u64 {
        match kind {
            StreamKind::Routed => self.bytes + self.events * RECORD_BYTES,
            StreamKind::Parked => self.parked_bytes,
            StreamKind::Dead => self.dead_bytes,
            StreamKind::Redo => 0,
            StreamKind::Ledger | StreamKind::Owners | StreamKind::Jobs | StreamKind::Deliveries => {
                self.events * RECORD_BYTES
            }
        }
    }

    fn total(self) -> u64 {
        self.bytes + self.dead_bytes + 2 * self.events * RECORD_BYTES
    }
}

impl Additions {
    pub fn add(&mut self, account: &str, added: Added) {
        self.all = self.all.with(added, u64::saturating_add);
        let own = self.by_account.entry(account.to_owned()).or_default();
        *own = own.with(added, u64::saturating_add);
    }

    pub fn remove(&mut self, account: &str, added: Added) {
        self.all = self.all.with(added, u64::saturating_sub);
        match self.by_account.get_mut(account) {
            Some(own) if own.events > added.events => *own = own.with(added, u64::saturating_sub),
            _ => drop(self.by_account.remove(account)),
        }
    }

    pub fn of(&self, account: &str) -> Added {
        self.by_account.get(account).copied().unwrap_or_default()
    }
}

impl Gauge {
    fn used(&self) -> u64 {
        self.undelivered.as_ref().map_or(self.bytes, |undelivered| undelivered.all.min(self.bytes))
    }

    fn used_by(&self, account: &str) -> u64 {
        self.undelivered.as_ref().unwrap_or(&self.count.bytes).of(account)
    }

    fn has_room(&self, account: &str, (own, all): (Added, Added), more: Added) -> bool {
        let bytes = |added: Added| added.bytes_in(self.kind);
        let for_bytes =
            |limit| leaves_room(self.used() + bytes(all), self.used_by(account) + bytes(own), bytes(more), limit);
        let own_messages = self.count.messages.of(account) + own.events;
        let for_messages = |limit| leaves_room(self.messages + all.events, own_messages, 1, limit);
        bytes(more) == 0 || self.max_bytes.is_none_or(for_bytes) && self.max_messages.is_none_or(for_messages)
    }
}

impl Quota {
    /// Of one account and of all.
    fn pending(&self, account: &str) -> (Added, Added) {
        let parts = [&self.in_flight, &self.recent[0], &self.recent[1]].map(|part| (part.of(account), part.all));
        let sum = |a: Added, b| a.with(b, u64::saturating_add);
        parts.into_iter().fold(Default::default(), |(own, all), part| (sum(own, part.0), sum(all, part.1)))
    }

    fn sum(&self, of: impl Fn(&Gauge) -> u64) -> u64 {
        self.gauges.values().map(of).sum()
    }

    /// Whether the rule could come to need the stream's count. Reading every header is the price of one.
    pub fn needs_count(&self, gauge: &Gauge) -> bool {
        let limits =
            [Some(gauge.bytes).zip(gauge.max_bytes), Some(gauge.messages).zip(gauge.max_messages), self.storage];
        self.cap.is_some() || limits.into_iter().flatten().any(|(used, limit)| used >= limit / 16)
    }

    /// Whether this router has taken so much for the account that it should see what the others have.
    pub fn is_reading_due(&self, account: &str) -> bool {
        let recent = self.recent[0].of(account);
        let is_due = |gauge: &Gauge| gauge.max_bytes.is_some_and(|limit| recent.bytes_in(gauge.kind) > limit / 32);
        self.cap.is_some_and(|cap| recent.total() > cap / 8)
            || self.storage.is_some_and(|(_, limit)| recent.total() > limit / 32)
            || self.gauges.values().any(is_due)
    }

    /// For a new event.
    pub fn room(&self, account: &str, bytes: u64) -> Room {
        let (own, all) = self.pending(account);
        let held = || self.sum(|gauge| gauge.count.bytes.of(account)) + own.total();
        if let Some(cap) = self.cap.filter(|cap| held() + bytes > *cap) {
            return Room::Full(format!("the account would hold more than ACCOUNT_MAX_BYTES ({cap})"));
        }
        // An event is not taken if it could not become a dead letter.
        let more = Added::event(bytes, true).with(Added::dead_letter(bytes), u64::saturating_add);
        if let Some((used, limit)) = self.storage {
            let used = used.saturating_sub(self.sum(|gauge| gauge.bytes - gauge.used())) + all.total();
            if !leaves_room(used, self.sum(|gauge| gauge.used_by(account)) + own.total(), more.total(), limit) {
                return Room::Full("the account has used its quota of the storage of NATS".into());
            }
        }
        self.room_in_streams(account, (own, all), more)
    }

    /// For a dead letter, which comes long after its event was admitted. The cap does not hold it back.
    pub fn room_for_dead_letter(&self, account: &str, bytes: u64) -> Room {
        // Once it is stored, its event can be evicted, so it takes no more of all storage than that event has.
        self.room_in_streams(account, self.pending(account), Added::dead_letter(bytes))
    }

    fn room_in_streams(&self, account: &str, pending: (Added, Added), more: Added) -> Room {
        let mut room = Room::Enough;
        for (stream, gauge) in self.gauges.iter().filter(|(_, gauge)| !gauge.has_room(account, pending, more)) {
            match gauge.kind {
                StreamKind::Parked => room = Room::NotToPark,
                _ => return Room::Full(format!("the account has used its quota of the stream {stream}")),
            }
        }
        room
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn accounts_that_flood_one_after_another_leave_room_for_a_newcomer_and_a_quarter_for_default() {
        let limit = 1 << 30;
        for kind in [StreamKind::Parked, StreamKind::Routed] {
            let gauge = Gauge {
                kind,
                created: String::new(),
                bytes: 0,
                messages: 0,
                max_bytes: Some(limit),
                max_messages: None,
                count: Count::default(),
                undelivered: None,
            };
            let mut quota = Quota { gauges: HashMap::from([("stream".into(), gauge)]), ..Quota::default() };
            for flooder in 0..10 {
                while quota.room(&flooder.to_string(), 100_000) == Room::Enough {
                    quota.recent[0].add(&flooder.to_string(), Added::event(100_000, true));
                }
                assert_eq!(quota.room("newcomer", 100_000), Room::Enough);
            }
            assert_eq!((100 * quota.recent[0].of("0").bytes_in(kind) + limit / 2) / limit, 25);
            assert!(quota.recent[0].all.bytes_in(kind) <= limit / 4 * 3);
        }
    }
}

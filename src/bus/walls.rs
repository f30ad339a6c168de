//! Whether a named account may store more. No I/O and no clock.
//!
//! The same rule guards everything that accounts share: a named account may add to it while what is in use, plus twice
//! the account's own part, stays under a ceiling. So one account alone stops at a third of the ceiling, each further
//! one at a third of what is left, and there is room for a newcomer. What lies above the ceiling is `default`'s.

use std::collections::HashMap;

use super::holdings::{Count, Holding};

/// What an event is taken to add to each store that keeps no body, until the store has been read.
const RECORD_BYTES: u64 = 512;

pub fn is_within_share(used: u64, own: u64, more: u64, ceiling: u64) -> bool {
    used + more + 2 * own <= ceiling
}

/// Of a limit that `default` shares.
pub fn ceiling(limit: u64) -> u64 {
    limit - limit / 4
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
pub(super) struct Gauge {
    pub holding: Holding,
    pub created: String,
    pub used: u64,
    pub limit: Option<u64>,
    pub count: Count,
}

/// Events and dead letters that the streams' counts may not include yet.
#[derive(Clone, Copy, Default)]
pub(super) struct Added {
    pub events: u64,
    pub bytes: u64,
    pub parked_bytes: u64,
    pub dead_bytes: u64,
}

#[derive(Default)]
pub(super) struct Additions {
    pub all: Added,
    pub by_account: HashMap<String, Added>,
}

#[derive(Default)]
pub(super) struct Walls {
    pub quota: Option<u64>,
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

    fn in_store(self, holding: Holding) -> u64 {
        match holding {
            Holding::Parked => self.parked_bytes,
            Holding::Dead => self.dead_bytes,
            _ => self.events * RECORD_BYTES,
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
    /// Routed events are limited by the quota alone, since a deployment's main account may well be a named one.
    fn shared_limit(&self) -> Option<u64> {
        self.limit.filter(|_| !matches!(self.holding, Holding::Routed | Holding::Redo))
    }
}

impl Walls {
    /// Of one account and of all.
    fn pending(&self, account: &str) -> (Added, Added) {
        let parts = [&self.in_flight, &self.recent[0], &self.recent[1]].map(|part| (part.of(account), part.all));
        let sum = |a: Added, b| a.with(b, u64::saturating_add);
        parts.into_iter().fold(Default::default(), |(own, all), part| (sum(own, part.0), sum(all, part.1)))
    }

    /// What the parked stream uses, and its limit if it has one.
    fn parked(&self) -> Option<(u64, u64)> {
        let gauge = self.gauges.values().find(|gauge| gauge.holding == Holding::Parked)?;
        Some((gauge.used, gauge.limit?))
    }

    fn held_in(&self, account: &str, is_included: impl Fn(Holding) -> bool) -> u64 {
        self.gauges.values().filter(|gauge| is_included(gauge.holding)).map(|gauge| gauge.count.of(account)).sum()
    }

    fn held(&self, account: &str) -> u64 {
        self.held_in(account, |_| true)
    }

    /// Whether any rule could come to need the stream's count. Reading every header is the price of one.
    pub fn needs_count(&self, gauge: &Gauge) -> bool {
        let is_filling = |(used, limit): (u64, u64)| used >= limit / 16;
        self.quota.is_some()
            || gauge.shared_limit().is_some_and(|limit| is_filling((gauge.used, limit)))
            || gauge.holding != Holding::Routed && self.storage.is_some_and(is_filling)
    }

    /// Whether this router has taken so much for the account that it should see what the others have.
    pub fn is_reading_due(&self, account: &str) -> bool {
        let recent = self.recent[0].of(account);
        self.quota.is_some_and(|quota| recent.total() > quota / 8)
            || self.parked().is_some_and(|(_, limit)| recent.parked_bytes > limit / 32)
            || self.storage.is_some_and(|(used, limit)| recent.total() > limit.saturating_sub(used) / 16)
    }

    /// For a new event.
    pub fn room(&self, account: &str, bytes: u64) -> Room {
        let (pending, event) = (self.pending(account), Added::event(bytes, true));
        if let Some(quota) = self.quota.filter(|quota| self.held(account) + pending.0.total() + bytes > *quota) {
            return Room::Full(format!("the account would hold more than ACCOUNT_MAX_BYTES ({quota})"));
        }
        // An event is not taken if it could not become a dead letter.
        self.share(account, pending, event.with(Added::dead_letter(bytes), u64::saturating_add), |_| true)
    }

    /// For a dead letter, which comes long after its event was admitted. The quota does not hold it back.
    pub fn room_for_dead_letter(&self, account: &str, bytes: u64) -> Room {
        self.share(account, self.pending(account), Added::dead_letter(bytes), |holding| holding == Holding::Dead)
    }

    fn share(&self, account: &str, (own, all): (Added, Added), more: Added, is_written: fn(Holding) -> bool) -> Room {
        if let Some((used, limit)) = self.storage {
            // The rest of the storage must leave free what the parked stream may still take.
            let room_to_park = self.parked().map_or(0, |(used, limit)| limit.saturating_sub(used));
            let ceiling = limit - room_to_park.min(limit / 2);
            let held = self.held_in(account, |holding| holding != Holding::Routed);
            if !is_within_share(used + all.total(), held, more.total(), ceiling) {
                return Room::Full("the account has used its share of the storage that NATS has left".into());
            }
        }
        let mut room = Room::Enough;
        for (stream, gauge) in self.gauges.iter().filter(|(_, gauge)| is_written(gauge.holding)) {
            let (Some(limit), holding) = (gauge.shared_limit(), gauge.holding) else { continue };
            let (used, held) = (gauge.used + all.in_store(holding), gauge.count.of(account) + own.in_store(holding));
            match holding {
                _ if is_within_share(used, held, more.in_store(holding), ceiling(limit)) => {}
                Holding::Parked => room = Room::NotToPark,
                _ => return Room::Full(format!("the account has used its share of the stream {stream}")),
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
        let gauge = Gauge {
            holding: Holding::Parked,
            created: String::new(),
            used: 0,
            limit: Some(limit),
            count: Count::default(),
        };
        let mut walls = Walls { gauges: HashMap::from([("parked".into(), gauge)]), ..Walls::default() };
        for flooder in 0..10 {
            while walls.room(&flooder.to_string(), 100_000) == Room::Enough {
                walls.recent[0].add(&flooder.to_string(), Added::event(100_000, true));
            }
            assert_eq!(walls.room("newcomer", 100_000), Room::Enough);
        }
        assert_eq!((100 * walls.recent[0].of("0").parked_bytes + limit / 2) / limit, 25);
        assert!(walls.recent[0].all.parked_bytes <= limit / 4 * 3);
    }
}

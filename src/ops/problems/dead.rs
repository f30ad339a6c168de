//! The dead letters that need attention, counted by destination and account. Only new ones are read, until some have left.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::bus::nats::rewrite::written;
use crate::bus::{Bus, BusError, StreamInfo};
use crate::clock::Time;
use crate::stripe::account_id::AccountId;

/// By destination and account id.
pub(super) type DeadCounts = BTreeMap<(String, AccountId), DeadCount>;

#[derive(Clone)]
pub(super) struct DeadCount {
    pub letters: u64,
    pub first: Time,
    pub last_error: String,
}

#[derive(Default)]
pub(super) struct DeadCounter {
    pass: Pass,
    /// What the last pass that came to its end found. It stands in while a slow one is under way.
    last_whole: Option<DeadCounts>,
}

/// One reading of the stream from its start. It can be cut short after any letter.
#[derive(Default)]
struct Pass {
    created: String,
    seq: u64,
    letters: u64,
    counts: DeadCounts,
    is_at_end: bool,
}

impl DeadCounter {
    /// With whether they cover every letter.
    pub async fn count(&mut self, bus: &Bus, patience: Duration) -> Result<(DeadCounts, bool), BusError> {
        let Some(stream) = bus.letters.dead_info().await?.filter(|stream| stream.state.messages > 0) else {
            *self = Self::default();
            return Ok((DeadCounts::new(), true));
        };
        let added = stream.state.last_seq.saturating_sub(self.pass.seq);
        let has_lost_some = self.pass.is_at_end && self.pass.letters + added != stream.state.messages;
        if has_lost_some || self.pass.created != stream.created {
            self.pass = Pass { created: stream.created.clone(), ..Pass::default() };
        }
        if let Ok(result) = tokio::time::timeout(patience, self.pass.go_on(bus, &stream)).await {
            result?;
            self.last_whole = Some(self.pass.counts.clone());
        }
        Ok((self.last_whole.as_ref().unwrap_or(&self.pass.counts).clone(), self.last_whole.is_some()))
    }
}

impl Pass {
    async fn go_on(&mut self, bus: &Bus, stream: &StreamInfo) -> Result<(), BusError> {
        self.is_at_end = false;
        let mut scan = bus.streams.scan(stream).between(self.seq + 1, u64::MAX).headers_only();
        while let Some(record) = scan.next().await? {
            self.letters += 1;
            self.seq = record.seq;
            let Some((destination, account, error)) = bus.letters.heading(&record) else { continue };
            let none = DeadCount { letters: 0, first: written(&record), last_error: String::new() };
            let count = self.counts.entry((destination, account)).or_insert(none);
            count.letters += 1;
            count.last_error = error;
        }
        self.seq = stream.state.last_seq;
        self.is_at_end = true;
        Ok(())
    }
}

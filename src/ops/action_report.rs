//! What a replay or a discard did, or would do.

use std::collections::BTreeMap;

use serde::Serialize;
use sha2::{Digest, Sha256};

use crate::bus::records::state::Status;
use crate::text::count;

#[derive(Default, Serialize)]
pub struct ActionReport {
    pub dry_run: bool,
    pub matched: u64,
    /// With `dry_run`, how many would be.
    pub replayed: u64,
    /// Still without a route, or dead letters of a destination that was removed.
    pub left: u64,
    /// Waiting events that were not chosen, and that find their owner through those that are replayed.
    #[serde(skip_serializing_if = "is_zero")]
    pub released: u64,
    /// Of those that are left in a dry run, how many a real run would ask Stripe about.
    #[serde(skip_serializing_if = "is_zero")]
    pub to_look_up: u64,
    /// Of those that are left in a real run, how many Stripe gave no answer for.
    #[serde(skip_serializing_if = "is_zero")]
    pub lookups_failed: u64,
    /// Of the parked events that a discard chose, how many need attention.
    #[serde(skip)]
    pub needing_attention: u64,
    /// How many an interrupted resend had queued before this run.
    #[serde(skip_serializing_if = "is_zero")]
    pub earlier: u64,
    /// Of those that are left, how many are a removed account's.
    #[serde(skip_serializing_if = "is_zero")]
    pub of_removed: u64,
    /// The destinations that get none of them until they are resumed.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub paused: Vec<String>,
    /// How many went to each subject or destination.
    pub to: BTreeMap<String, u64>,
    #[serde(skip)]
    pub fingerprint: Fingerprint,
}

/// Stands for the events that are acted on and where each goes, in any order.
pub type Fingerprint = u128;

fn is_zero(count: &u64) -> bool {
    *count == 0
}

impl ActionReport {
    pub fn new(dry_run: bool) -> Self {
        Self { dry_run, ..Self::default() }
    }

    /// An event with no targets is left.
    pub fn add(&mut self, account: &str, id: &str, targets: impl IntoIterator<Item = String>) {
        self.matched += 1;
        let mut any = false;
        for target in targets {
            self.add_to_fingerprint(account, id, &target);
            *self.to.entry(target).or_default() += 1;
            any = true;
        }
        *(if any { &mut self.replayed } else { &mut self.left }) += 1;
    }

    pub fn add_released(&mut self, account: &str, id: &str, subjects: &[String]) {
        self.released += u64::from(!subjects.is_empty());
        subjects.iter().for_each(|subject| self.add_to_fingerprint(account, id, subject));
    }

    /// For an event that is left because Stripe has yet to answer for it.
    pub fn add_lookup(&mut self, account: &str, id: &str) {
        self.add_to_fingerprint(account, id, "");
        *(if self.dry_run { &mut self.to_look_up } else { &mut self.lookups_failed }) += 1;
    }

    /// What the counts alone would hide, in sentences.
    pub fn caveats(&self) -> impl Iterator<Item = String> {
        let paused = |name| format!("{name} is paused, so its events wait until it is resumed.");
        let removed =
            format!("{} of a removed account cannot be delivered, and stayed.", count(self.of_removed, "event"));
        self.paused.iter().map(paused).chain((self.of_removed > 0).then_some(removed))
    }

    /// Names the paused destinations at which the events will wait.
    pub fn note_paused(&mut self, statuses: &[Status]) {
        let paused = statuses.iter().filter(|status| status.paused.is_some());
        let reached = paused
            .filter(|status| status.subjects().chain([&*status.destination]).any(|name| self.to.contains_key(name)));
        self.paused = reached.map(|status| status.destination.clone()).collect();
    }

    fn add_to_fingerprint(&mut self, account: &str, id: &str, target: &str) {
        let digest = Sha256::digest([account, id, target].join(" "));
        self.fingerprint = self.fingerprint.wrapping_add(u128::from_le_bytes(std::array::from_fn(|at| digest[at])));
    }
}

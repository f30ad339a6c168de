//! What a replay did.

use std::collections::BTreeMap;

use serde::Serialize;

#[derive(Default, Serialize)]
pub struct Tally {
    pub dry_run: bool,
    pub matched: u64,
    /// With `dry_run`, how many would be.
    pub replayed: u64,
    /// Still without a route, or dead letters of a destination that was removed.
    pub left: u64,
    /// How many an interrupted resend had queued before this run.
    #[serde(skip_serializing_if = "is_zero")]
    pub earlier: u64,
    /// How many went to each subject or destination.
    pub to: BTreeMap<String, u64>,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

impl Tally {
    pub(super) fn add(&mut self, targets: impl IntoIterator<Item = String>) {
        self.matched += 1;
        let mut any = false;
        for target in targets {
            *self.to.entry(target).or_default() += 1;
            any = true;
        }
        *(if any { &mut self.replayed } else { &mut self.left }) += 1;
    }

    pub(super) fn cut_short(&self) -> String {
        format!("replay stopped after {} events; running it again is safe", self.replayed)
    }
}

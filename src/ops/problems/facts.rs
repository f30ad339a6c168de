//! The deployment's state, as far as the rules need it.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::dead::DeadCounts;
use super::problem::Problem;
use crate::bus::accounts::last_seen::Activities;
use crate::bus::records::activity::Activity;
use crate::bus::records::lookups::LookupFailure;
use crate::bus::records::reconciled::Reconciled;
use crate::bus::records::state::Status;
use crate::bus::streams::mixed_versions::MixedVersions;
use crate::clock::Time;
use crate::config::stripe::StripeSettings;
use crate::ops::query::groups::Groups;
use crate::stripe::account_id::AccountId;

#[derive(Default)]
pub(super) struct Facts {
    pub nats: Nats,
    /// A stale one has its backlog from JetStream itself.
    pub destinations: Vec<Status>,
    pub dead: DeadCounts,
    pub parked: Arc<Groups>,
    pub activity: Activity,
    pub accounts: Activities,
    /// None in a process that only delivers.
    pub asking: Option<Asking>,
    pub lookups: Vec<LookupFailure>,
    pub versions: Vec<MixedVersions>,
    pub process: Process,
    /// Of the other processes.
    pub notes: Vec<Note>,
    /// When this process first listed each problem that it listed last time, by key.
    pub starts: BTreeMap<String, Time>,
    /// Why some of these could not be read.
    pub unread: Option<String>,
}

#[derive(Default)]
pub(super) struct Nats {
    pub is_connected: bool,
    /// Why it cannot store, by the health check and by the streams' own state.
    pub obstacles: Vec<String>,
    pub parking_obstacle: Option<String>,
    /// The streams that will soon refuse messages.
    pub nearly_full: Vec<String>,
    /// The bytes in use, and their limit.
    pub storage: Option<(u64, u64)>,
}

/// How Stripe is asked, and how far that has come.
#[derive(Clone)]
pub struct Asking {
    pub settings: StripeSettings,
    pub looks_up: bool,
    /// By the id of each account that is reconciled.
    pub reconciled: BTreeMap<AccountId, Reconciled>,
}

/// What this process is failing to do.
#[derive(Default)]
pub(super) struct Process {
    /// Each kind of file whose last load was refused, and when.
    pub refused_files: Vec<(&'static str, Time)>,
    pub accounts: Option<String>,
    pub cannot_count_usage: bool,
    pub cannot_scan_ledger: bool,
    /// By the setting that names the receiver.
    pub receivers: BTreeMap<&'static str, String>,
}

/// What a process that has problems stores for the others, and for `doctor`.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Note {
    /// Those that not everyone can find.
    pub problems: Vec<Problem>,
    pub starts: BTreeMap<String, Time>,
}

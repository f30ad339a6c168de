//! What a process keeps from one reading of the problems to the next.

use std::collections::BTreeMap;

use parking_lot::{Mutex, MutexGuard};

use super::dead::DeadCounter;
use super::facts::Note;
use crate::clock::Time;

pub struct Memory {
    /// Names this process's note, and its claim to send an alert.
    pub id: String,
    pub(super) dead: tokio::sync::Mutex<DeadCounter>,
    known: Mutex<Known>,
}

#[derive(Default)]
pub(super) struct Known {
    pub starts: BTreeMap<String, Time>,
    pub receivers: BTreeMap<&'static str, String>,
    /// The note that it last stored, and when.
    pub stored: (Note, Time),
}

impl Default for Memory {
    fn default() -> Self {
        Self { id: format!("{:016x}", fastrand::u64(..)), dead: tokio::sync::Mutex::default(), known: Mutex::default() }
    }
}

impl Memory {
    pub(super) fn known(&self) -> MutexGuard<'_, Known> {
        self.known.lock()
    }

    /// Notes why the receiver that `setting` names is failing, or with no `cause` that it is not.
    pub fn note_receiver(&self, setting: &'static str, cause: Option<String>) {
        let receivers = &mut self.known().receivers;
        receivers.remove(setting);
        receivers.extend(cause.map(|cause| (setting, cause)));
    }
}

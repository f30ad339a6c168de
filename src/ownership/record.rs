//! An attempt's copy of the event's record in the ledger, and whether that has to be written.

use super::entry::{Entry, EntryState};
use super::protocol::Request;
use super::versions::Versions;
use crate::stripe::event::Event;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Write {
    #[default]
    IfChanged,
    /// An open entry is written even if it is unchanged. Of two attempts that have read it, one then has to start over.
    Always,
    /// It has been, which shows that nothing came between. It is written again only if it changes.
    Done,
}

#[derive(Default)]
pub(super) struct Record {
    /// For a compare-and-set, where 0 stands for no record.
    pub revision: u64,
    /// That of the event's own API version.
    pub entry: Option<Entry>,
    pub versions: Versions,
    pub write: Write,
}

impl Record {
    /// For an event that has come in one API version.
    pub fn cached(stored: Option<(u64, Entry)>) -> Self {
        let (revision, entry) = stored.unzip();
        Self { revision: revision.unwrap_or(0), entry, ..Self::default() }
    }

    pub fn read(&mut self, stored: Option<(u64, Entry)>, event: &Event<'_>, has_versions: bool) {
        let (revision, record) = stored.unzip();
        self.revision = revision.unwrap_or(0);
        (self.entry, self.versions) =
            record.map(|record| Versions::split(record, event, has_versions)).unwrap_or_default();
    }

    pub fn written(&mut self, revision: u64, entry: Option<Entry>) {
        self.revision = revision;
        self.entry = entry;
        self.write = Write::Done;
    }

    pub fn is_final(&self) -> bool {
        self.entry.as_ref().is_some_and(|entry| entry.state.is_final())
    }

    pub fn is_open(&self) -> bool {
        self.entry.as_ref().is_some_and(|entry| entry.state == EntryState::Open)
    }

    /// The write that makes the entry say `plan`, if one is needed.
    pub fn update(&self, plan: &Entry) -> Option<Request> {
        let is_due = (self.write == Write::Always && !self.is_final()) || self.entry.as_ref() != Some(plan);
        is_due.then(|| Request::WriteEntry { version: self.revision, entry: self.versions.join(plan) })
    }
}

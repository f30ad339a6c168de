//! Which events the bus holds already, beyond what its de-duplication window remembers.
//!
//! The set is a hash table in a temporary file, so that a million events cost no memory.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use anyhow::Context;
use sha2::{Digest, Sha256};

use super::filter::Filter;
use super::item::{Item, State};
use super::{Ops, Progress};
use crate::bus::headers::Stamp;
use crate::clock::Time;

type Slot = [u8; 16];
const EMPTY: Slot = [0; 16];

pub struct HeldSet {
    file: File,
    slots: u64,
}

impl Ops {
    /// The routed events stored from `since` on.
    pub(super) async fn held_since(&self, since: Time, progress: Progress<'_>) -> anyhow::Result<HeldSet> {
        let filter = Filter { since: Some(since), ..Filter::default() };
        let mut listing = self.list(State::Routed, &filter).await?;
        // Two keys a message, at most half full. The file is sparse.
        let held = HeldSet::new(4 * listing.at_most() + 16).context("cannot make a temporary file")?;
        let mut count = 0;
        while let Some(item) = listing.next().await? {
            if let Item::Routed { stamp, record, .. } = &item {
                held.add(stamp, &item.event().id, &record.subject).context("cannot write a temporary file")?;
            }
            count += 1;
            progress("reading what the bus holds", count);
        }
        Ok(held)
    }
}

impl HeldSet {
    fn new(slots: u64) -> io::Result<Self> {
        let file = tempfile::tempfile()?;
        file.set_len(slots * size_of::<Slot>() as u64)?;
        Ok(Self { file, slots })
    }

    /// If the file cannot be read the answer is no, which risks a duplicate rather than a loss.
    pub fn on_subject(&self, account: &str, id: &str, subject: &str) -> bool {
        self.find(&[account, id, subject]).is_ok_and(|(.., found)| found)
    }

    /// Whether the event reached everywhere that it was then meant for.
    pub fn in_full(&self, account: &str, id: &str) -> bool {
        self.find(&[account, id]).is_ok_and(|(.., found)| found)
    }

    /// How many subjects hold a copy that was meant for more places than its own.
    pub fn parts(&self, account: &str, id: &str) -> usize {
        (0..).take_while(|nth| self.find(&[account, id, &part(*nth)]).is_ok_and(|(.., found)| found)).count()
    }

    fn add(&self, stamp: &Stamp, id: &str, subject: &str) -> io::Result<()> {
        let account = stamp.account.as_str();
        if !stamp.part {
            self.insert(&[account, id])?;
        } else if !self.on_subject(account, id, subject) {
            self.insert(&[account, id, &part(self.parts(account, id))])?;
        }
        self.insert(&[account, id, subject])
    }

    fn insert(&self, parts: &[&str]) -> io::Result<()> {
        let (offset, key, _) = self.find(parts)?;
        self.file.write_all_at(&key, offset)
    }

    /// Where the key is or would go, the key, and whether it is there.
    fn find(&self, parts: &[&str]) -> io::Result<(u64, Slot, bool)> {
        let mut key = EMPTY;
        key.copy_from_slice(&Sha256::digest(parts.join(" "))[..size_of::<Slot>()]);
        let mut index = u128::from_le_bytes(key) as u64 % self.slots;
        loop {
            let (mut slot, offset) = (EMPTY, index * size_of::<Slot>() as u64);
            self.file.read_exact_at(&mut slot, offset)?;
            if slot == key || slot == EMPTY {
                return Ok((offset, key, slot == key));
            }
            index = (index + 1) % self.slots;
        }
    }
}

/// Stands where a subject would, and no subject holds a space.
fn part(nth: usize) -> String {
    format!("part {nth}")
}

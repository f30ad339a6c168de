//! The records that this process wrote lately. A payment's events come close together, so most writes can start
//! from here and skip a read. It is only ever a guess: a compare-and-set or a read confirms whatever is acted on.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::node::Node;

const GENERATION: usize = 512;

/// Two generations by key, the newer first. The older is dropped when the newer is full.
#[derive(Default)]
pub struct Recent(Mutex<[HashMap<String, (u64, Node)>; 2]>);

impl Recent {
    fn generations(&self) -> MutexGuard<'_, [HashMap<String, (u64, Node)>; 2]> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn get(&self, key: &str) -> Option<(u64, Node)> {
        self.generations()
            .iter()
            .find_map(|generation| generation.get(key))
            .filter(|(_, node)| node.is_just_written())
            .cloned()
    }

    pub(super) fn put(&self, key: String, seq: u64, node: &Node) {
        let [newer, older] = &mut *self.generations();
        if newer.len() == GENERATION {
            std::mem::swap(newer, older);
            newer.clear();
        }
        newer.insert(key, (seq, node.clone()));
    }
}

//! What a destination has been getting: the newest event of each object, and the types that are worth waiting for.

use std::collections::BTreeMap;

use lru::LruCache;
use smart_default::SmartDefault;

use crate::stripe::order::{Facts, Key, Position, may_be_missing};

/// Others are read back from their delivery records.
const MAX_OBJECTS: usize = 16_384;
/// Stripe has about 150 that can be waited for. More are someone's inventions.
const MAX_TYPES: usize = 512;
/// After so many waits in vain with no event of the type between them, its endpoint no longer selects it.
const PATIENCE: u8 = 20;
const NEW_SUBSCRIPTION: &str = "customer.subscription.created";

#[derive(SmartDefault)]
pub struct History {
    /// Of objects that have no event waiting.
    #[default(LruCache::unbounded())]
    latest: LruCache<Key, Position>,
    /// No event that was delivered and is not in `latest` ranks above this.
    horizon: Option<(i64, u8)>,
    /// How many more waits in vain each type is worth.
    types: BTreeMap<Box<str>, u8>,
}

impl History {
    /// Takes over from an earlier worker, whose events were made before `until`, in Unix milliseconds.
    pub fn resume(&mut self, until: i64, types: impl IntoIterator<Item = String>) {
        self.horizon = self.horizon.max(Some((until, u8::MAX)));
        types.into_iter().for_each(|kind| self.on_arrival(&kind));
    }

    /// Whether a forgotten delivery of its object could make the event stale, or show that it need not wait.
    pub fn has_forgotten(&self, facts: &Facts) -> bool {
        let Some(horizon) = self.horizon.filter(|_| !self.latest.contains(&facts.object)) else { return false };
        let may_have_past = facts.object_created.is_none_or(|made| made <= horizon.0 / 1000);
        let could_wait = || {
            let updated = facts.kind.rsplit_once('.').map(|(object, _)| format!("{object}.updated"));
            facts.missing(None, std::iter::empty()).into_iter().chain(updated).any(|kind| self.expects(&kind))
        };
        facts.position.rank() < horizon || may_have_past && could_wait()
    }

    pub fn take(&mut self, object: Key) -> Option<Position> {
        self.latest.pop(&object)
    }

    pub fn keep(&mut self, object: Key, latest: Position) {
        self.latest.put(object, latest);
        if self.latest.len() > MAX_OBJECTS {
            self.horizon = self.horizon.max(self.latest.pop_lru().map(|(_, latest)| latest.rank()));
        }
    }

    pub fn on_arrival(&mut self, kind: &str) {
        if let Some(patience) = self.types.get_mut(kind) {
            *patience = PATIENCE;
        } else if may_be_missing(kind) {
            self.types.insert(kind.into(), PATIENCE);
            if self.types.len() > MAX_TYPES {
                // The longest, since inventions would otherwise keep Stripe's own types out.
                let longest = self.types.keys().max_by_key(|kind| kind.len()).cloned();
                self.types.retain(|kind, _| Some(kind) != longest.as_ref());
            }
        }
    }

    pub fn on_wait_in_vain(&mut self, kind: &str) {
        let patience = self.types.entry(kind.into()).or_default();
        *patience = patience.saturating_sub(1);
    }

    /// A new destination's first sign-up can be out of order too. So one that gets other `.created` events is taken to
    /// get the subscription's, until a wait shows that it does not.
    pub fn expects(&self, kind: &str) -> bool {
        match self.types.get(kind) {
            Some(patience) => *patience > 0,
            None => kind == NEW_SUBSCRIPTION && self.expected().any(|kind| kind.ends_with(".created")),
        }
    }

    pub fn expected(&self) -> impl Iterator<Item = &str> {
        self.types.iter().filter(|(_, patience)| **patience > 0).map(|(kind, _)| &**kind)
    }
}

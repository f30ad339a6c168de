//! Finding an event's owner along the links, and waiting for one.

use std::collections::BTreeSet;

use futures_util::future::try_join_all;

use super::{Graph, Seen};
use crate::bus::BusError;
use crate::clock::Time;
use crate::routing::{Tags, normalise};

/// No purchase has this many objects. Past it we cannot rule out a second owner, so we do not guess.
const MAX_OBJECTS: usize = 1000;

#[derive(Default)]
pub struct Owner {
    /// For each key, the one value that the nearest tagged objects have.
    pub tags: Tags,
    /// They have different values for some key.
    pub conflict: bool,
}

impl Graph<'_> {
    /// The owner's values for those of `keys` that the event lacks. The walk for a key goes no further than an
    /// object that has it, so a subscription that is tagged anew overrides the session that began it.
    pub async fn owner(&mut self, keys: &[String]) -> Result<Owner, BusError> {
        let mut owner = Owner::default();
        for key in keys.iter().filter(|key| self.signed.event.tag(key).is_none()) {
            match self.nearest_values(key).await?.as_deref() {
                Some([]) => {}
                Some([value, others @ ..]) if others.iter().all(|other| normalise(other) == normalise(value)) => {
                    owner.tags.insert(key.clone(), value.clone());
                }
                _ => return Ok(Owner { tags: Tags::new(), conflict: true }),
            }
        }
        Ok(owner)
    }

    /// None if there are too many objects to read.
    async fn nearest_values(&mut self, key: &str) -> Result<Option<Vec<String>>, BusError> {
        let targets = || self.links.targets.iter().map(|link| link.id.clone()).collect();
        // The event's own links count even where they are not stored, unless its object has the tag itself.
        let (mut level, mut unstored): (Vec<String>, Vec<String>) = match &self.links.own_id {
            Some(id) => (vec![id.clone()], targets()),
            None => (targets(), Vec::new()),
        };
        let mut seen: BTreeSet<String> = level.iter().cloned().collect();
        let mut values = Vec::new();
        while !level.is_empty() {
            if seen.len() > MAX_OBJECTS {
                return Ok(None);
            }
            self.load(&level).await?;
            let mut next = Vec::new();
            for Seen { node, .. } in level.iter().filter_map(|id| self.known.get(id)) {
                match node.own.as_ref().and_then(|own| own.tags.get(key)) {
                    Some(value) => values.push(value.clone()),
                    None => next.extend(
                        node.neighbours().cloned().chain(unstored.drain(..)).filter(|id| seen.insert(id.clone())),
                    ),
                }
            }
            level = next;
        }
        Ok(Some(values))
    }

    async fn load(&mut self, ids: &[String]) -> Result<(), BusError> {
        let this = &*self;
        let reads = ids.iter().filter(|id| !this.known.contains_key(*id)).map(|id| async move {
            let mut seen = this.read(id).await?;
            if seen.seq > 0 && seen.node.is_stale() {
                // Losing this race means that someone else has just written the record, which serves as well.
                this.write(id, &mut seen).await?;
            }
            Ok::<_, BusError>((id.clone(), seen))
        });
        let loaded = try_join_all(reads).await?;
        self.known.extend(loaded);
        Ok(())
    }

    /// Asks to be woken when any object that was read changes. False if one has changed already: look again.
    pub async fn wait(&mut self) -> Result<bool, BusError> {
        let known = std::mem::take(&mut self.known);
        let (this, me) = (&*self, self.signed.event.id.as_ref());
        let signings = known.into_iter().map(|(id, mut seen)| async move {
            if seen.node.waiters.iter().any(|(waiter, _)| waiter == me) {
                return Ok(!seen.guessed);
            }
            seen.node.waiters.push((me.to_owned(), Time::now()));
            this.write(&id, &mut seen).await
        });
        Ok(try_join_all(signings).await?.into_iter().all(|signed| signed))
    }
}

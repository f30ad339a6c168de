//! The tags of an object's descendants, summed up on the object so that nobody has to read its children.

use serde::{Deserialize, Serialize};

use crate::routing::normalise;

/// For one key at one distance, this many objects are listed for each value, and this many in all.
const MAX_ALIKE: usize = 3;
const MAX_RIVALS: usize = 12;

/// One tag of one object.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Source {
    pub key: String,
    pub value: String,
    pub object: String,
    /// Counts the object's changes of tags, so that an old one that arrives late is ignored.
    pub revision: u32,
    /// In links.
    pub distance: u32,
    /// It also stands for objects that are not listed, so it stays when its own object is tagged anew. A limit can
    /// therefore turn an answer into a conflict, which is reported, but never into another owner.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub pinned: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sources(Vec<Source>);

impl Source {
    pub fn agrees_with(&self, other: &Self) -> bool {
        normalise(&self.value) == normalise(&other.value)
    }
}

impl Sources {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Source> {
        self.0.iter()
    }

    pub fn objects(&mut self) -> impl Iterator<Item = &mut String> {
        self.0.iter_mut().map(|source| &mut source.object)
    }

    pub fn add(&mut self, new: &Source) {
        if !new.pinned && self.0.iter().any(|old| old.object == new.object && old.revision > new.revision) {
            return;
        }
        self.0.retain(|old| old.pinned || old.object != new.object || old.revision >= new.revision);
        let same = |old: &&mut Source| (&old.object, &old.key, old.revision) == (&new.object, &new.key, new.revision);
        if let Some(old) = self.0.iter_mut().find(same) {
            (old.distance, old.pinned) = (old.distance.min(new.distance), old.pinned || new.pinned);
            return;
        }
        let mut rivals: Vec<&mut Source> =
            self.0.iter_mut().filter(|old| old.key == new.key && old.distance == new.distance).collect();
        if rivals.iter().filter(|old| old.agrees_with(new)).count() >= MAX_ALIKE {
            rivals.iter_mut().filter(|old| old.agrees_with(new)).take(1).for_each(|old| old.pinned = true);
        } else if rivals.len() >= MAX_RIVALS {
            // They cannot all agree, so the answer is a conflict with or without the new one.
            rivals.into_iter().for_each(|old| old.pinned = true);
        } else {
            self.0.push(new.clone());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn source(object: usize, value: &str, revision: u32) -> Source {
        Source {
            key: "site".into(),
            value: value.into(),
            object: object.to_string(),
            revision,
            distance: 1,
            pinned: false,
        }
    }

    fn values(sources: &Sources) -> std::collections::BTreeSet<&str> {
        sources.iter().map(|source| source.value.as_str()).collect()
    }

    #[test]
    fn a_newer_tag_replaces_an_older_one_in_either_order() {
        for order in [[0, 1], [1, 0]] {
            let mut sources = Sources::default();
            order.into_iter().for_each(|revision| sources.add(&source(1, ["a", "b"][revision], revision as u32)));
            assert_eq!(values(&sources), ["b"].into());
        }
    }

    #[test]
    fn objects_beyond_the_limit_still_count_when_the_listed_ones_move() {
        let mut sources = Sources::default();
        (0..1000).for_each(|object| sources.add(&source(object, "a", 0)));
        assert_eq!(sources.iter().count(), MAX_ALIKE);
        (0..999).for_each(|object| sources.add(&source(object, "b", 1)));
        assert_eq!(values(&sources), ["a", "b"].into());
    }

    #[test]
    fn a_value_beyond_the_limit_keeps_the_conflict() {
        let mut sources = Sources::default();
        (0..100).for_each(|object| sources.add(&source(object, &object.to_string(), 0)));
        (0..99).for_each(|object| sources.add(&source(object, "a", 1)));
        assert!(values(&sources).len() > 1 && sources.iter().count() == MAX_RIVALS);
    }
}

//! Storing what an event teaches: its object's tags, and its links.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::try_join_all;

use super::node::{Effect, Lesson};
use super::{Graph, Seen};
use crate::bus::BusError;
use crate::routing::Tags;
use crate::stripe::links::{Links, Tie};

impl Graph<'_> {
    /// `tags` are the event's own. Returns the waiting events that the caller must wake. Safe to repeat, and a
    /// repeat completes one that was cut short.
    pub async fn learn(&mut self, tags: &Tags) -> Result<BTreeSet<String>, BusError> {
        let mut lessons = lessons(&self.links, tags);
        let mut taught = Vec::with_capacity(lessons.len());
        // The object itself first, so that a link never leads to it before its tags are there.
        if let Some((id, lesson)) = self.links.own_id.as_deref().and_then(|id| lessons.remove_entry(id)) {
            taught.push(self.teach(id, &lesson).await?);
        }
        taught.extend(try_join_all(lessons.iter().map(|(id, lesson)| self.teach(id, lesson))).await?);

        let me = self.signed.event.id.as_ref();
        let changed = taught.iter().map(|(_, seen)| &seen.node).filter(|node| node.changed_by == me);
        let waiters =
            changed.flat_map(|node| &node.waiters).map(|(id, _)| id).filter(|id| *id != me).cloned().collect();
        self.known.extend(taught);
        Ok(waiters)
    }

    async fn teach(&self, id: &str, lesson: &Lesson<'_>) -> Result<(String, Seen), BusError> {
        let event = &self.signed.event;
        // Where we know nothing, guessing that the object is new saves a read when it is.
        let (seq, node) = self.recent.get(&self.key(id)).unwrap_or_default();
        let mut seen = Seen { seq, node, guessed: true };
        loop {
            let effect = seen.node.learn(lesson, &event.id, event.created.unwrap_or_default());
            let done = match effect == Effect::None && !seen.node.is_stale() {
                // A link is never removed, so even a guess proves it. A tag may have been replaced.
                true => !seen.guessed || lesson.tags.is_none(),
                false => self.write(id, &mut seen).await?,
            };
            if done {
                return Ok((id.to_owned(), seen));
            }
            seen = self.read(id).await?;
        }
    }
}

fn lessons<'a>(links: &'a Links, tags: &'a Tags) -> BTreeMap<&'a str, Lesson<'a>> {
    let tags = Some(tags).filter(|tags| !tags.is_empty());
    let mut lessons: BTreeMap<&str, Lesson<'_>> = BTreeMap::new();
    let peers = || links.targets.iter().filter(|link| link.tie == Tie::Peer).map(|link| link.id.as_str());
    let Some(own) = links.own_id.as_deref().filter(|_| !links.leaf || tags.is_some()) else {
        // An untagged refund or invoice payment needs no record of its own: it only joins what it links to.
        for (from, to) in peers().flat_map(|from| peers().map(move |to| (from, to))).filter(|(from, to)| from != to) {
            lessons.entry(from).or_default().links.push(to);
        }
        return lessons;
    };
    let mut mine = Lesson { tags, vital: true, ..Lesson::default() };
    for link in &links.targets {
        let back = Lesson { links: vec![own], vital: tags.is_some(), ..Lesson::default() };
        let theirs = match link.tie {
            Tie::Peer | Tie::Invoice => Some(back),
            Tie::Subscription => tags.map(|tags| Lesson { witness: Some((own, tags)), ..Lesson::default() }),
            Tie::Holder => None,
        };
        lessons.extend(theirs.map(|lesson| (link.id.as_str(), lesson)));
        if matches!(link.tie, Tie::Peer | Tie::Subscription) {
            mine.links.push(&link.id);
        }
    }
    if mine.tags.is_some() || !mine.links.is_empty() {
        lessons.insert(own, mine);
    }
    lessons
}

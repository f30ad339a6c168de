//! What is stored about one Stripe object.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::clock::Time;
use crate::routing::Tags;

/// A record in use is written again this often, which restarts its 18 months.
const REFRESH: Duration = Duration::from_secs(7 * 86_400);
/// A payment that card testers have tried thousands of times must not outgrow a message. Each charge still
/// links to its payment.
const MAX_LINKS: usize = 200;
const MAX_WAITERS: usize = 1000;
const MAX_SAME_SECOND: usize = 32;

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Node {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub own: Option<OwnTags>,
    /// The objects that this one may inherit from.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    links: BTreeSet<String>,
    /// For a subscription: one tagged invoice for each set of tags seen. Linking to every invoice would have
    /// each event walk the subscription's whole history.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    witnesses: Vec<(String, Tags)>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub waiters: Vec<(String, Time)>,
    /// The event that last changed the tags or links. If it is sent again it wakes the waiters again, since
    /// its router may have died before it could.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub changed_by: String,
    written: Time,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct OwnTags {
    pub tags: Tags,
    created: i64,
    /// The events of that second that have had their say, so that a retry does not count as a later arrival.
    events: Vec<String>,
}

/// What one event teaches about one object.
#[derive(Default)]
pub struct Lesson<'a> {
    pub tags: Option<&'a Tags>,
    pub links: Vec<&'a str>,
    /// A link that leads to a tag is kept however many there are already.
    pub vital: bool,
    pub witness: Option<(&'a str, &'a Tags)>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effect {
    None,
    /// Worth storing, but no event's owner can differ for it.
    Noted,
    Changed,
}

impl Node {
    pub fn neighbours(&self) -> impl Iterator<Item = &String> {
        self.links.iter().chain(self.witnesses.iter().map(|(id, _)| id))
    }

    pub fn is_stale(&self) -> bool {
        self.written.elapsed() > REFRESH
    }

    pub fn is_just_written(&self) -> bool {
        self.written.elapsed() < Duration::from_secs(60)
    }

    pub fn learn(&mut self, lesson: &Lesson<'_>, event: &str, created: i64) -> Effect {
        let mut effect = lesson.tags.map_or(Effect::None, |tags| self.retag(tags, event, created));
        let room = if lesson.vital { 2 * MAX_LINKS } else { MAX_LINKS };
        for link in &lesson.links {
            if self.links.len() < room && !self.links.contains(*link) {
                self.links.insert((*link).to_owned());
                effect = Effect::Changed;
            }
        }
        if let Some((invoice, tags)) = lesson.witness
            && self.witnesses.len() < MAX_LINKS
            && self.witnesses.iter().all(|(_, seen)| seen != tags)
        {
            self.witnesses.push((invoice.to_owned(), tags.clone()));
            effect = Effect::Changed;
        }
        if effect == Effect::Changed {
            event.clone_into(&mut self.changed_by);
        }
        effect
    }

    /// The newer tags win: by `created`, then by arrival.
    fn retag(&mut self, tags: &Tags, event: &str, created: i64) -> Effect {
        let mut events = match &self.own {
            Some(own) if own.created > created || own.events.iter().any(|seen| seen == event) => return Effect::None,
            // A flood of events on one object must not have each wait its turn to write.
            Some(own) if own.created == created && own.tags == *tags && own.events.len() > MAX_SAME_SECOND => {
                return Effect::None;
            }
            Some(own) if own.created == created => {
                own.events[own.events.len().saturating_sub(MAX_SAME_SECOND)..].to_vec()
            }
            _ => Vec::new(),
        };
        events.push(event.to_owned());
        match self.own.replace(OwnTags { tags: tags.clone(), created, events }) {
            Some(old) if old.tags == *tags => Effect::Noted,
            _ => Effect::Changed,
        }
    }

    /// Readies the record for writing.
    pub fn touch(&mut self, park_for: Duration) {
        self.written = Time::now();
        self.waiters.retain(|(_, since)| since.elapsed() <= park_for);
        self.waiters.drain(..self.waiters.len().saturating_sub(MAX_WAITERS));
    }
}

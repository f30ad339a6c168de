//! The values of a destination's `by`, and how each one's queue is doing.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::bus::records::state::TagStatus;
use crate::clock::{DAY, Time};
use crate::text::clip;

pub const MAX_TAG_BYTES: usize = 255;
/// So many tags may have events waiting.
pub const MAX_QUEUES: usize = 10_000;
pub const TOO_MANY_QUEUES: &str = "10,000 other values of `by` have events waiting, which is the limit";
/// So that the status fits a message of NATS.
const MAX_LISTED: usize = 500;

/// Each tag's latest attempt.
#[derive(Default)]
pub struct Tags(BTreeMap<String, TagStatus>);

impl Tags {
    pub fn on_attempt(&mut self, tag: &str, error: Option<&str>, now: Time) {
        if self.0.len() < 2 * MAX_QUEUES || self.0.contains_key(tag) {
            let status = self.0.entry(tag.into()).or_default();
            status.error = error.map(|error| clip(error, 200).into_owned());
            status.last_success = if error.is_none() { Some(now) } else { status.last_success };
        }
    }

    /// The tags that have a backlog, a listener or a success within a day, and how many more there are.
    pub fn list<'a>(
        &mut self,
        backlogs: impl Iterator<Item = (&'a str, usize)>,
        listeners: BTreeMap<String, Time>,
        now: Time,
    ) -> (BTreeMap<String, TagStatus>, u64) {
        let tags = &mut self.0;
        tags.values_mut().for_each(|status| (status.backlog, status.listening_since) = (0, None));
        for (tag, events) in backlogs {
            tags.entry(tag.into()).or_default().backlog += events as u64;
        }
        for (tag, since) in listeners {
            tags.entry(tag).or_default().listening_since = Some(since);
        }
        tags.retain(|_, status| {
            let is_recent = status.last_success.is_some_and(|time| now.after(time) < DAY);
            status.backlog > 0 || status.listening_since.is_some() || is_recent
        });
        let mut all = Vec::from_iter(tags.iter());
        all.sort_by_key(|(_, status)| Reverse((status.listening_since.is_some(), status.last_success, status.backlog)));
        let listed = all.iter().take(MAX_LISTED).map(|(tag, status)| ((*tag).clone(), (*status).clone()));
        (listed.collect(), all.len().saturating_sub(MAX_LISTED) as u64)
    }
}

//! What Stripe has shown of one object, and who is asking it now.
//!
//! An answer is noted only after all that it showed has been stored. So an older copy of a record can lack an answer,
//! but never has one without its tags and links.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::clock::Time;
use crate::stripe::query::Topic;

/// Longer than one question can take, with its retries.
const LEASE: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Answers {
    /// The object's own tags and links are stored, from an event of its own or from Stripe's API.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub seen: bool,
    /// Stripe can no longer show it.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub deleted: bool,
    /// An operator may have changed its tags, so it is to be fetched again.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub stale: bool,
    /// The object's `created`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub created: Option<i64>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub asked: BTreeMap<Topic, Answered>,
    #[serde(skip_serializing_if = "Option::is_none")]
    lease: Option<Lease>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Answered {
    /// In Stripe's Unix seconds.
    pub at: i64,
    /// It listed something, or it was given after `FOLLOW_WAIT`.
    pub settled: bool,
}

/// Lets one event ask about the object, on any router, while the others wait for what it stores.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Lease {
    pub event: String,
    /// So that a stale copy of the record, with the event's lease for an earlier question, does not pass for this one.
    pub topic: Topic,
    /// On NATS's clock.
    pub taken: Time,
}

#[derive(Clone, Debug)]
pub(super) enum AnswersUpdate {
    Seen {
        created: Option<i64>,
        deleted: bool,
    },
    /// With nothing of what it was.
    Deleted,
    Stale,
    /// Takes the lease if it is free, and the topic's answer is still `known`.
    Lease {
        lease: Lease,
        known: Option<Answered>,
    },
    /// Also ends a lease for that topic.
    Answered {
        topic: Topic,
        answer: Answered,
    },
}

impl Answers {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub fn apply(&mut self, update: &AnswersUpdate) {
        match update {
            AnswersUpdate::Seen { created, deleted } => {
                (self.seen, self.created) = (true, self.created.or(*created));
                self.deleted |= deleted;
            }
            AnswersUpdate::Deleted => self.deleted = true,
            AnswersUpdate::Stale => self.stale = true,
            AnswersUpdate::Lease { lease, known } => {
                // An event that came twice has two timers, and neither may take the lease of the other's question.
                let is_free = self.is_leased_to(&lease.event, lease.topic)
                    || self.lease.as_ref().is_none_or(|held| lease.taken.after(held.taken) > LEASE);
                if is_free && self.asked.get(&lease.topic) == known.as_ref() {
                    self.lease = Some(lease.clone());
                }
            }
            AnswersUpdate::Answered { topic, answer } => {
                let known = self.asked.entry(*topic).or_insert(*answer);
                *known = Answered { at: known.at.max(answer.at), settled: known.settled || answer.settled };
                self.stale &= *topic != Topic::Object;
                self.lease.take_if(|held| held.topic == *topic);
            }
        }
    }

    pub fn is_leased_to(&self, event: &str, topic: Topic) -> bool {
        self.lease.as_ref().is_some_and(|held| held.event == event && held.topic == topic)
    }

    pub fn was_asked(&self) -> bool {
        self.lease.is_some() || !self.asked.is_empty()
    }

    /// Whether the topic's answer proves that there was no more to find. Stripe's lists may lag behind a young object,
    /// and its producer may be about to tag it.
    pub fn is_settled(&self, topic: Topic, wait: Duration) -> bool {
        let was_old =
            |at: i64| self.created.is_some_and(|created| at.saturating_sub(created) > wait.as_secs().cast_signed());
        self.asked.get(&topic).is_some_and(|answer| answer.settled || was_old(answer.at))
    }

    /// Whether Stripe has shown the object since an event that was `created` then.
    pub fn is_newer_than(&self, created: i64) -> bool {
        self.asked.get(&Topic::Object).is_some_and(|answer| answer.at > created)
    }
}

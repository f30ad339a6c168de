//! Which stored events a command means.

use std::borrow::Cow;
use std::cell::LazyCell;

use serde::Serialize;

use super::attention;
use super::item::{Item, unknown_tags};
use crate::clock::Time;
use crate::routing::{Reason, Tags, glob, normalise};
use crate::stripe::account_id::name_in;
use crate::stripe::links::mentions;

/// Every part that is given must hold. A resend resumes under a digest of its filter's JSON, which a new field must
/// leave as it is while the field is empty.
#[derive(Clone, Default, PartialEq, Serialize)]
pub struct Filter {
    pub since: Option<Time>,
    pub until: Option<Time>,
    /// Patterns, of which one must match.
    pub types: Vec<String>,
    /// The type of one group of parked events, where it would be misread as a pattern.
    pub exact_type: Option<String>,
    pub account: Option<String>,
    pub id: Option<String>,
    /// The id of the event, its object, its customer or a linked object.
    pub search: Option<String>,
    /// A pattern for `metadata.site`, be it the event's own or inherited.
    pub site: Option<String>,
    /// Keys with a pattern for their value, be it the event's own or inherited.
    pub metadata: Vec<(String, String)>,
    /// All the tags of one unknown site, and no more.
    pub exact_tags: Option<Tags>,
    pub subject: Option<String>,
    pub reason: Option<Reason>,
    /// Whether a parked event needs attention.
    pub attention: Option<bool>,
    /// The next three take more than the event to judge, so they are for a [`Selector`](super::select::Selector).
    pub destination: Option<String>,
    /// The id of any of its objects or events.
    pub purchase: Option<String>,
    pub pending: bool,
}

/// Whether `wanted`, which a user typed, names the account that is stored under `id`.
pub fn is_account(wanted: &str, id: &str) -> bool {
    wanted == id || wanted == name_in(id)
}

/// False if the event cannot mention `id`. Looking for the bytes is many times quicker than parsing.
pub fn may_mention(item: &Item, id: &str) -> bool {
    // A dead letter may have a name in place of an id, JSON may escape some characters, and a short name ends in `*`.
    matches!(item, Item::Dead(_))
        || id.contains(['"', '\\', '/'])
        || memchr::memmem::find(item.body(), id.trim_end_matches('*').as_bytes()).is_some()
}

impl Filter {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Judges all but `destination`, `purchase` and `pending`.
    pub fn matches(&self, item: &Item) -> bool {
        let parked = item.parked();
        // The parts that need no parsing come first.
        let event = LazyCell::new(|| item.event());
        let tag = |key: &str| event.tag(key).or_else(|| item.inherited().get(key).map(Cow::from));
        let fits = |key, pattern: &str| tag(key).is_some_and(|value| glob(&normalise(pattern), &normalise(&value)));
        self.since.is_none_or(|since| item.time() >= since)
            && self.until.is_none_or(|until| item.time() <= until)
            && self.account.as_ref().is_none_or(|wanted| is_account(wanted, item.account()))
            && (self.subject.is_none() || self.subject.as_deref() == item.subject())
            && (self.reason.is_none() || self.reason == parked.map(|parked| parked.reason))
            && (self.exact_tags.is_none() || self.exact_tags == parked.map(unknown_tags))
            && self.id.iter().chain(&self.search).all(|id| may_mention(item, id))
            && ((self.types.is_empty() && self.exact_type.is_none()) || self.fits_type(&event.kind))
            && self.id.as_ref().is_none_or(|id| *id == item.id(&event))
            && self.search.as_ref().is_none_or(|id| mentions(&event, id) || *id == item.id(&event))
            && self.site.as_ref().is_none_or(|pattern| fits("site", pattern))
            && self.metadata.iter().all(|(key, pattern)| fits(key, pattern))
            && (self.attention.is_none() || self.attention == parked.map(|parked| attention::is_needed(parked, &event)))
    }

    pub fn fits_type(&self, kind: &str) -> bool {
        (self.types.is_empty() || self.types.iter().any(|pattern| glob(pattern, kind)))
            && self.exact_type.as_ref().is_none_or(|exact| exact == kind)
    }
}

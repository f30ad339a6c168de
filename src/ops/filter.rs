//! Which stored events a command means.

use super::item::Item;
use crate::clock::Time;
use crate::routing::{Reason, glob, normalise};
use crate::stripe::links::mentions;

/// Every part that is given must hold.
#[derive(Clone, Default)]
pub struct Filter {
    pub since: Option<Time>,
    pub until: Option<Time>,
    /// Patterns, of which one must match.
    pub types: Vec<String>,
    pub account: Option<String>,
    pub id: Option<String>,
    /// The id of the event, its object, its customer or a linked object.
    pub search: Option<String>,
    /// A pattern for `metadata.site` or, for a parked event, any tag that the routes read.
    pub site: Option<String>,
    pub subject: Option<String>,
    pub reason: Option<Reason>,
    pub destination: Option<String>,
}

impl Filter {
    pub fn matches(&self, item: &Item) -> bool {
        let (reason, destination, tags) = match item {
            Item::Routed { .. } => (None, None, None),
            Item::Parked(parked) => (Some(parked.reason), None, Some(&parked.tags)),
            Item::Dead(dead) => (None, Some(dead.destination.as_str()), None),
        };
        let is = |wanted: &Option<String>, actual: Option<&str>| wanted.is_none() || wanted.as_deref() == actual;
        // Looking for the bytes first is many times quicker than parsing each event.
        let may_hold = |id: &Option<String>| {
            id.as_ref().is_none_or(|id| {
                destination.is_some()
                    || id.contains(['"', '\\', '/'])
                    || memchr::memmem::find(item.body(), id.as_bytes()).is_some()
            })
        };
        let envelope_fits = self.since.is_none_or(|since| item.time() >= since)
            && self.until.is_none_or(|until| item.time() <= until)
            && is(&self.account, Some(item.account()))
            && is(&self.subject, item.subject())
            && is(&self.destination, destination)
            && (self.reason.is_none() || self.reason == reason)
            && may_hold(&self.id)
            && may_hold(&self.search);
        if !envelope_fits
            || (self.types.is_empty() && self.id.is_none() && self.search.is_none() && self.site.is_none())
        {
            return envelope_fits;
        }
        let event = item.event();
        let site_fits = |pattern: &String| {
            let known = tags.into_iter().chain([item.inherited()]).flat_map(|tags| tags.values().map(Into::into));
            known.chain(event.tag("site")).any(|value| glob(&normalise(pattern), &normalise(&value)))
        };
        (self.types.is_empty() || self.types.iter().any(|pattern| glob(pattern, &event.kind)))
            && self.id.as_ref().is_none_or(|id| *id == item.id(&event))
            && self.search.as_ref().is_none_or(|id| mentions(&event, id) || *id == item.id(&event))
            && self.site.as_ref().is_none_or(site_fits)
    }
}

//! An event whose routes depend on its owner: release it, or have it wait.

use super::{Origin, Outcome, Passage};
use crate::bus::BusError;
use crate::bus::headers::Stamp;
use crate::bus::jobs::Job;
use crate::clock::Time;
use crate::follow::{Graph, Owner, Verdict};
use crate::routing::{Reason, Route};

impl Passage<'_> {
    pub(super) async fn route_by_owner(&self, graph: &mut Graph<'_>) -> Result<Outcome, BusError> {
        let review = matches!(self.origin, Origin::Review(..));
        // A change of routes releases nothing by itself, so a review leaves the direct routes alone.
        let duplicate = review || self.publish_direct().await?;
        let mut subjects = if review { Vec::new() } else { self.direct_subjects() };
        Ok(match self.settle(graph).await? {
            Settled::Released(verdict, had_it) => {
                subjects.retain(|subject| !verdict.subjects.contains(subject));
                subjects.extend(verdict.subjects);
                Outcome::Stored { subjects, duplicate: duplicate && had_it, waiting: false }
            }
            Settled::Finished => Outcome::Stored { subjects, duplicate, waiting: false },
            Settled::Parked(reason) if subjects.is_empty() => self.count(Outcome::Parked(reason)),
            Settled::Parked(_) => Outcome::Stored { subjects, duplicate, waiting: !self.decision.by_tag },
        })
    }

    async fn settle(&self, graph: &mut Graph<'_>) -> Result<Settled, BusError> {
        let (account, id) = (self.signed.account, self.signed.event.id.as_ref());
        let mut timer_set = matches!(self.origin, Origin::Review(..));
        let mut borrowed = matches!(self.origin, Origin::Review(_, false));
        loop {
            let owner = graph.owner(&self.table.keys).await?;
            // Waiting on a guess is safe, since signing on fails if it was wrong. Nothing else is.
            let ownerless = owner.tags.is_empty() && !owner.conflict;
            if (!ownerless || self.wait_is_over()) && graph.drop_guesses() {
                continue;
            }
            let verdict = match self.propose(&owner) {
                Some(verdict) => Some(verdict.claim(self.bus, account, id).await?),
                None if std::mem::take(&mut borrowed) => {
                    graph.forget();
                    continue;
                }
                // It can have had no verdict: an owner is never unlearnt, and no route would take it without one.
                None if ownerless && self.decision.fallback.is_empty() && self.origin.parked().is_none() => None,
                None => Verdict::find(self.bus, account, id).await?,
            };
            if let Some(verdict) = verdict {
                return self.release(verdict).await;
            }
            if self.decision.by_tag && self.wait_is_over() {
                // It has reached the routes of its own tag, and no other owner has turned up.
                self.bus.parked.remove(account, id).await?;
                return Ok(Settled::Finished);
            }
            let reason = self.waiting_reason(&owner, graph.is_followable());
            let complete =
                self.table.keys.iter().all(|key| owner.tags.contains_key(key) || self.signed.event.tag(key).is_some());
            if let Origin::Review(parked, _) = self.origin
                && !self.is_news(&owner)
            {
                // A further key may yet come from an object that has only now been linked.
                if parked.reason != Reason::UnknownSite || owner.conflict || complete || graph.wait().await? {
                    return Ok(Settled::Parked(parked.reason));
                }
                continue;
            }
            self.park(reason, &owner.tags).await?;
            if !timer_set && !self.wait_is_over() && (self.decision.by_tag || !self.decision.fallback.is_empty()) {
                let due = self
                    .origin
                    .parked()
                    .map_or_else(Time::now, |parked| parked.received)
                    .plus(self.bus.settings.follow_wait);
                self.bus.jobs.add(&Job { account: account.into(), event: id.into(), due: Some(due) }).await?;
                timer_set = true;
            }
            if owner.conflict || complete || graph.wait().await? {
                return Ok(Settled::Parked(reason));
            }
        }
    }

    /// The verdict that what we know now calls for.
    pub(super) fn propose(&self, owner: &Owner) -> Option<Verdict> {
        if owner.conflict || !self.is_news(owner) {
            return None;
        }
        let mut routes = self.table.followers(self.signed.account, &self.signed.event, &owner.tags);
        let handed_over = routes.is_empty();
        if handed_over && self.wait_is_over() {
            routes = self.decision.hand_over(&owner.tags);
        }
        let subjects = |wanted: fn(&Route) -> bool| {
            routes.iter().filter(|route| wanted(route)).map(|route| route.subject.clone()).collect()
        };
        (!routes.is_empty()).then(|| Verdict {
            subjects: subjects(|_| true),
            shared: subjects(Route::takes_several_accounts),
            inherited: owner.tags.clone(),
            handed_over,
        })
    }

    /// An event that was set aside with a known owner, or in conflict, stays so until the operator replays it.
    /// Only a further key of the same owner is a reason to look again.
    fn is_news(&self, owner: &Owner) -> bool {
        match self.origin {
            Origin::Review(parked, _) if parked.reason != Reason::AwaitingOwner => {
                let same_owner = parked.owner.iter().all(|(key, value)| owner.tags.get(key) == Some(value));
                parked.reason == Reason::UnknownSite && same_owner && owner.tags.len() > parked.owner.len()
            }
            _ => true,
        }
    }

    fn wait_is_over(&self) -> bool {
        match self.origin {
            Origin::Webhook | Origin::Backfill => false,
            Origin::Replay(parked) => parked.received.elapsed() >= self.bus.settings.follow_wait,
            Origin::Review(_, over) => over,
        }
    }

    pub(super) fn waiting_reason(&self, owner: &Owner, followable: bool) -> Reason {
        if owner.conflict {
            Reason::OwnerConflict
        } else if !followable && self.decision.fallback.is_empty() {
            Reason::MissingSite
        } else {
            self.decision.reason_with(&owner.tags)
        }
    }

    async fn release(&self, verdict: Verdict) -> Result<Settled, BusError> {
        let stamp = Stamp {
            inherited: verdict.inherited.clone(),
            part: verdict.subjects.len() > 1,
            via: Some(if verdict.handed_over { "hand-over" } else { "follow" }.into()),
            ..Stamp::default()
        };
        let targets = verdict.subjects.iter().map(|subject| (subject.as_str(), verdict.shared.contains(subject)));
        let had_it = self.publish(targets, stamp).await?;
        let removed = match self.origin.parked() {
            Some(parked) => self.bus.parked.delete(parked.seq).await?,
            None => false,
        };
        if !removed {
            self.bus.parked.remove(self.signed.account, &self.signed.event.id).await?;
        }
        Ok(Settled::Released(verdict, had_it))
    }
}

enum Settled {
    /// With whether every subject had the event already.
    Released(Verdict, bool),
    Finished,
    Parked(Reason),
}

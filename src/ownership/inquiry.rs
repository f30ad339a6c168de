//! What Stripe has still to be asked before an event can be said to have no owner.
//!
//! This follows from the objects' records alone. So each question is put once for all the events of a purchase, and
//! an attempt that is cut short leaves nothing for the next one to know.

use std::time::Duration;

use super::graph::{REFERENCE_LENGTH, Reach};
use super::node::Node;
use crate::routing::Reason;
use crate::stripe::event::Event;
use crate::stripe::kind::{Kind, account_of, bare};
use crate::stripe::links::{Links, Tie};
use crate::stripe::query::{Query, Topic};

/// A subscription's first invoice is made together with it.
const FIRST_INVOICE_SECONDS: u64 = 600;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) enum Evidence {
    /// Stripe is not asked, so only `FOLLOW_WAIT` ends the wait.
    #[default]
    LookupsOff,
    /// This is to be asked next.
    Missing(Query),
    /// All has been asked, but some of it too soon to prove anything. It is asked again after `FOLLOW_WAIT`.
    Early,
    /// Stripe has shown that the purchase has no further tag.
    Shown,
    /// Stripe could add nothing, as for a payout or an event whose owner is known.
    NothingToAsk,
    /// Stripe can show neither a further tag nor that there is none.
    Unknowable(Reason),
}

pub(super) struct Inquiry<'a> {
    pub event: &'a Event<'a>,
    pub links: &'a Links,
    pub follow_wait: Duration,
    pub has_waited: bool,
}

/// One thing that must be known of an object.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Need {
    /// Its tags and links, from an event or from Stripe.
    Seen,
    /// The object as Stripe has shown it since the thin event was created.
    Current,
    /// An answer that was not given too soon.
    Settled(Topic),
    /// The same, once nothing else is left to ask: by then it is often known not to be needed.
    SettledLast(Topic),
}

impl Need {
    fn topic(self) -> Topic {
        match self {
            Self::Seen | Self::Current => Topic::Object,
            Self::Settled(topic) | Self::SettledLast(topic) => topic,
        }
    }
}

impl Inquiry<'_> {
    /// An object that an operator may have tagged anew. A known owner still counts, since the fetch may never succeed.
    pub fn stale(&self, reach: &Reach<'_>) -> Option<Query> {
        let (id, ..) = reach.known.iter().find(|(.., node)| node.answers.stale && !node.answers.deleted)?;
        Some(self.query(reach, id, Topic::Object))
    }

    /// A thin event that may follow a new tag, which makes the known owner unsafe until the object is fetched again.
    pub fn outdated(&self, reach: &Reach<'_>) -> Option<Query> {
        let (id, _, node) = reach.known.first().filter(|_| self.event.thin)?;
        // Stripe sends no event when a payment's metadata changes.
        let may_move =
            self.event.kind.ends_with(".updated") || (node.own.is_some() && Kind::of(id) == Some(Kind::Payment));
        (may_move && !node.answers.deleted && !node.answers.is_newer_than(self.created()))
            .then(|| self.query(reach, id, Topic::Object))
    }

    /// For an event that lacks some of its keys. `customer` is one whose owner it may inherit.
    pub fn evidence(&self, reach: &Reach<'_>, customer: Option<(&str, &Node)>) -> Evidence {
        let mut needs: Vec<(&str, &Node, Need)> = Vec::new();
        for &(id, distance, node) in &reach.known {
            let own = (self.event.thin && id == self.links.own).then_some(Need::Current);
            needs.extend(own.into_iter().chain(self.needs(reach, id, distance, node)).map(|need| (id, node, need)));
        }
        needs.sort_by_key(|(.., need)| matches!(need, Need::SettledLast(_)));
        if let Some((id, node)) = customer {
            let purchases = [Topic::Sessions, Topic::Subscriptions].map(Need::Settled);
            let purchases = purchases.into_iter().filter(|_| self.links.belongs_to_customer);
            needs.extend([Need::Seen].into_iter().chain(purchases).map(|need| (id, node, need)));
        }
        let mut is_early = false;
        let mut is_shown = false;
        let mut is_gone = false;
        for (id, Node { answers, .. }, need) in needs {
            let is_seen = answers.seen || (id == self.links.own && !self.event.thin);
            let is_settled = answers.is_settled(need.topic(), self.follow_wait);
            let is_deleted = answers.deleted || (id == self.links.own && self.links.is_deleted);
            match need {
                // What was seen of it is all that there will be. A deleted customer's purchases are still listed.
                _ if is_deleted && (need.topic() == Topic::Object || Kind::of(id) != Some(Kind::Customer)) => {
                    is_shown |= is_seen && need != Need::Seen && need != Need::Current;
                    is_gone |= !is_seen;
                }
                Need::Seen if is_seen => {}
                Need::Current if answers.is_newer_than(self.created()) => {}
                Need::Settled(_) | Need::SettledLast(_) if is_settled => is_shown = true,
                Need::Settled(topic) | Need::SettledLast(topic)
                    if !self.has_waited && (answers.asked.contains_key(&topic) || self.is_just_seen(id, topic)) =>
                {
                    is_early = true;
                }
                _ => return Evidence::Missing(self.query(reach, id, need.topic())),
            }
        }
        match (is_early, is_shown) {
            (true, _) => Evidence::Early,
            _ if is_gone => Evidence::Unknowable(Reason::ObjectMissing),
            _ if self.links.is_unaskable => Evidence::Unknowable(Reason::CannotAsk),
            (false, true) => Evidence::Shown,
            (false, false) => Evidence::NothingToAsk,
        }
    }

    /// The event itself shows this, and fetching a young object at once would prove no more.
    fn is_just_seen(&self, id: &str, topic: Topic) -> bool {
        let is_young =
            |created: i64| self.created().saturating_sub(created) <= self.follow_wait.as_secs().cast_signed();
        topic == Topic::Object
            && id == self.links.own
            && !self.event.thin
            && self.event.object_created().is_none_or(is_young)
    }

    /// In the order of asking. A session comes before its payment or subscription, since its list brings those too.
    fn needs(&self, reach: &Reach<'_>, id: &str, distance: u32, node: &Node) -> Vec<Need> {
        use Need::{Seen, Settled, SettledLast};
        use Topic::{Invoices, Object, Payments, Sessions};
        // What an `order_reference` leads to says nothing of the objects on this side of it.
        let reaches = |kind: Kind| {
            let is_tied = |other: u32| other < REFERENCE_LENGTH || distance >= REFERENCE_LENGTH;
            reach.known.iter().any(|(id, other, _)| Kind::of(id) == Some(kind) && is_tied(*other))
        };
        let is_first_invoice = || {
            let start = created_of(reach, Kind::Subscription);
            node.answers
                .created
                .zip(start)
                .is_some_and(|(created, start)| created.abs_diff(start) < FIRST_INVOICE_SECONDS)
        };
        let was_fetched_new = || {
            let fetched = node.answers.asked.get(&Object).zip(node.answers.created);
            fetched.is_some_and(|(answer, created)| answer.at.abs_diff(created) < FIRST_INVOICE_SECONDS)
        };
        let invoice = node.parents.iter().filter(|(parent, _)| Kind::of(parent) == Some(Kind::Invoice));
        let invoice = invoice.map(|(_, link)| link.tie).max();
        let mut needs = match Kind::of(id) {
            // An id that was cut short links to the whole id, once that is known.
            _ if bare(id).ends_with('*') => Vec::from_iter(node.parents.is_empty().then_some(Seen)),
            // It is fetched with its latest invoice, which is its only one while it is new.
            Some(Kind::Subscription) if was_fetched_new() => vec![Settled(Sessions), Settled(Object)],
            Some(Kind::Subscription) => vec![Settled(Sessions), Settled(Object), SettledLast(Invoices)],
            // A producer may tag a subscription's first payment. Stripe makes those of renewals by itself.
            Some(Kind::Invoice) if is_first_invoice() && !reaches(Kind::Payment) => vec![SettledLast(Payments)],
            Some(Kind::Payment | Kind::Invoice | Kind::SetupIntent) if reaches(Kind::Subscription) => vec![Seen],
            Some(Kind::Payment) => match invoice {
                None => vec![Settled(Sessions), Settled(Object), Settled(Invoices)],
                Some(Tie::Reference) => vec![Settled(Invoices), Settled(Object), Settled(Sessions)],
                Some(_) => vec![Seen, SettledLast(Sessions), SettledLast(Object)],
            },
            Some(Kind::Invoice) if reaches(Kind::Payment) => vec![Seen, SettledLast(Object)],
            // A session that cost nothing has an invoice and no payment.
            Some(Kind::Invoice) => vec![Seen, Settled(Payments), Settled(Object), SettledLast(Sessions)],
            Some(Kind::SetupIntent) => vec![Seen, Settled(Sessions), Settled(Object)],
            Some(Kind::Charge) if node.parents.is_empty() => vec![Settled(Object)],
            _ => vec![Seen],
        };
        // A purchase has one session, and this event shows it.
        if Kind::of(&self.links.own) == Some(Kind::Session) {
            needs.retain(|need| need.topic() != Sessions);
        }
        needs
    }

    fn created(&self) -> i64 {
        self.event.created.unwrap_or_default()
    }

    fn query(&self, reach: &Reach<'_>, id: &str, topic: Topic) -> Query {
        let stored_customers = reach.known.iter().filter_map(|(.., node)| node.customer.as_ref());
        let customer = self.links.customer.iter().chain(stored_customers).find(|it| account_of(it) == account_of(id));
        let stand_in = self.links.stand_in.clone().filter(|_| id == self.links.own);
        let (url, stands_for) = stand_in.unzip();
        // An event can come days after its object was made. An id that was cut short is searched for by its payment.
        let made =
            Kind::of(id).and_then(|kind| created_of(reach, if bare(id).ends_with('*') { Kind::Payment } else { kind }));
        let own = || self.event.object_created().filter(|_| id == self.links.own);
        Query {
            id: id.to_owned(),
            topic,
            url: url.or(self.event.related_url().filter(|_| id == self.links.own).map(Into::into)),
            stands_for,
            customer: customer.map(|customer| bare(customer).to_owned()),
            created: made.or_else(own).unwrap_or(self.created()),
        }
    }
}

/// When the nearest object of that kind was made.
fn created_of(reach: &Reach<'_>, kind: Kind) -> Option<i64> {
    reach.known.iter().find(|(id, ..)| Kind::of(id) == Some(kind)).and_then(|(.., node)| node.answers.created)
}

//! Finding an event's owner and its customer's, reading no more objects than could change the answer.

use super::graph::{Graph, Owner, Reach};
use super::inquiry::{Evidence, Inquiry};
use super::protocol::Request;
use super::sources::Source;
use crate::stripe::links::Links;

pub(super) struct Search<'a> {
    pub links: &'a Links,
    /// The keys that the event may inherit.
    pub keys: &'a [&'a str],
    /// The keys to note on the customer, if the event is part of a purchase.
    pub buyer_keys: &'a [&'a str],
    /// Whether the event may inherit from its customer.
    pub by_customer: bool,
    /// A cached node may be stale. That is safe for waiting, since registering as a waiter shows the newer node, but
    /// not for choosing an owner or ending a wait.
    pub may_use_cache: bool,
    /// None where look-ups are off.
    pub inquiry: Option<Inquiry<'a>>,
}

/// What a search found.
#[derive(Default)]
pub(super) struct Findings {
    pub owner: Owner,
    /// What the event may inherit from its customer.
    pub customer: Owner,
    /// Whether that has to wait for the end of `FOLLOW_WAIT`, as it does for a purchase.
    pub customer_after_wait: bool,
    /// The purchase's tags, to note on its customer.
    pub for_buyer: Vec<Source>,
    /// The objects whose changes could give the event an owner.
    pub searched: Vec<String>,
    /// A payment names a Checkout Session that has not been seen yet.
    pub session_is_open: bool,
    pub evidence: Evidence,
    /// Stripe has been asked about one of the searched objects.
    pub was_looked_up: bool,
}

impl Search<'_> {
    /// The findings, or the reads that must come first.
    pub fn run(&self, graph: &Graph) -> Result<Findings, Vec<Request>> {
        let links = self.links;
        let reach = graph.reach([links.own.as_str()], &links.all);
        let (owner, horizon) = reach.owner(self.keys);
        let (buyer, buyer_horizon) = reach.owner(self.buyer_keys);
        let customer_id = self.customer(&reach).filter(|_| self.by_customer && owner.is_unknown());
        let of_customer = |id: &str| Some(Owner::of_customer(id, graph.get(id)?, self.keys, links.belongs_to_customer));
        let customer = customer_id.and_then(of_customer).unwrap_or_default();

        let evidence = match &self.inquiry {
            None => Evidence::LookupsOff,
            Some(inquiry) if let Some(query) = inquiry.stale(&reach) => Evidence::Missing(query),
            Some(_) if owner.conflict || owner.sources.len() == self.keys.len() => Evidence::NothingToAsk,
            Some(inquiry) => inquiry.evidence(&reach, customer_id.and_then(|id| Some((id, graph.get(id)?)))),
        };

        let is_unknown = [&owner, &buyer, &customer].iter().all(|found| found.is_unknown());
        let cached = self.may_use_cache && is_unknown && evidence != Evidence::Shown;
        let objects = reach.known.iter().map(|(id, distance, _)| (*id, *distance)).chain(reach.unread.iter().copied());
        let mut searched: Vec<&str> =
            objects.filter(|(_, distance)| *distance <= horizon.max(buyer_horizon)).map(|(id, _)| id).collect();
        searched.extend(customer_id.filter(|id| !searched.contains(id)));
        let to_read = searched.iter().filter(|id| graph.get(id).is_none() || (graph.is_cached(id) && !cached));
        let reads: Vec<Request> = to_read.map(|id| Request::ReadObject { id: (*id).to_owned(), cached }).collect();
        if !reads.is_empty() {
            return Err(reads);
        }
        let found = Findings {
            customer_after_wait: self.by_customer && !links.belongs_to_customer,
            session_is_open: reach.session_is_open,
            was_looked_up: searched.iter().filter_map(|id| graph.get(id)).any(|node| node.answers.was_asked()),
            searched: searched.into_iter().map(Into::into).collect(),
            ..Findings::default()
        };
        Ok(match self.inquiry.as_ref().and_then(|inquiry| inquiry.outdated(&reach)) {
            Some(query) => Findings { evidence: Evidence::Missing(query), ..found },
            None => Findings { owner, customer, for_buyer: buyer.sources, evidence, ..found },
        })
    }

    /// A refund does not name its customer, but its charge does.
    fn customer<'g>(&'g self, reach: &Reach<'g>) -> Option<&'g str> {
        let links = self.links;
        let named = links.customer.as_deref().filter(|_| links.is_purchase || links.belongs_to_customer);
        named.or_else(|| reach.known.iter().find_map(|(.., node)| node.customer.as_deref()))
    }
}

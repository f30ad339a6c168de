//! Which events make up a purchase. It works from the stored events' own links, so it needs no `follow`.
//!
//! A purchase never spans two accounts, and a shared customer does not join two purchases.

use std::collections::{BTreeSet, HashSet};

use anyhow::ensure;

use super::bodies::Bodies;
use super::filter::may_mention;
use super::{Item, Query, State, is_account};
use crate::stripe::account_id::{AccountId, DEFAULT};
use crate::stripe::links::{Links, NO_OBJECT, Tie, holder, id_in};

/// Each further id costs a pass over a message's bytes, so past this many it is quicker to parse them all.
const FEW_IDS: usize = 8;
const MAX_OBJECTS: usize = 50_000;

/// Where a search starts.
#[derive(Clone, Copy)]
pub enum Seed<'a> {
    /// Any object or event of one purchase.
    Purchase(&'a str),
    /// Every event that names the customer, and the whole purchase of each.
    Customer(&'a str),
}

#[derive(Default)]
pub struct Members {
    /// None if no stored event mentions the id.
    pub account: Option<AccountId>,
    /// They have events with the same id, and were left out.
    pub other_accounts: BTreeSet<AccountId>,
    /// A purchase's id was asked for, and it is a customer's.
    pub is_customer: bool,
    /// The seed's id, and those of the objects.
    pub ids: BTreeSet<String>,
    customer: Option<String>,
}

/// The objects that join an event to a purchase. A customer joins nothing, as it may buy many times.
pub fn objects(links: &Links) -> impl Iterator<Item = &str> {
    links.ids().filter(|id| *id != NO_OBJECT && Some(*id) != links.customer.as_deref())
}

impl Members {
    /// The ids through which an event is a member, and makes others so. Anyone can write an `order_reference`, so it
    /// may lead to another customer's purchase, and a customer's search does not follow it.
    fn joints<'l>(&self, links: &'l Links) -> Vec<&'l str> {
        let is_reference = |id: &str| links.all.iter().any(|link| link.parent == id && link.tie == Tie::Reference);
        objects(links).filter(|id| self.customer.is_none() || !is_reference(id)).collect()
    }

    pub fn contains(&self, item: &Item) -> bool {
        self.account.as_deref() == Some(item.account()) && self.is_linked(item)
    }

    /// Whether a search from `id`, in the `wanted` account, finds the event.
    fn takes(&mut self, item: &Item, id: &str, wanted: Option<&str>) -> bool {
        if self.account.is_some() {
            return self.contains(item);
        }
        if wanted.is_some_and(|wanted| !is_account(wanted, item.account())) {
            return false;
        }
        self.is_customer |= may_mention(item, id) && Links::of(&item.event()).customer.as_deref() == Some(id);
        self.is_linked(item)
    }

    /// Whether the event is one of the members, in any account.
    pub fn is_linked(&self, item: &Item) -> bool {
        if self.ids.len() <= FEW_IDS && !self.ids.iter().any(|id| may_mention(item, id)) {
            return false;
        }
        let event = item.event();
        let links = Links::of(&event);
        match (&self.customer, &links.customer) {
            (Some(wanted), Some(named)) => wanted == named,
            (Some(_), None) if holder(&event).is_some_and(|id| self.ids.contains(&id)) => true,
            _ => self.ids.contains(&*event.id) || self.joints(&links).iter().any(|id| self.ids.contains(*id)),
        }
    }
}

impl Query {
    /// What `summarise` makes of each member's bodies, so that those are not all held at once. With no `account` it
    /// takes `default`, or else the first that has the id. A customer's search is for erasing, and so also finds the
    /// bodies that no longer count.
    pub async fn members<T>(
        &self,
        seed: Seed<'_>,
        account: Option<&str>,
        summarise: impl Fn(Item) -> T,
    ) -> anyhow::Result<(Members, Vec<(T, Links)>)> {
        let (Seed::Purchase(id) | Seed::Customer(id)) = seed;
        let customer = matches!(seed, Seed::Customer(_)).then(|| id.to_owned());
        let mut members = Members { ids: [id.to_owned()].into(), customer, ..Members::default() };
        let sources = match seed {
            Seed::Customer(_) => self.all_sources().await?,
            Seed::Purchase(_) => self.sources(&State::ALL).await?,
        };
        let mut unsearched = vec![id.to_owned()];
        let mut seen = HashSet::new();
        let mut found = Vec::new();
        while !unsearched.is_empty() {
            let ids = std::mem::take(&mut unsearched);
            let mut bodies =
                Bodies::mentioning(self, sources.clone(), &Vec::from_iter(ids.iter().map(String::as_str))).await?;
            let mut round = Vec::new();
            while let Some(mut batch) = bodies.next_batch().await? {
                batch.retain(|item| members.takes(item, id, account) && seen.insert(item.place()));
                if members.customer.is_none() {
                    batch = self.current(batch).await?;
                }
                for item in batch {
                    let event = item.event();
                    let links = Links::of(&event);
                    let is_customers = members.customer.is_some() && members.customer == links.customer;
                    let method = is_customers.then(|| id_in(&event, "payment_method")).flatten();
                    round.push((item.account().to_owned(), method, links, summarise(item)));
                }
            }
            if members.account.is_none() {
                members.is_customer &= round.is_empty();
                members.other_accounts = round.iter().map(|(account, ..)| account.clone()).collect();
                members.account = members.other_accounts.take(DEFAULT).or_else(|| members.other_accounts.pop_first());
            }
            round.retain(|(account, ..)| members.account.as_ref() == Some(account));
            for (_, method, links, summary) in round {
                let joints = members.joints(&links).into_iter().map(str::to_owned).chain(method);
                unsearched.extend(joints.filter(|id| members.ids.insert(id.clone())));
                found.push((summary, links));
            }
            ensure!(members.ids.len() <= MAX_OBJECTS, "{id} is linked to more than {MAX_OBJECTS} objects");
        }
        Ok((members, found))
    }
}

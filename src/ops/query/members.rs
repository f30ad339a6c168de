//! Which events make up a purchase. It works from the stored events' own links, so it needs no `follow`.

use std::collections::{BTreeSet, HashSet};

use anyhow::{bail, ensure};

use super::filter::{is_account, may_mention};
use super::item::{Item, State};
use crate::ops::Ops;
use crate::stripe::accounts::DEFAULT;
use crate::stripe::event::Event;
use crate::stripe::links::{Links, NO_OBJECT, Tie, id_in};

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
    pub account: Option<String>,
    /// They have events with the same id, and were left out.
    pub other_accounts: BTreeSet<String>,
    /// A purchase's id was asked for, and it is a customer's.
    pub is_customer: bool,
    /// The seed's id, and those of the objects.
    ids: BTreeSet<String>,
    customer: Option<String>,
}

/// The objects that join an event to a purchase. A customer joins nothing, as it may buy many times.
pub fn objects(links: &Links) -> impl Iterator<Item = &str> {
    links.ids().filter(|id| *id != NO_OBJECT && Some(*id) != links.customer.as_deref())
}

/// What ties an event to a customer, though it is no link: a verification's customer, or a mandate's payment method.
pub fn holder(event: &Event<'_>) -> Option<String> {
    let method = || id_in(event, "payment_method").filter(|_| event.object_kind() == "mandate");
    id_in(event, "related_customer").or_else(method)
}

impl Members {
    pub fn has_object(&self, id: &str) -> bool {
        self.ids.contains(id)
    }

    /// The ids through which an event is a member, and makes others so. Anyone can write an `order_reference`, so it
    /// may lead to another customer's purchase, and a customer's search does not follow it.
    fn joints<'l>(&self, links: &'l Links) -> Vec<&'l str> {
        let is_reference = |id: &str| links.all.iter().any(|link| link.parent == id && link.tie == Tie::Reference);
        objects(links).filter(|id| self.customer.is_none() || !is_reference(id)).collect()
    }

    pub fn ids(&self) -> Vec<&str> {
        self.ids.iter().map(String::as_str).collect()
    }

    pub fn contains(&self, item: &Item) -> bool {
        self.account.as_deref() == Some(item.account()) && self.links_of(item).is_some()
    }

    /// For an event that was not searched, and so may be the only one left. `account` is the one that was asked for.
    pub fn may_contain(&self, item: &Item, account: Option<&str>) -> bool {
        let wanted = self.account.as_deref().or(account).unwrap_or(DEFAULT);
        is_account(wanted, item.account()) && self.links_of(item).is_some()
    }

    /// The event's links, if it is one of the members in any account.
    fn links_of(&self, item: &Item) -> Option<Links> {
        if self.ids.len() <= FEW_IDS && !self.ids.iter().any(|id| may_mention(item, id)) {
            return None;
        }
        let event = item.event();
        let links = Links::of(&event);
        self.has(&event, &links).then_some(links)
    }

    fn has(&self, event: &Event<'_>, links: &Links) -> bool {
        match (&self.customer, &links.customer) {
            (Some(wanted), Some(named)) => wanted == named,
            (Some(_), None) if holder(event).is_some_and(|id| self.ids.contains(&id)) => true,
            _ => self.ids.contains(&*event.id) || self.joints(links).iter().any(|id| self.ids.contains(*id)),
        }
    }
}

impl Ops {
    /// Gives each stored member to `found` once, and after the one that led to it. With no `account` it takes
    /// `default`, or else the first that has the id.
    pub async fn members(
        &self,
        seed: Seed<'_>,
        account: Option<&str>,
        mut found: impl FnMut(Item, &Links),
    ) -> anyhow::Result<Members> {
        let (Seed::Purchase(id) | Seed::Customer(id)) = seed;
        let customer = matches!(seed, Seed::Customer(_)).then(|| id.to_owned());
        let mut members = Members { ids: [id.to_owned()].into(), customer, ..Members::default() };
        let sources = match seed {
            Seed::Customer(_) => self.all_sources().await?,
            Seed::Purchase(_) => self.sources_of(&State::ALL).await?,
        };
        let mut unsearched = vec![id.to_owned()];
        let mut seen = HashSet::new();
        while !unsearched.is_empty() {
            let ids = std::mem::take(&mut unsearched);
            let ids = Vec::from_iter(ids.iter().map(String::as_str));
            let mut round = Vec::new();
            for (index, source) in sources.iter().enumerate() {
                for seqs in self.ranges(&source.info, &ids).await? {
                    let mut scan = self.bus.streams.scan(&source.info).between(*seqs.start(), *seqs.end());
                    while let Some(record) = scan.next().await? {
                        let place = (index, record.seq);
                        let Some(item) = self.open(source, record).await? else { continue };
                        let is_wanted = match &members.account {
                            Some(chosen) => chosen == item.account(),
                            None => account.is_none_or(|wanted| is_account(wanted, item.account())),
                        };
                        if !is_wanted || seen.contains(&place) {
                            continue;
                        }
                        if let Some(links) = members.links_of(&item) {
                            seen.insert(place);
                            round.push((item, links));
                        } else if members.account.is_none() && may_mention(&item, id) {
                            members.is_customer |= Links::of(&item.event()).customer.as_deref() == Some(id);
                        }
                    }
                }
            }
            if members.account.is_none() {
                members.is_customer &= round.is_empty();
                members.other_accounts = round.iter().map(|(item, _)| item.account().to_owned()).collect();
                members.account = members.other_accounts.take(DEFAULT).or_else(|| members.other_accounts.pop_first());
            }
            for (item, links) in
                round.into_iter().filter(|(item, _)| members.account.as_deref() == Some(item.account()))
            {
                let is_customers = members.customer.is_some() && members.customer == links.customer;
                let method = is_customers.then(|| id_in(&item.event(), "payment_method")).flatten();
                let joints = members.joints(&links).into_iter().map(str::to_owned).chain(method);
                unsearched.extend(joints.filter(|id| members.ids.insert(id.clone())));
                found(item, &links);
            }
            ensure!(members.ids.len() <= MAX_OBJECTS, "{id} is linked to more than {MAX_OBJECTS} objects");
        }
        Ok(members)
    }

    pub async fn purchase_members(&self, id: &str, account: Option<&str>) -> anyhow::Result<Members> {
        let members = self.members(Seed::Purchase(id), account, |_, _| {}).await?;
        if members.is_customer {
            bail!("{id} is a customer, not a purchase: --object lists the events that name it");
        }
        Ok(members)
    }
}

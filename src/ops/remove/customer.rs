//! Which stored events are one customer's.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::ensure;

use super::Remover;
use crate::bus::BusError;
use crate::dispatch::peek;
use crate::ops::query::bodies::Bodies;
use crate::ops::query::members::{Members, Seed, objects};
use crate::ops::query::{Item, is_account};
use crate::ownership::{Entry, Scope};
use crate::stripe::account_id::{AccountId, DEFAULT};
use crate::stripe::event::Event;
use crate::stripe::links::{Links, Tie};
use crate::text::some_of;

/// These name no customer, and can come months after their charge's event has gone.
const LATE_KINDS: [&str; 4] = ["dispute", "radar.early_fraud_warning", "refund", "review"];
const MAX_ANCESTORS: usize = 32;

pub struct Customer {
    pub id: String,
    /// None if nothing of theirs is stored.
    pub account: Option<AccountId>,
    /// By id, each with the entry that it gets if the ledger has none.
    pub events: BTreeMap<String, Entry>,
}

fn summarise(item: &Item) -> (String, Entry) {
    let event = item.event();
    (item.id(&event), Entry::new(&event, item.time()))
}

impl Remover {
    pub async fn find_customer(&self, id: &str, account: Option<&str>) -> anyhow::Result<Customer> {
        let bus = &self.query.bus;
        let (members, found) = self.query.members(Seed::Customer(id), account, |item| summarise(&item)).await?;
        let is_other = |((event, _), links): &((String, Entry), Links)| {
            event == id || (links.is_purchase && objects(links).any(|object| object == id))
        };
        ensure!(!found.iter().any(is_other), "{id} is the id of an event or of a purchase's object, not of a customer");
        ensure!(
            members.other_accounts.is_empty(),
            "the accounts {} each have a customer {id}: choose one with --account",
            some_of(members.account.iter().chain(&members.other_accounts).map(AccountId::as_str), 10)
        );
        let events = found.into_iter().map(|(event, _)| event).collect();
        let mut customer = Customer { id: id.to_owned(), account: members.account.clone(), events };
        let wanted = account.unwrap_or(DEFAULT);
        self.add_orphaned_events(&mut customer, wanted, &members).await?;
        if customer.account.is_none() && wanted != DEFAULT {
            bus.accounts.sync().await?;
            let is_known = bus.accounts.recorded(|_| true).iter().any(|id| is_account(wanted, id));
            ensure!(is_known, "there is no account {wanted}");
        }
        Ok(customer)
    }

    /// Those to which no stored event leads: queued letters, and what only the links that `follow` remembers tie to
    /// the customer. Links point from child to parent, so with `follow` this reads every stored event.
    async fn add_orphaned_events(
        &self,
        customer: &mut Customer,
        wanted: &str,
        members: &Members,
    ) -> Result<(), BusError> {
        let follows = self.query.table().is_none_or(|table| table.follows());
        let mut sources = if follows { self.query.all_sources().await? } else { Vec::new() };
        sources.extend(self.queue().await?);
        let mut bodies = Bodies::mentioning(&self.query, sources, &[]).await?;
        while let Some(item) = bodies.next().await? {
            let account = item.account();
            let event = item.event();
            let is_late = follows && LATE_KINDS.contains(&event.object_kind().as_ref());
            if customer.account.as_ref().map_or(is_account(wanted, account), |chosen| chosen == account)
                && (members.is_linked(&item)
                    || (is_late && self.descends(account, &event, &customer.id, members).await?))
            {
                customer.account = Some(account.to_owned());
                customer.events.extend([summarise(&item)]);
            }
        }
        Ok(())
    }

    /// Whether the event's object is part of one of the customer's.
    async fn descends(
        &self,
        account: &AccountId,
        event: &Event<'_>,
        customer: &str,
        members: &Members,
    ) -> Result<bool, BusError> {
        let links = Links::of(event);
        if links.customer.is_some() {
            return Ok(false);
        }
        let connect = event.connect.as_deref().map(Into::into);
        let scope = Scope { account: account.clone(), connect, livemode: event.livemode };
        let mut unread = Vec::from_iter(objects(&links).map(str::to_owned));
        let mut read = BTreeSet::new();
        while let Some(id) = unread.pop().filter(|_| read.len() < MAX_ANCESTORS) {
            if read.insert(id.clone()) {
                let node = peek(&self.query.bus, &scope, &id).await?;
                if members.ids.contains(&id) || node.customer() == Some(customer) {
                    return Ok(true);
                }
                unread.extend(node.links().filter(|(_, tie)| *tie >= Tie::Peer).map(|(parent, _)| parent.to_owned()));
            }
        }
        Ok(false)
    }
}

//! The events of a customer to which no stored event leads any more.

use std::collections::BTreeSet;

use crate::bus::BusError;
use crate::dispatch::{entries, peek};
use crate::ops::Ops;
use crate::ops::query::filter::is_account;
use crate::ops::query::item::{Item, State};
use crate::ops::query::members::{Members, objects};
use crate::ownership::Scope;
use crate::stripe::event::Event;
use crate::stripe::links::{Links, Tie};

/// These name no customer, and can come months after their charge's event has gone.
const LATE_KINDS: [&str; 4] = ["dispute", "radar.early_fraud_warning", "refund", "review"];
const MAX_ANCESTORS: usize = 32;

impl Ops {
    /// Those that only the links which `follow` remembers tie to the customer, and the dead letters of events that
    /// are already erased. Links point from child to parent, so with `follow` this reads every stored event.
    pub async fn orphaned_events(
        &self,
        customer: &str,
        account: &str,
        members: &Members,
    ) -> Result<Vec<Item>, BusError> {
        let follows = self.dispatcher.as_ref().is_none_or(|dispatcher| dispatcher.routes.load().follows());
        let mut found = Vec::new();
        for source in self.all_sources().await?.iter().filter(|source| follows || source.state == State::Dead) {
            let mut scan = self.bus.streams.scan(&source.info);
            while let Some(record) = scan.next().await? {
                let Some(item) = self.open(source, record).await? else { continue };
                if !is_account(account, item.account()) || members.contains(&item) {
                    continue;
                }
                let event = item.event();
                let is_late = follows && LATE_KINDS.contains(&event.object_kind().as_ref());
                if (is_late && self.descends(item.account(), &event, customer, members).await?)
                    || (source.state == State::Dead && entries::is_erased(&self.bus, item.account(), &event.id).await?)
                {
                    found.push(item);
                }
            }
        }
        Ok(found)
    }

    /// Whether the event's object is part of one of the customer's.
    async fn descends(
        &self,
        account: &str,
        event: &Event<'_>,
        customer: &str,
        members: &Members,
    ) -> Result<bool, BusError> {
        let links = Links::of(event);
        let connect = event.connect.as_deref().map(Into::into);
        if links.customer.is_some() {
            return Ok(false);
        }
        let scope = Scope { account: account.into(), connect, livemode: event.livemode };
        let mut unread = Vec::from_iter(objects(&links).map(str::to_owned));
        let mut read = BTreeSet::new();
        while let Some(id) = unread.pop().filter(|_| read.len() < MAX_ANCESTORS) {
            if read.insert(id.clone()) {
                let node = peek(&self.bus, &scope, &id).await?;
                if members.has_object(&id) || node.customer() == Some(customer) {
                    return Ok(true);
                }
                unread.extend(node.links().filter(|(_, tie)| *tie >= Tie::Peer).map(|(parent, _)| parent.to_owned()));
            }
        }
        Ok(false)
    }
}

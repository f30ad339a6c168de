//! One purchase or subscription: its events in order, what became of each, and its objects.

use std::collections::{BTreeMap, BTreeSet};

use super::Inspector;
use super::amount;
use super::objects::{About, Branch, Objects};
use super::trace::{self, PastParking};
use crate::clock::Time;
use crate::dispatch::{entries, peek};
use crate::ops::query::backwards::Summary;
use crate::ops::query::deliveries::{Deliveries, Delivery};
use crate::ops::query::filter::is_account;
use crate::ops::query::item::{Item, Row};
use crate::ops::query::members::Seed;
use crate::ownership::{EntryState, Scope};
use crate::routing::{Tags, normalise};
use crate::stripe::account_id::AccountId;
use crate::stripe::order::Key;

pub const EVENTS_A_PAGE: usize = 50;
/// This many tagged objects are drawn beside those of the page's events.
const MAX_TAGGED: usize = 4;

pub enum Search {
    Found(Box<Purchase>),
    /// The id is a customer's, who may have many purchases.
    Customer,
    Nothing,
}

pub struct Purchase {
    pub account: AccountId,
    pub other_accounts: BTreeSet<AccountId>,
    pub livemode: Option<bool>,
    /// False for an object that belongs to no purchase, such as a payout.
    pub is_purchase: bool,
    pub customer: Option<String>,
    /// Each different set of tags, with an object that holds it.
    pub owners: Vec<(String, Tags)>,
    /// The objects of this page's events, those that they are part of, and the tagged ones.
    pub trees: Vec<Branch>,
    pub objects: usize,
    /// Of all pages.
    pub events: usize,
    pub parked: usize,
    pub dead: usize,
    /// From 0, which holds the newest events.
    pub page: usize,
    /// Oldest first.
    pub moments: Vec<Moment>,
}

/// An event that is no longer stored.
pub struct Discarded {
    pub account: AccountId,
    pub id: String,
    pub kind: String,
    pub time: Time,
}

/// One event of a purchase.
pub struct Moment {
    pub id: String,
    pub kind: String,
    pub object: Option<String>,
    /// When Stripe made it.
    pub time: Time,
    pub amount: Option<String>,
    /// Each place that holds it.
    pub rows: Vec<Row>,
    pub deliveries: Vec<Delivery>,
    pub owner_from: Option<String>,
    /// When it was discarded, though a route with no tag condition has it.
    pub discarded: Option<Time>,
    /// For how long it had no owner, if it has one now.
    pub waited: Option<std::time::Duration>,
}

/// An event's messages without their bodies, which a long subscription has too many of to keep.
struct Member {
    object_key: Key,
    created: Option<i64>,
    amount: Option<String>,
    rows: Vec<Row>,
    items: Vec<Item>,
}

impl Inspector {
    /// `page` counts back from the newest events. With none, it is the page of the event or object `id`.
    pub async fn purchase(&self, id: &str, account: Option<&str>, page: Option<usize>) -> anyhow::Result<Search> {
        let table = self.query.table();
        let summarise = |item: Item| {
            let event = item.event();
            let connect = event.connect.as_deref().map(Into::into);
            let scope = Scope { account: item.account().to_owned(), connect, livemode: event.livemode };
            let about = About {
                kind: event.object_kind().into_owned(),
                created: event.created,
                tags: self.query.tags_of(&event),
            };
            (scope, about, amount::of(item.body()), Summary::of(&self.query, item))
        };
        let (members, found) = self.query.members(Seed::Purchase(id), account, summarise).await?;
        let mut events = BTreeMap::<String, Member>::new();
        let mut objects = Objects::default();
        let is_purchase = found.iter().any(|(_, links)| links.is_purchase);
        let customer = found.iter().find_map(|(_, links)| links.customer.clone());
        let scope = found.first().map(|((scope, ..), _)| scope.clone());
        for ((_, about, amount, Summary { item, row, object }), links) in found {
            let new =
                Member { object_key: object, created: about.created, amount, rows: Vec::new(), items: Vec::new() };
            objects.add_event(about, &links);
            let member = events.entry(row.id.clone()).or_insert(new);
            member.rows.push(row);
            member.items.push(item);
        }
        let Some(scope) = scope.filter(|_| !members.is_customer) else {
            return Ok(if members.is_customer { Search::Customer } else { Search::Nothing });
        };

        let mut events: Vec<(String, Member)> = events.into_iter().collect();
        events.iter_mut().for_each(|(_, member)| member.items.sort_by_key(Item::time));
        events.sort_by_key(|(_, member)| {
            (member.time().secs(), member.items.first().map(|item| (item.time(), item.seq())))
        });
        let is_sought = |(event, member): &(String, Member)| event == id || member.object() == Some(id);
        let sought = events.iter().rev().position(is_sought).unwrap_or(0) / EVENTS_A_PAGE;
        let total = events.len();
        let page = page.unwrap_or(sought).min((events.len() - 1) / EVENTS_A_PAGE);
        let having = |is: fn(&Item) -> bool| events.iter().filter(|(_, member)| member.items.iter().any(is)).count();
        let parked = having(|item| matches!(item, Item::Parked(_)));
        let dead = having(|item| matches!(item, Item::Dead(_)));
        let end = total - page * EVENTS_A_PAGE;
        let mut deliveries = Deliveries::new(&self.query.bus);
        let mut moments = Vec::new();
        for (id, member) in events.drain(end.saturating_sub(EVENTS_A_PAGE)..end) {
            moments.push(self.moment(&scope.account, id, member, &mut deliveries).await?);
        }
        // Within one second, the order of arrival is the best there is.
        moments.sort_by_key(|(received, moment)| (moment.time.secs(), *received));
        let moments: Vec<Moment> = moments.into_iter().map(|(_, moment)| moment).collect();

        let shown = || moments.iter().filter_map(|moment| moment.object.as_deref());
        if table.is_none_or(|table| table.follows()) {
            self.recall(&scope, &mut objects, shown()).await?;
        }
        let owners = owners(&objects);
        let tagged = objects.tagged();
        let holders = owners.iter().map(|(id, _)| id.as_str()).chain(tagged.iter().map(|(id, _)| *id).take(1));
        let trees = objects.trees(shown().chain(holders.take(MAX_TAGGED)));
        Ok(Search::Found(Box::new(Purchase {
            account: scope.account,
            other_accounts: members.other_accounts,
            livemode: scope.livemode,
            objects: objects.count(),
            events: total,
            is_purchase,
            customer,
            owners,
            trees,
            parked,
            dead,
            page,
            moments,
        })))
    }

    /// The discarded events that named this object.
    pub async fn discarded(&self, object: &str, wanted: Option<&str>) -> anyhow::Result<Vec<Discarded>> {
        let bus = &self.query.bus;
        let mut mentions = bus.ledger.mentions_of(object).await?;
        mentions.retain(|(account, _)| wanted.is_none_or(|wanted| is_account(wanted, account)));
        let mut found = Vec::new();
        for (account, id) in mentions.into_iter().take(EVENTS_A_PAGE) {
            let entry =
                entries::stored(bus, &account, &id).await?.filter(|(_, entry)| entry.state == EntryState::Discarded);
            found.extend(
                entry.and_then(|(_, entry)| Some(Discarded { account, id, kind: entry.kind, time: entry.removed? })),
            );
        }
        Ok(found)
    }

    /// With when the event was first received.
    async fn moment(
        &self,
        account: &AccountId,
        id: String,
        member: Member,
        deliveries: &mut Deliveries<'_>,
    ) -> anyhow::Result<(Option<Time>, Moment)> {
        let entry = entries::stored(&self.query.bus, account, &id).await?.map(|(_, entry)| entry);
        let received = trace::received(&member.items, entry.as_ref());
        let until = entry.as_ref().and_then(trace::past_parking).and_then(|PastParking { until, .. }| until);
        let moment = Moment {
            deliveries: deliveries.history(account, &id, Some(member.object_key), &member.items).await?.latest,
            kind: member.rows.first().map(|row| row.kind.clone()).unwrap_or_default(),
            object: member.object().map(Into::into),
            time: member.time(),
            discarded: entry
                .as_ref()
                .filter(|entry| entry.state == EntryState::Discarded)
                .and_then(|entry| entry.removed),
            owner_from: entry.and_then(|entry| entry.owner_from),
            waited: until.zip(received).map(|(until, received)| until.after(received)),
            amount: member.amount,
            rows: member.rows,
            id,
        };
        Ok((received, moment))
    }

    /// Adds what `follow` remembers of these objects and their ancestors. A subscription's tag may be years older than
    /// its oldest stored event.
    async fn recall(
        &self,
        scope: &Scope,
        objects: &mut Objects,
        ids: impl Iterator<Item = &str>,
    ) -> anyhow::Result<()> {
        let ids = Vec::from_iter(ids);
        let mut read = BTreeSet::<String>::new();
        while read.len() < 10 * EVENTS_A_PAGE {
            let unread = objects.with_ancestors(ids.iter().copied()).into_iter().find(|id| !read.contains(*id));
            let Some(id) = unread.map(str::to_owned) else { break };
            objects.add_node(&id, &peek(&self.query.bus, scope, &id).await?);
            read.insert(id);
        }
        Ok(())
    }
}

fn owners(objects: &Objects) -> Vec<(String, Tags)> {
    let mut seen = BTreeSet::new();
    let is_new = |(_, tags): &(&str, &Tags)| {
        seen.insert(Vec::from_iter(tags.iter().map(|(key, value)| (key.clone(), normalise(value).into_owned()))))
    };
    objects.tagged().into_iter().filter(is_new).map(|(id, tags)| (id.to_owned(), tags.clone())).collect()
}

impl Purchase {
    /// Whether two of its objects have different values for one key.
    pub fn has_rival_tags(&self) -> bool {
        let mut values = BTreeMap::new();
        let mut tags = self.owners.iter().flat_map(|(_, tags)| tags);
        tags.any(|(key, value)| *values.entry(key).or_insert_with(|| normalise(value)) != normalise(value))
    }
}

impl Member {
    fn time(&self) -> Time {
        self.created.map(Time::from_secs).or_else(|| trace::received(&self.items, None)).unwrap_or_default()
    }

    fn object(&self) -> Option<&str> {
        self.rows.first()?.object.as_deref()
    }
}

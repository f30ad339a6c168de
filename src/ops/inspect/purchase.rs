//! One purchase or subscription: its events in order, what became of each, and its objects.

use std::collections::{BTreeMap, BTreeSet};

use super::objects::{About, Branch, Objects};
use super::{Inspector, amount, trace};
use crate::clock::Time;
use crate::dispatch::{entries, peek};
use crate::ops::query::backwards::Summary;
use crate::ops::query::deliveries::{Deliveries, Delivery};
use crate::ops::query::members::Seed;
use crate::ops::query::{Item, Row, State, is_account};
use crate::ownership::{Entry, EntryState, Scope};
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
#[derive(Default)]
pub struct Moment {
    pub id: String,
    pub kind: String,
    pub object: Option<String>,
    /// When Stripe made it.
    pub time: Time,
    pub amount: Option<String>,
    /// Each place that holds it.
    pub rows: Vec<Row>,
    /// The same without their bodies, which a long subscription has too many of to keep. Oldest first.
    items: Vec<Item>,
    object_key: Option<Key>,
    /// This and the rest are read only for the page that is shown.
    received: Option<Time>,
    pub deliveries: Vec<Delivery>,
    pub owner_from: Option<String>,
    /// When it was discarded, though a route with no tag condition has it.
    pub discarded: Option<Time>,
    /// For how long it had no owner, if it has one now.
    pub waited: Option<std::time::Duration>,
}

impl Inspector {
    /// `page` counts back from the newest events. With none, it is the page of the event or object `id`.
    pub async fn purchase(&self, id: &str, account: Option<&str>, page: Option<usize>) -> anyhow::Result<Search> {
        let summarise = |item: Item| {
            let event = item.event();
            let connect = event.connect.as_deref().map(Into::into);
            let scope = Scope { account: item.account().to_owned(), connect, livemode: event.livemode };
            let tags = self.query.tags_of(&event);
            let about = About { kind: event.object_kind().into_owned(), created: event.created, tags };
            (scope, about, amount::of(item.body()), Summary::of(&self.query, item))
        };
        let (members, found) = self.query.members(Seed::Purchase(id), account, summarise).await?;
        let Some(scope) = found.first().map(|((scope, ..), _)| scope.clone()).filter(|_| !members.is_customer) else {
            return Ok(if members.is_customer { Search::Customer } else { Search::Nothing });
        };
        let is_purchase = found.iter().any(|(_, links)| links.is_purchase);
        let customer = found.iter().find_map(|(_, links)| links.customer.clone());
        let mut events = BTreeMap::<String, Moment>::new();
        let mut objects = Objects::default();
        for ((_, about, amount, Summary { item, row, object }), links) in found {
            let moment = events.entry(row.id.clone()).or_insert_with(|| Moment {
                id: row.id.clone(),
                kind: row.kind.clone(),
                object: row.object.clone(),
                time: about.created.map_or(item.received(), Time::from_secs),
                object_key: Some(object),
                amount,
                ..Moment::default()
            });
            if about.created.is_none() {
                moment.time = moment.time.min(item.received());
            }
            moment.rows.push(row);
            moment.items.push(item);
            moment.items.sort_by_key(Item::time);
            objects.add_event(about, &links);
        }

        let mut events: Vec<Moment> = events.into_values().collect();
        events.sort_by_key(|moment| (moment.time.secs(), moment.items[0].time(), moment.items[0].seq()));
        let is_sought = |moment: &Moment| moment.id == id || moment.object.as_deref() == Some(id);
        let sought = events.iter().rev().position(is_sought).unwrap_or(0) / EVENTS_A_PAGE;
        let total = events.len();
        let page = page.unwrap_or(sought).min((total - 1) / EVENTS_A_PAGE);
        let having = |state| events.iter().filter(|moment| moment.rows.iter().any(|row| row.state == state)).count();
        let [parked, dead] = [State::Parked, State::Dead].map(having);
        let end = total - page * EVENTS_A_PAGE;
        let mut moments: Vec<Moment> = events.drain(end.saturating_sub(EVENTS_A_PAGE)..end).collect();
        let mut deliveries = Deliveries::new(&self.query.bus);
        for moment in &mut moments {
            let Moment { id, object_key, items, .. } = &*moment;
            let entry = entries::stored(&self.query.bus, &scope.account, id).await?.map(|(_, entry)| entry);
            moment.deliveries = deliveries.history(&scope.account, id, *object_key, items).await?.latest;
            moment.add_entry(entry);
        }
        // Within one second, the order of arrival is the best there is.
        moments.sort_by_key(|moment| (moment.time.secs(), moment.received));

        let shown = || moments.iter().filter_map(|moment| moment.object.as_deref());
        if self.query.table().is_none_or(|table| table.follows()) {
            self.recall(&scope, &mut objects, shown().collect()).await?;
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
            if let Some((_, Entry { state: EntryState::Discarded, removed: Some(time), kind, .. })) =
                entries::stored(bus, &account, &id).await?
            {
                found.push(Discarded { account, id, kind, time });
            }
        }
        Ok(found)
    }

    /// Adds what `follow` remembers of these objects and their ancestors. A subscription's tag may be years older than
    /// its oldest stored event.
    async fn recall(&self, scope: &Scope, objects: &mut Objects, ids: Vec<&str>) -> anyhow::Result<()> {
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

impl Moment {
    fn add_entry(&mut self, entry: Option<Entry>) {
        self.received = trace::received(&self.items, entry.as_ref());
        let Some(entry) = entry else { return };
        let until = trace::past_parking(&entry).and_then(|parking| parking.until);
        self.waited = until.zip(self.received).map(|(until, received)| until.after(received));
        self.discarded = entry.removed.filter(|_| entry.state == EntryState::Discarded);
        self.owner_from = entry.owner_from;
    }
}

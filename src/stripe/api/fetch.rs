//! The requests that answer each query of a look-up.

use bytes::Bytes;

use super::client::{Caller, Client};
use super::error::ApiError;
use super::request::Request;
use crate::clock::Time;
use crate::stripe::event::Event;
use crate::stripe::json::Entries;
use crate::stripe::kind::Kind;
use crate::stripe::links::Links;
use crate::stripe::query::{Answer, Query, Topic};

const SESSIONS: &str = "/v1/checkout/sessions";
const INVOICES: &str = "/v1/invoices";
const INVOICE_PAYMENTS: &str = "/v1/invoice_payments";
/// A Checkout Session is open for 24 hours at most.
const SESSION_SECONDS: i64 = 25 * 3600;
const MAX_SEARCHED_PAGES: usize = 5;
/// The latest purchases that are read for a customer.
const PURCHASES: u32 = 20;

/// How a query is answered.
enum Plan {
    /// One object, which must be the one that was asked for, with the path to an object to expand in it.
    Retrieve(Request, &'static [&'static str]),
    /// One page that holds only what was asked for, with the path to an object to expand in each item.
    Filter(Request, &'static [&'static str]),
    /// No filter exists, so a list is read until an item names the object.
    Search(Request),
    /// A whole list, of which only the items that have metadata can matter.
    Tagged(Request),
}

/// Each request that a look-up can make about an object with this id.
pub fn requests_about(id: &str) -> Vec<Request> {
    let topics: &[Topic] = match Kind::of(id) {
        Some(Kind::Payment | Kind::Subscription) => &[Topic::Sessions, Topic::Invoices],
        Some(Kind::Invoice) => &[Topic::Sessions, Topic::Payments],
        Some(Kind::SetupIntent) => &[Topic::Sessions],
        Some(Kind::Customer | Kind::Account) => &[Topic::Sessions, Topic::Subscriptions],
        _ => &[],
    };
    let created = Time::now().secs();
    let query = |topic| Query { id: id.to_owned(), topic, url: None, stands_for: None, customer: None, created };
    let plans = [Topic::Object].iter().chain(topics).filter_map(|topic| plan(&query(*topic)).ok());
    plans.map(|(Plan::Retrieve(it, _) | Plan::Filter(it, _) | Plan::Search(it) | Plan::Tagged(it))| it).collect()
}

fn retrieve(request: Request, path: &'static [&'static str]) -> Plan {
    Plan::Retrieve(path.iter().fold(request, |request, field| request.with("expand[0]", field)), path)
}

fn expanded(request: Request, path: &'static [&'static str]) -> Plan {
    Plan::Filter(request.with("expand[0]", format!("data.{}", path.join("."))), path)
}

fn plan(query: &Query) -> Result<Plan, ApiError> {
    let Query { id, customer, created, .. } = query;
    let of_customer = |request: Request, id: &str| {
        request.with(if id.starts_with("acct_") { "customer_account" } else { "customer" }, id)
    };
    // An invoice can be of any age when it is paid. A customer has few enough sessions to need no lower bound.
    let search = |list: &'static str, is_recent: bool| {
        let request = Request::new(list).with("limit", 100).with("created[lte]", created.saturating_add(60));
        let request = customer.iter().fold(request, |request, id| of_customer(request, id));
        let since = created.saturating_sub(SESSION_SECONDS).max(0);
        Plan::Search(if is_recent { request.with("created[gte]", since) } else { request })
    };
    let kind = Kind::of(id);
    // A subscription inherits from an invoice that is tagged.
    let within: &[&str] = if kind == Some(Kind::Subscription) { &["latest_invoice"] } else { &[] };
    Ok(match (query.topic, kind, &query.url) {
        (Topic::Object, _, Some(url)) => retrieve(Request::untrusted(url)?, within),
        (Topic::Object, Some(Kind::Session), _) if id.ends_with('*') => search(SESSIONS, customer.is_none()),
        (Topic::Object, Some(Kind::Invoice), _) if id.ends_with('*') => search(INVOICES, false),
        (Topic::Object, Some(kind), _) => retrieve(Request::item(kind.collection(), id)?, within),
        (Topic::Sessions, Some(Kind::Payment), _) => {
            expanded(Request::new(SESSIONS).with("payment_intent", id), &["payment_intent"])
        }
        (Topic::Sessions, Some(Kind::Subscription), _) => {
            expanded(Request::new(SESSIONS).with("subscription", id), &["subscription", "latest_invoice"])
        }
        (Topic::Sessions, Some(Kind::SetupIntent | Kind::Invoice), _) => search(SESSIONS, true),
        (Topic::Sessions, Some(Kind::Customer | Kind::Account), _) => {
            Plan::Filter(of_customer(Request::new(SESSIONS), id).with("limit", PURCHASES), &[])
        }
        (Topic::Subscriptions, ..) => {
            let request = of_customer(Request::new("/v1/subscriptions"), id);
            Plan::Filter(request.with("status", "all").with("limit", PURCHASES), &[])
        }
        (Topic::Invoices, Some(Kind::Subscription), _) => {
            Plan::Tagged(Request::new(INVOICES).with("subscription", id).with("limit", 100))
        }
        (Topic::Invoices, ..) => {
            let request = Request::new(INVOICE_PAYMENTS).with("payment[type]", "payment_intent");
            expanded(request.with("payment[payment_intent]", id).with("limit", 100), &["invoice"])
        }
        (Topic::Payments, ..) => {
            expanded(Request::new(INVOICE_PAYMENTS).with("invoice", id), &["payment", "payment_intent"])
        }
        _ => return Err(ApiError::Unaskable("the event links to an object of a kind that is not known")),
    })
}

fn names(item: &Bytes, id: &str) -> bool {
    Event::of_object(item).is_some_and(|object| Links::of(&object).ids().any(|named| named == id))
}

fn require_all_name(items: &[Bytes], id: &str) -> Result<(), ApiError> {
    let is_asked_for = items.iter().all(|item| names(item, id));
    is_asked_for.then_some(()).ok_or(ApiError::Unexpected("it lists objects that were not asked for"))
}

fn has_metadata(item: &Bytes) -> bool {
    Event::of_object(item).is_some_and(|object| object.tag_keys().next().is_some())
}

/// An object of that kind, or what a thin event says of one, under the id that stands for it.
fn renamed(body: &[u8], kind: &str, id: &str) -> Option<Bytes> {
    let object = match Event::of_object(body)?.object_kind().as_ref() {
        "v2.core.event" => Entries::of(serde_json::from_slice(body).ok()?).get("data")?.get().as_bytes(),
        shown if shown == kind => body,
        _ => return None,
    };
    // Of two equal keys the last counts.
    let names = serde_json::json!({"id": id, "object": kind}).to_string();
    Some([object.trim_ascii_end().strip_suffix(b"}")?, b",", &names.as_bytes()[1..]].concat().into())
}

/// The item, after the objects that were expanded in it: those are nearer to the event, so their tags must count first.
fn unfold(item: Bytes, path: &[&str]) -> Vec<Bytes> {
    let expanded = |depth: usize| Entries::of(serde_json::from_slice(&item).ok()?).at(&path[..depth]);
    let objects = (1..=path.len()).filter_map(expanded).filter(|raw| raw.get().starts_with('{'));
    objects.map(|raw| item.slice_ref(raw.get().as_bytes())).chain([item.clone()]).collect()
}

impl Client {
    /// `livemode` is the event's. A key whose prefix does not tell its mode could show the other's objects.
    pub async fn answer(&self, caller: Caller<'_>, query: &Query, livemode: Option<bool>) -> Result<Answer, ApiError> {
        let (objects, date) = match plan(query)? {
            Plan::Retrieve(request, path) => {
                let response = self.get(caller, &request).await?;
                let body = match &query.stands_for {
                    Some(kind) => renamed(&response.body, kind, &query.id).unwrap_or_default(),
                    None => response.body,
                };
                if Event::of_object(&body).and_then(|object| object.object_id()).as_deref() != Some(&query.id) {
                    return Err(ApiError::Unexpected("it is not the object that was asked for"));
                }
                (unfold(body, path), response.date)
            }
            Plan::Filter(request, path) => self.filter(caller, request, query, path).await?,
            Plan::Tagged(request) => self.tagged(caller, request, query).await?,
            Plan::Search(request) => match self.search(caller, request, query).await {
                // An open session need not name the customer that its payment has.
                Err(ApiError::NotListed) if query.customer.is_some() && Kind::of(&query.id) == Some(Kind::Session) => {
                    return Box::pin(self.answer(caller, &Query { customer: None, ..query.clone() }, livemode)).await;
                }
                found => found?,
            },
        };
        let is_foreign = |object: &Bytes| {
            let mode = serde_json::from_slice(object).ok().and_then(|object| Entries::of(object).get("livemode"));
            mode.and_then(|mode| mode.get().parse::<bool>().ok()).zip(livemode).is_some_and(|(its, ours)| its != ours)
        };
        if objects.iter().any(is_foreign) {
            return Err(ApiError::Unexpected("it is of another mode than the event"));
        }
        Ok(Answer { objects, at: date.secs() })
    }

    async fn filter(
        &self,
        caller: Caller<'_>,
        request: Request,
        query: &Query,
        expanded: &[&str],
    ) -> Result<(Vec<Bytes>, Time), ApiError> {
        let mut list = self.list(caller, request);
        let items = list.next().await?.map(|page| page.items).unwrap_or_default();
        require_all_name(&items, &query.id)?;
        Ok((items.into_iter().flat_map(|item| unfold(item, expanded)).collect(), list.date))
    }

    async fn tagged(
        &self,
        caller: Caller<'_>,
        request: Request,
        query: &Query,
    ) -> Result<(Vec<Bytes>, Time), ApiError> {
        let mut list = self.list(caller, request);
        let mut found = Vec::new();
        for _ in 0..MAX_SEARCHED_PAGES {
            let Some(page) = list.next().await? else { break };
            require_all_name(&page.items, &query.id)?;
            found.extend(page.items.into_iter().filter(has_metadata));
        }
        match list.has_more() {
            true => Err(ApiError::TooMany("invoices of its subscription")),
            false => Ok((found, list.date)),
        }
    }

    async fn search(
        &self,
        caller: Caller<'_>,
        request: Request,
        query: &Query,
    ) -> Result<(Vec<Bytes>, Time), ApiError> {
        let mut list = self.list(caller, request);
        for _ in 0..MAX_SEARCHED_PAGES {
            let items = list.next().await?.map(|page| page.items).unwrap_or_default();
            if let Some(found) = items.into_iter().find(|item| names(item, &query.id)) {
                return Ok((vec![found], list.date));
            }
        }
        match query.topic {
            Topic::Object => Err(ApiError::NotListed),
            _ if list.has_more() => Err(ApiError::TooMany("Checkout Sessions around that time")),
            _ => Ok((Vec::new(), list.date)),
        }
    }
}

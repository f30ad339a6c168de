//! What one account holds in one mode, and the reads of it.

use std::collections::{BTreeMap, HashSet};
use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

use super::schema::SCHEMA;
use crate::support::Event;

/// By dotted path, such as `created.gte`.
pub type Params = BTreeMap<String, String>;

/// Clones share their objects.
#[derive(Clone)]
pub struct StripeAccount {
    pub livemode: bool,
    data: Arc<Mutex<Data>>,
}

#[derive(Default)]
struct Data {
    /// Events too, oldest first.
    objects: Vec<Value>,
    unlisted: HashSet<String>,
}

pub enum Refusal {
    NotFound,
    /// An expansion needs this permission.
    Forbidden(String),
}

fn at<'a>(object: &'a Value, path: &str) -> &'a Value {
    path.split('.').fold(object, |value, name| &value[name])
}

fn seconds(time: &Value) -> i64 {
    let text = time.as_str().map_or_else(|| time.to_string(), str::to_owned);
    text.parse().unwrap_or_else(|_| {
        humantime::parse_rfc3339(&text).unwrap().duration_since(std::time::UNIX_EPOCH).unwrap().as_secs().cast_signed()
    })
}

impl StripeAccount {
    pub(super) fn new(livemode: bool) -> Self {
        Self { livemode, data: Arc::default() }
    }

    /// Adds or replaces an object, which must have only fields that Stripe's have.
    pub fn put(&self, object: Value) {
        SCHEMA.check(&object);
        self.put_recorded(object);
    }

    /// The same for an object that Stripe itself made.
    pub fn put_recorded(&self, object: Value) {
        let objects = &mut self.data.lock().unwrap().objects;
        match objects.iter_mut().find(|held| held["id"] == object["id"]) {
            Some(held) => *held = object,
            None => objects.push(object),
        }
    }

    /// Adds events to the list of their style.
    pub fn list<'a>(&self, events: impl IntoIterator<Item = &'a Event>) {
        events.into_iter().for_each(|event| self.put_recorded(event.json().clone()));
    }

    /// Stripe answers 404 for it from now on.
    pub fn delete(&self, id: &str) {
        self.data.lock().unwrap().objects.retain(|object| object["id"] != id);
    }

    pub fn get(&self, id: &str) -> Option<Value> {
        self.data.lock().unwrap().find(id).cloned()
    }

    /// Whether lists show the object. They can lag behind a new one.
    pub fn set_listed(&self, id: &str, is_listed: bool) {
        let unlisted = &mut self.data.lock().unwrap().unlisted;
        if is_listed {
            unlisted.remove(id)
        } else {
            unlisted.insert(id.to_owned())
        };
    }

    /// Adds an enabled endpoint: a thin one if its id starts with `ed_`. `changes` replace its fields.
    pub fn endpoint(&self, id: &str, types: &[&str], changes: Value) {
        let url = "https://hooks.example.com/webhook/stripe";
        let mut endpoint = match id.starts_with("ed_") {
            true => json!({"object": "v2.core.event_destination", "event_payload": "thin",
                "events_from": ["@self"], "webhook_endpoint": {"url": url}}),
            false => json!({"object": "webhook_endpoint", "api_version": "2025-03-31.basil", "url": url}),
        };
        let common = json!({"id": id, "livemode": self.livemode, "status": "enabled", "enabled_events": types});
        for fields in [common, changes] {
            endpoint.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        }
        self.put(endpoint);
    }

    pub(super) fn retrieve(&self, kind: &str, id: &str, params: &Params, denied: &[String]) -> Result<Value, Refusal> {
        let mut object = self.get(id).filter(|object| object["object"] == kind).ok_or(Refusal::NotFound)?;
        params.get("expand").map(|path| self.data.lock().unwrap().expand(&mut object, path, denied)).transpose()?;
        Ok(object)
    }

    /// One page, newest first.
    pub(super) fn page(&self, path: &str, params: &Params, denied: &[String]) -> Result<Value, Refusal> {
        let (data, kind) = (self.data.lock().unwrap(), &SCHEMA.collections[path].object);
        let mut items: Vec<&Value> = data.objects.iter().rev().filter(|object| object["object"] == *kind).collect();
        items.retain(|item| !data.unlisted.contains(item["id"].as_str().unwrap()));
        for (name, value) in params {
            match name.as_str() {
                "limit" | "starting_after" | "page" | "expand" | "include" | "status" => {}
                "created.gte" => items.retain(|item| seconds(&item["created"]) >= seconds(&json!(value))),
                "created.lte" => items.retain(|item| seconds(&item["created"]) <= seconds(&json!(value))),
                field if field != "payment.type" && data.find(value).is_none() => return Err(Refusal::NotFound),
                "subscription" if kind == "invoice" => {
                    items.retain(|item| at(item, "parent.subscription_details.subscription") == value)
                }
                field => items.retain(|item| at(item, field) == value),
            }
        }
        if kind == "subscription" && params.get("status").is_none_or(|status| status != "all") {
            items.retain(|item| item["status"] != "canceled");
        }
        if let Some(last) = params.get("starting_after").or(params.get("page")) {
            items.drain(..=items.iter().position(|item| item["id"] == *last).ok_or(Refusal::NotFound)?);
        }
        let limit = params.get("limit").map_or(10, |limit| limit.parse().unwrap());
        let (has_more, mut page) = (items.len() > limit, items.into_iter().take(limit).cloned().collect::<Vec<_>>());
        if let Some(field) = params.get("expand") {
            page.iter_mut().try_for_each(|item| data.expand(item, field.strip_prefix("data.").unwrap(), denied))?;
        }
        if path.starts_with("/v1/") {
            return Ok(json!({"object": "list", "url": path, "has_more": has_more, "data": page}));
        }
        let next = page.last().filter(|_| has_more).map(|last| {
            let mut query = url::form_urlencoded::Serializer::new(String::new());
            let kept = params.iter().filter(|(name, _)| *name != "page");
            query.extend_pairs(kept).append_pair("page", last["id"].as_str().unwrap());
            format!("{path}?{}", query.finish())
        });
        Ok(json!({"data": page, "next_page_url": next, "previous_page_url": null}))
    }
}

impl Data {
    fn find(&self, id: &str) -> Option<&Value> {
        self.objects.iter().find(|object| object["id"] == id)
    }

    /// Each object along the dotted path.
    fn expand(&self, item: &mut Value, path: &str, denied: &[String]) -> Result<(), Refusal> {
        let (field, rest) = path.split_once('.').unwrap_or((path, ""));
        let Some(value) = item.get_mut(field) else { return Ok(()) };
        if let Some(object) = value.as_str().and_then(|id| self.find(id)) {
            let permission = &SCHEMA.of_kind(object["object"].as_str().unwrap()).1.permission;
            if denied.contains(permission) {
                return Err(Refusal::Forbidden(permission.clone()));
            }
            *value = object.clone();
        }
        self.expand(value, rest, denied)
    }
}

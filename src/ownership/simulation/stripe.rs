//! The simulated Stripe. It has every object of the scenario, whether or not its event is ever sent.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::ownership::LookupError;
use crate::routing::Reason;
use crate::stripe::kind::{PLATFORM, account_of, bare};
use crate::stripe::query::{Answer, Query, Topic};

#[derive(Default)]
pub struct Stripe {
    accounts: BTreeMap<String, BTreeMap<String, Value>>,
}

impl Stripe {
    /// Adds what an event shows of its object.
    pub fn add(&mut self, object: &Value, seller: Option<&str>) {
        fn merge(known: &mut Value, new: &Value) {
            match new.as_object() {
                Some(fields) if known.is_object() => fields.iter().for_each(|(key, new)| merge(&mut known[key], new)),
                _ => *known = new.clone(),
            }
        }
        let objects = self.accounts.entry(seller.unwrap_or(PLATFORM).into()).or_default();
        merge(objects.entry(object["id"].as_str().unwrap().into()).or_default(), object);
    }

    /// While Stripe `is_behind`, its lists are empty.
    pub fn answer(&self, query: &Query, home: &str, is_behind: bool, at: i64) -> Result<Answer, LookupError> {
        let missing = LookupError::Lasting(Reason::ObjectMissing);
        let held = self.accounts.get(account_of(&query.id).unwrap_or(home)).ok_or(missing)?;
        let query = &Query { id: bare(&query.id).into(), ..query.clone() };
        held.get(&query.id).ok_or(missing)?;
        let list = |kind: &str, fields: &[&str], expanded: &str| {
            let names = |object: &&Value| fields.iter().any(|at| object.pointer(at).is_some_and(|id| *id == *query.id));
            let listed = held.values().filter(|object| object["object"] == kind && !is_behind).filter(names);
            let expand = |object: &Value| held.get(object.pointer(expanded)?.as_str()?);
            listed.flat_map(|object| expand(object).into_iter().chain([object])).collect::<Vec<_>>()
        };
        let objects = match query.topic {
            Topic::Object => vec![held.get(&query.id).ok_or(missing)?],
            Topic::Sessions if query.id.starts_with("cus_") => list("checkout.session", &["/customer"], ""),
            Topic::Sessions if query.id.starts_with("pi_") => {
                list("checkout.session", &["/payment_intent"], "/payment_intent")
            }
            Topic::Sessions => list("checkout.session", &["/subscription"], "/subscription"),
            Topic::Subscriptions => list("subscription", &["/customer"], ""),
            Topic::Invoices if query.id.starts_with("sub_") => {
                let mut invoices = list("invoice", &["/parent/subscription_details/subscription"], "");
                invoices.retain(|invoice| invoice["metadata"].as_object().is_some_and(|tags| !tags.is_empty()));
                invoices
            }
            Topic::Invoices => list("invoice_payment", &["/payment/payment_intent"], "/invoice"),
            Topic::Payments => list("invoice_payment", &["/invoice"], "/payment/payment_intent"),
        };
        Ok(Answer { objects: objects.into_iter().map(|object| object.to_string().into()).collect(), at })
    }
}

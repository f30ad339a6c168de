//! The simulated Stripe. It has every object of the scenario, whether or not its event is ever sent.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::ownership::Setback;
use crate::stripe::query::{Answer, Query, Topic};

#[derive(Default)]
pub struct Stripe {
    objects: BTreeMap<String, Value>,
}

impl Stripe {
    /// Adds what an event shows of its object.
    pub fn add(&mut self, object: &Value) {
        fn merge(known: &mut Value, new: &Value) {
            match new.as_object() {
                Some(fields) if known.is_object() => fields.iter().for_each(|(key, new)| merge(&mut known[key], new)),
                _ => *known = new.clone(),
            }
        }
        merge(self.objects.entry(object["id"].as_str().unwrap().into()).or_default(), object);
    }

    /// While Stripe `is_behind`, its lists are empty.
    pub fn answer(&self, query: &Query, is_behind: bool, at: i64) -> Result<Answer, Setback> {
        let list = |kind: &str, fields: &[&str], expanded: &str| {
            let names = |object: &&Value| fields.iter().any(|at| object.pointer(at).is_some_and(|id| *id == *query.id));
            let listed = self.objects.values().filter(|object| object["object"] == kind && !is_behind).filter(names);
            let expand = |object: &Value| self.objects.get(object.pointer(expanded)?.as_str()?);
            listed.flat_map(|object| expand(object).into_iter().chain([object])).collect::<Vec<_>>()
        };
        let objects = match query.topic {
            Topic::Object => vec![self.objects.get(&query.id).ok_or(Setback::Refused)?],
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

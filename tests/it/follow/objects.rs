//! Single events about linked objects.

use serde_json::{Value, json};

use crate::support::{Event, fresh_id};

/// An untagged event about the object `id` of `kind`, with these further fields.
pub fn about(event_type: &str, kind: &str, id: &str, fields: Value) -> Event {
    let mut object = json!({"id": id, "object": kind, "metadata": {}});
    object.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
    Event::new(event_type, object)
}

pub trait Tag {
    fn site(self, site: &str) -> Self;
}

impl Tag for Event {
    fn site(self, site: &str) -> Self {
        self.with("data.object.metadata.site", site)
    }
}

pub fn session(id: &str, links: Value) -> Event {
    about("checkout.session.completed", "checkout.session", id, links)
}

pub fn payment(id: &str) -> Event {
    about("payment_intent.succeeded", "payment_intent", id, json!({}))
}

pub fn charge(id: &str, payment: &str) -> Event {
    about("charge.succeeded", "charge", id, json!({"payment_intent": payment}))
}

pub fn refund(id: &str, links: Value) -> Event {
    about("refund.created", "refund", id, links)
}

pub fn subscription(id: &str) -> Event {
    about("customer.subscription.updated", "subscription", id, json!({}))
}

pub fn invoice(id: &str, subscription: &str) -> Event {
    about("invoice.paid", "invoice", id, json!({"parent": {"subscription_details": {"subscription": subscription}}}))
}

/// The two events of one declined attempt to pay.
pub fn decline(payment: &str) -> [Event; 2] {
    let charge = fresh_id("ch");
    [
        about("charge.failed", "charge", &charge, json!({"payment_intent": payment})),
        about("payment_intent.payment_failed", "payment_intent", payment, json!({"latest_charge": charge})),
    ]
}

pub fn referring(payment: &str, reference: &str) -> Event {
    let fields = json!({"payment_details": {"order_reference": reference}});
    about("payment_intent.payment_failed", "payment_intent", payment, fields)
}

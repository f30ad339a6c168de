//! The events of whole purchases, with only the Checkout Session tagged. Every purchase has the same customer,
//! card and price.

use serde_json::{Value, json};

use super::objects::{Tag, about};
use crate::support::{Event, fresh_id};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shape {
    Before2025,
    Current,
}

#[derive(Default)]
pub struct Story {
    /// Those with a chain of links to the session.
    pub linked: Vec<Event>,
    /// Those that nothing ties to it.
    pub stray: Vec<Event>,
}

fn events(types: &[&str], kind: &str, id: &str, mut fields: Value) -> Vec<Event> {
    fields["customer"] = "cus_shared".into();
    fields["payment_method"] = "pm_shared".into();
    fields["price"] = "price_shared".into();
    types.iter().map(|event_type| about(event_type, kind, id, fields.clone())).collect()
}

impl Story {
    /// A payment with a refund, a fraud warning and a dispute.
    pub fn payment(site: &str, shape: Shape) -> Self {
        let (pi, ch) = (fresh_id("pi"), fresh_id("ch"));
        let mut story = Self::default();
        story.session(site, json!({"payment_intent": pi, "subscription": null, "invoice": null}));
        story.linked.extend(pay(&pi, &ch, None, shape, "succeeded"));
        story.refund(&pi, &ch);
        let warning = ["radar.early_fraud_warning.created"];
        story.linked.extend(events(&warning, "radar.early_fraud_warning", &fresh_id("issfr"), json!({"charge": ch})));
        let disputed = ["charge.dispute.created", "charge.dispute.funds_withdrawn", "charge.dispute.closed"];
        let links = json!({"charge": ch, "payment_intent": (shape == Shape::Current).then_some(&pi)});
        story.linked.extend(events(&disputed, "dispute", &fresh_id("dp"), links));
        story
    }

    /// A subscription with a renewal, a failed renewal, a credit note and a refund.
    pub fn subscription(site: &str, shape: Shape) -> Self {
        let sub = fresh_id("sub");
        let mut story = Self::default();
        let (first, ..) = story.bill(&sub, shape, true);
        story.session(site, json!({"subscription": sub, "invoice": first, "payment_intent": null}));
        let (renewal, pi, ch) = story.bill(&sub, shape, true);
        story.bill(&sub, shape, false);
        let noted = events(&["credit_note.created"], "credit_note", &fresh_id("cn"), json!({"invoice": renewal}));
        story.linked.extend(noted);
        story.refund(&pi, &ch);
        story.linked.push(Event::new("invoice.upcoming", of_subscription(json!({"object": "invoice"}), &sub, shape)));
        story.linked.extend(events(&["customer.subscription.deleted"], "subscription", &sub, json!({})));
        story
    }

    fn session(&mut self, site: &str, links: Value) {
        let completed = events(&["checkout.session.completed"], "checkout.session", &fresh_id("cs"), links);
        self.linked.extend(completed.into_iter().map(|event| event.site(site)));
        self.stray.push(about("customer.updated", "customer", "cus_shared", json!({})));
        self.stray.extend(events(&["payment_method.attached"], "payment_method", "pm_shared", json!({})));
    }

    fn refund(&mut self, pi: &str, ch: &str) {
        let links = json!({"charge": ch, "payment_intent": pi});
        self.linked.extend(events(&["refund.created", "charge.refund.updated"], "refund", &fresh_id("re"), links));
        self.linked.extend(events(&["charge.refunded"], "charge", ch, json!({"payment_intent": pi})));
    }

    /// Returns the invoice, its payment and its charge.
    fn bill(&mut self, sub: &str, shape: Shape, paid: bool) -> (String, String, String) {
        let (invoice, pi, ch) = (fresh_id("in"), fresh_id("pi"), fresh_id("ch"));
        let draft = of_subscription(json!({}), sub, shape);
        let mut finalised = draft.clone();
        if shape == Shape::Before2025 {
            (finalised["payment_intent"], finalised["charge"]) = (json!(pi), json!(ch));
        }
        let end = if paid { "invoice.paid" } else { "invoice.payment_failed" };
        self.linked.extend(events(&["invoice.created"], "invoice", &invoice, draft));
        self.linked.extend(events(&["invoice.finalized", end], "invoice", &invoice, finalised));
        let latest = json!({"latest_invoice": invoice});
        self.linked.extend(events(&["customer.subscription.updated"], "subscription", sub, latest));
        let payment = pay(&pi, &ch, Some(&invoice), shape, if paid { "succeeded" } else { "failed" });
        // In current versions only `invoice_payment.paid` ties a payment to its invoice.
        if paid || shape == Shape::Before2025 { &mut self.linked } else { &mut self.stray }.extend(payment);
        if paid && shape == Shape::Current {
            let bridge = json!({"invoice": invoice, "payment": {"type": "payment_intent", "payment_intent": pi}});
            self.linked.extend(events(&["invoice_payment.paid"], "invoice_payment", &fresh_id("inpay"), bridge));
        }
        (invoice, pi, ch)
    }
}

fn of_subscription(mut invoice: Value, sub: &str, shape: Shape) -> Value {
    match shape {
        Shape::Before2025 => invoice["subscription"] = sub.into(),
        Shape::Current => invoice["parent"] = json!({"subscription_details": {"subscription": sub, "metadata": {}}}),
    }
    invoice
}

fn pay(pi: &str, ch: &str, invoice: Option<&str>, shape: Shape, end: &str) -> Vec<Event> {
    let (intent, charge) = match shape {
        Shape::Before2025 => (
            json!({"invoice": invoice, "charges": {"object": "list", "data": [{"id": ch, "object": "charge"}]}}),
            json!({"payment_intent": pi, "invoice": invoice}),
        ),
        Shape::Current => (json!({"latest_charge": ch}), json!({"payment_intent": pi})),
    };
    let mut all = events(&["payment_intent.created"], "payment_intent", pi, json!({"latest_charge": null}));
    all.extend(events(&[&format!("payment_intent.{end}")], "payment_intent", pi, intent));
    all.extend(events(&[&format!("charge.{end}")], "charge", ch, charge));
    all
}

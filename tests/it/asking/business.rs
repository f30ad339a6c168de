//! A business on the stand-in: its objects change there, and each change makes the events that Stripe would.
//! Only Checkout Sessions are tagged, and payments name no invoice, as in current API versions.

use std::time::{Duration, UNIX_EPOCH};

use serde_json::{Value, json};

use crate::support::{Event, StripeAccount, fresh_id, now, path_of};

pub const YEARS: i64 = 3 * 365 * 86_400;

pub struct Business {
    pub account: StripeAccount,
    /// The metadata key of its tags.
    pub key: &'static str,
    /// How old new objects are, in seconds.
    age: i64,
    events: Vec<Event>,
}

/// The ids of a purchase's objects. For a subscription, the invoice, payment and charge are the latest.
#[derive(Clone, Default)]
pub struct Purchase {
    pub customer: String,
    pub session: String,
    pub subscription: String,
    pub invoice: String,
    pub payment: String,
    pub charge: String,
}

/// The thin event for the same change. It has an id of its own.
pub fn thin(event: &Event) -> Event {
    let (event, object) = (event.json(), &event.json()["data"]["object"]);
    let (kind, id) = (object["object"].as_str().unwrap(), object["id"].as_str().unwrap());
    let created = UNIX_EPOCH + Duration::from_secs(event["created"].as_u64().unwrap());
    Event::from_json(json!({
        "id": fresh_id("evt_test"),
        "object": "v2.core.event",
        "type": format!("v1.{}", event["type"].as_str().unwrap()),
        "created": humantime::format_rfc3339_millis(created).to_string(),
        "livemode": event["livemode"],
        "context": null,
        "related_object": {"id": id, "type": kind, "url": format!("{}/{id}", path_of(kind))},
    }))
}

impl Business {
    pub fn new(account: StripeAccount) -> Self {
        Self { account, key: "site", age: 0, events: Vec::new() }
    }

    /// The events since the last call.
    pub fn events(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.events)
    }

    /// Does something `age` seconds ago. Its events are long gone.
    pub fn before<T>(&self, age: i64, act: impl FnOnce(&mut Self) -> T) -> T {
        act(&mut Self { account: self.account.clone(), key: self.key, age, events: Vec::new() })
    }

    /// Makes an object, and gives its id.
    pub fn create(&mut self, prefix: &str, kind: &str, fields: Value) -> String {
        // As long as Stripe's, so that an `order_reference` can cut it short.
        let id = format!("{}{}", fresh_id(prefix), "Xq7Lm2Zk9TbWn4Rv");
        let (created, livemode) = (now() - self.age, self.account.livemode);
        self.account.put(json!({"id": id, "object": kind, "created": created, "livemode": livemode, "metadata": {}}));
        self.change(&id, fields, &[]);
        id
    }

    /// Changes an object, and makes an event of each type.
    pub fn change(&mut self, id: &str, fields: Value, types: &[&str]) {
        let mut object = self.account.get(id).unwrap();
        object.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        self.account.put(object.clone());
        self.events
            .extend(types.iter().map(|kind| Event::new(kind, object.clone()).with("livemode", self.account.livemode)));
    }

    pub fn emit(&mut self, id: &str, types: &[&str]) {
        self.change(id, json!({}), types);
    }

    /// An open session of a new customer. An empty `site` leaves it untagged.
    pub fn checkout(&mut self, site: &str, mode: &str) -> Purchase {
        let customer = self.create("cus", "customer", json!({}));
        let metadata = if site.is_empty() { json!({}) } else { json!({self.key: site}) };
        let fields = json!({"customer": customer, "mode": mode, "status": "open", "metadata": metadata});
        Purchase { session: self.create("cs_test", "checkout.session", fields), customer, ..Purchase::default() }
    }

    pub fn buy(&mut self, site: &str) -> Purchase {
        let mut purchase = self.checkout(site, "payment");
        self.pay(&mut purchase, true);
        purchase
    }

    /// One attempt to pay for an open session.
    pub fn pay(&mut self, purchase: &mut Purchase, succeeds: bool) {
        self.attempt(purchase, succeeds);
        self.change(&purchase.session, json!({"payment_intent": purchase.payment}), &[]);
        if succeeds {
            self.change(&purchase.session, json!({"status": "complete"}), &["checkout.session.completed"]);
        }
    }

    pub fn subscribe(&mut self, site: &str) -> Purchase {
        let mut purchase = self.checkout(site, "subscription");
        purchase.subscription = self.create("sub", "subscription", json!({"customer": purchase.customer}));
        self.emit(&purchase.subscription, &["customer.subscription.created"]);
        self.renew(&mut purchase, true);
        let links = json!({"status": "complete", "subscription": purchase.subscription, "invoice": purchase.invoice});
        self.change(&purchase.session, links, &["checkout.session.completed"]);
        purchase
    }

    pub fn renew(&mut self, purchase: &mut Purchase, succeeds: bool) {
        let parent = json!({"subscription_details": {"subscription": purchase.subscription}});
        purchase.invoice = self.create("in", "invoice", json!({"customer": purchase.customer, "parent": parent}));
        self.change(&purchase.invoice, json!({"status": "open"}), &["invoice.created", "invoice.finalized"]);
        purchase.payment.clear();
        self.attempt(purchase, succeeds);
        let payment = json!({"type": "payment_intent", "payment_intent": purchase.payment});
        let link = self.create("inpay", "invoice_payment", json!({"invoice": purchase.invoice, "payment": payment}));
        if succeeds {
            self.change(&link, json!({"status": "paid"}), &["invoice_payment.paid"]);
            self.change(&purchase.invoice, json!({"status": "paid"}), &["invoice.paid"]);
        } else {
            self.emit(&purchase.invoice, &["invoice.payment_failed"]);
        }
        let fields =
            json!({"latest_invoice": purchase.invoice, "status": if succeeds { "active" } else { "past_due" }});
        self.change(&purchase.subscription, fields, &["customer.subscription.updated"]);
    }

    /// Charges the purchase's payment, which it makes if there is none.
    pub fn attempt(&mut self, purchase: &mut Purchase, succeeds: bool) {
        let mut fields = json!({"customer": purchase.customer, "amount": 2000, "currency": "eur"});
        if purchase.payment.is_empty() {
            purchase.payment = self.create("pi", "payment_intent", fields.clone());
            self.emit(&purchase.payment, &["payment_intent.created"]);
        }
        fields["payment_intent"] = purchase.payment.as_str().into();
        purchase.charge = self.create("ch", "charge", fields);
        let (charged, paid) = match succeeds {
            true => ("charge.succeeded", "payment_intent.succeeded"),
            false => ("charge.failed", "payment_intent.payment_failed"),
        };
        self.emit(&purchase.charge, &[charged]);
        self.change(&purchase.payment, json!({"latest_charge": purchase.charge}), &[paid]);
    }

    pub fn refund(&mut self, purchase: &Purchase) {
        let refund =
            self.create("re", "refund", json!({"charge": purchase.charge, "payment_intent": purchase.payment}));
        self.emit(&refund, &["refund.created"]);
        self.emit(&purchase.charge, &["charge.refunded"]);
    }

    pub fn dispute(&mut self, purchase: &Purchase) {
        let dispute =
            self.create("dp", "dispute", json!({"charge": purchase.charge, "payment_intent": purchase.payment}));
        self.emit(&dispute, &["charge.dispute.created"]);
        self.change(&dispute, json!({"status": "lost"}), &["charge.dispute.closed"]);
    }
}

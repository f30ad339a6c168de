//! A sign-up through Checkout: the seven events of a new subscription, for the scenarios that are about order.

use memchr::memmem;
use serde_json::{Value, json};

use crate::stories::LINE_ITEM;

pub const STEPS: usize = 7;
pub const SITE: &str = "shop.example.test";

/// What comes before a sign-up's number and the step in an event's id.
const EVENT_ID: &str = "evt_signup";
const NUMBER: &str = "############";
const CUSTOMER: &str = "~~~~~~~~~~~~";
const CREATED: u64 = 1_111_111_111;

#[derive(Clone, Copy, PartialEq)]
pub enum Object {
    Subscription,
    Invoice,
    Session,
}

/// The events in the order in which they happen: each one's type, its object, and that object's status.
const EVENTS: [(&str, Object, &str); STEPS] = [
    ("customer.subscription.created", Object::Subscription, "incomplete"),
    ("invoice.created", Object::Invoice, "draft"),
    ("invoice.finalized", Object::Invoice, "open"),
    ("customer.subscription.updated", Object::Subscription, "active"),
    ("invoice.paid", Object::Invoice, "paid"),
    ("invoice.payment_succeeded", Object::Invoice, "paid"),
    ("checkout.session.completed", Object::Session, "complete"),
];

/// Which objects carry the site's tag.
#[derive(Clone, Copy, PartialEq)]
pub enum Tags {
    Session,
    Every,
}

/// One event of one sign-up.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct EventId {
    pub signup: usize,
    pub step: usize,
}

impl EventId {
    /// Finds it in a body of any format, without the cost of parsing.
    pub fn in_body(body: &[u8]) -> Option<Self> {
        let at = memmem::find(body, EVENT_ID.as_bytes())? + EVENT_ID.len();
        let digits = str::from_utf8(body.get(at..=at + NUMBER.len())?).ok()?;
        let (signup, step) = digits.split_at_checked(NUMBER.len())?;
        Some(Self { signup: signup.parse().ok()?, step: step.parse().ok()? })
    }

    pub fn object(self) -> Object {
        EVENTS[self.step].1
    }
}

/// The text of each event, of about 3 KB, with places for what differs between sign-ups.
pub struct Templates([String; STEPS]);

impl Templates {
    pub fn new(tags: Tags) -> Self {
        Self(std::array::from_fn(|step| format!("{:#}", event(step, tags))))
    }

    pub fn body(&self, id: EventId, customer: usize, created: u64) -> String {
        let digits = |number: usize| format!("{number:0width$}", width = NUMBER.len());
        self.0[id.step]
            .replace(&CREATED.to_string(), &created.to_string())
            .replace(NUMBER, &digits(id.signup))
            .replace(CUSTOMER, &digits(customer))
    }
}

fn event(step: usize, tags: Tags) -> Value {
    let (kind, object, status) = EVENTS[step];
    let subscription = format!("sub_{NUMBER}");
    let invoice = format!("in_{NUMBER}");
    let item: Value = serde_json::from_str(LINE_ITEM).expect("the sample is JSON");
    let items = json!({"object": "list", "data": [item, item]});
    let mut fields = match object {
        Object::Subscription => {
            json!({"object": "subscription", "id": subscription, "latest_invoice": invoice, "items": items})
        }
        Object::Invoice => json!({
            "object": "invoice",
            "id": invoice,
            "parent": {"subscription_details": {"subscription": subscription}},
            "lines": items,
        }),
        Object::Session => json!({
            "object": "checkout.session",
            "id": format!("cs_test_{NUMBER}"),
            "subscription": subscription,
            "invoice": invoice,
            "line_items": items,
        }),
    };
    let is_tagged = tags == Tags::Every || object == Object::Session;
    fields["metadata"] = if is_tagged { json!({"site": SITE}) } else { json!({}) };
    fields["customer"] = format!("cus_{CUSTOMER}").into();
    fields["status"] = status.into();
    let mut data = json!({"object": fields});
    if kind.ends_with(".updated") {
        data["previous_attributes"] = json!({"status": "incomplete"});
    }
    json!({
        "id": format!("{EVENT_ID}{NUMBER}{step}"),
        "object": "event",
        "api_version": "2025-03-31.basil",
        "created": CREATED,
        "livemode": false,
        "type": kind,
        "data": data,
    })
}

//! The events that are sent.

use serde_json::json;

pub const SECRET: &str = "whsec_0123456789abcdefghijklmnopqrstuv";

/// In an event, stands for a number that no other telling of any story has.
pub const SERIAL: &str = "############";
/// In an event or an account's name, stands for a number below [`Story::spread`].
pub const PICK: &str = "~~~~~~";

/// What comes before [`SERIAL`] in the id of [`CHECKOUT`].
pub const CHECKOUT_ID: &str = "evt_1QZk8mLkdIwH";
const CHECKOUT: &str = include_str!("../baselines/event.json");
const CHARGE: &str = include_str!("events/charge.json");
const PAYMENT_INTENT: &str = include_str!("events/payment_intent.json");
pub const LINE_ITEM: &str = include_str!("events/line_item.json");

/// How many objects one event of [`lesson`] names.
pub const OBJECTS_PER_LESSON: usize = 5;

/// Events that one connection sends in order, again and again with other ids.
pub struct Story {
    pub events: Vec<String>,
    /// How many sites or accounts the story is told for.
    pub spread: usize,
    /// Whether it goes to named accounts and not to `default`.
    pub tenants: bool,
    /// Where it is posted, before any account's name.
    pub path: &'static str,
}

impl Story {
    fn of(events: Vec<String>) -> Self {
        Self { events, spread: 1, tenants: false, path: "/webhook/stripe" }
    }

    pub fn bytes(&self) -> usize {
        self.events.iter().map(String::len).sum()
    }
}

pub fn site(number: &str) -> String {
    format!("site-{number}.example.test")
}

pub fn account(number: &str) -> String {
    format!("tenant-{number}")
}

pub fn account_secret(number: &str) -> String {
    format!("{SECRET}{number}")
}

/// A number as it appears in place of [`PICK`].
pub fn picked(number: usize) -> String {
    format!("{number:0width$}", width = PICK.len())
}

/// A tagged Checkout Session of about 3 KB.
pub fn checkout() -> Story {
    Story::of(vec![CHECKOUT.into()])
}

/// [`checkout`], with as many line items as keep it within `bytes`.
pub fn checkout_of_size(bytes: usize) -> Story {
    let item = LINE_ITEM.trim_end().replace('\n', "\n          ");
    let separator = ",\n          ";
    let count = bytes.saturating_sub(CHECKOUT.len()) / (item.len() + separator.len());
    if count == 0 {
        return checkout();
    }
    let items = vec![item; count].join(separator);
    let list = format!(
        r#""line_items": {{
        "object": "list",
        "data": [
          {items}
        ]
      }},
      "locale""#
    );
    Story::of(vec![edit(CHECKOUT, "\"locale\"", &list)])
}

/// [`checkout`], for any of `count` sites.
pub fn checkout_for_sites(count: usize) -> Story {
    let tag = format!("\"{}\"", site(PICK));
    Story { spread: count, ..Story::of(vec![edit(CHECKOUT, "\"shop.example.test\"", &tag)]) }
}

/// [`checkout`], from any of `count` accounts.
pub fn checkout_for_accounts(count: usize) -> Story {
    Story { spread: count, tenants: true, ..checkout() }
}

/// [`checkout`], with a new session and a new payment each time.
pub fn new_checkout() -> Story {
    let event = edit(CHECKOUT, "cs_test_a1Zx9QwErTyUiO", &format!("cs_test_a1{SERIAL}"));
    Story::of(vec![edit(&event, "Hu7ix0aB1cD2e", &format!("H{SERIAL}"))])
}

/// A payment in the order that Stripe usually sends it. Only the session is tagged, so two events
/// come before their owner is known and one after.
pub fn payment() -> Story {
    let updated = edit(CHARGE, "charge.succeeded", "charge.updated");
    let mut events = vec![CHARGE.into(), PAYMENT_INTENT.into()];
    events.extend(new_checkout().events);
    events.push(edit(&updated, "evt_3QZk8m", "evt_3QZk8u"));
    Story::of(events)
}

/// A session for a site that no route lists.
pub fn stray_checkout() -> Story {
    let event = edit(&new_checkout().events[0], "checkout.session.completed", "checkout.session.expired");
    Story::of(vec![edit(&event, "\"shop.example.test\"", "\"stray.example.test\"")])
}

/// The two events of a decline, always on the same payment, and that payment's session.
pub fn declines_and_their_session() -> (Story, Story) {
    let on_one_payment = |event: &str| edit(event, &format!("pi_3QZk8mLkdIwH{SERIAL}"), "pi_3QZk8mLkdIwHdeclined0000");
    let charge = edit(&on_one_payment(CHARGE), "charge.succeeded", "charge.failed");
    let payment = edit(&on_one_payment(PAYMENT_INTENT), "payment_intent.succeeded", "payment_intent.payment_failed");
    let session = edit(&edit(CHECKOUT, "Hu7ix0aB1cD2e", "Hdeclined0000"), "cs_test_a1Zx9Q", "cs_test_a1decl");
    (Story::of(vec![charge, payment]), Story::of(vec![session]))
}

/// A small tagged event that names as many objects as a session can.
pub fn lesson() -> Story {
    let id = |prefix| format!("{prefix}_1QZk8mLkdIwH{SERIAL}");
    let event = json!({
        "id": id("evt"),
        "object": "event",
        "created": 1_766_600_042,
        "livemode": false,
        "type": "checkout.session.completed",
        "data": {"object": {
            "id": id("cs_test"),
            "object": "checkout.session",
            "invoice": id("in"),
            "payment_intent": id("pi"),
            "setup_intent": id("seti"),
            "subscription": id("sub"),
            "metadata": {"site": "shop.example.test"},
        }},
    });
    Story::of(vec![event.to_string()])
}

fn edit(event: &str, from: &str, to: &str) -> String {
    assert!(event.contains(from), "the sample event lacks {from}");
    event.replacen(from, to, 1)
}

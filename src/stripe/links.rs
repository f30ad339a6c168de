//! Which objects an event's object belongs with. Only these links carry ownership: a customer, a card or a
//! price may be shared between sites, so none of them joins two payments.
//!
//! Each link points from a child to its parent, which is the side that many objects can share: from a charge to its
//! payment, and from an invoice to its subscription.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use sha2::{Digest, Sha256};

use super::event::Event;
use super::json::{self, Entries};

/// Stands for the object of an event that has none of its own.
pub const NO_OBJECT: &str = "";

/// An old PaymentIntent lists its charges; Stripe includes only the latest few.
const MAX_LISTED_CHARGES: usize = 16;
const MAX_ID_BYTES: usize = 255;
/// Stripe may cut an `order_reference` to this length.
const SHORT_ID_BYTES: usize = 25;

const PURCHASE_KINDS: [&str; 14] = [
    "charge",
    "checkout.session",
    "credit_note",
    "dispute",
    "invoice",
    "invoice_payment",
    "payment_intent",
    "quote",
    "radar.early_fraud_warning",
    "refund",
    "review",
    "setup_intent",
    "subscription",
    "subscription_schedule",
];
/// The kinds that are part of a purchase only if they link to one, which a thin event does not show.
const OFTEN_LINKED: [&str; 5] = ["application_fee", "discount", "fee_refund", "invoiceitem", "transfer"];
/// The kinds that are tied to their customer whatever the routes say.
const CUSTOMER_DETAILS: [&str; 5] = ["bank_account", "card", "payment_method", "source", "tax_id"];

const SUBSCRIPTION: [Path; 2] = [&["subscription"], &["parent", "subscription_details", "subscription"]];

type Path = &'static [&'static str];

/// What a child passes to its parent. Every child may inherit from its parent. Of two ties the later one counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Tie {
    /// Nothing, and it inherits only where no other link leads to a tag.
    Reference,
    /// Nothing.
    Inherit,
    /// Nothing. It is a link of format 1, which is stored at both ends.
    Peer,
    /// Its own tags, as an invoice does to its subscription.
    Invoice,
    /// Its own tags and its descendants'.
    Part,
}

pub struct Link {
    pub child: String,
    pub parent: String,
    pub tie: Tie,
}

#[derive(Default)]
pub struct Links {
    /// The event's object, or [`NO_OBJECT`].
    pub own: String,
    pub all: Vec<Link>,
    pub customer: Option<String>,
    /// The schedule or quote that made the object. It may hold the purchase's only tag.
    pub origin: Option<String>,
    pub is_purchase: bool,
    /// Whether it is the customer, or one of the objects that share a customer's owner.
    pub belongs_to_customer: bool,
}

impl Links {
    pub fn of(event: &Event<'_>) -> Self {
        let (kind, fields) = (event.object_kind(), &event.data.object.fields);
        // A preview of an invoice is no object of its own, whatever id it shows.
        let own = event.object_id().filter(|_| event.kind != "invoice.upcoming").map(|id| bounded(&id));
        let mut links = Self { own: own.unwrap_or_default(), ..Self::default() };
        if !event.thin {
            links.read(&kind, fields);
        }
        let may_link = event.thin && OFTEN_LINKED.contains(&kind.as_ref());
        links.is_purchase = PURCHASE_KINDS.contains(&kind.as_ref()) || may_link || !links.all.is_empty();

        let is_detail = CUSTOMER_DETAILS.contains(&kind.as_ref());
        let customer_in = |fields: &Entries<'_>| ids(fields, &[&["customer"], &["customer_account"]]).next();
        let before_detaching = || customer_in(&Entries::of(event.data.previous.filter(|_| is_detail)?));
        links.customer = match kind.as_ref() {
            "customer" => Some(links.own.clone()).filter(|id| id != NO_OBJECT),
            _ => customer_in(fields).or_else(before_detaching),
        };
        links.belongs_to_customer = is_detail || matches!(kind.as_ref(), "customer" | "discount" | "setup_intent");
        links.parents(Tie::Inherit, links.customer.clone().filter(|_| is_detail));
        links
    }

    fn read(&mut self, kind: &str, fields: &Entries<'_>) {
        let at = |paths: &'static [Path]| ids(fields, paths);
        match kind {
            "checkout.session" => {
                self.chain(at(&[&["setup_intent"], &["payment_intent"], &["invoice"], &["subscription"]]));
                self.short_name();
            }
            "payment_intent" => {
                let listed = fields.at(&["charges", "data"]).and_then(|raw| serde_json::from_str(raw.get()).ok());
                let listed: Vec<&RawValue> = listed.unwrap_or_default();
                let listed = listed.into_iter().take(MAX_LISTED_CHARGES).filter_map(id);
                self.children(Tie::Part, at(&[&["latest_charge"]]).chain(listed));
                self.parents(Tie::Part, at(&[&["invoice"]]));
                self.parents(Tie::Reference, at(&[&["payment_details", "order_reference"]]).filter_map(referenced));
            }
            "charge" => self.chain(at(&[&["payment_intent"], &["invoice"]])),
            "refund" | "dispute" | "review" | "radar.early_fraud_warning" => {
                self.chain(at(&[&["charge"], &["payment_intent"]]));
            }
            "subscription" => {
                self.children(Tie::Invoice, at(&[&["latest_invoice"]]));
                self.children(Tie::Part, at(&[&["pending_setup_intent"], &["schedule"]]));
                self.origin = at(&[&["schedule"]]).next();
            }
            "subscription_schedule" => self.parents(Tie::Part, at(&[&["subscription"], &["released_subscription"]])),
            "quote" => self.parents(Tie::Part, at(&[&["subscription"], &["invoice"], &["subscription_schedule"]])),
            "invoice" if self.own == NO_OBJECT => self.parents(Tie::Inherit, at(&SUBSCRIPTION)),
            "invoice" => {
                self.parents(Tie::Invoice, at(&SUBSCRIPTION));
                self.parents(Tie::Part, at(&[&["from_invoice", "invoice"]]));
                let parts: &'static [Path] =
                    &[&["payment_intent"], &["charge"], &["quote"], &["parent", "quote_details", "quote"]];
                self.children(Tie::Part, at(parts));
                self.origin = at(&parts[2..]).next();
                self.short_name();
            }
            "invoice_payment" => {
                self.chain(at(&[&["payment", "charge"], &["payment", "payment_intent"], &["invoice"]]))
            }
            "credit_note" => self.parents(Tie::Part, at(&[&["invoice"]])),
            "invoiceitem" => self.parents(Tie::Inherit, at(&[&["invoice"]]).chain(at(&SUBSCRIPTION))),
            "discount" => self.parents(Tie::Inherit, at(&[&["subscription"], &["invoice"], &["checkout_session"]])),
            "transfer" => self.parents(Tie::Inherit, at(&[&["source_transaction"]])),
            "application_fee" => self.parents(Tie::Inherit, at(&[&["originating_transaction"]])),
            "fee_refund" => self.parents(Tie::Inherit, at(&[&["fee"]])),
            _ => {}
        }
    }

    fn add(&mut self, child: String, parent: String, tie: Tie) {
        let is_known = self.all.iter().any(|link| link.child == child && link.parent == parent);
        if !is_known && child != parent && parent != NO_OBJECT {
            self.all.push(Link { child, parent, tie });
        }
    }

    fn parents(&mut self, tie: Tie, parents: impl IntoIterator<Item = String>) {
        parents.into_iter().for_each(|parent| self.add(self.own.clone(), parent, tie));
    }

    fn children(&mut self, tie: Tie, children: impl Iterator<Item = String>) {
        children.for_each(|child| self.add(child, self.own.clone(), tie));
    }

    /// The object is part of each of these, and each of them is part of the next.
    fn chain(&mut self, parents: impl Iterator<Item = String>) {
        let parents: Vec<String> = parents.collect();
        parents.windows(2).for_each(|pair| self.add(pair[0].clone(), pair[1].clone(), Tie::Part));
        self.parents(Tie::Part, parents);
    }

    /// Lets an `order_reference` that was cut short lead to this object.
    fn short_name(&mut self) {
        let short = self.own.get(..SHORT_ID_BYTES).map(str::to_owned).and_then(referenced);
        self.children(Tie::Inherit, short.into_iter());
    }

    /// The customer, if the object is part of a purchase.
    pub fn buyer(&self) -> Option<&str> {
        self.customer.as_deref().filter(|_| self.is_purchase)
    }

    /// Every object that the event names.
    pub fn ids(&self) -> impl Iterator<Item = &str> {
        let linked = self.all.iter().flat_map(|link| [&link.child, &link.parent]);
        linked.chain([&self.own]).chain(&self.customer).map(String::as_str).filter(|id| *id != NO_OBJECT)
    }
}

fn ids(fields: &Entries<'_>, paths: &'static [Path]) -> impl Iterator<Item = String> {
    paths.iter().filter_map(|path| id(fields.at(path)?))
}

/// A link is an id, null, or the expanded object.
fn id(raw: &RawValue) -> Option<String> {
    let id = json::string(raw).or_else(|| json::string(Entries::of(raw).get("id")?))?;
    (!id.is_empty()).then(|| bounded(&id))
}

/// Ids are stored in other objects' records, which must stay small whatever an event holds.
fn bounded(id: &str) -> String {
    if id.len() <= MAX_ID_BYTES { id.to_owned() } else { hex::encode(Sha256::digest(id)) }
}

/// The object that an `order_reference` names. It may also hold a product, which sites share, or any text.
fn referenced(reference: String) -> Option<String> {
    let is_cut = reference.len() == SHORT_ID_BYTES;
    let rest = ["cs_test_", "cs_live_", "cs_", "in_"].iter().find_map(|prefix| reference.strip_prefix(prefix));
    rest.is_some_and(|rest| rest.bytes().all(|b| b.is_ascii_alphanumeric()))
        .then(|| if is_cut { reference + "*" } else { reference })
}

/// The id in a field of the event's object, for one that carries no ownership and so is no link.
pub fn id_in(event: &Event<'_>, field: &str) -> Option<String> {
    id(event.data.object.fields.get(field)?)
}

pub fn is_session(id: &str) -> bool {
    id.starts_with("cs_")
}

/// Whether the event's object is part of a purchase, rather than shared between sites as a payout or a product is.
pub fn is_purchase(event: &Event<'_>) -> bool {
    PURCHASE_KINDS.contains(&event.object_kind().as_ref()) || Links::of(event).is_purchase
}

/// Whether `id` is the event's, its object's, its customer's, or that of an object it links to.
pub fn mentions(event: &Event<'_>, id: &str) -> bool {
    event.id == id || Links::of(event).ids().any(|linked| linked == id)
}

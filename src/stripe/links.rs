//! Which objects an event's object belongs with. Only these links carry ownership: a customer, a card or a
//! price may be shared between sites, so none of them joins two payments.

use serde_json::value::RawValue;

use super::event::Event;
use super::json::{self, Entries};

/// An old PaymentIntent lists its charges; Stripe includes only the latest few.
const MAX_LISTED_CHARGES: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tie {
    /// Two parts of one purchase.
    Peer,
    /// From an invoice to its subscription.
    Subscription,
    /// From a subscription to one of its invoices.
    Invoice,
    /// The object may inherit from the target, and passes nothing to it.
    Holder,
}

pub struct Link {
    pub id: String,
    pub tie: Tie,
}

pub struct Links {
    pub own_id: Option<String>,
    /// No other object links to this kind, so it matters only as a bridge, or when it is tagged.
    pub leaf: bool,
    pub targets: Vec<Link>,
}

impl Links {
    pub fn of(event: &Event<'_>) -> Self {
        let fields = &event.data.object.fields;
        let mut links = Self { own_id: event.object_id().map(Into::into), leaf: false, targets: Vec::new() };
        let subscription =
            || [fields.get("subscription"), fields.at(&["parent", "subscription_details", "subscription"])];
        let (leaf, peers): (bool, &[&[&str]]) = match event.object_kind().as_ref() {
            "checkout.session" => (false, &[&["payment_intent"], &["subscription"], &["invoice"], &["setup_intent"]]),
            "payment_intent" => {
                let charges = fields
                    .at(&["charges", "data"])
                    .and_then(|raw| serde_json::from_str::<Vec<&RawValue>>(raw.get()).ok());
                links.add(Tie::Peer, charges.into_iter().flatten().take(MAX_LISTED_CHARGES).map(Some));
                (false, &[&["latest_charge"], &["invoice"]])
            }
            "charge" => (false, &[&["payment_intent"], &["invoice"]]),
            "refund" | "dispute" | "review" | "radar.early_fraud_warning" => {
                (true, &[&["charge"], &["payment_intent"]])
            }
            "subscription" => {
                links.add(Tie::Invoice, [fields.get("latest_invoice")]);
                (false, &[])
            }
            // A preview of an invoice is no object of its own, whatever id it shows.
            "invoice" if event.kind == "invoice.upcoming" || links.own_id.is_none() => {
                links.own_id = None;
                links.add(Tie::Holder, subscription());
                (true, &[])
            }
            "invoice" => {
                links.add(Tie::Subscription, subscription());
                (false, &[&["payment_intent"], &["charge"]])
            }
            "invoice_payment" => (true, &[&["invoice"], &["payment", "payment_intent"], &["payment", "charge"]]),
            "credit_note" => (true, &[&["invoice"]]),
            "payment_method" | "source" | "card" | "bank_account" | "tax_id" => {
                let before_detaching = || Entries::of(event.data.previous?).get("customer");
                links.add(
                    Tie::Holder,
                    [fields.get("customer").filter(|raw| raw.get() != "null").or_else(before_detaching)],
                );
                (true, &[])
            }
            _ => (false, &[]),
        };
        links.leaf = leaf;
        links.add(Tie::Peer, peers.iter().map(|path| fields.at(path)));
        links
    }

    /// A link is an id, null, or the expanded object.
    fn add<'a>(&mut self, tie: Tie, values: impl IntoIterator<Item = Option<&'a RawValue>>) {
        for raw in values.into_iter().flatten() {
            let Some(id) = json::string(raw).or_else(|| json::string(Entries::of(raw).get("id")?)) else { continue };
            if !id.is_empty() && !self.ids().any(|known| known == id) {
                self.targets.push(Link { id: id.into_owned(), tie });
            }
        }
    }

    /// The object's own id, then those that it links to.
    pub fn ids(&self) -> impl Iterator<Item = &str> {
        self.own_id.as_deref().into_iter().chain(self.targets.iter().map(|link| link.id.as_str()))
    }
}

/// Whether `id` is the event's, its object's, its customer's, or that of an object it links to.
pub fn mentions(event: &Event<'_>, id: &str) -> bool {
    let customer = event.data.object.fields.get("customer").and_then(json::string);
    event.id == id
        || customer.is_some_and(|customer| customer == id)
        || Links::of(event).ids().any(|linked| linked == id)
}

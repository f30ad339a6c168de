//! Which objects an event's object belongs with. Only these links carry ownership: a customer, a card or a
//! price may be shared between sites, so none of them joins two payments.
//!
//! Each link points from a child to its parent, which is the side that many objects can share: from a charge to its
//! payment, and from an invoice to its subscription.
//!
//! In a failed renewal's events, only `payment_details.order_reference` links the payment to its invoice. Stripe does
//! not document that use, and a producer can set the field to anything, so it is tried last.

mod table;

use serde_json::value::RawValue;
use sha2::{Digest, Sha256};

use super::event::Event;
use super::json::{self, Entries};
use super::kind::{PLATFORM, bare, is_elsewhere, of_account, rebase};
pub use table::Tie;
use table::{Owner, Path, Row, Step};

/// Stands for the object of an event that has none of its own.
pub const NO_OBJECT: &str = "";

/// An old PaymentIntent lists its charges; Stripe includes only the latest few.
const MAX_LISTED_CHARGES: usize = 16;
const MAX_ID_BYTES: usize = 255;
/// Stripe may cut an `order_reference` to this length.
const SHORT_ID_BYTES: usize = 25;

const CUSTOMER: &[Path] = &[&["customer"], &["customer_account"]];
const HOLDER: &[Path] = &[&["related_customer"], &["related_customer_account"], &["account_holder", "customer"]];

pub struct Link {
    pub child: String,
    pub parent: String,
    pub tie: Tie,
}

#[derive(Default)]
pub struct Links {
    /// The event's object, or [`NO_OBJECT`]. A thin event's own id stands for an object that can be fetched and has none.
    pub own: String,
    pub all: Vec<Link>,
    pub customer: Option<String>,
    /// The schedule or quote that made the object. It may hold the purchase's only tag.
    pub origin: Option<String>,
    pub is_purchase: bool,
    /// Whether it is the customer, or one of the objects that share a customer's owner.
    pub belongs_to_customer: bool,
    /// The object no longer exists.
    pub is_deleted: bool,
    /// The event is thin, and names nothing that could be asked for its owner.
    pub is_unaskable: bool,
    /// Where the object is that the event's id stands for, and its kind.
    pub stand_in: Option<(String, String)>,
}

impl Links {
    /// Ids are as the event's own account sees them.
    pub fn of(event: &Event<'_>) -> Self {
        let kind = event.object_kind();
        let fields = &event.data.object.fields;
        let row = table::find(&event.kind, &kind);
        let (owner, steps) = row.map_or((Owner::Shared, &[][..]), |row| (row.owner, row.steps));
        let has_id = event.kind.is_empty() || !steps.contains(&Step::NoId);
        let own = event.object_id().filter(|_| has_id).map(|id| bounded(&id));
        let mut links = Self { own: own.unwrap_or_default(), ..Self::default() };
        match row {
            _ if !event.thin => steps.iter().for_each(|step| links.follow(*step, fields, event.seller())),
            Some(row) => links.find_thin(event, row),
            None => links.is_unaskable = links.own == NO_OBJECT,
        }
        links.is_purchase =
            owner == Owner::Purchase || (owner == Owner::Linked && (event.thin || !links.all.is_empty()));
        // A cancelled subscription can still be read.
        links.is_deleted = (event.kind.ends_with(".deleted") && !event.kind.ends_with("subscription.deleted"))
            || fields.get("deleted").is_some_and(|flag| flag.get() == "true");

        let is_detail = owner == Owner::OfCustomer;
        let before_detaching = || ids(&Entries::of(event.data.previous?), CUSTOMER).next();
        let of_detail = || ids(fields, HOLDER).next().or_else(before_detaching);
        links.customer = match owner {
            Owner::Customer => Some(links.own.clone()).filter(|id| id != NO_OBJECT),
            _ => ids(fields, CUSTOMER).next().or_else(|| is_detail.then(of_detail).flatten()),
        };
        links.belongs_to_customer = is_detail || owner == Owner::Customer || steps.contains(&Step::OrCustomer);
        links.parents(Tie::Inherit, links.customer.clone().filter(|_| is_detail));
        links.parents(Tie::Inherit, event.seller().filter(|_| owner == Owner::OfSeller).map(bounded));
        links
    }

    /// For an object that was fetched from the account `from`, as the account `to` sees it.
    pub fn rebased(mut self, from: &str, to: &str) -> Self {
        let linked = self.all.iter_mut().flat_map(|link| [&mut link.child, &mut link.parent]);
        for id in linked.chain([&mut self.own]).chain(&mut self.customer).chain(&mut self.origin) {
            *id = rebase(id, from, to);
        }
        self
    }

    fn find_thin(&mut self, event: &Event<'_>, row: &Row) {
        if row.steps.contains(&Step::HiddenIfThin) {
            (self.own, self.is_unaskable) = (NO_OBJECT.into(), true);
        } else if self.own == NO_OBJECT && !matches!(row.owner, Owner::OfSeller | Owner::Nobody) {
            let in_event = row.steps.contains(&Step::InEvent).then(|| format!("/v2/core/events/{}", event.id));
            let url = in_event.or(event.related_url().map(Into::into));
            self.stand_in = url.zip(row.objects.first().map(|kind| (*kind).to_owned()));
            self.is_unaskable = self.stand_in.is_none();
            self.own = if self.is_unaskable { NO_OBJECT.into() } else { bounded(&event.id) };
        }
    }

    fn follow(&mut self, step: Step, fields: &Entries<'_>, seller: Option<&str>) {
        let at = |paths: &'static [Path]| ids(fields, paths);
        match step {
            Step::Parents(tie, paths) => self.parents(tie, at(paths)),
            Step::Children(tie, paths) => self.children(tie, at(paths)),
            Step::Chain(paths) => self.chain(at(paths)),
            Step::Origin(paths) => self.origin = at(paths).next(),
            Step::ListedCharges => {
                let listed = fields.at(&["charges", "data"]).and_then(|raw| serde_json::from_str(raw.get()).ok());
                let listed: Vec<&RawValue> = listed.unwrap_or_default();
                self.children(Tie::Part, listed.into_iter().take(MAX_LISTED_CHARGES).filter_map(id));
            }
            Step::OrderReference => {
                self.parents(Tie::Reference, at(&[&["payment_details", "order_reference"]]).filter_map(referenced));
            }
            Step::ShortName => self.short_name(),
            // The account itself may be another platform's seller, whose transfers we cannot read.
            Step::PlatformsTransfer if seller.is_some() => {
                self.parents(Tie::Inherit, at(&[&["source_transfer"]]).map(|id| of_account(&id, PLATFORM)));
            }
            // For a destination charge the fee names the seller's payment too, which the seller can tag.
            Step::SellersCharge if self.all.is_empty() => {
                let charge = at(&[&["charge"]]).zip(at(&[&["account"]]));
                self.parents(Tie::Inherit, charge.map(|(id, seller)| of_account(&id, &seller)));
            }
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
        linked.chain([&self.own]).chain(&self.customer).map(|id| bare(id)).filter(|id| *id != NO_OBJECT)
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

/// Ids are stored in other objects' records, which must stay small whatever an event holds. A seller can choose a
/// product's id, which must not pass for an object of another account.
fn bounded(id: &str) -> String {
    if id.len() <= MAX_ID_BYTES && !is_elsewhere(id) { id.to_owned() } else { hex::encode(Sha256::digest(id)) }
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
    match table::find(&event.kind, &event.object_kind()).map(|row| row.owner) {
        Some(Owner::Linked) => Links::of(event).is_purchase,
        owner => owner == Some(Owner::Purchase),
    }
}

/// Whether we know how the event's object finds its owner.
pub fn is_known(event: &Event<'_>) -> bool {
    table::find(&event.kind, &event.object_kind()).is_some()
}

/// Whether `id` is the event's, its object's, its customer's, or that of an object it links to.
pub fn mentions(event: &Event<'_>, id: &str) -> bool {
    event.id == id || Links::of(event).ids().any(|linked| linked == id)
}

#[test]
fn the_parser_keeps_each_field_that_a_link_starts_from() {
    for field in table::fields().chain(CUSTOMER.iter().chain(HOLDER).map(|path| path[0])) {
        let json = format!(r#"{{"{field}": "x"}}"#);
        assert_eq!(id_in(&Event::of_object(json.as_bytes()).unwrap(), field).as_deref(), Some("x"), "{field}");
    }
}

/// What ties an event to a customer, though it is no link: a verification's customer, or a mandate's payment method.
pub fn holder(event: &Event<'_>) -> Option<String> {
    let method = || id_in(event, "payment_method").filter(|_| event.object_kind() == "mandate");
    id_in(event, "related_customer").or_else(method)
}

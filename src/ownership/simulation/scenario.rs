//! One run's routes and events, and the truth about who owns each event.

use std::collections::HashMap;
use std::path::Path;
use std::rc::Rc;

use bytes::Bytes;
use fastrand::Rng;
use serde_json::{Value, json};

use super::stripe::Stripe;
use crate::routing::Table;
use crate::stripe::account_id::AccountId;
use crate::stripe::signature::{Signed, Verified};

/// The last has no route.
const SITES: [&str; 3] = ["a", "b", "unlisted"];
/// With `Options::sellers`, the routes list the first.
const TRUSTED: &str = "acct_trusted";
const STRANGER: &str = "acct_stranger";

/// By their text, since reading one takes longer than a run.
pub type Tables = HashMap<String, Rc<Table>>;

#[derive(Clone, Copy)]
pub struct Options {
    pub audit: bool,
    pub untagged: bool,
    pub customers: bool,
    /// The routes read `env` as well as `site`.
    pub two_keys: bool,
    /// Every event gets an entry.
    pub ledger: bool,
    pub lookups: bool,
    /// Half of the events are thin.
    pub thin: bool,
    /// The routes of the sites have `follow`.
    pub follow: bool,
    /// `HAND_OVER=after-wait`.
    pub guess: bool,
    /// The routes take one seller's events.
    pub sellers: bool,
    /// Each snapshot event comes in two API versions, and each owner has a subject for each.
    pub versions: bool,
}

pub struct Router {
    pub table: Rc<Table>,
    pub clock_skew: i64,
}

#[derive(Clone)]
pub struct Event {
    /// The number in its id. Two versions of an event share it.
    pub number: usize,
    pub is_next_version: bool,
    pub body: Bytes,
    /// None if nothing in its purchase is tagged.
    pub site: Option<&'static str>,
    /// The objects that it shows to belong together, its own first.
    pub objects: Vec<String>,
    /// The keys that it has itself.
    pub keys: Vec<&'static str>,
    pub customer: String,
    /// It is the customer's own event, or its card's.
    pub is_customers: bool,
    /// The session that its `order_reference` names.
    pub session: Option<String>,
    pub is_thin: bool,
    pub is_live: bool,
    /// It is a connected account's, which no route lists.
    pub is_strangers: bool,
    /// It is the platform's, and only such an account's tag leads to its site.
    pub has_strangers_tag: bool,
    /// Stripe no longer has its object.
    pub is_gone: bool,
    pub is_deletion: bool,
}

pub struct Scenario {
    pub options: Options,
    pub routes: String,
    pub routers: Vec<Router>,
    pub events: Vec<Event>,
    pub stripe: Stripe,
}

/// Adds the events of one purchase.
struct Purchase<'a> {
    events: &'a mut Vec<Event>,
    rng: &'a mut Rng,
    stripe: &'a mut Stripe,
    options: Options,
    number: usize,
    site: Option<&'static str>,
    is_live: bool,
    /// Whose events are being added.
    seller: Option<&'static str>,
    is_gone: bool,
}

/// A subject is a site and a version, so a router with another version has moved every site.
fn routes(options: Options, version: usize) -> String {
    let env = if options.two_keys { ", env: live" } else { "" };
    let connect = if options.sellers { format!(", connect: [self, {TRUSTED}]") } else { String::new() };
    let Options { follow, customers, thin, .. } = options;
    let api_versions: &[(&str, &str)] = match options.versions {
        true => &[("", ", api_version: 2025"), (".next", ", api_version: 2026")],
        false => &[("", "")],
    };
    let mut routes = String::new();
    for (next, condition) in api_versions {
        let common = format!("thin: {thin}{connect}{condition}");
        for site in &SITES[..2] {
            let tags = format!("metadata: {{site: {site}{env}}}, follow: {follow}, customers: {customers}");
            routes += &format!("{site}.{version}{next}: {{{tags}, {common}}}\n");
        }
        if options.untagged {
            routes += &format!("legacy.{version}{next}: {{untagged: [site], {common}}}\n");
        }
    }
    routes + if options.audit { "audit: {types: ['*'], livemode: any}\n" } else { "" }
}

impl Scenario {
    pub fn new(rng: &mut Rng, tables: &mut Tables) -> Self {
        let [audit, untagged, customers, two_keys, no_ledger, lookups, thin] =
            [3, 2, 3, 4, 8, 2, 3].map(|odds| rng.u8(..odds) == 0);
        let follow = !untagged || customers || two_keys || rng.u8(..3) > 0;
        let sellers = rng.bool();
        let versions = !(no_ledger || (lookups && thin)) && rng.u8(..6) == 0;
        let guess = rng.u8(..4) > 0;
        let options = Options {
            audit,
            untagged,
            customers,
            two_keys,
            ledger: !no_ledger,
            lookups,
            thin: lookups && thin,
            follow,
            guess,
            sellers,
            versions,
        };
        let router = |_| {
            // Without a ledger nothing is promised of a site that moves.
            let text = routes(options, usize::from(options.ledger && rng.u8(..3) == 0));
            let parse = |text: &String| {
                Rc::new(Table::parse(Path::new("routes.yml"), &Ok(text.clone().into_bytes().into())).ok().unwrap())
            };
            Router { table: tables.entry(text).or_insert_with_key(parse).clone(), clock_skew: rng.i64(-90..=90) }
        };
        let mut routers: Vec<Router> = (0..3).map(router).collect();
        routers.truncate(rng.usize(2..=3));
        let mut events = Vec::new();
        let mut stripe = Stripe::default();
        for number in 0..rng.usize(1..=2) {
            let site = [Some(SITES[0]), Some(SITES[0]), Some(SITES[1]), Some(SITES[2]), None][rng.usize(..5)];
            let is_live = rng.bool();
            let some_seller = if sellers && rng.u8(..3) > 0 { TRUSTED } else { STRANGER };
            let seller = (rng.u8(..5) == 0).then_some(some_seller);
            let mut purchase = Purchase {
                events: &mut events,
                rng,
                stripe: &mut stripe,
                options,
                number,
                site,
                is_live,
                seller,
                is_gone: false,
            };
            match purchase.rng.u8(..100) {
                0 => purchase.payment(20),
                1..10 => purchase.draft(),
                10..60 if seller.is_some() => purchase.direct_charge(),
                10..25 => purchase.destination_charge(some_seller),
                25..60 => purchase.payment(1),
                _ => purchase.subscription(),
            }
            purchase.customer();
        }
        if versions {
            let next = |event: &Event| {
                let body = String::from_utf8_lossy(&event.body).replace("\"2025\"", "\"2026\"").into();
                Event { body, is_next_version: true, ..event.clone() }
            };
            events.extend(events.iter().map(next).collect::<Vec<_>>());
        }
        Self { options, routes: routes(options, 0), routers, events, stripe }
    }

    /// The places of the event with this id: one for each version.
    pub fn versions_of(&self, id: &str) -> impl Iterator<Item = usize> {
        let number: usize = id["evt_".len()..].parse().unwrap();
        [number].into_iter().chain(self.options.versions.then_some(number + self.events.len() / 2))
    }

    pub fn signed(&self) -> Vec<Signed<'_>> {
        self.events.iter().map(|event| Verified::vouch(&AccountId::DEFAULT, &event.body).parse().unwrap()).collect()
    }
}

impl Purchase<'_> {
    fn id(&self, name: &str) -> String {
        // An id's prefix tells its kind.
        match name.strip_prefix("ch") {
            Some(decline) => format!("ch_{decline}_{}", self.number),
            None => format!("{name}_{}", self.number),
        }
    }

    /// Stripe never sends one event in eight, as when its type is not selected. `links` are paths and names.
    fn event(&mut self, kind: &str, name: &str, links: &[(&str, &str)], keys: &[&'static str]) {
        let (kind, action) = kind.split_once(' ').unwrap_or((kind, "updated"));
        // A site's customers buy from no other.
        let customer = format!("cus_{}_{}_{}", self.site.unwrap_or("none"), self.is_live, self.seller.unwrap_or("own"));
        let own = if kind == "customer" { customer.clone() } else { self.id(name) };
        let mut object = json!({"id": own, "object": kind, "customer": customer, "metadata": {}});
        if matches!(name, "fee" | "fr" | "py" | "pyr" | "tr") {
            object["customer"].take();
        }
        let (sellers, links): (Vec<_>, Vec<_>) = links.iter().copied().partition(|(path, _)| *path == "account");
        sellers.iter().for_each(|(_, seller)| object["account"] = (*seller).into());
        for (path, name) in &links {
            *path.split('.').fold(&mut object, |at, key| &mut at[key]) = self.id(name).into();
        }
        let keys: Vec<&str> = keys
            .iter()
            .copied()
            .filter(|key| self.site.is_some() && (*key == "site" || self.options.two_keys))
            .collect();
        for key in &keys {
            object["metadata"][key] = Value::from(if *key == "site" { self.site } else { Some("live") });
        }
        let id = format!("evt_{}", self.events.len());
        if !self.is_gone {
            self.stripe.add(&object, self.seller);
        }
        let mut body = json!({"id": id, "type": format!("{kind}.{action}"), "created": self.rng.u8(..3), "livemode": self.is_live});
        let session = links.iter().find(|(path, name)| path.ends_with("order_reference") && *name == "cs");
        let mut event = Event {
            number: self.events.len(),
            is_next_version: false,
            body: Bytes::new(),
            site: self.site,
            objects: [own.clone()].into_iter().chain(links.iter().map(|(_, name)| self.id(name))).collect(),
            keys,
            customer,
            is_customers: matches!(kind, "customer" | "payment_method"),
            session: session.map(|(_, name)| self.id(name)),
            is_thin: self.options.thin && self.rng.bool(),
            is_live: self.is_live,
            is_strangers: self.seller == Some(STRANGER),
            has_strangers_tag: false,
            is_gone: self.is_gone,
            is_deletion: action == "deleted",
        };
        if let Some(seller) = self.seller {
            body[if event.is_thin { "context" } else { "account" }] = seller.into();
        }
        if event.is_thin {
            (body["object"], body["related_object"]) = ("v2.core.event".into(), json!({"id": own, "type": kind}));
            (event.objects, event.keys) = (vec![own], Vec::new());
        } else {
            (body["data"]["object"], body["api_version"]) = (object, "2025".into());
        }
        if self.rng.u8(..8) > 0 {
            self.events.push(Event { body: body.to_string().into(), ..event });
        }
    }

    /// An object that Stripe has, and that no event is about.
    fn unsent(&mut self, kind: &str, name: &str, links: &[(&str, &str)]) {
        let sent = self.events.len();
        self.event(kind, name, links, &[]);
        self.events.truncate(sent);
    }

    fn payment(&mut self, declines: usize) {
        let is_split = self.rng.bool();
        self.event(
            "checkout.session",
            "cs",
            &[("payment_intent", "pi")],
            if is_split { &["site"] } else { &["site", "env"] },
        );
        for decline in 0..declines {
            let charge = format!("ch{decline}");
            self.event("charge", &charge, &[("payment_intent", "pi")], &[]);
            let links = [("latest_charge", charge.as_str()), ("payment_details.order_reference", "cs")];
            let known = self.rng.usize(1..=2);
            self.event("payment_intent", "pi", &links[..known], &[]);
        }
        self.event("payment_intent", "pi", &[], if is_split { &["env"] } else { &[] });
        self.event("refund", "re", &[("charge", "ch0")], &[]);
        self.event("dispute", "dp", &[("charge", "ch0"), ("payment_intent", "pi")], &[]);
    }

    /// The buyer pays the seller, and the platform gets a fee.
    fn direct_charge(&mut self) {
        self.payment(1);
        let seller = self.seller.take();
        let first = self.events.len();
        self.event("application_fee", "fee", &[("charge", "ch0"), ("account", seller.unwrap())], &[]);
        self.event("fee_refund", "fr", &[("fee", "fee")], &[]);
        self.events[first..].iter_mut().for_each(|event| event.has_strangers_tag = seller == Some(STRANGER));
        self.seller = seller;
    }

    /// The buyer pays the platform, which passes the money on. A stranger tags its share with the wrong site.
    fn destination_charge(&mut self, seller: &'static str) {
        self.payment(1);
        self.event("transfer", "tr", &[("source_transaction", "ch0")], &[]);
        let first = self.events.len();
        self.event(
            "application_fee",
            "fee",
            &[("originating_transaction", "ch0"), ("account", seller), ("charge", "py")],
            &[],
        );
        self.events[first..].iter_mut().for_each(|event| event.objects.truncate(2));
        let site = self.site;
        let first = self.events.len();
        self.seller = Some(seller);
        if seller == STRANGER {
            self.site = Some(SITES[usize::from(site == Some(SITES[0]))]);
        }
        self.event(
            "charge",
            "py",
            &[("source_transfer", "tr")],
            if seller == STRANGER { &["site", "env"] } else { &[] },
        );
        self.event("refund", "pyr", &[("charge", "py")], &[]);
        // Its tags are no part of what is known of the purchase.
        self.events[first..].iter_mut().filter(|event| event.is_strangers).for_each(|event| event.objects.truncate(1));
        (self.site, self.seller) = (site, None);
    }

    /// An invoice that is deleted before Stripe is asked about it.
    fn draft(&mut self) {
        self.is_gone = true;
        self.event("invoice created", "in", &[], &["site", "env"]);
        self.event("invoiceitem deleted", "ii", &[("invoice", "in")], &[]);
        self.event("invoice deleted", "in", &[], &["site", "env"]);
        (self.is_gone, self.site) = (false, None);
    }

    fn subscription(&mut self) {
        self.event("checkout.session", "cs", &[("subscription", "sub"), ("invoice", "in_first")], &["site", "env"]);
        self.event("subscription", "sub", &[("latest_invoice", "in")], &[]);
        self.event("invoice", "in", &[("parent.subscription_details.subscription", "sub")], &[]);
        let bridge = [("invoice", "in"), ("payment.payment_intent", "pi")];
        self.unsent("invoice", "in_first", &[("parent.subscription_details.subscription", "sub")]);
        self.unsent("invoice_payment", "inpay", &bridge);
        self.unsent("payment_intent", "pi", &[]);
        match self.rng.bool() {
            true => self.event("invoice_payment", "inpay", &bridge, &[]),
            false => self.event("payment_intent", "pi", &[("payment_details.order_reference", "in")], &[]),
        }
        self.event("charge", "ch", &[("payment_intent", "pi")], &[]);
        self.event("refund", "re", &[("charge", "ch")], &[]);
    }

    fn customer(&mut self) {
        self.unsent("customer", "", &[]);
        if self.rng.bool() {
            self.event("customer", "", &[], &[]);
            self.event("payment_method", "pm", &[], &[]);
        }
    }
}

//! The events of a run. Each is a function of the seed and its number, so nothing has to remember them.

use fastrand::Rng;

/// Each has the subject `stripe.NAME` and a destination of that name. The first three are sites; the fourth takes
/// every payment event, which puts those on two subjects, and the last takes purchases that have no tag.
pub const PLACES: [&str; 5] = ["shop", "tickets", "blog", "payments", "legacy"];
/// The shop's subject while it is moved. It counts as the same place, so an event on both is a double.
pub const MOVED: &str = "stripe.shop.moved";
const BLOG: usize = 2;
const PAYMENTS: usize = 3;
pub const LEGACY: usize = 4;

/// For events that a test posts by itself. The audit passes over them.
pub const PROBE_SITE: &str = "probe.example.com";
pub const PROBE_SUBJECT: &str = "stripe.probe";

/// This many events in a row belong together, so a run ends on a multiple of it.
pub const STORY: usize = 4;

#[derive(Clone, Copy)]
pub struct Traffic {
    pub seed: u64,
    pub follow: bool,
    pub untagged: bool,
    /// Some purchases' tagged events are never sent, so that Stripe must be asked.
    pub lookups: bool,
    /// A quarter of the stories are those of this many tenants.
    pub tenants: usize,
}

pub struct Planned {
    pub body: String,
    /// Where it belongs, as indices of `PLACES`.
    pub places: Vec<usize>,
}

impl Traffic {
    pub fn routes(self) -> String {
        let (follow, untagged) = (self.follow, self.untagged);
        let all = if self.tenants > 0 { "  accounts: [default, '*']\n" } else { "" };
        format!(
            "stripe.shop:\n  sites: [shop.example.com]\n  follow: {follow}\n{all}\
             stripe.tickets:\n  sites: [tickets.example.com]\n  follow: {follow}\n{all}\
             stripe.blog:\n  sites: [blog.example.com]\n{all}\
             stripe.payments:\n  types: [\"payment_intent.*\"]\n{all}\
             stripe.legacy:\n  untagged: {untagged}\n  sites: [legacy.example.com]\n{all}\
             {PROBE_SUBJECT}: [{PROBE_SITE}]\n"
        )
    }

    pub fn routes_with_the_shop_moved(self) -> String {
        self.routes().replace("stripe.shop:", &format!("{MOVED}:"))
    }

    /// The same stream of numbers for the same seed, purpose and `n`.
    pub fn dice(self, purpose: u8, n: usize) -> Rng {
        Rng::with_seed(Rng::with_seed(self.seed).u64(..) ^ (u64::from(purpose) << 56) ^ n as u64).fork()
    }

    /// The tenant that the event arrives for, if it is not the default account's.
    pub fn tenant(self, n: usize) -> Option<String> {
        let mut dice = self.dice(4, n / STORY);
        (self.tenants > 0 && dice.u8(..4) == 0).then(|| tenant_name(dice.usize(..self.tenants)))
    }

    /// The place of the story's purchase, if it is one.
    pub fn purchase(self, story: usize) -> Option<usize> {
        let mut dice = self.dice(5, story);
        let is_purchase = self.follow && dice.u8(..3) == 0;
        is_purchase.then(|| if self.untagged && dice.u8(..8) == 0 { LEGACY } else { dice.usize(..BLOG) })
    }

    pub fn event(self, n: usize) -> Planned {
        let (story, mut own) = (n / STORY, self.dice(0, n));
        let mut shared = self.dice(1, story);
        let tag = |site: &str| format!(r#""metadata":{{"site":"{site}.example.com"}}"#);
        let (kind, object, site) = if let Some(site) = self.purchase(story) {
            // One purchase in any order, with only its Checkout Session tagged.
            let tag = if site == LEGACY { r#""metadata":{}"#.to_owned() } else { tag(PLACES[site]) };
            let mut order = [0, 1, 2, 3];
            shared.shuffle(&mut order);
            let payment = format!(r#""payment_intent":"pi_s{story}""#);
            let (kind, object) = match order[n % STORY] {
                0 if self.lookups && shared.u8(..10) == 0 => {
                    ("charge.updated", format!(r#""id":"ch_s{story}","object":"charge",{payment}"#))
                }
                0 => (
                    "checkout.session.completed",
                    format!(r#""id":"cs_s{story}","object":"checkout.session",{payment},{tag}"#),
                ),
                1 => ("payment_intent.succeeded", format!(r#""id":"pi_s{story}","object":"payment_intent""#)),
                2 => ("charge.succeeded", format!(r#""id":"ch_s{story}","object":"charge",{payment}"#)),
                _ => ("refund.created", format!(r#""id":"re_s{story}","object":"refund","charge":"ch_s{story}""#)),
            };
            (kind, object, Some(site))
        } else {
            let site = (own.u8(..40) > 0).then(|| own.usize(..=BLOG));
            let tag = tag(site.map_or("unknown", |site| PLACES[site]));
            match own.bool() {
                true => ("payment_intent.created", format!(r#""id":"pi_{n}","object":"payment_intent",{tag}"#), site),
                false => ("charge.updated", format!(r#""id":"ch_{n}","object":"charge",{tag}"#), site),
            }
        };
        // Some are as large as a long invoice, and so compete with a flood for memory.
        let padding = "x".repeat(if own.u8(..100) == 0 { 50_000 } else { own.usize(..2000) });
        Planned {
            body: format!(
                r#"{{"id":"evt_n{n}","object":"event","created":1767225600,"livemode":false,"type":"{kind}",
                "data":{{"object":{{{object},"customer":"cus_shared","description":"{padding}"}}}}}}"#
            ),
            places: site.into_iter().chain(kind.starts_with("payment_intent.").then_some(PAYMENTS)).collect(),
        }
    }
}

pub fn tenant_name(number: usize) -> String {
    format!("tenant{number}")
}

pub fn secret_of(tenant: &str) -> String {
    format!("whsec_{tenant}")
}

/// The number of the event in a body of either format.
pub fn number_in(body: &[u8]) -> Option<usize> {
    let rest = &body[memchr::memmem::find(body, b"\"evt_n")? + 6..];
    str::from_utf8(&rest[..memchr::memchr(b'"', rest)?]).ok()?.parse().ok()
}

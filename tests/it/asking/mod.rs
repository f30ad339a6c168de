//! Asking Stripe, here a stand-in: look-ups, thin events, reconciling and `doctor`.

pub mod business;
mod client;
pub mod connect;
mod deleted;
mod doctor;
mod failures;
mod kinds;
mod lookups;
mod month;
mod reconcile;
mod tenants;
mod thin;

use std::collections::BTreeSet;

use serde_json::json;

use crate::follow::{parked_for, settled};
use crate::metrics::{reaches, rises, value};
use crate::support::*;
use business::{Business, YEARS};

const ROUTES: &str = "
stripe.a: {sites: [a.example], follow: true}
stripe.b: {sites: [b.example], follow: true}
stripe.legacy: {untagged: true}
";

const FAILING: &str = r#"lookups_failing{accounts="default"}"#;

struct Rig {
    nats: Nats,
    api: StripeApi,
    business: Business,
}

impl Rig {
    async fn start() -> Self {
        let api = StripeApi::start().await;
        Self { nats: Nats::start().await, business: Business::new(api.platform()), api }
    }

    /// With a key, and no other setting.
    fn setup(&self) -> Setup {
        self.api.serving(Router::with(&self.nats)).routes(ROUTES)
    }

    /// It asks at once, and no timer ends a wait within the test.
    fn looking_up(&self) -> Setup {
        self.setup().env("LOOKUP_AFTER", "50ms").env("FOLLOW_WAIT", "1h")
    }

    /// Posts the business's new events, and gives them.
    async fn post(&mut self, router: &Router) -> Vec<Event> {
        let events = self.business.events();
        post_all(router, &events).await;
        events
    }

    /// Waits until the subject has these events. It must then have each once, and no others.
    async fn holds(&self, subject: &str, events: &[Event]) {
        let mut expected: Vec<&str> = events.iter().map(Event::id).collect();
        expected.sort_unstable();
        let what = format!("{subject} has its {} events", events.len());
        eventually(&what, async || self.nats.count(subject).await >= events.len() as u64).await;
        let mut ids = self.nats.ids(subject).await;
        ids.sort();
        assert_eq!(ids, expected, "{subject}");
    }

    /// How the subject's events were routed.
    async fn vias(&self, subject: &str) -> BTreeSet<String> {
        let messages = self.nats.messages(subject).await;
        messages.iter().filter_map(|message| message.header("Stripe-Router-Via")).map(str::to_owned).collect()
    }

    fn lookup_paths(&self) -> Vec<String> {
        self.api.lookups().into_iter().map(|request| request.path).collect()
    }
}

async fn post_all(router: &Router, events: &[Event]) {
    for event in events {
        assert_eq!(router.post(event).await.status, 200);
    }
}

/// Those whose type starts so.
fn of_type(events: Vec<Event>, start: &str) -> Vec<Event> {
    events.into_iter().filter(|event| event.json()["type"].as_str().unwrap().starts_with(start)).collect()
}

fn assert_no_key(text: &str) {
    assert!(!text.contains(&API_KEY[8..14]) && !text.contains(&API_KEY[API_KEY.len() - 4..]), "{text}");
}

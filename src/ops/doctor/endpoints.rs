//! Whether an account's endpoints at Stripe suit its routes.

use url::Url;

use super::check::State::{self, Fault, Warning};
use super::check::{Check, Findings};
use crate::config::stripe::StripeSettings;
use crate::routing::Route;
use crate::stripe::account_id::DEFAULT;
use crate::stripe::accounts::Account;
use crate::stripe::api::{ApiError, Caller, Client, Endpoint, Payload, mode_name};

/// The events that carry a purchase's tag and links, and whether nothing can stand in for each.
const FOR_FOLLOWING: [(&str, bool); 7] = [
    ("checkout.session.completed", true),
    ("checkout.session.expired", false),
    ("payment_intent.succeeded", false),
    ("payment_intent.payment_failed", false),
    ("customer.subscription.created", false),
    ("invoice.paid", false),
    ("invoice_payment.paid", false),
];
/// Before this version, invoices and payments name each other.
const INVOICE_PAYMENTS_SINCE: &str = "2025-03-31";

pub(super) struct Setup<'a> {
    pub settings: &'a StripeSettings,
    pub account: &'a Account,
    pub routes: Vec<&'a Route>,
    pub listed: Listed,
}

/// What the account's keys have shown.
#[derive(Default)]
pub(super) struct Listed {
    endpoints: Vec<Endpoint>,
    /// Why some key's endpoints could not be read.
    pub unread: Option<ApiError>,
    /// The API version of each mode's latest event.
    pub versions: Vec<(Option<bool>, String)>,
}

impl Setup<'_> {
    /// Keeps the snapshot endpoints even if the thin ones cannot be read.
    pub async fn read(&mut self, client: &Client, caller: Caller<'_>) -> Result<(), ApiError> {
        let named = &self.account.endpoints;
        let listed = &mut self.listed.endpoints;
        listed.extend(client.webhook_endpoints(caller).await?);
        if named.is_empty() || named.iter().any(|id| listed.iter().all(|endpoint| endpoint.id != *id)) {
            let destinations = client.event_destinations(caller).await?;
            listed.retain(|endpoint| destinations.iter().all(|destination| destination.id != endpoint.id));
            listed.extend(destinations);
        }
        Ok(())
    }

    pub fn check(&self) -> Vec<Check> {
        let mut found = Findings::default();
        if self.listed.unread.is_none() || !self.listed.endpoints.is_empty() {
            self.check_ours(&mut found);
        }
        let is_needed = self.settings.reconcile_every.is_some() && !self.account.endpoints.is_empty();
        let state = if is_needed { Fault } else { Warning };
        match &self.listed.unread {
            Some(cause @ (ApiError::Forbidden(_) | ApiError::ForbiddenOf(..))) => {
                found.add(state, format!("reading them needs webhook_read: {cause}"));
            }
            Some(cause) => found.add(state, format!("not all of them can be read: {cause}")),
            None => {}
        }
        found.or(&format!("endpoints {}", self.account.name), "ours are enabled, and select what the routes need")
    }

    fn check_ours(&self, found: &mut Findings) {
        let named = &self.account.endpoints;
        let ours: Vec<&Endpoint> = self.listed.endpoints.iter().filter(|endpoint| self.is_ours(endpoint)).collect();
        for id in named.iter().filter(|id| ours.iter().all(|endpoint| endpoint.id != **id)) {
            let remedy = "correct STRIPE_ENDPOINT or the account's endpoints, or add a key of that endpoint's mode";
            found.add(Fault, format!("Stripe does not list {id}: {remedy}"));
        }
        if ours.is_empty() && named.is_empty() {
            let state = if self.listed.endpoints.is_empty() { Fault } else { Warning };
            let remedy = "add one in Stripe, or name ours in STRIPE_ENDPOINT";
            found.add(state, format!("no endpoint's URL ends in {}: {remedy}", self.path()));
        }
        let (enabled, disabled): (Vec<&Endpoint>, Vec<_>) = ours.into_iter().partition(|ours| ours.is_enabled());
        for endpoint in disabled {
            // One that was only recognised by its URL may be an old one that was turned off on purpose.
            let is_replaced = named.is_empty() && enabled.iter().any(|other| other.livemode == endpoint.livemode);
            let remedy = "enable it in Stripe, and run `backfill` for what it missed";
            found.add(if is_replaced { Warning } else { Fault }, format!("{} is disabled: {remedy}", endpoint.id));
        }
        for livemode in [Some(true), Some(false), None] {
            let of_mode = Vec::from_iter(enabled.iter().copied().filter(|endpoint| endpoint.livemode == livemode));
            found.0.extend(self.payload(&of_mode).into_iter().chain(self.types(&of_mode, livemode)));
            found.0.extend(of_mode.iter().filter_map(|endpoint| self.version(endpoint)));
        }
    }

    fn path(&self) -> String {
        match self.account.name.as_str() {
            DEFAULT => "/webhook/stripe".into(),
            name => format!("/webhook/stripe/{name}"),
        }
    }

    fn is_ours(&self, endpoint: &Endpoint) -> bool {
        let has_our_path = |url: Url| url.path().trim_end_matches('/').ends_with(&self.path());
        match self.account.endpoints.as_slice() {
            [] => endpoint.url().and_then(|url| Url::parse(url).ok()).is_some_and(has_our_path),
            named => named.contains(&endpoint.id),
        }
    }

    fn payload(&self, endpoints: &[&Endpoint]) -> Option<(State, String)> {
        let thin = &endpoints.iter().find(|endpoint| endpoint.payload == Payload::Thin)?.id;
        let has_snapshots = endpoints.iter().any(|endpoint| endpoint.payload == Payload::Snapshot);
        let state = if has_snapshots { Warning } else { Fault };
        let by_tag = || self.routes.iter().filter(|route| !route.is_unconditional());
        if by_tag().any(|route| route.thin) && !self.account.is_looked_up(self.settings) {
            return Some((state, format!("{thin} sends thin events, which show no tag: leave STRIPE_LOOKUPS on")));
        }
        // Beside a snapshot endpoint, it is enough that some route takes the thin events.
        let unserved =
            by_tag().find(|route| !route.thin).filter(|_| !has_snapshots || by_tag().all(|route| !route.thin))?;
        let remedy = "give the route `thin: true`, or use an endpoint with snapshot payloads";
        Some((state, format!("{thin} sends thin events, which {} never gets: {remedy}", unserved.subject)))
    }

    fn types(&self, endpoints: &[&Endpoint], livemode: Option<bool>) -> Option<(State, String)> {
        let snapshots = || endpoints.iter().filter(|endpoint| endpoint.payload == Payload::Snapshot);
        let is_old = |endpoint: &&Endpoint| {
            endpoint.api_version.as_deref().is_some_and(|version| version < INVOICE_PAYMENTS_SINCE)
        };
        let is_missing = |(kind, _): &(&str, bool)| {
            !snapshots()
                .any(|endpoint| endpoint.selects_type(kind) || (*kind == "invoice_payment.paid" && is_old(endpoint)))
        };
        let missing: Vec<(&str, bool)> = FOR_FOLLOWING.into_iter().filter(is_missing).collect();
        if missing.is_empty() || snapshots().next().is_none() || !self.routes.iter().any(|route| route.follow) {
            return None;
        }
        let (state, cost) = match self.account.is_looked_up(self.settings) {
            true => (Warning, "look-ups must make up for"),
            false if missing.iter().any(|(_, is_needed)| *is_needed) => (Fault, "`follow` needs"),
            false => (Warning, "`follow` needs"),
        };
        let mode = mode_name(livemode);
        let types = missing.iter().map(|(kind, _)| *kind).collect::<Vec<_>>().join(", ");
        Some((state, format!("{cost} types that no {mode} endpoint of ours selects: add {types}")))
    }

    fn version(&self, endpoint: &Endpoint) -> Option<(State, String)> {
        let Endpoint { id, livemode, api_version, .. } = endpoint;
        let (_, listed) = self.listed.versions.iter().find(|(mode, _)| mode.is_none() || mode == livemode)?;
        let sent = api_version.as_ref().filter(|sent| *sent != listed && self.account.is_reconciled(self.settings))?;
        let remedy = "make sure that the handlers accept both, or give the account and the endpoint one version";
        Some((Warning, format!("{id} sends API version {sent}, but recovered events are in {listed}: {remedy}")))
    }
}

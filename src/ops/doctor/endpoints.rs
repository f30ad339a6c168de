//! Whether an account's endpoints at Stripe suit its routes.

use url::Url;

use super::check::State::{self, Fault, Warning};
use crate::config::stripe::StripeSettings;
use crate::routing::Route;
use crate::stripe::account_id::DEFAULT;
use crate::stripe::accounts::Account;
use crate::stripe::api::{Endpoint, Payload, mode_name};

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
    pub listed_versions: &'a [(Option<bool>, String)],
}

impl Setup<'_> {
    /// `listed` are all the endpoints that the account's keys can see.
    pub fn findings(&self, listed: &[Endpoint]) -> Vec<(State, String)> {
        let ours: Vec<&Endpoint> = listed.iter().filter(|endpoint| self.is_ours(endpoint)).collect();
        let unlisted = self.account.endpoints.iter().filter(|id| ours.iter().all(|endpoint| endpoint.id != **id));
        let remedy = "correct STRIPE_ENDPOINT or the account's endpoints, or add a key of that endpoint's mode";
        let mut findings: Vec<_> = unlisted.map(|id| (Fault, format!("Stripe does not list {id}: {remedy}"))).collect();
        if ours.is_empty() && findings.is_empty() {
            let path = self.path();
            let state = if listed.is_empty() { Fault } else { Warning };
            findings.push((
                state,
                format!("no endpoint's URL ends in {path}: add one in Stripe, or name ours in STRIPE_ENDPOINT"),
            ));
        }
        for endpoint in ours.iter().filter(|endpoint| !endpoint.is_enabled()) {
            // One that was only recognised by its URL may be an old one that was turned off on purpose.
            let is_replaced = self.account.endpoints.is_empty()
                && ours.iter().any(|other| other.is_enabled() && other.livemode == endpoint.livemode);
            let remedy = "enable it in Stripe, and run `backfill` for what it missed";
            findings
                .push((if is_replaced { Warning } else { Fault }, format!("{} is disabled: {remedy}", endpoint.id)));
        }
        for livemode in [Some(true), Some(false), None] {
            let of_mode: Vec<&Endpoint> = ours
                .iter()
                .copied()
                .filter(|endpoint| endpoint.livemode == livemode && endpoint.is_enabled())
                .collect();
            if !of_mode.is_empty() {
                findings.extend(self.payload(&of_mode).into_iter().chain(self.types(&of_mode, livemode)));
                findings.extend(of_mode.iter().filter_map(|endpoint| self.version(endpoint)));
            }
        }
        findings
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
        let state = if missing.iter().any(|(_, is_needed)| *is_needed) && !self.account.is_looked_up(self.settings) {
            Fault
        } else {
            Warning
        };
        let cost =
            if self.account.is_looked_up(self.settings) { "look-ups must make up for" } else { "`follow` needs" };
        let mode = mode_name(livemode);
        let types = missing.iter().map(|(kind, _)| *kind).collect::<Vec<_>>().join(", ");
        Some((state, format!("{cost} types that no {mode} endpoint of ours selects: add {types}")))
    }

    fn version(&self, endpoint: &Endpoint) -> Option<(State, String)> {
        let (_, listed) = self.listed_versions.iter().find(|(mode, _)| mode.is_none() || *mode == endpoint.livemode)?;
        let sent = endpoint
            .api_version
            .as_ref()
            .filter(|sent| *sent != listed && self.account.is_reconciled(self.settings))?;
        let remedy = "make sure that the handlers accept both, or give the account and the endpoint one version";
        Some((
            Warning,
            format!("{} sends API version {sent}, but recovered events are in {listed}: {remedy}", endpoint.id),
        ))
    }
}

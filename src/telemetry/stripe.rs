//! The metrics of asking Stripe.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

type Label = [(&'static str, &'static str); 1];

/// `accounts` is `default` or `named`, so that a platform can treat its tenants' troubles apart from its own.
#[derive(Default)]
pub struct StripeMetrics {
    pub requests: Family<Label, Counter>,
    pub lookups: Family<Label, Counter>,
    pub lookups_failing: Family<Label, Gauge>,
    pub recovered: Family<Label, Counter>,
    pub checked_until: Family<Label, Gauge>,
    pub behind: Family<Label, Gauge>,
    pub reconcile_failing: Family<Label, Gauge>,
}

pub fn accounts_label(is_default: bool) -> Label {
    [("accounts", if is_default { "default" } else { "named" })]
}

impl StripeMetrics {
    pub(super) fn register(registry: &mut Registry) -> Self {
        let all = Self::default();
        let counters = [
            ("stripe_requests", "Requests to Stripe's API, by outcome", &all.requests),
            ("lookups", "Questions that look-ups put to Stripe, by outcome", &all.lookups),
            ("reconcile_recovered", "Events that reconciling found missing, and stored", &all.recovered),
        ];
        let gauges = [
            ("lookups_failing", "Causes for which look-ups keep events parked now", &all.lookups_failing),
            ("reconcile_checked_timestamp_seconds", "Up to when every list has been checked", &all.checked_until),
            ("reconcile_behind_seconds", "How far reconciling is behind its schedule", &all.behind),
            ("reconcile_failing", "Lists whose last check failed, or left something out", &all.reconcile_failing),
        ];
        counters.into_iter().for_each(|(name, help, family)| registry.register(name, help, family.clone()));
        gauges.into_iter().for_each(|(name, help, family)| registry.register(name, help, family.clone()));
        // So that an alert sees the first increase.
        for label in [true, false].map(accounts_label) {
            drop(all.recovered.get_or_create(&label));
            [&all.lookups_failing, &all.behind, &all.reconcile_failing]
                .iter()
                .for_each(|gauge| drop(gauge.get_or_create(&label)));
        }
        all
    }
}

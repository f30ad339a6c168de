//! Every metric. Label values come from the code or from the operator's files, never from a request.

use std::sync::LazyLock;

use prometheus_client::encoding::prometheus_text;
use prometheus_client::metrics::TypedMetric;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::{Metric, Registry};

use crate::clock::Time;

/// Every scraper reads the classic text format, and `promtool check metrics` reads no other.
pub const CONTENT_TYPE: &str = prometheus_text::CONTENT_TYPE;

type Fixed = [(&'static str, &'static str); 1];
type Named<const N: usize> = [(&'static str, String); N];

const SECONDS: [f64; 14] = [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 15.0];
const DELIVERY_OUTCOMES: [&str; 3] = ["delivered", "failed", "dead"];

pub struct Metrics {
    registry: Registry,
    pub problems: Family<Fixed, Gauge>,
    pub webhooks: Family<Fixed, Counter>,
    pub unrouted: Family<Fixed, Counter>,
    pub routed: Counter,
    pub dropped: Counter,
    pub park_failures: Counter,
    pub released: Counter,
    pub publish_seconds: Histogram,
    pub parked: Gauge,
    pub parked_attention: Family<Fixed, Gauge>,
    pub dead: Gauge,
    /// Dead letters made, for the console. Prometheus has them by destination.
    pub given_up: Counter,
    pub nats_connected: Gauge,
    pub healthy: Gauge,
    pub import_failing: Gauge,
    pub accounts_failing: Gauge,
    pub usage_failing: Gauge,
    pub connections_evicted: Counter,
    pub log_lines_dropped: Counter,
    pub stripe_requests: Family<Fixed, Counter>,
    pub lookups: Family<Fixed, Counter>,
    pub lookups_failing: Family<Fixed, Gauge>,
    pub recovered: Family<Fixed, Counter>,
    pub reconcile_checked: Family<Fixed, Gauge>,
    pub reconcile_behind: Family<Fixed, Gauge>,
    pub reconcile_failing: Family<Fixed, Gauge>,
    reload_ok: Family<Fixed, Gauge>,
    reload_time: Family<Fixed, Gauge>,
    deliveries: Family<Named<2>, Counter>,
    delivery_seconds: Family<Named<1>, Histogram>,
    backlog: Family<Named<1>, Gauge>,
    backlog_age: Family<Named<1>, Gauge>,
    destination_up: Family<Named<1>, Gauge>,
    destination_paused: Family<Named<1>, Gauge>,
}

/// One destination's metrics, looked up once.
pub struct DestinationMetrics {
    pub delivered: Counter,
    pub failed: Counter,
    pub dead: Counter,
    pub seconds: Histogram,
    pub backlog: Gauge,
    pub backlog_age: Gauge,
    pub up: Gauge,
    pub paused: Gauge,
}

pub fn get() -> &'static Metrics {
    static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::new);
    &METRICS
}

fn add<M: Metric + Clone>(registry: &mut Registry, name: &str, help: &str, metric: M) -> M {
    registry.register(name, help, metric.clone());
    metric
}

fn new<M: Metric + Clone + Default>(registry: &mut Registry, name: &str, help: &str) -> M {
    add(registry, name, help, M::default())
}

/// By [`accounts_label`], with both series there from the start, so that an alert sees the first increase.
fn zeroed<M: Metric + TypedMetric + Default>(registry: &mut Registry, name: &str, help: &str) -> Family<Fixed, M> {
    let family: Family<Fixed, M> = new(registry, name, help);
    [true, false].into_iter().for_each(|is_default| drop(family.get_or_create(&accounts_label(is_default))));
    family
}

/// So that a platform can treat its tenants' troubles apart from its own.
pub fn accounts_label(is_default: bool) -> Fixed {
    [("accounts", if is_default { "default" } else { "named" })]
}

impl Metrics {
    fn new() -> Self {
        let mut registry = Registry::with_prefix("stripe_router");
        let r = &mut registry;
        let build: Family<Fixed, Gauge> = new(r, "build_info", "The running version");
        build.get_or_create(&[("version", env!("CARGO_PKG_VERSION"))]).set(1);
        let timed: fn() -> Histogram = || Histogram::new(SECONDS);
        Self {
            problems: new(r, "problems", "Problems of the deployment now, by kind"),
            webhooks: new(r, "webhooks", "Webhook requests, by outcome"),
            unrouted: new(r, "unrouted", "Events that no route took, by reason"),
            routed: new(r, "routed", "Events stored for their owner, on arrival or later"),
            dropped: new(r, "dropped", "Unroutable events that got 200 and were not parked, as PARK_FOR is 0"),
            park_failures: new(
                r,
                "park_failures",
                "Attempts to park an event that failed, so that its webhook got 500",
            ),
            released: new(r, "released", "Waiting events released to their owner or to an untagged route"),
            publish_seconds: add(r, "publish_duration_seconds", "Time to store an event on one subject", timed()),
            parked: new(r, "parked_events", "Events parked now"),
            parked_attention: new(r, "parked_attention_events", "Parked events that need attention now, by reason"),
            dead: new(r, "dead_letters", "Dead letters stored now"),
            given_up: Counter::default(),
            nats_connected: new(r, "nats_connected", "1 while connected to NATS"),
            healthy: new(r, "healthy", "1 while NATS is able to store, as /healthcheck reports"),
            import_failing: new(r, "ledger_scan_failing", "1 while stored events cannot be entered in the ledger"),
            accounts_failing: new(r, "stored_accounts_failing", "1 while stored accounts cannot be read or recorded"),
            usage_failing: new(r, "account_usage_failing", "1 while what each account holds cannot be counted"),
            connections_evicted: new(r, "connections_evicted", "Idle or stalled connections closed to make room"),
            log_lines_dropped: new(r, "log_lines_dropped", "Log lines dropped because their reader did not keep up"),
            stripe_requests: new(r, "stripe_requests", "Requests to Stripe's API, by outcome"),
            lookups: new(r, "lookups", "Questions that look-ups put to Stripe, by outcome"),
            recovered: zeroed(r, "reconcile_recovered", "Events that reconciling found missing, and stored"),
            lookups_failing: zeroed(r, "lookups_failing", "Causes for which look-ups keep events parked now"),
            reconcile_checked: new(r, "reconcile_checked_timestamp_seconds", "Up to when every list has been checked"),
            reconcile_behind: zeroed(r, "reconcile_behind_seconds", "How far reconciling is behind its schedule"),
            reconcile_failing: zeroed(r, "reconcile_failing", "Lists whose last check failed, or left something out"),
            reload_ok: new(r, "last_reload_successful", "1 if every file of this kind is valid as it stands"),
            reload_time: new(
                r,
                "last_reload_timestamp_seconds",
                "When files of this kind were last loaded, or refused",
            ),
            deliveries: new(r, "deliveries", "Delivery attempts and dead letters, by destination and outcome"),
            delivery_seconds: add(
                r,
                "delivery_duration_seconds",
                "Time of one attempt",
                Family::new_with_constructor(timed),
            ),
            backlog: new(r, "backlog_events", "Events not yet delivered"),
            backlog_age: new(r, "backlog_oldest_age_seconds", "Age of the oldest event not yet delivered"),
            destination_up: new(
                r,
                "destination_running",
                "1 while the destination's consumer is being read, or is paused",
            ),
            destination_paused: new(r, "destination_paused", "1 while an operator has the destination paused"),
            registry,
        }
    }

    pub fn render(&self) -> String {
        let mut text = String::new();
        // Writing to a String cannot fail.
        let _ = prometheus_text::encode(&mut text, &self.registry);
        text
    }

    pub fn reloaded(&self, config: &'static str, ok: bool) {
        self.reload_ok.get_or_create(&[("config", config)]).set(ok.into());
        self.reload_time.get_or_create(&[("config", config)]).set(Time::now().secs());
    }

    /// Whether the last load of `config` succeeded, and when it was.
    pub fn last_reload(&self, config: &'static str) -> Option<(bool, Time)> {
        let ok = self.reload_ok.get(&[("config", config)])?.get() == 1;
        Some((ok, Time::from_secs(self.reload_time.get(&[("config", config)])?.get())))
    }

    pub fn destination(&self, name: &str) -> DestinationMetrics {
        let labels = [destination_label(name)];
        let [delivered, failed, dead] = DELIVERY_OUTCOMES.map(|outcome| {
            self.deliveries.get_or_create_owned(&[destination_label(name), ("outcome", outcome.into())])
        });
        DestinationMetrics {
            delivered,
            failed,
            dead,
            seconds: self.delivery_seconds.get_or_create_owned(&labels),
            backlog: self.backlog.get_or_create_owned(&labels),
            backlog_age: self.backlog_age.get_or_create_owned(&labels),
            up: self.destination_up.get_or_create_owned(&labels),
            paused: self.destination_paused.get_or_create_owned(&labels),
        }
    }

    /// Drops a removed destination's gauges, which would otherwise alert for ever.
    pub fn forget_destination(&self, name: &str) {
        for family in [&self.backlog, &self.backlog_age, &self.destination_up, &self.destination_paused] {
            family.remove(&[destination_label(name)]);
        }
    }
}

/// A destination's name holds no quote, backslash or control character, so it needs no escaping.
fn destination_label(name: &str) -> (&'static str, String) {
    ("destination", name.to_owned())
}

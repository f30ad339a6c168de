//! The settings that say whether and how Stripe's API is asked.

use std::time::Duration;

use url::Url;

use super::setting;
use super::source::Source;
use super::units;

/// More often than this, reconciling alone can use up the reads that Stripe allows a quiet account.
pub const FRUGAL_INTERVAL: Duration = Duration::from_secs(15 * 60);

#[derive(Clone)]
pub struct StripeSettings {
    pub base: Url,
    /// Requests a second, for each account.
    pub rate: u32,
    pub lookups: bool,
    pub lookup_after: Duration,
    pub reconcile_every: Option<Duration>,
    pub reconcile_lag: Duration,
}

impl StripeSettings {
    /// How far reconciling is behind its schedule, when it has checked all events but those of the last `unchecked`.
    pub fn reconcile_delay(&self, unchecked: Duration) -> Duration {
        unchecked.saturating_sub(self.reconcile_lag + self.reconcile_every.unwrap_or_default())
    }

    /// Whether it has missed a whole pass.
    pub fn is_reconcile_behind(&self, unchecked: Duration) -> bool {
        self.reconcile_delay(unchecked) > self.reconcile_every.unwrap_or_default().max(Duration::from_secs(30))
    }

    pub fn read(source: &mut Source) -> Self {
        // The value is not shown, since a URL may hold a password.
        let base = source.text(setting::STRIPE_API_BASE).and_then(|base| Url::parse(&base).ok());
        let base = base.filter(|url| matches!(url.scheme(), "http" | "https")).unwrap_or_else(|| {
            source.fault("STRIPE_API_BASE must start with https:// or http://");
            Url::parse("https://stripe.invalid").expect("this is a URL")
        });
        let interval = |text: &str| match text.to_ascii_lowercase().as_str() {
            "off" | "0" => Ok(None),
            _ => units::duration(text).map(|span| Some(span).filter(|span| !span.is_zero())),
        };
        let reconcile_every = source.parse(setting::RECONCILE_EVERY, interval).flatten();
        let remembers = source.text(setting::REMEMBER_FOR).and_then(|span| units::duration(&span).ok());
        if reconcile_every.is_some() && remembers == Some(Duration::ZERO) {
            source.fault("RECONCILE_EVERY needs the ledger, which REMEMBER_FOR=0 turns off");
        }
        Self {
            base,
            rate: source.parse(setting::STRIPE_API_RATE, |text| units::number(text, 10_000)).unwrap_or(1) as u32,
            lookups: source.parse(setting::STRIPE_LOOKUPS, units::flag).unwrap_or_default(),
            lookup_after: source.parse(setting::LOOKUP_AFTER, units::duration).unwrap_or_default(),
            reconcile_every,
            reconcile_lag: source.parse(setting::RECONCILE_LAG, units::duration).unwrap_or_default(),
        }
    }
}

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
    /// None leaves them on for each account that has a key.
    pub lookups: Option<bool>,
    /// Whether a key is given for the default account.
    pub has_key: bool,
    /// `HAND_OVER=after-wait`.
    pub may_guess: bool,
    pub lookup_after: Duration,
    pub reconcile_every: Option<Duration>,
    /// `RECONCILE_EVERY` is given, and so holds even for an account that names no endpoint.
    pub reconcile_is_given: bool,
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
        let has_ledger = remembers != Some(Duration::ZERO);
        let reconcile_is_given = reconcile_every.is_some() && source.given(setting::RECONCILE_EVERY).is_some();
        if reconcile_is_given && !has_ledger {
            source.fault("RECONCILE_EVERY needs the ledger, which REMEMBER_FOR=0 turns off");
        }
        Self {
            base,
            rate: source.parse(setting::STRIPE_API_RATE, |text| units::number(text, 10_000)).unwrap_or(1) as u32,
            lookups: source.parse(setting::STRIPE_LOOKUPS, units::flag),
            has_key: source.has_secret(setting::STRIPE_API_KEY),
            may_guess: source.parse(setting::HAND_OVER, may_guess).unwrap_or_default(),
            lookup_after: source.parse(setting::LOOKUP_AFTER, units::duration).unwrap_or_default(),
            reconcile_every: reconcile_every.filter(|_| has_ledger),
            reconcile_is_given,
            reconcile_lag: source.parse(setting::RECONCILE_LAG, units::duration).unwrap_or_default(),
        }
    }
}

fn may_guess(text: &str) -> Result<bool, String> {
    match text.to_ascii_lowercase().as_str() {
        "after-lookup" => Ok(false),
        "after-wait" => Ok(true),
        _ => Err("expected after-lookup or after-wait".into()),
    }
}

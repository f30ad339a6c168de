//! The kinds of problem: how grave each is, who can see it, and its part of the runbook.

use serde::{Deserialize, Serialize};

/// From worst to mildest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Severity {
    /// Events are not reaching their owners, or nobody would hear if they were not.
    Fault,
    Warning,
    /// It is shown, and wakes nobody: a stranger can cause it, or the operator has chosen it.
    Notice,
}

/// Who can find a problem. The others learn of it from that process's note.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    Anyone,
    /// Whoever has the routes and the settings for Stripe, which `deliver` lacks.
    Routers,
    /// The process that has it.
    Process,
}

/// A line is `Variant: "name", severity, scope, "heading's anchor in the runbook";`.
macro_rules! kinds {
    ($($kind:ident: $name:literal, $severity:ident, $scope:ident, $anchor:literal;)*) => {
        /// The names are public: in `doctor`, the metric and alerts.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
        pub enum Kind {
            $(#[serde(rename = $name)] $kind,)*
        }

        impl Kind {
            pub const ALL: &[Self] = &[$(Self::$kind),*];

            fn describe(self) -> (&'static str, Severity, Scope, &'static str) {
                match self {
                    $(Self::$kind => ($name, Severity::$severity, Scope::$scope, $anchor),)*
                }
            }
        }
    };
}

kinds! {
    NatsDown: "nats_down", Fault, Anyone, "nats-is-down-or-full";
    ParkingFull: "parking_full", Fault, Anyone, "events-could-not-be-parked";
    SignaturesFailing: "signatures_failing", Fault, Anyone, "signatures-are-failing";
    AccountsFailing: "accounts_failing", Fault, Process, "stored-accounts-are-off";
    OverQuota: "over_quota", Fault, Anyone, "a-tenant-gets-429";
    DestinationOff: "destination_off", Fault, Anyone, "a-destination-is-off-or-stale";
    DestinationFailing: "destination_failing", Fault, Anyone, "a-destination-is-failing-or-behind";
    DeadLetters: "dead_letters", Fault, Anyone, "there-are-dead-letters";
    ParkedEvents: "parked_events", Fault, Anyone, "events-are-parked";
    LookupsFailing: "lookups_failing", Fault, Routers, "look-ups-are-failing";
    ReconcilingFailing: "reconciling_failing", Fault, Routers, "reconciling-is-behind";
    MixedApiVersions: "mixed_api_versions", Fault, Routers, "two-api-versions-arrive";
    AlertsFailing: "alerts_failing", Fault, Process, "alerts-are-failing";
    NatsNearlyFull: "nats_nearly_full", Warning, Routers, "nats-is-down-or-full";
    WebhooksRefused: "webhooks_refused", Warning, Anyone, "webhooks-are-refused";
    AccountSilent: "account_silent", Warning, Anyone, "no-webhooks-arrive";
    DestinationBehind: "destination_behind", Warning, Anyone, "a-destination-is-failing-or-behind";
    DestinationPaused: "destination_paused", Warning, Anyone, "a-destination-is-still-paused";
    ReconcilingBehind: "reconciling_behind", Warning, Routers, "reconciling-is-behind";
    EventsRecovered: "events_recovered", Warning, Routers, "events-were-recovered";
    ReloadFailed: "reload_failed", Warning, Process, "a-reload-failed";
    LedgerScanFailing: "ledger_scan_failing", Warning, Process, "the-ledgers-scan-is-failing";
    StateUnreadable: "state_unreadable", Warning, Anyone, "the-state-cannot-be-read";
    DestinationUnused: "destination_unused", Notice, Anyone, "a-destination-is-off-or-stale";
    EventsDropped: "events_dropped", Notice, Anyone, "events-could-not-be-parked";
    StrayRequests: "stray_requests", Notice, Anyone, "webhooks-are-refused";
}

impl Kind {
    pub fn name(self) -> &'static str {
        self.describe().0
    }

    pub fn severity(self) -> Severity {
        self.describe().1
    }

    pub(super) fn scope(self) -> Scope {
        self.describe().2
    }

    /// Of its heading in docs/runbook.md.
    pub fn anchor(self) -> &'static str {
        self.describe().3
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_has_its_heading_in_the_runbook_its_row_in_the_docs_and_its_rule() {
        let anchor = |heading: &str| heading.to_lowercase().replace('\'', "").replace(' ', "-");
        let headings = include_str!("../../../docs/runbook.md").lines().filter_map(|line| line.strip_prefix("## "));
        let anchors: Vec<String> = headings.map(anchor).collect();
        let rules = include_str!("../../../deploy/alerts.yml");
        for kind in Kind::ALL {
            let severity = format!("{:?}", kind.severity()).to_lowercase();
            let row = format!("| [`{}`](runbook.md#{}) | {severity} |", kind.name(), kind.anchor());
            assert!(anchors.iter().any(|anchor| anchor == kind.anchor()), "{kind:?}");
            assert!(include_str!("../../../docs/monitoring.md").contains(&row), "{row}");
            let rule = rules.split("- alert: ").find(|rule| rule.split(['"', '|']).any(|name| name == kind.name()));
            let expected = match kind.severity() {
                Severity::Fault => Some("StripeRouterFault"),
                Severity::Warning => Some("StripeRouterWarning"),
                Severity::Notice => None,
            };
            assert_eq!(rule.and_then(|rule| rule.lines().next()), expected, "{kind:?}");
        }
    }
}

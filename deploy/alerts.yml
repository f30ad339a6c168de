# Prometheus alert rules for stripe-router. docs/runbook.md says what to do about each.
# After a change: promtool test rules deploy/alerts_test.yml
groups:
  - name: stripe-router
    rules:
      - alert: StripeRouterNatsDown
        expr: stripe_router_healthy == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot store events: NATS is down or full."
          runbook: docs/runbook.md#nats-is-down-or-full

      - alert: StripeRouterPublishFailing
        expr: sum by (job) (increase(stripe_router_webhooks_total{outcome="publish_failed"}[5m])) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Webhooks keep getting 500.
          runbook: docs/runbook.md#nats-is-down-or-full

      # Anyone can send a wrong signature, so a few among many good ones do not count.
      - alert: StripeRouterSignaturesFailing
        expr: |
          sum by (job) (increase(stripe_router_webhooks_total{outcome="invalid_signature"}[30m]))
            > clamp_min(0.05 * sum by (job) (increase(stripe_router_webhooks_total[30m])), 2.5)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Webhooks are refused for their signature.
          runbook: docs/runbook.md#signatures-are-failing

      - alert: StripeRouterUnknownSite
        expr: sum by (job) (increase(stripe_router_unrouted_total{reason="unknown_site"}[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: Events were parked in the last hour because no route lists their site.
          runbook: docs/runbook.md#events-are-parked

      # A payout that no route wants is expected, and does not count. A dispute with no owner after an hour does.
      - alert: StripeRouterParkedNeedAttention
        expr: max by (job, reason) (stripe_router_parked_attention_events) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Events that are parked as {{ $labels.reason }} need attention."
          runbook: docs/runbook.md#events-are-parked

      - alert: StripeRouterParkFailures
        expr: sum by (job) (increase(stripe_router_park_failures_total[1h])) > 0
        labels: {severity: critical}
        annotations:
          summary: Events got 500 in the last hour because they could not be parked.
          runbook: docs/runbook.md#events-could-not-be-parked

      - alert: StripeRouterLedgerScanFailing
        expr: stripe_router_ledger_scan_failing == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot enter stored events in the ledger, so a repeated event can reach a moved site twice."
          runbook: docs/runbook.md#the-ledgers-scan-is-failing

      # A paused destination has an alert of its own.
      - alert: StripeRouterBacklogOld
        expr: |
          max by (job, destination) (stripe_router_backlog_oldest_age_seconds) > 900
            unless max by (job, destination) (stripe_router_destination_paused) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "An event has waited over 15 minutes for {{ $labels.destination }}."
          runbook: docs/runbook.md#a-backlog-is-growing-old

      # Dead letters stay for 30 days, so this is about new ones that are still there.
      - alert: StripeRouterDeadLetters
        expr: |
          sum by (job, destination) (increase(stripe_router_deliveries_total{outcome="dead"}[1d])) > 0
            and on (job) max by (job) (stripe_router_dead_letters) > 0
        labels: {severity: critical}
        annotations:
          summary: "Delivery to {{ $labels.destination }} gave up on events in the last day."
          runbook: docs/runbook.md#there-are-dead-letters

      - alert: StripeRouterDestinationOff
        expr: max by (job, destination) (stripe_router_destination_running) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No process delivers to {{ $labels.destination }}."
          runbook: docs/runbook.md#a-destination-is-off-or-stale

      # The range keeps a restart from starting the four hours anew.
      - alert: StripeRouterDestinationPaused
        expr: max by (job, destination) (max_over_time(stripe_router_destination_paused[5m])) == 1
        for: 4h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.destination }} has been paused for over 4 hours."
          runbook: docs/runbook.md#a-destination-is-still-paused

      - alert: StripeRouterReloadFailed
        expr: stripe_router_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its {{ $labels.config }}, and keeps the last good version."
          runbook: docs/runbook.md#a-reload-failed

      - alert: StripeRouterAccountsFailing
        expr: stripe_router_stored_accounts_failing == 1 or stripe_router_account_usage_failing == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot read the stored accounts, or count what they hold."
          runbook: docs/runbook.md#stored-accounts-are-off

      # Stripe retries within the hour, so a short burst needs nobody.
      - alert: StripeRouterOverQuota
        expr: sum by (job) (increase(stripe_router_webhooks_total{outcome="over_quota"}[10m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: An account keeps getting 429, as it holds all that it may.
          runbook: docs/runbook.md#a-tenant-gets-429

      # `accounts` is `default` or `named`, so a platform can route its tenants' troubles apart from its own.
      - alert: StripeRouterLookupsFailing
        expr: max by (job, accounts) (stripe_router_lookups_failing) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Events stay parked because Stripe cannot be asked for their owner.
          runbook: docs/runbook.md#look-ups-are-failing

      - alert: StripeRouterEventsRecovered
        expr: sum by (job, accounts) (increase(stripe_router_reconcile_recovered_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: Reconciling recovered events in the last hour that no webhook had brought.
          runbook: docs/runbook.md#events-were-recovered

      - alert: StripeRouterReconcileBehind
        expr: |
          max by (job, accounts) (stripe_router_reconcile_behind_seconds) > 1800
            or max by (job, accounts) (stripe_router_reconcile_failing) > 0
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: Reconciling is failing or behind, so a missed event could go unnoticed.
          runbook: docs/runbook.md#reconciling-is-behind

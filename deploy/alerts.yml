# Prometheus alert rules for stripe-router. The router itself decides what is a problem: docs/monitoring.md lists the
# kinds, and the console's overview and `stripe-router doctor` say what each is about and what to do.
# After a change: promtool test rules deploy/alerts_test.yml
groups:
  - name: stripe-router
    rules:
      # Every process reports the whole deployment's problems. The range carries an alert over a restart, and over
      # the pauses of a handler that flaps.
      - alert: StripeRouterFault
        expr: |
          max by (job, kind) (max_over_time(stripe_router_problems{kind=~"nats_down|parking_full|signatures_failing|accounts_failing|over_quota|destination_off|destination_failing|dead_letters|parked_events|lookups_failing|reconciling_failing|mixed_api_versions|alerts_failing"}[2m])) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Events are not reaching their owners: {{ $labels.kind }}."
          runbook: docs/monitoring.md#problems

      - alert: StripeRouterWarning
        expr: |
          max by (job, kind) (max_over_time(stripe_router_problems{kind=~"nats_nearly_full|webhooks_refused|account_silent|destination_behind|destination_paused|reconciling_behind|events_recovered|reload_failed|ledger_scan_failing|state_unreadable"}[2m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The router needs attention: {{ $labels.kind }}."
          runbook: docs/monitoring.md#problems

      # A router that is gone reports no problem.
      - alert: StripeRouterGone
        expr: absent(stripe_router_problems)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No router can be scraped.
          runbook: docs/runbook.md#no-webhooks-arrive

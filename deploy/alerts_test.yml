# promtool test rules deploy/alerts_test.yml
rule_files: [alerts.yml]

tests:
  - name: a lasting outage of NATS fires, and a blip does not
    interval: 1m
    input_series:
      - {series: 'stripe_router_healthy{job="r", instance="a"}', values: 1 0 1 0 0 1}
    alert_rule_test:
      - {alertname: StripeRouterNatsDown, eval_time: 1m}
      - alertname: StripeRouterNatsDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: r, instance: a, severity: critical}
            exp_annotations:
              summary: "a cannot store events: NATS is down or full."
              runbook: docs/runbook.md#nats-is-down-or-full
      - {alertname: StripeRouterNatsDown, eval_time: 5m}

  - name: publishes that keep failing fire, and one does not
    interval: 1m
    input_series:
      - {series: 'stripe_router_webhooks_total{job="r", outcome="publish_failed"}', values: 0+1x20}
      - {series: 'stripe_router_webhooks_total{job="once", outcome="publish_failed"}', values: 0 1x20}
    alert_rule_test:
      - alertname: StripeRouterPublishFailing
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: r, severity: critical}
            exp_annotations:
              summary: Webhooks keep getting 500.
              runbook: docs/runbook.md#nats-is-down-or-full

  - name: a wrong secret fires, and stray requests do not
    interval: 1m
    input_series:
      - {series: 'stripe_router_webhooks_total{job="r", outcome="invalid_signature"}', values: 0+1x30}
      - {series: 'stripe_router_webhooks_total{job="r", outcome="stored"}', values: 500x30}
      - {series: 'stripe_router_webhooks_total{job="busy", outcome="invalid_signature"}', values: 0+1x30}
      - {series: 'stripe_router_webhooks_total{job="busy", outcome="stored"}', values: 0+100x30}
      - {series: 'stripe_router_webhooks_total{job="quiet", outcome="invalid_signature"}', values: 0 1x30}
    alert_rule_test:
      - alertname: StripeRouterSignaturesFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: r, severity: warning}
            exp_annotations:
              summary: Webhooks are refused for their signature.
              runbook: docs/runbook.md#signatures-are-failing

  - name: one event of an unknown site fires for an hour, and untagged ones do not
    interval: 1m
    input_series:
      - {series: 'stripe_router_unrouted_total{job="r", reason="unknown_site"}', values: 0x5 1x90}
      - {series: 'stripe_router_unrouted_total{job="r", reason="missing_site"}', values: 0+5x95}
    alert_rule_test:
      - {alertname: StripeRouterUnknownSite, eval_time: 5m}
      - alertname: StripeRouterUnknownSite
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: r, severity: warning}
            exp_annotations:
              summary: Events were parked in the last hour because no route lists their site.
              runbook: docs/runbook.md#events-are-parked
      - {alertname: StripeRouterUnknownSite, eval_time: 70m}

  - name: one event that could not be parked fires
    interval: 1m
    input_series:
      - {series: 'stripe_router_park_failures_total{job="r"}', values: 0x5 1x5}
    alert_rule_test:
      - {alertname: StripeRouterParkFailures, eval_time: 5m}
      - alertname: StripeRouterParkFailures
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: r, severity: critical}
            exp_annotations:
              summary: Unroutable events got 200 in the last hour and could not be kept.
              runbook: docs/runbook.md#events-could-not-be-parked

  - name: a ledger that stays off or behind fires, and a blip does not
    interval: 1m
    input_series:
      - {series: 'stripe_router_ledger_unavailable{job="r", instance="a"}', values: 1x10}
      - {series: 'stripe_router_ledger_scan_failing{job="r", instance="a"}', values: 1x10}
      - {series: 'stripe_router_ledger_scan_failing{job="r", instance="b"}', values: 1x10}
      - {series: 'stripe_router_ledger_scan_failing{job="r", instance="c"}', values: 0x4 1 1 0x4}
    alert_rule_test:
      - {alertname: StripeRouterLedgerOff, eval_time: 4m}
      - alertname: StripeRouterLedgerOff
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: r, instance: a, severity: warning}
            exp_annotations:
              summary: a cannot keep the ledger, so a repeated event can reach a moved site twice.
              runbook: docs/runbook.md#the-ledger-is-off
          - exp_labels: {job: r, instance: b, severity: warning}
            exp_annotations:
              summary: b cannot keep the ledger, so a repeated event can reach a moved site twice.
              runbook: docs/runbook.md#the-ledger-is-off

  - name: an old backlog fires once however many processes report it
    interval: 1m
    input_series:
      - {series: 'stripe_router_backlog_oldest_age_seconds{job="r", instance="a", destination="shop"}', values: 0+60x30}
      - {series: 'stripe_router_backlog_oldest_age_seconds{job="r", instance="b", destination="shop"}', values: 0+60x30}
      - {series: 'stripe_router_backlog_oldest_age_seconds{job="r", instance="a", destination="blog"}', values: 30x30}
    alert_rule_test:
      - {alertname: StripeRouterBacklogOld, eval_time: 15m}
      - alertname: StripeRouterBacklogOld
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: r, destination: shop, severity: warning}
            exp_annotations:
              summary: An event has waited over 15 minutes for shop.
              runbook: docs/runbook.md#a-backlog-is-growing-old

  - name: a dead letter fires until it is replayed
    interval: 1m
    input_series:
      - {series: 'stripe_router_deliveries_total{job="r", destination="shop", outcome="dead"}', values: 0x5 1x20}
      - {series: 'stripe_router_deliveries_total{job="r", destination="blog", outcome="failed"}', values: 0+1x25}
      - {series: 'stripe_router_dead_letters{job="r"}', values: 0x5 1x10 0x10}
    alert_rule_test:
      - {alertname: StripeRouterDeadLetters, eval_time: 5m}
      - alertname: StripeRouterDeadLetters
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: r, destination: shop, severity: critical}
            exp_annotations:
              summary: Delivery to shop gave up on events in the last day.
              runbook: docs/runbook.md#there-are-dead-letters
      - {alertname: StripeRouterDeadLetters, eval_time: 20m}

  - name: a destination fires only if it is off in every process
    interval: 1m
    input_series:
      - {series: 'stripe_router_destination_running{job="r", instance="a", destination="shop"}', values: 0x10}
      - {series: 'stripe_router_destination_running{job="r", instance="a", destination="blog"}', values: 0x10}
      - {series: 'stripe_router_destination_running{job="r", instance="b", destination="blog"}', values: 1x10}
    alert_rule_test:
      - {alertname: StripeRouterDestinationOff, eval_time: 2m}
      - alertname: StripeRouterDestinationOff
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: r, destination: shop, severity: critical}
            exp_annotations:
              summary: No process delivers to shop.
              runbook: docs/runbook.md#a-destination-is-off-or-stale

  - name: a forgotten pause fires across a restart, and maintenance fires nothing
    interval: 1m
    input_series:
      - {series: 'stripe_router_destination_paused{job="r", destination="shop"}', values: 1x100 stale _ 1x200}
      - {series: 'stripe_router_destination_paused{job="r", destination="blog"}', values: 1x120 0x180}
      - {series: 'stripe_router_backlog_oldest_age_seconds{job="r", destination="blog"}', values: 0+60x120 0x180}
    alert_rule_test:
      - {alertname: StripeRouterBacklogOld, eval_time: 90m}
      - {alertname: StripeRouterDestinationPaused, eval_time: 230m}
      - alertname: StripeRouterDestinationPaused
        eval_time: 250m
        exp_alerts:
          - exp_labels: {job: r, destination: shop, severity: warning}
            exp_annotations:
              summary: shop has been paused for over 4 hours.
              runbook: docs/runbook.md#a-destination-is-still-paused

  - name: a file that stays broken fires, and one that is mended at once does not
    interval: 1m
    input_series:
      - {series: 'stripe_router_last_reload_successful{job="r", instance="a", config="routes"}', values: 1 0x10}
      - {series: 'stripe_router_last_reload_successful{job="r", instance="a", config="accounts"}', values: 1x5 0 0 1x3}
    alert_rule_test:
      - alertname: StripeRouterReloadFailed
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: r, instance: a, config: routes, severity: warning}
            exp_annotations:
              summary: a refused its routes, and keeps the last good version.
              runbook: docs/runbook.md#a-reload-failed

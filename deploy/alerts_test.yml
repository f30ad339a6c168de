# promtool test rules deploy/alerts_test.yml
rule_files: [alerts.yml, alerts_optional.yml]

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
              summary: Events got 500 in the last hour because they could not be parked.
              runbook: docs/runbook.md#events-could-not-be-parked

  - name: a scan that keeps failing fires, and a blip does not
    interval: 1m
    input_series:
      - {series: 'stripe_router_ledger_scan_failing{job="r", instance="a"}', values: 1x10}
      - {series: 'stripe_router_ledger_scan_failing{job="r", instance="b"}', values: 1x10}
      - {series: 'stripe_router_ledger_scan_failing{job="r", instance="c"}', values: 0x4 1 1 0x4}
    alert_rule_test:
      - {alertname: StripeRouterLedgerScanFailing, eval_time: 4m}
      - alertname: StripeRouterLedgerScanFailing
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: r, instance: a, severity: warning}
            exp_annotations:
              summary: a cannot enter stored events in the ledger, so a repeated event can reach a moved site twice.
              runbook: docs/runbook.md#the-ledgers-scan-is-failing
          - exp_labels: {job: r, instance: b, severity: warning}
            exp_annotations:
              summary: b cannot enter stored events in the ledger, so a repeated event can reach a moved site twice.
              runbook: docs/runbook.md#the-ledgers-scan-is-failing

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

  - name: parked events that need attention fire once for all routers, and not if they are dealt with soon
    interval: 1m
    input_series:
      - {series: 'stripe_router_parked_attention_events{job="r", instance="a", reason="awaiting_owner"}', values: 2x30}
      - {series: 'stripe_router_parked_attention_events{job="r", instance="b", reason="awaiting_owner"}', values: 2x30}
      - {series: 'stripe_router_parked_attention_events{job="r", instance="a", reason="unknown_site"}', values: 5x9 0x20}
    alert_rule_test:
      - alertname: StripeRouterParkedNeedAttention
        eval_time: 16m
        exp_alerts:
          - exp_labels: {job: r, reason: awaiting_owner, severity: warning}
            exp_annotations:
              summary: Events that are parked as awaiting_owner need attention.
              runbook: docs/runbook.md#events-are-parked

  - name: six hours without a signed webhook fire, whatever strangers send
    interval: 1m
    input_series:
      - {series: 'stripe_router_webhooks_total{job="r", outcome="stored"}', values: 7x400}
      - {series: 'stripe_router_webhooks_total{job="r", outcome="invalid_signature"}', values: 0+1x400}
      - {series: 'stripe_router_webhooks_total{job="busy", outcome="stored"}', values: 0+1x400}
    alert_rule_test:
      - alertname: StripeRouterNoWebhooks
        eval_time: 5h
      - alertname: StripeRouterNoWebhooks
        eval_time: 370m
        exp_alerts:
          - exp_labels: {job: r, severity: warning}
            exp_annotations:
              summary: No signed webhook has arrived for hours.
              runbook: docs/runbook.md#no-webhooks-arrive

  - name: a wrong key and a tenant that stays over its quota fire, and a short burst does not
    interval: 1m
    input_series:
      - {series: 'stripe_router_stored_accounts_failing{job="r", instance="a"}', values: 0 1x30}
      - {series: 'stripe_router_account_usage_failing{job="r", instance="a"}', values: 0x31}
      - {series: 'stripe_router_webhooks_total{job="r", outcome="over_quota"}', values: 0+5x30}
      - {series: 'stripe_router_webhooks_total{job="burst", outcome="over_quota"}', values: 0 50x30}
    alert_rule_test:
      - alertname: StripeRouterAccountsFailing
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: r, instance: a, severity: critical}
            exp_annotations:
              summary: a cannot read the stored accounts, or count what they hold.
              runbook: docs/runbook.md#stored-accounts-are-off
      - alertname: StripeRouterOverQuota
        eval_time: 17m
        exp_alerts:
          - exp_labels: {job: r, severity: warning}
            exp_annotations:
              summary: An account keeps getting 429, as it holds all that it may.
              runbook: docs/runbook.md#a-tenant-gets-429

  - name: look-ups that keep failing, a recovered event and lagging reconciling fire, and a blip does not
    interval: 1m
    input_series:
      - {series: 'stripe_router_lookups_failing{job="r", accounts="default"}', values: 0 1x30}
      - {series: 'stripe_router_lookups_failing{job="blip", accounts="default"}', values: 0 1x3 0x26}
      - {series: 'stripe_router_reconcile_recovered_total{job="r", accounts="default"}', values: 0x5 1x25}
      - {series: 'stripe_router_reconcile_recovered_total{job="r", accounts="named"}', values: 0x31}
      - {series: 'stripe_router_reconcile_behind_seconds{job="r", accounts="default"}', values: 1800+60x30}
      - {series: 'stripe_router_reconcile_failing{job="refused", accounts="default"}', values: 0 1x30}
      - {series: 'stripe_router_reconcile_failing{job="blip", accounts="default"}', values: 0 1x14 0x15}
    alert_rule_test:
      - alertname: StripeRouterLookupsFailing
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: r, accounts: default, severity: critical}
            exp_annotations:
              summary: Events stay parked because Stripe cannot be asked for their owner.
              runbook: docs/runbook.md#look-ups-are-failing
      - alertname: StripeRouterEventsRecovered
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: r, accounts: default, severity: warning}
            exp_annotations:
              summary: Reconciling recovered events in the last hour that no webhook had brought.
              runbook: docs/runbook.md#events-were-recovered
      - alertname: StripeRouterReconcileBehind
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: r, accounts: default, severity: warning}
            exp_annotations:
              summary: Reconciling is failing or behind, so a missed event could go unnoticed.
              runbook: docs/runbook.md#reconciling-is-behind
          - exp_labels: {job: refused, accounts: default, severity: warning}
            exp_annotations:
              summary: Reconciling is failing or behind, so a missed event could go unnoticed.
              runbook: docs/runbook.md#reconciling-is-behind

# promtool test rules deploy/alerts_test.yml
rule_files: [alerts.yml]

tests:
  - name: a lasting fault fires once for all processes, outlives a restart and ends, and a blip does not fire
    interval: 1m
    input_series:
      - {series: 'stripe_router_problems{job="r", instance="a", kind="dead_letters"}', values: 1x7 0 1x3 0x10}
      - {series: 'stripe_router_problems{job="r", instance="b", kind="dead_letters"}', values: 1x7 0 1x3 0x10}
      - {series: 'stripe_router_problems{job="r", instance="a", kind="nats_down"}', values: 0 1 1 0x20}
    alert_rule_test:
      - {alertname: StripeRouterFault, eval_time: 4m}
      - alertname: StripeRouterFault
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: r, kind: dead_letters, severity: critical}
            exp_annotations:
              summary: "Events are not reaching their owners: dead_letters."
              runbook: docs/monitoring.md#problems
      - {alertname: StripeRouterFault, eval_time: 16m}

  - name: a warning takes longer, and a stranger's requests fire nothing
    interval: 1m
    input_series:
      - {series: 'stripe_router_problems{job="r", kind="destination_behind"}', values: 1x30}
      - {series: 'stripe_router_problems{job="r", kind="stray_requests"}', values: 1x30}
    alert_rule_test:
      - {alertname: StripeRouterWarning, eval_time: 14m}
      - {alertname: StripeRouterFault, eval_time: 20m}
      - alertname: StripeRouterWarning
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: r, kind: destination_behind, severity: warning}
            exp_annotations:
              summary: "The router needs attention: destination_behind."
              runbook: docs/monitoring.md#problems

  - name: a router that is gone fires
    interval: 1m
    input_series:
      - {series: 'stripe_router_problems{job="r", kind="nats_down"}', values: 0x9 stale}
    alert_rule_test:
      - {alertname: StripeRouterGone, eval_time: 9m}
      - alertname: StripeRouterGone
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No router can be scraped.
              runbook: docs/runbook.md#no-webhooks-arrive

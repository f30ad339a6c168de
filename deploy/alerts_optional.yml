# Load this beside alerts.yml if your Stripe account is never quiet for 6 hours. Change both spans to suit it.
groups:
  - name: stripe-router-optional
    rules:
      # Only signed webhooks count. The second line keeps a new deployment from firing at once.
      - alert: StripeRouterNoWebhooks
        expr: |
          sum by (job) (increase(stripe_router_webhooks_total{outcome=~"stored|duplicate|filtered"}[6h])) == 0
            and on (job) count by (job) (stripe_router_webhooks_total offset 6h)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: No signed webhook has arrived for hours.
          runbook: docs/runbook.md#no-webhooks-arrive

# Which events go to which NATS subject. Saved changes apply within 3 seconds.
# Every form is described in docs/routes.md; `stripe-router check` validates this file.

stripe.shop:
  - shop.example.com
  - "*.preview.example.com"

stripe.tickets:
  - tickets.example.com

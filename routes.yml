# Which events go to which NATS subject. Saved changes apply within 3 seconds.
# Every form is described in docs/routes.md; `stripe-router check` validates this file.

stripe.shop:
  sites: [shop.example.com, "*.preview.example.com"]   # events whose metadata.site is one of these
  follow: true                                         # and their untagged refunds, disputes and renewals

stripe.tickets:
  sites: [tickets.example.com]
  follow: true

# For handlers that mirror customers and prices. Give each one's destination `subject: [stripe.shop, stripe.shared]`.
# stripe.shared:
#   types: [customer.created, customer.updated, customer.deleted, "product.*", "price.*"]

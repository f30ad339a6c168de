subject: stripe.shop
url: http://shop.default.svc/webhooks/stripe
format: stripe
signing_secret: ${file:/secrets/shop-signing-secret}

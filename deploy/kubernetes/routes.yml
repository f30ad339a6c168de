stripe.shop:
  sites: [shop.example.com]
  follow: true

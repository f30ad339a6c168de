"""A handler for `format: stripe`: the same code that would take webhooks straight from Stripe.

    subject: stripe.shop
    url: http://127.0.0.1:4242/
    format: stripe
    signing_secret: ${SHOP_SIGNING_SECRET}

Run it with: pip install stripe && SHOP_SIGNING_SECRET=whsec_... python stripe_handler.py [PORT]
"""

import os
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import stripe

SIGNING_SECRET = os.environ["SHOP_SIGNING_SECRET"]


class Handler(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers["Content-Length"]))
        signature = self.headers["Stripe-Signature"]
        try:
            event = stripe.Webhook.construct_event(body, signature, SIGNING_SECRET)
        except stripe.SignatureVerificationError:
            status = 400
        else:
            status = 204 if self.fulfil(event) else 500  # Anything but 2xx is tried again.
        self.send_response(status)
        self.end_headers()

    def fulfil(self, event: stripe.Event) -> bool:
        """An event can come more than once, so record its id together with your own work."""
        print(event.id, event.type, flush=True)
        return True


if __name__ == "__main__":
    port = int(sys.argv[1]) if sys.argv[1:] else 4242
    ThreadingHTTPServer(("127.0.0.1", port), Handler).serve_forever()

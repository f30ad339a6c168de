"""A platform's handler for `sign_as_account`: the same code that would take each tenant's webhooks
straight from Stripe, at /stripe/TENANT.

The file tenants/TENANT stands for your database, and holds that tenant's signing secret.

Run it with: pip install stripe && python tenant_handler.py 4242
"""

import re
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import stripe


def signing_secret(tenant: str) -> str | None:
    file = Path("tenants", tenant)
    return file.read_text().strip() if re.fullmatch(r"[\w-]+", tenant) and file.exists() else None


class Handler(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.send_response(self.receive(self.path.removeprefix("/stripe/"), body))
        self.end_headers()

    def receive(self, tenant: str, body: bytes) -> int:
        if not (secret := signing_secret(tenant)):
            return 404
        try:
            event = stripe.Webhook.construct_event(body, self.headers["Stripe-Signature"], secret)
        except stripe.SignatureVerificationError:
            return 400
        # An event can come more than once, so record its id together with your own work.
        print(tenant, "got", event.type, event.id, flush=True)
        return 204


if __name__ == "__main__":
    ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Handler).serve_forever()

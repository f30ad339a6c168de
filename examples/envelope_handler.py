"""A handler for the default format, `envelope`: check the token, then read `data`.

    subject: stripe.shop
    url: http://127.0.0.1:4242/
    bearer: ${SHOP_WEBHOOK_SECRET}

Run it with: SHOP_WEBHOOK_SECRET=... python envelope_handler.py
"""

import hmac
import json
import os
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

AUTHORIZATION = f"Bearer {os.environ['SHOP_WEBHOOK_SECRET']}".encode()


class Handler(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers["Content-Length"]))
        if hmac.compare_digest(self.headers.get("Authorization", "").encode(), AUTHORIZATION):
            event = json.loads(body)["data"]  # Stripe's event, unchanged.
            status = 204 if self.fulfil(event) else 500  # Anything but 2xx is tried again.
        else:
            status = 401
        self.send_response(status)
        self.end_headers()

    def fulfil(self, event: dict[str, Any]) -> bool:
        """An event can come more than once, so record its id together with your own work."""
        print(event["id"], event["type"], flush=True)
        return True


if __name__ == "__main__":
    ThreadingHTTPServer(("127.0.0.1", 4242), Handler).serve_forever()

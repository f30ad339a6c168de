"""Stripe's SDK accepts a thin event that a `format: stripe` destination gets."""

import json
from http.server import BaseHTTPRequestHandler
from typing import Any, ClassVar

import stripe

from stack import eventually, listening, require, running

SIGNING_SECRET = "whsec_thin"
PAYMENT = {"id": "pi_1", "object": "payment_intent", "metadata": {"site": "shop"}}
EVENT = {
    "id": "evt_thin",
    "object": "v2.core.event",
    "type": "v1.payment_intent.succeeded",
    "created": "2026-12-01T00:00:00.000Z",
    "livemode": False,
    "context": None,
    "related_object": {"id": "pi_1", "type": "payment_intent", "url": "/v1/payment_intents/pi_1"},
}


class Both(BaseHTTPRequestHandler):
    """Stripe's API for a GET, and the destination for a POST."""

    deliveries: ClassVar[list[tuple[bytes, str]]] = []

    def do_GET(self) -> None:
        body = json.dumps(PAYMENT).encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.deliveries.append((body, self.headers["Stripe-Signature"]))
        self.send_response(204)
        self.end_headers()

    def log_message(self, format: str, *args: Any) -> None:
        pass


def main() -> None:
    with listening(Both) as url:
        destination = f"url: {url}/\nformat: stripe\nsigning_secret: {SIGNING_SECRET}\n"
        files = {
            "routes.yml": "stripe.shop: {sites: [shop], thin: true}\n",
            "config.d/shop.yml": f"subject: stripe.shop\n{destination}",
        }
        env = {"STRIPE_API_BASE": url, "STRIPE_API_KEY": "rk_test_1", "STRIPE_LOOKUPS": "true"}
        with running(files, {"DESTINATIONS_DIR": "config.d", **env}) as stack:
            stack.post(json.dumps(EVENT, indent=2).encode())
            (body, signature), *_ = eventually("the event is delivered", lambda: Both.deliveries)

        client = stripe.StripeClient("rk_test_1", base_addresses={"api": url})
        notification: Any = client.parse_event_notification(body, signature, SIGNING_SECRET)
        require(notification.id == EVENT["id"], "the SDK reads the event that was sent")
        require(notification.fetch_related_object().id == "pi_1", "the SDK fetches its object")
    print("Stripe's SDK accepted a thin event that was routed by its object's tag")


if __name__ == "__main__":
    main()

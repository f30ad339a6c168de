"""Stands in for the few commands of the Stripe CLI that the tutorial uses.

`listen` notes its URL in the working folder, and the other commands post their events there.
"""

import json
import signal
import sys
import time
import urllib.request
from pathlib import Path
from typing import Any

import stripe

SECRET = "whsec_of_stripe_listen"
FORWARD_TO = Path("forward-to")


def create(event_type: str, item: dict[str, Any]) -> None:
    event = {"id": f"evt_{item['id']}", "object": "event", "type": event_type}
    body = json.dumps({**event, "created": int(time.time()), "data": {"object": item}}, indent=2)
    headers = {"Stripe-Signature": stripe.WebhookSignature.generate_signature_header(body, SECRET)}
    request = urllib.request.Request(f"http://{FORWARD_TO.read_text()}", body.encode(), headers)
    urllib.request.urlopen(request).close()
    print(json.dumps(item))


def main() -> None:
    data = dict(argument.split("=", 1) for argument in sys.argv if "=" in argument)
    match sys.argv[1:]:
        case ["listen", "--print-secret"]:
            print(SECRET)
        case ["listen", "--all-snapshot", "--forward-to", url]:
            FORWARD_TO.write_text(url)
            print("Ready!", flush=True)
            signal.pause()
        case ["payment_intents", "create", *_]:
            payment = {"id": "pi_1", "object": "payment_intent", "amount": int(data["amount"])}
            tags = {"site": data["metadata[site]"]}
            create("payment_intent.succeeded", {**payment, "metadata": tags})
        case ["refunds", "create", *_]:
            refund = {"id": "re_1", "object": "refund", "metadata": {}}
            create("refund.created", {**refund, "payment_intent": data["payment_intent"]})
        case other:
            sys.exit(f"the stand-in for the Stripe CLI does not know {other}")


if __name__ == "__main__":
    main()

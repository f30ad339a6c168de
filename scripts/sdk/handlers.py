"""Delivers to the handlers in examples/, which must be on PYTHONPATH.

Each must accept an event, fail on purpose, and accept the retry. Each must also refuse a
destination that has the wrong secret, which shows that its acceptance means something.
"""

import importlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from stack import eventually, listening, require, running

SECRETS = {"SHOP_SIGNING_SECRET": "whsec_shop", "SHOP_WEBHOOK_SECRET": "token_shop"}
EVENT = {
    "id": "evt_handlers",
    "object": "event",
    "type": "payment_intent.succeeded",
    "data": {
        "object": {
            "id": "pi_handlers",
            "object": "payment_intent",
            "description": "Café ☕",
            "metadata": {"site": "shop.example.com"},
        }
    },
}


@dataclass(frozen=True)
class Attempt:
    path: str
    status: int
    signature: str | None


@contextmanager
def serving(example: str, attempts: list[Attempt], events: list[Any]) -> Iterator[str]:
    """Runs an example's handler, which records what it sees and fails its first event."""
    handler: Any = importlib.import_module(example).Handler

    def fulfil(_: Any, event: Any) -> bool:
        events.append(event)
        return len(events) > 1

    def log_request(request: Any, status: int) -> None:
        attempts.append(Attempt(request.path, status, request.headers["Stripe-Signature"]))

    handler.fulfil, handler.log_request = fulfil, log_request
    with listening(handler) as url:
        yield url


def deliver_to(example: str, settings: str, variable: str) -> list[Attempt]:
    """Returns the attempts of the destination whose `settings` end with the right secret."""
    attempts: list[Attempt] = []
    events: list[Any] = []

    def made(path: str) -> list[Attempt]:
        return [attempt for attempt in attempts if attempt.path == path]

    with serving(example, attempts, events) as url:
        # Signatures are dated in whole seconds, so the retry comes late enough to need a new one.
        common = f"subject: stripe.shop\nretry: {{first: 3s}}\n{settings}"
        files = {
            "routes.yml": "stripe.shop: [shop.example.com]\n",
            "config.d/right.yml": f"{common} ${{{variable}}}\nurl: {url}/right\n",
            "config.d/wrong.yml": f"{common} whsec_wrong\nurl: {url}/wrong\n",
        }
        with running(files, {"DESTINATIONS_DIR": "config.d", **SECRETS}) as stack:
            stack.post(json.dumps(EVENT, indent=2, ensure_ascii=False).encode())
            eventually("the event is retried", lambda: len(made("/right")) >= 2)
            eventually("the wrong secret is tried", lambda: made("/wrong"))

    statuses = [attempt.status for attempt in made("/right")]
    require(statuses == [500, 204], f"the handler fails, then succeeds ({statuses})")
    require(all(a.status in (400, 401) for a in made("/wrong")), "a wrong secret is refused")
    for event in events:
        intact = event["id"] == EVENT["id"] and event["data"]["object"]["description"] == "Café ☕"
        require(intact, "the handler reads the event that was sent")
    print(f"examples/{example}.py accepted an event and its retry, and refused a wrong secret")
    return made("/right")


def main() -> None:
    os.environ.update(SECRETS)
    settings = "format: stripe\nsigning_secret:"
    first, retry = deliver_to("stripe_handler", settings, "SHOP_SIGNING_SECRET")
    require(first.signature != retry.signature, "the retry is signed anew")
    first, retry = deliver_to("envelope_handler", "bearer:", "SHOP_WEBHOOK_SECRET")
    require(first.signature is None, "an envelope has no Stripe-Signature")


if __name__ == "__main__":
    main()

"""Settles, against a Stripe sandbox, what the stand-in for Stripe only assumes.

STRIPE_TEST_KEY is the sandbox's secret key. This creates a few customers, subscriptions and
payments there. STRIPE_TEST_CONNECT may name one of its connected accounts that has events.
"""

import json
import os
import sys
import time
import uuid
from collections.abc import Callable
from typing import Any, cast

import stripe

from stack import Failure, Stack, require, running

SITE = f"router-check-{uuid.uuid4().hex[:8]}"
ROUTES = f"stripe.check: {{sites: [{SITE}], follow: true, thin: true}}\n"
PATIENCE_SECONDS = 180


def slowly(what: str, probe: Callable[[], object]) -> float:
    """Waits, without using up Stripe's rate limit, and returns how many seconds that took."""
    start = time.monotonic()
    while not probe():
        require(time.monotonic() - start < PATIENCE_SECONDS, what)
        time.sleep(2)
    return time.monotonic() - start


class Sandbox:
    def __init__(self, key: str) -> None:
        self.key = key
        self.v1 = cast(Any, stripe.StripeClient(key).v1)
        price = {"currency": "usd", "unit_amount": 500, "product_data": {"name": SITE}}
        self.once = self.v1.prices.create(price).id
        self.monthly = self.v1.prices.create({**price, "recurring": {"interval": "month"}}).id

    def subscribe(self, card: str) -> str:
        """Makes a tagged subscription, and returns the payment of its first invoice."""
        customer = self.v1.customers.create({"description": SITE}).id
        method = self.v1.payment_methods.attach(card, {"customer": customer}).id
        terms = {"customer": customer, "items": [{"price": self.monthly}]}
        subscription = self.v1.subscriptions.create(
            {**terms, "default_payment_method": method, "metadata": {"site": SITE}}
        )
        payments = self.v1.invoice_payments.list({"invoice": subscription.latest_invoice})
        require(bool(payments.data), "an invoice's payments are listed whatever their status")
        return str(payments.data[0].payment.payment_intent)

    def router(self, **settings: str) -> Any:
        env = {"STRIPE_API_KEY": self.key, "STRIPE_LOOKUPS": "true", "LOOKUP_AFTER": "1s"}
        return running({"routes.yml": ROUTES}, env | settings)

    def event_about(self, payment: str) -> bytes:
        item = json.loads(str(self.v1.payment_intents.retrieve(payment)))
        common = {"object": "event", "created": int(time.time()), "livemode": False}
        own = {"id": f"evt_{payment}", "type": "payment_intent.payment_failed"}
        return json.dumps({**common, **own, "data": {"object": item}}).encode()


def routed_types(stack: Stack) -> set[str]:
    rows = stack.run("events", "--routed", "--json").splitlines()
    return {json.loads(row)["type"] for row in rows if row.startswith("{")}


def failed_payment(sandbox: Sandbox) -> str:
    """A failed invoice's payment leads to its subscription's tag."""
    payment = sandbox.subscribe("pm_card_chargeCustomerFail")
    with sandbox.router() as stack:
        stack.post(sandbox.event_about(payment))
        return f"in {slowly('it is routed', lambda: routed_types(stack)):.0f} s"


def unknown_object(sandbox: Sandbox) -> str:
    """A list that is filtered by an unknown object is refused, and not merely empty."""
    try:
        sandbox.v1.checkout.sessions.list({"payment_intent": "pi_" + "0" * 24})
    except stripe.InvalidRequestError as error:
        return f"HTTP {error.http_status}"
    raise Failure("it is empty; the router relies on its fetch of the payment being refused")


def reconciling(sandbox: Sandbox) -> str:
    """Reconciling recovers a subscription's events and its refund's, snapshot and thin."""
    with sandbox.router(RECONCILE_EVERY="5s", RECONCILE_LAG="5s") as stack:
        time.sleep(2)
        sandbox.v1.refunds.create({"payment_intent": sandbox.subscribe("pm_card_visa")})
        wanted = {"invoice.paid", "charge.succeeded", "refund.created"}
        seconds = slowly(f"{wanted} are routed", lambda: wanted <= routed_types(stack))
        thin = sorted(kind for kind in routed_types(stack) if kind.startswith("v1."))
        print(stack.run("doctor"))
    return f"in {seconds:.0f} s; thin types: {', '.join(thin) or 'none was listed'}"


def connected_events(sandbox: Sandbox) -> str:
    """A connected account's list is readable."""
    if not (account := os.environ.get("STRIPE_TEST_CONNECT")):
        return "skipped, as STRIPE_TEST_CONNECT is not set"
    events = sandbox.v1.events.list({"limit": 1}, {"stripe_account": account}).data
    require(bool(events), f"{account} has an event")
    return "its events name it" if "account" in events[0] else "its events do not name it"


def declined_checkout(sandbox: Sandbox) -> str:
    """A declined payment leads to its open Checkout Session's tag."""
    if not sys.stdin.isatty():
        return "skipped, as it needs someone at a terminal"
    terms = {"mode": "payment", "line_items": [{"price": sandbox.once, "quantity": 1}]}
    session = sandbox.v1.checkout.sessions.create(
        {**terms, "success_url": "https://example.com/", "metadata": {"site": SITE}}
    )
    input(
        f"Pay with the card 4000 0000 0000 0002, which is declined, then press Enter: {session.url}"
    )
    payment = sandbox.v1.payment_intents.list({"limit": 1}).data[0].id
    with sandbox.router() as stack:
        stack.post(sandbox.event_about(payment))
        return f"in {slowly('it is routed', lambda: routed_types(stack)):.0f} s"


def main() -> None:
    key = os.environ.get("STRIPE_TEST_KEY", "")
    if not key.startswith("sk_test_"):
        sys.exit("STRIPE_TEST_KEY must be a sandbox's secret key, which begins sk_test_")
    failures = 0
    try:
        sandbox = Sandbox(key)
    except stripe.StripeError as error:
        sys.exit(f"Stripe cannot be used: {type(error).__name__}")
    for check in (failed_payment, unknown_object, reconciling, connected_events, declined_checkout):
        try:
            print(f"ok      {check.__doc__} ({check(sandbox)})")
        except Failure as failure:
            failures += 1
            print(f"FAILED  {check.__doc__} ({failure})")
        except stripe.StripeError as error:
            failures += 1
            # Stripe's message may quote the key.
            print(f"FAILED  {check.__doc__} (HTTP {error.http_status}, {error.code})")
    sys.exit(1 if failures else 0)


if __name__ == "__main__":
    main()

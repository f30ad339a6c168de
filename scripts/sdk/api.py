"""Holds the router's requests, and the tests' stand-in for Stripe, to Stripe's own SDK.

This shows that the SDK knows every path, parameter and field that we use, and would send the same
requests. It does not show how Stripe answers them: `sandbox.py` does.
"""

import json
import re
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from http.server import BaseHTTPRequestHandler
from importlib import import_module
from typing import Any, ClassVar
from urllib.parse import parse_qsl, urlsplit

import stripe
from stripe._object_classes import get_object_class

from stack import ROOT, eventually, listening, require, running

KEY = "rk_test_recorded"
HEADERS = ("Authorization", "Stripe-Version", "Stripe-Account", "Stripe-Context")
ROUTES = """
stripe.shop: {sites: [shop], follow: true, thin: true, customers: true, connect: [self, "acct_*"]}
"""

# Untagged objects whose events, between them, lead to every request of a look-up.
OBJECTS: list[dict[str, Any]] = [
    {"object": "refund", "id": "re_1", "charge": "ch_1", "payment_intent": "pi_1"},
    {"object": "credit_note", "id": "cn_1", "invoice": "in_1"},
    {"object": "discount", "id": "di_1", "subscription": "sub_1", "checkout_session": "cs_1"},
    {"object": "subscription", "id": "sub_2", "schedule": "sub_sched_1"},
    {"object": "invoice", "id": "in_2", "quote": "qt_1"},
    {"object": "fee_refund", "id": "fr_1", "fee": "fee_1"},
    {"object": "setup_intent", "id": "seti_1", "customer": "cus_1"},
    {"object": "setup_intent", "id": "seti_2", "customer_account": "acct_1"},
    *(
        {"object": "payment_intent", "id": f"pi_{cut}", "payment_details": {"order_reference": cut}}
        for cut in ("cs_".ljust(25, "1"), "in_".ljust(25, "1"))
    ),
]
EXPECTED = {
    *(f"/v1/{kind}/" for kind in ("charges", "payment_intents", "invoices", "subscriptions")),
    *(f"/v1/{kind}/" for kind in ("subscription_schedules", "quotes", "application_fees")),
    *("/v1/setup_intents/", "/v1/customers/", "/v1/checkout/sessions/", "/v2/core/accounts/"),
    *("/v1/checkout/sessions", "/v1/invoice_payments", "/v1/invoices", "/v1/subscriptions"),
    *("/v1/events", "/v2/core/events"),
}


@dataclass(frozen=True)
class Request:
    path: str
    params: tuple[tuple[str, str], ...]
    headers: tuple[str | None, ...]

    def target(self) -> tuple[str, str | None]:
        """The collection's path, and the object's id unless this is a list."""
        collection, _, last = self.path.rpartition("/")
        return (collection, last) if re.search(r"\d", last) else (self.path, None)


class Recorder(BaseHTTPRequestHandler):
    """Has every object, with no tag and no link, and lists nothing."""

    requests: ClassVar[list[Request]] = []

    def do_GET(self) -> None:
        url = urlsplit(self.path)
        headers = tuple(self.headers[name] for name in HEADERS)
        request = Request(url.path, tuple(sorted(parse_qsl(url.query))), headers)
        self.requests.append(request)
        _, object_id = request.target()
        empty = {"object": "list", "data": [], "has_more": False, "next_page_url": None}
        body = json.dumps({"id": object_id, "created": 1} if object_id else empty).encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        pass


def service(client: stripe.StripeClient, collection: str) -> Any:
    return reduce(getattr, collection.strip("/").split("/"), client)


def type_names(annotation: Any) -> list[str]:
    return re.findall(r"\w+Params\w*", str(annotation))


def takes_param(call: Any, collection: str, path: list[str]) -> bool:
    """Whether the SDK's type for the call's parameters has this one."""
    _, *packages, _ = collection.strip("/").split("/")
    version = ["v2"] if collection.startswith("/v2/") else []
    params = import_module(".".join(["stripe", "params", *version, *packages]))
    annotation = call.__annotations__["params"]
    for name in path:
        types = [getattr(params, type_name) for type_name in type_names(annotation)]
        annotation = next(
            (t.__annotations__[name] for t in types if name in t.__annotations__), None
        )
    return annotation is not None


def has_field(kind: str, path: list[str]) -> bool:
    holder: Any = get_object_class("V2" if kind.startswith("v2.") else "V1", kind)
    for name in path[:-1]:
        holder = holder._inner_class_types[name]
    return path[-1] in holder.__annotations__


def check_stand_in(client: stripe.StripeClient) -> None:
    schema = json.loads((ROOT / "tests/data/stripe-api.json").read_text())
    require(schema["version"] == stripe.api_version, "the stand-in is of the SDK's API version")
    for path, collection in schema["collections"].items():
        sdk = service(client, path.replace("invoiceitems", "invoice_items"))
        for param in collection.get("params", []):
            require(takes_param(sdk.list, path, param.split(".")), f"{path} takes {param}")
        for field in collection.get("fields", []):
            require(has_field(collection["object"], field.split(".")), f"{path} has {field}")
    print(f"The SDK has all {len(schema['collections'])} collections of the stand-in, as they are")


def events() -> Iterator[dict[str, Any]]:
    common = {"object": "event", "created": int(time.time()), "livemode": False}
    for number, item in enumerate(OBJECTS):
        data = {"object": {**item, "created": 1}}
        yield {**common, "id": f"evt_{number}", "type": f"{item['object']}.updated", "data": data}
    first = {**common, "type": "refund.updated", "data": {"object": OBJECTS[0]}}
    yield {**first, "id": "evt_connect", "account": "acct_connected"}
    related = {"id": "ch_2", "type": "charge", "url": "/v1/charges/ch_2"}
    thin = {"object": "v2.core.event", "type": "v1.charge.updated", "related_object": related}
    yield {**common, **thin, "id": "evt_thin", "context": "acct_member"}


def record(url: str) -> set[Request]:
    """The requests of look-ups, reconciling, `backfill` and `doctor`."""

    def missing() -> set[str]:
        targets = [request.target() for request in list(Recorder.requests)]
        return EXPECTED - {path + ("/" if object_id else "") for path, object_id in targets}

    env = {"STRIPE_API_BASE": url, "STRIPE_API_KEY": KEY, "STRIPE_API_RATE": "1000"}
    env |= {"STRIPE_LOOKUPS": "true", "LOOKUP_AFTER": "0s", "FOLLOW_WAIT": "1s"}
    env |= {"RECONCILE_EVERY": "1s", "RECONCILE_LAG": "0s"}
    with running({"routes.yml": ROUTES}, env) as stack:
        for event in events():
            stack.post(json.dumps(event).encode())
        try:
            eventually("every kind of request is made", lambda: not missing())
        finally:
            print(*(f"never requested: {path}\n" for path in sorted(missing())), end="")
        stack.run("backfill", "--since", "1d", "--connect", "acct_connected")
        stack.run("doctor")
    return set(Recorder.requests)


def repeat(client: stripe.StripeClient, request: Request) -> Request:
    """Has the SDK make the same call, and returns its request."""
    collection, object_id = request.target()
    sdk = service(client, collection)
    call = sdk.retrieve if object_id else sdk.list
    options: dict[str, Any] = dict(zip(("stripe_account", "stripe_context"), request.headers[2:]))
    params: dict[str, Any] = {}
    for name, value in request.params:
        first, *rest = re.findall(r"\w+", name)
        path = [first] if rest == ["0"] else [first, *rest]
        require(takes_param(call, collection, path), f"{collection} takes {name}")
        if rest == ["0"]:
            params[first] = [value]
        elif rest:
            params.setdefault(first, {})[rest[0]] = value
        else:
            params[first] = value
    call(*filter(None, [object_id]), params, options)
    return Recorder.requests[-1]


def main() -> None:
    with listening(Recorder) as url:
        client = stripe.StripeClient(KEY, base_addresses={"api": url})
        check_stand_in(client)
        ours = record(url)
        for request in ours:
            theirs = repeat(client, request)
            require(theirs == request, f"the SDK sends {request} too (it sends {theirs})")
    for sent in (2, 3):
        require(any(request.headers[sent] for request in ours), f"{HEADERS[sent]} is sent")
    print(f"The SDK makes each of the router's {len(ours)} requests in the same way")


if __name__ == "__main__":
    main()

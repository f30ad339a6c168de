"""Sends sign-ups to an unchanged dj-stripe on SQLite, first directly and then through the router.

SQLite has one writer, so dj-stripe fails with "database is locked" when it gets events at once.
Only the Checkout Session is tagged, so the router has six events waiting when the seventh comes.

usage: dj_stripe.py PYTHON    (the interpreter that has dj-stripe)
"""

import json
import shutil
import socket
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any
from urllib.error import HTTPError
from urllib.parse import urlsplit
from urllib.request import ProxyHandler, Request, build_opener

import stripe

from stack import PATIENCE_SECONDS, eventually, listening, process, require, running

Json = dict[str, Any]

SIGNUPS = 10
SECRET = "whsec_dj_stripe"
ENDPOINT = "00000000-0000-4000-8000-000000000000"
ADD_ENDPOINT = f"""
from djstripe.models import WebhookEndpoint
WebhookEndpoint.objects.create(
    id="we_1", djstripe_uuid="{ENDPOINT}", secret="{SECRET}", livemode=False, enabled_events=["*"]
)
"""
# dj-stripe asks Stripe for each object inside its transaction, so this is how long it holds a lock.
API_SECONDS = 0.02

# What Stripe has now, by the last part of its path.
OBJECTS: dict[str, Json] = {"account": {"id": "acct_1", "object": "account"}}


class StripeApi(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        time.sleep(API_SECONDS)
        found = OBJECTS.get(urlsplit(self.path).path.rsplit("/", 1)[-1])
        body = json.dumps(found or {"error": {"message": f"no stand-in for {self.path}"}}).encode()
        self.send_response(200 if found else 400)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        pass


def sign_up(number: int) -> list[bytes]:
    """Adds a subscriber to the stand-in, and returns the events in the order that they happened."""
    now = int(time.time())

    def new(kind: str, prefix: str, **fields: Any) -> Json:
        id = f"{prefix}_{number}"
        OBJECTS[id] = {"id": id, "object": kind, "created": now, "livemode": False, "metadata": {}}
        OBJECTS[id].update(fields)
        return OBJECTS[id]

    empty = {"object": "list", "data": [], "has_more": False, "url": ""}
    customer = new("customer", "cus")["id"]
    subscription = new(
        "subscription",
        "sub",
        customer=customer,
        status="active",
        latest_invoice=f"in_{number}",
        items=empty,
    )
    parent = {"subscription_details": {"subscription": subscription["id"]}}
    invoice = new("invoice", "in", customer=customer, status="paid", parent=parent, lines=empty)
    session = new(
        "checkout.session",
        "cs_test",
        customer=customer,
        status="complete",
        subscription=subscription["id"],
        invoice=invoice["id"],
        metadata={"site": "shop.example.com"},
    )
    updated = {"object": subscription, "previous_attributes": {"status": "incomplete"}}
    steps = {
        "customer.subscription.created": {"object": {**subscription, "status": "incomplete"}},
        "invoice.created": {"object": {**invoice, "status": "draft"}},
        "invoice.finalized": {"object": {**invoice, "status": "open"}},
        "customer.subscription.updated": updated,
        "invoice.paid": {"object": invoice},
        "invoice.payment_succeeded": {"object": invoice},
        "checkout.session.completed": {"object": session},
    }
    common = {"object": "event", "api_version": "2025-03-31.basil", "livemode": False}
    return [
        json.dumps(
            {"id": f"evt_{number}_{step}", "created": now, "type": kind, "data": data, **common}
        ).encode()
        for step, (kind, data) in enumerate(steps.items())
    ]


@dataclass(frozen=True)
class Site:
    url: str
    folder: Path

    def post(self, body: bytes) -> None:
        signature = stripe.WebhookSignature.generate_signature_header(body.decode(), SECRET)
        headers = {"Stripe-Signature": signature, "Content-Type": "application/json"}
        request = Request(self.url, body, headers)
        # A refusal shows in the site's log.
        with suppress(HTTPError):
            build_opener(ProxyHandler({})).open(request, timeout=PATIENCE_SECONDS).close()

    def log(self) -> str:
        return (self.folder / "site.log").read_text()

    def has_accepted(self, events: int) -> bool:
        return self.log().count('HTTP/1.1" 200') >= events

    def count(self, rows: str) -> int:
        with closing(sqlite3.connect(self.folder / "site.db")) as database:
            return int(database.execute(f"select count(*) from {rows}").fetchone()[0])


@contextmanager
def serving(django: list[str], env: dict[str, str], database: Path) -> Iterator[Site]:
    """Runs the site on a copy of the database."""
    with tempfile.TemporaryDirectory() as name, socket.socket() as probe:
        folder = Path(name)
        shutil.copy(database, folder)
        with socket.create_server(("127.0.0.1", 0)) as free:
            address = free.getsockname()
        host = f"127.0.0.1:{address[1]}"
        with process([*django, "runserver", "--noreload", host], folder / "site.log", folder, env):
            eventually("Django listens", lambda: probe.connect_ex(address) == 0)
            yield Site(f"http://{host}/webhook/{ENDPOINT}/", folder)


def play(label: str, site: Site, post: Callable[[bytes], object]) -> int:
    """Sends each sign-up once the last is done, and returns how many attempts met a lock."""
    events = 0
    for number in range(SIGNUPS):
        for event in sign_up(number):
            post(event)
            events += 1
        eventually("dj-stripe accepts every event", partial(site.has_accepted, events))
    require(site.count("djstripe_event") == events, "dj-stripe has stored every event")
    active = site.count("djstripe_subscription where stripe_data ->> 'status' = 'active'")
    require(active == SIGNUPS, "dj-stripe has every subscription, and each is active")
    errors = site.log().split("Internal Server Error")[1:]
    locked = sum("database is locked" in error for error in errors)
    attempts = site.log().count('"POST ')
    print(f'{label}: {locked} of {attempts} attempts for {events} events met "database is locked"')
    return locked


def main() -> None:
    django = [str(Path(sys.argv[1]).absolute()), "-B", "-m", "django"]
    with listening(StripeApi) as api, tempfile.TemporaryDirectory() as name:
        env = {
            "PYTHONPATH": str(Path(__file__).resolve().parent),
            "DJANGO_SETTINGS_MODULE": "dj_settings",
            "STRIPE_API_BASE": api,
        }
        for args in (["migrate", "--run-syncdb"], ["shell", "--command", ADD_ENDPOINT]):
            subprocess.run([*django, *args, "--verbosity", "0"], cwd=name, env=env, check=True)
        database = Path(name) / "site.db"

        with serving(django, env, database) as site:
            without = play("dj-stripe with no router", site, site.post)

        with serving(django, env, database) as site:
            keys = f"url: {site.url}\nformat: stripe\nsigning_secret: {SECRET}\n"
            files = {
                "routes.yml": "stripe.shop: {sites: [shop.example.com], follow: true}\n",
                "config.d/shop.yml": f"subject: stripe.shop\n{keys}",
            }
            with running(files, {"DESTINATIONS_DIR": "config.d"}) as stack:
                behind = play("dj-stripe behind the router", site, stack.post)
    require(behind <= without, "the database is locked no more often than with no router")


if __name__ == "__main__":
    main()

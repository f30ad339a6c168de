"""Has CloudEvents' own Python and JavaScript SDKs read what `format: cloudevents` sends.

usage: cloud_events.py READER, a copy of cloudevent.mjs that can import the JavaScript SDK.
"""

import json
import subprocess
import sys
from http.server import BaseHTTPRequestHandler
from typing import Any

from cloudevents.core.bindings.http import HTTPMessage, from_http_event

from stack import eventually, listening, require, running

SITE = "shop.example.com"
PAYMENT = {"id": "pi_1", "object": "payment_intent", "metadata": {"site": SITE}}
REFUND = {"id": "re_1", "object": "refund", "payment_intent": "pi_1", "reason": "Café ☕"}


def read_in_python(message: HTTPMessage) -> dict[str, Any]:
    event = from_http_event(message)
    return {**event.get_attributes(), "data": event.get_data()}


def read_in_javascript(message: HTTPMessage) -> dict[str, Any]:
    request = json.dumps({"headers": message.headers, "body": message.body.decode()})
    output = subprocess.check_output(["node", sys.argv[1]], input=request.encode())
    event: dict[str, Any] = json.loads(output)
    return event


def main() -> None:
    messages: list[HTTPMessage] = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            body = self.rfile.read(int(self.headers["Content-Length"]))
            messages.append(HTTPMessage(dict(self.headers), body))
            self.send_response(204)
            self.end_headers()

        def log_message(self, format: str, *args: object) -> None:
            pass

    cases = [
        ("payment_intent.succeeded", PAYMENT, None),
        ("refund.created", REFUND, f"site={SITE}"),
    ]
    with listening(Handler) as url:
        files = {
            "routes.yml": f"stripe.shop: {{sites: [{SITE}], follow: true}}\n",
            "config.d/shop.yml": f"subject: stripe.shop\nurl: {url}/\nformat: cloudevents\n",
        }
        with running(files, {"DESTINATIONS_DIR": "config.d"}) as stack:
            for index, (kind, item, inherited) in enumerate(cases):
                sent = {"id": f"evt_{index}", "type": kind, "data": {"object": item}}
                stack.post(json.dumps(sent, ensure_ascii=False).encode())
                message = eventually("the event arrives", lambda: messages).pop()
                expected = [sent["id"], kind, "/stripe/default", "default", inherited, sent]
                for read in (read_in_python, read_in_javascript):
                    event = read(message)
                    names = ("id", "type", "source", "account", "inherited", "data")
                    found = [event.get(name) for name in names]
                    require(found == expected, f"{read.__name__} finds what was sent ({event})")
    print("CloudEvents' Python and JavaScript SDKs read a tagged and a followed event")


if __name__ == "__main__":
    main()

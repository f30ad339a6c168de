"""Requires the router to know how the object of each event type in Stripe's SDK finds its owner."""

import json
import re
from pathlib import Path
from typing import Any

import stripe

from stack import Stack, require, running

ROUTES = "stripe.shop: {sites: [shop], follow: true, thin: true}\n"
SDK = Path(stripe.__file__).parent


def snapshot_types() -> list[str]:
    source = (SDK / "_event.py").read_text()
    listed = re.findall(r"\n    type: (?:Union\[\s*)?Literal\[(.*?)\]", source, re.DOTALL)
    return re.findall(r'"(.*?)"', listed[0])


def thin_types() -> list[str]:
    sources = (path.read_text() for path in sorted(SDK.glob("events/_v*_event.py")))
    return [re.findall(r'LOOKUP_TYPE = \(?\s*"(.*?)"', source)[0] for source in sources]


def is_known(stack: Stack, kind: str, fields: dict[str, Any]) -> bool:
    """The event does not say what its object is, so only its type can tell."""
    answer = stack.post(json.dumps({"id": f"evt_{kind}", "type": kind, **fields}).encode())
    return bool(answer["reason"] != "unknown_type")


def main() -> None:
    styles: list[tuple[list[str], dict[str, Any]]] = [
        (snapshot_types(), {"object": "event", "data": {"object": {}}}),
        (thin_types(), {"object": "v2.core.event"}),
    ]
    with running({"routes.yml": ROUTES}, {}) as stack:
        for types, fields in styles:
            require(len(types) > 200, "the SDK's types are found")
            require(
                not is_known(stack, f"{fields['object']}.made.up", fields), "one can be unknown"
            )
            unknown = [kind for kind in types if not is_known(stack, kind, fields)]
            require(not unknown, f"src/stripe/links/table.rs has {unknown}")
    print(f"The router knows all {len(styles[0][0])} snapshot and {len(styles[1][0])} thin types")


if __name__ == "__main__":
    main()

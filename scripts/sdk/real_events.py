"""Posts a folder of Stripe events, signed by Stripe's SDK, to the router.

As they are, each must get 200 and reach no route. With a fresh id and `metadata.site` added, each
must be on its subject exactly once, byte for byte, after being sent twice.
"""

import argparse
import asyncio
import json
from pathlib import Path

import nats
import stripe

from stack import Stack, require, running

ROUTES = {"stripe.shop": "shop.example.com", "stripe.tickets": "tickets.example.com"}


def with_site(body: bytes, event_id: str, site: str) -> bytes | None:
    """The event under a new id and tagged with `site`, or None if it has no object to tag."""
    event = json.loads(body)
    target = (event.get("data") or {}).get("object")
    if not isinstance(target, dict):
        return None
    event["id"] = event_id
    target["metadata"] = {**(target.get("metadata") or {}), "site": site}
    return json.dumps(event, indent=2, ensure_ascii=False).encode()


async def stored(stack: Stack) -> list[tuple[str, bytes]]:
    """The subject and body of every message on the routes' subjects, oldest first."""
    connection = await nats.connect(stack.nats_url)
    try:
        jetstream = connection.jetstream()
        messages = []
        for stream in {await jetstream.find_stream_name_by_subject(s) for s in ROUTES}:
            info = await jetstream.stream_info(stream)
            for sequence in range(1, info.state.last_seq + 1):
                message = await jetstream.get_msg(stream, sequence)
                messages.append((message.subject or "", message.data or b""))
        return messages
    finally:
        await connection.close()


def post_unchanged(stack: Stack, bodies: list[bytes]) -> None:
    for body in bodies:
        answer = stack.post(body)
        require(answer.get("filtered") is True, f"an event with no site is filtered ({answer})")
    require(not asyncio.run(stored(stack)), "no event without a site reaches a route")
    print(f"as they are: {len(bodies)} answered 200, 0 on a route")


def post_tagged(stack: Stack, bodies: list[bytes]) -> None:
    routes = list(ROUTES.items())
    expected = []
    for index, body in enumerate(bodies):
        subject, site = routes[index % len(routes)]
        if tagged := with_site(body, f"evt_tagged{index:06}", site):
            expected.append((subject, tagged))
    require(bool(expected), "some event has an object to tag")
    for subject, body in expected * 2:
        answer = stack.post(body)
        require(answer.get("subjects") == [subject], f"the event goes to {subject} ({answer})")
    found = asyncio.run(stored(stack))
    require(len(found) == len(expected), f"{len(expected)} are stored ({len(found)} are)")
    require(found == expected, "each is on its own subject, byte for byte")
    print(
        f"with a site: {len(expected)} sent twice, {2 * len(expected)} answered 200, "
        f"{len(found)} stored, each once on its own subject and byte for byte"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="searched for *.json, one event a file")
    folder = parser.parse_args().folder
    bodies = [path.read_bytes() for path in sorted(folder.rglob("*.json"))]
    if not bodies:
        parser.error(f"there is no .json file in {folder}")

    types = {json.loads(body).get("type") for body in bodies}
    sizes = [len(body) for body in bodies]
    print(
        f"{len(bodies)} events of {len(types)} types, {min(sizes)} to {max(sizes)} bytes, "
        f"signed by stripe-python {stripe.VERSION}"
    )
    # The events are of both modes, and some are connected accounts'.
    others = 'livemode: any, connect: [self, "*"]'
    routes = "".join(f"{name}: {{sites: [{site}], {others}}}\n" for name, site in ROUTES.items())
    with running({"routes.yml": routes}, {}) as stack:
        post_unchanged(stack, bodies)
        post_tagged(stack, bodies)


if __name__ == "__main__":
    main()

"""Runs the commands of the tutorial, with `stripe_cli.py` in place of the Stripe CLI."""

import tempfile
from pathlib import Path

from shell import blocks, run
from stack import require

PAGE = "docs/tutorial.md"

# These are the defaults. They are set only so that free ports can take their place.
PRELUDE = f"""
export NATS_URL=nats://127.0.0.1:4222 ADMIN_ADDR=127.0.0.1:8081
stripe() {{ python3 '{Path(__file__).with_name("stripe_cli.py")}' "$@"; }}
"""


# Not in the tutorial, which has its reader do this in a browser.
CONSOLE = """
curl -sSf -o /dev/null -H 'Authorization: Bearer for-the-tutorial' 127.0.0.1:8081/
"""


def main() -> None:
    *steps, last = blocks(PAGE, "sh")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
        run(PAGE, "".join([PRELUDE, *steps, CONSOLE, last]), Path(name))
        handled = (Path(name) / "tutorial/handler.log").read_text().splitlines()
    types = sorted(line.split()[1] for line in handled if line.startswith("evt_"))
    expected = ["payment_intent.succeeded", "refund.created"]
    require(types == expected, f"the handler gets the shop's events and no other ({types})")
    print(f"{PAGE} took a refund with no tag to a handler on Stripe's SDK")


if __name__ == "__main__":
    main()

"""Runs the commands of the platform guide."""

import re
import tempfile
from pathlib import Path

from shell import blocks, run
from stack import require

PAGE = "docs/guides/platform.md"

# Not in the guide. The handler must refuse this tenant, which shows that its acceptance means
# something.
WRONG_SECRET = """
echo whsec_another > tenants/zeta
echo whsec_of_zeta | stripe-router accounts put zeta
until stripe-router send --account zeta --url http://127.0.0.1:8080; do sleep 0.2; done
until grep '/stripe/zeta HTTP/1.1" 400' handler.log; do sleep 0.2; done
"""


def main() -> None:
    *steps, last = blocks(PAGE, "sh")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
        output = run(PAGE, "".join([*steps, WRONG_SECRET, last]), Path(name))
        handled = (Path(name) / "platform/handler.log").read_text()
    types = re.findall(r"^acme got (\S+)", handled, re.MULTILINE)
    expected = ["customer.created", "price.created", "invoice.paid"]
    require(types == expected, f"the handler gets the tenant's customers and prices too ({types})")
    listings = re.findall(r"^(\w+) +api ", output, re.MULTILINE)
    require(listings == ["acme", "zeta"], f"acme is listed until it is removed ({listings})")
    print(f"{PAGE} took a tenant's event through two routers to a handler on Stripe's SDK")


if __name__ == "__main__":
    main()

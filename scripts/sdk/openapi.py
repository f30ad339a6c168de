"""Tests the accounts API with schemathesis, against the description that the router serves."""

import subprocess
import sys
from pathlib import Path

from stack import require, running

TOKEN = "openapi-run"
SETTINGS = {"ADMIN_ADDR": "127.0.0.1:0", "API_TOKEN": TOKEN, "SECRETS_KEY": "ab" * 32}
RUNS = [
    ["--exclude-checks", "ignored_auth", "--max-examples", "30"],
    # Apart and last, since wrong tokens slow down the requests that follow them.
    ["--checks", "ignored_auth", "--phases", "examples"],
]


def main() -> None:
    with running({"routes.yml": "stripe.tenants: {accounts: '*'}\n"}, SETTINGS) as stack:
        command = [
            str(Path(sys.executable).with_name("schemathesis")),
            "run",
            f"{stack.admin_url()}/api/v1/openapi.json",
            f"--header=Authorization: Bearer {TOKEN}",
            "--generation-deterministic",
        ]
        for options in RUNS:
            status = subprocess.run([*command, *options], cwd=stack.folder, env={}, check=False)
            require(status.returncode == 0, "the API does what its description says")


if __name__ == "__main__":
    main()

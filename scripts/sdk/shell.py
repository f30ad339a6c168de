"""Runs a page's commands in one shell, with free ports in place of the page's."""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

from stack import BINARY, PATIENCE_SECONDS, ROOT, require

PORTS = ["4222", "4242", "8080", "8081", "8090", "8091"]


def blocks(page: str, language: str) -> list[str]:
    text = (ROOT / page).read_text()
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def _with_free_ports(script: str) -> str:
    with ExitStack() as held:
        free = {port: held.enter_context(socket.create_server(("127.0.0.1", 0))) for port in PORTS}
        return re.sub("|".join(PORTS), lambda port: str(free[port[0]].getsockname()[1]), script)


def run(page: str, script: str, folder: Path) -> str:
    """Returns what the commands print, which must include the page's `text` blocks."""
    server = os.environ.get("NATS_SERVER") or shutil.which("nats-server") or "nats-server"
    (folder / "nats-server").symlink_to(Path(server).resolve())
    (folder / "stripe-router").symlink_to(BINARY)
    (folder / "examples").symlink_to(ROOT / "examples")
    path = os.pathsep.join([str(folder), str(Path(sys.executable).parent), os.environ["PATH"]])
    with (folder / "shell.log").open("wb") as log:
        shell = subprocess.Popen(
            ["bash", "-e", "-c", _with_free_ports(script)],
            cwd=folder,
            env={"PATH": path},
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    try:
        require(shell.wait(2 * PATIENCE_SECONDS) == 0, f"every command of {page} succeeds")
    except Exception:
        for file in folder.rglob("*.log"):
            print(f"---- the end of {file.name}", *file.read_text().splitlines()[-20:], sep="\n")
        raise
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    output = (folder / "shell.log").read_text()
    for shown in blocks(page, "text"):
        require(shown.strip() in output, f"the commands of {page} print {shown!r}: {output}")
    return output

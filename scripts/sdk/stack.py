"""The router on a nats-server of its own, and posts to it signed by Stripe's SDK."""

import http.client
import json
import os
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any, TypeVar

import stripe

ROOT = Path(__file__).resolve().parents[2]
TARGET = ROOT / os.environ.get("CARGO_TARGET_DIR", "target")
BINARY = TARGET / os.environ.get("PROFILE", "debug") / "stripe-router"
SECRET = "whsec_sdk_run"
PATIENCE_SECONDS = 30

T = TypeVar("T")


class Failure(Exception):
    """The router did not do what it promises."""


def require(condition: bool, promise: str) -> None:
    if not condition:
        raise Failure(f"not so: {promise}")


def eventually(what: str, probe: Callable[[], T | None]) -> T:
    """Waits until `probe` returns something true."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (value := probe()):
        require(time.monotonic() < deadline, what)
        time.sleep(0.02)
    return value


@dataclass(frozen=True)
class Stack:
    address: str
    nats_url: str
    folder: Path
    settings: Mapping[str, str]

    def run(self, *args: str) -> str:
        """Runs a command with the router's settings, and returns what it printed."""
        command = [str(BINARY), *args]
        done = subprocess.run(
            command, cwd=self.folder, env=self.settings, capture_output=True, check=False
        )
        return (done.stdout or done.stderr).decode()

    def admin_url(self) -> str:
        """Needs `ADMIN_ADDR` among the settings."""
        return f"http://{_address(self.folder / 'router.log', 'admin listening')}"

    def request(
        self, method: str, path: str, body: bytes | None, headers: Mapping[str, str]
    ) -> tuple[int, bytes]:
        connection = http.client.HTTPConnection(self.address, timeout=PATIENCE_SECONDS)
        try:
            connection.request(method, path, body, headers)
            response = connection.getresponse()
            return response.status, response.read()
        finally:
            connection.close()

    def post(self, body: bytes) -> dict[str, Any]:
        """Posts a webhook, requires a 200, and returns the answer."""
        signature = stripe.WebhookSignature.generate_signature_header(body.decode(), SECRET)
        headers = {"Stripe-Signature": signature, "Content-Type": "application/json"}
        status, text = self.request("POST", "/webhook/stripe", body, headers)
        require(status == 200, f"the answer is 200 (it is {status} {text!r}, to {body[:200]!r})")
        answer: dict[str, Any] = json.loads(text)
        return answer


@contextmanager
def running(files: Mapping[str, str], env: Mapping[str, str]) -> Iterator[Stack]:
    """Runs `serve` in a new folder that holds `files`, until the block ends."""
    with tempfile.TemporaryDirectory() as name, socket.socket() as nowhere:
        # It does not listen. A check that has a key and names no API reaches nothing.
        nowhere.bind(("127.0.0.1", 0))
        folder = Path(name)
        for path, text in files.items():
            (folder / path).parent.mkdir(exist_ok=True)
            (folder / path).write_text(text)
        server = os.environ.get("NATS_SERVER") or "nats-server"
        listen = ["-a", "127.0.0.1", "-p", "-1", "--ports_file_dir", name]
        with process([server, "-js", "-sd", name, *listen], folder / "nats.log"):
            nats_url = eventually("nats-server listens", lambda: _nats_url(folder))
            settings = {
                "STRIPE_WEBHOOK_SECRET": SECRET,
                "NATS_URL": nats_url,
                "LISTEN_ADDR": "127.0.0.1:0",
                "ADMIN_ADDR": "off",
                "STRIPE_API_BASE": f"http://127.0.0.1:{nowhere.getsockname()[1]}",
                **env,
            }
            log = folder / "router.log"
            with process([str(BINARY), "serve"], log, cwd=folder, env=settings):
                address = eventually("the router listens", lambda: _address(log, "listening"))
                stack = Stack(address, nats_url, folder, settings)
                eventually(
                    "the router is healthy",
                    lambda: stack.request("GET", "/healthcheck", None, {})[0] == 200,
                )
                yield stack


@contextmanager
def process(
    command: list[str], log: Path, cwd: Path | None = None, env: Mapping[str, str] | None = None
) -> Iterator[None]:
    with log.open("wb") as output:
        process = subprocess.Popen(command, cwd=cwd, env=env, stdout=output, stderr=output)
    try:
        yield
    except Exception:
        print(f"---- the end of {log.name}", *log.read_text().splitlines()[-30:], sep="\n")
        raise
    finally:
        process.kill()
        process.wait()


def _nats_url(folder: Path) -> str | None:
    for path in folder.glob("*.ports"):
        if text := path.read_text():
            return str(json.loads(text)["nats"][0])
    return None


def _address(log: Path, message: str) -> str | None:
    for line in log.read_text().splitlines(keepends=True):
        if f'"message":"{message}"' in line and line.endswith("\n"):
            return str(json.loads(line)["addr"])
    return None


@contextmanager
def listening(handler: type[BaseHTTPRequestHandler]) -> Iterator[str]:
    """Serves the handler on a free loopback port, and yields its URL without a path."""
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()

"""An operator's minute, in headless Chromium: find a parked event, add its route, replay it.

Also passes the live /metrics through promtool. Needs `chromium` and `promtool` on PATH.
"""

import json
import re
import shutil
import subprocess
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler

from playwright.sync_api import Page, expect, sync_playwright

from stack import PATIENCE_SECONDS, Failure, Stack, eventually, listening, require, running

TOKEN = "console-run"
ROUTES = "stripe.shop:\n  - shop.example.com\n"
MARKUP = "<img src=x onerror=alert(1)>"
EVENT = {
    "id": "evt_console",
    "object": "event",
    "type": "checkout.session.completed",
    "data": {
        "object": {
            "id": "cs_console",
            "object": "checkout.session",
            "description": MARKUP,
            "metadata": {"site": "www.shop.example.com"},
        }
    },
}


def program(name: str) -> str:
    if path := shutil.which(name):
        return path
    raise Failure(f"{name} is not on PATH")


@contextmanager
def receiving(ids: list[str]) -> Iterator[str]:
    """A shop that notes the id of each event that it gets."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            ids.append(json.loads(self.rfile.read(int(self.headers["Content-Length"])))["id"])
            self.send_response(204)
            self.end_headers()

        def log_message(self, format: str, *args: object) -> None:
            pass

    with listening(Handler) as url:
        yield f"{url}/"


@contextmanager
def browsing() -> Iterator[Page]:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"))
        try:
            yield browser.new_page()
        finally:
            browser.close()


def reload_until(page: Page, words: str) -> None:
    def shown() -> bool:
        page.reload()
        return re.search(words, page.locator("main").inner_text()) is not None

    eventually(f"the page says {words}", shown)


def rescue(page: Page, stack: Stack, delivered: list[str]) -> None:
    main = page.locator("main")
    page.goto(stack.admin_url())
    page.get_by_label("ADMIN_TOKEN").fill(TOKEN)
    page.get_by_role("button", name="Sign in").click()
    expect(main).to_contain_text("Unknown sites")

    complaints: list[str] = []
    page.on("console", lambda message: complaints.append(message.text))
    page.get_by_role("searchbox").fill("cs_console")
    page.keyboard.press("Enter")
    page.get_by_role("link", name="evt_console").click()
    expect(page.get_by_role("heading", level=1)).to_contain_text("parked")
    expect(main).to_contain_text("www. on one side only")
    expect(page.locator("pre")).to_contain_text(MARKUP)
    page.get_by_role("link", name="Replay…").click()
    expect(main).to_contain_text("0 events would be replayed")

    (stack.folder / "routes.yml").write_text(f"{ROUTES}  - www.shop.example.com\n")
    reload_until(page, "1 event would be replayed")
    require(not delivered, "nothing is delivered before the replay is confirmed")
    page.get_by_role("button", name="Replay 1 event").click()
    page.get_by_role("link", name="Follow the event").click()
    expect(page.get_by_role("heading", level=1)).to_contain_text("routed")
    reload_until(page, r"delivered\s+shop")
    require(delivered == ["evt_console"], f"the shop has the event once ({delivered})")

    page.set_viewport_size({"width": 360, "height": 740})
    steer(page, delivered)
    for section in ("Overview", "Recent", "Parked", "Dead"):
        page.get_by_role("navigation").get_by_role("link", name=section).click()
        page.wait_for_load_state()
        width = page.evaluate("document.documentElement.scrollWidth")
        require(width <= 360, f"{section} fits a narrow screen ({width} px)")
    require(not complaints, f"the browser refuses nothing on the pages ({complaints})")

    page.get_by_role("button", name="Sign out").click()
    expect(page.get_by_role("heading", name="Sign in")).to_be_visible()


def steer(page: Page, delivered: list[str]) -> None:
    """Pauses the shop, sends it its event again, and resumes it."""
    page.get_by_role("navigation").get_by_role("link", name="Overview").click()
    page.get_by_role("link", name="shop", exact=True).click()
    page.get_by_role("button", name="Pause").click()
    expect(page.get_by_role("heading", level=1)).to_contain_text("paused")
    width = page.evaluate("document.documentElement.scrollWidth")
    require(width <= 360, f"a destination's page fits a narrow screen ({width} px)")
    page.get_by_label("Since").fill("2h")
    page.get_by_role("button", name="Count…").click()
    page.get_by_role("button", name="Replay 1 event").click()
    page.get_by_role("link", name="Watch the backlog").click()
    reload_until(page, r"Backlog\s+1")
    require(len(delivered) == 1, "nothing is delivered during the pause")
    page.get_by_role("button", name="Resume").click()
    eventually("the shop has the event again", lambda: len(delivered) == 2)


def main() -> None:
    expect.set_options(timeout=PATIENCE_SECONDS * 1000)
    delivered: list[str] = []
    settings = {"ADMIN_ADDR": "127.0.0.1:0", "ADMIN_TOKEN": TOKEN, "DESTINATIONS_DIR": "config.d"}
    with receiving(delivered) as url:
        destination = f"subject: stripe.shop\nurl: {url}\nbearer: shop\n"
        files = {"routes.yml": ROUTES, "config.d/shop.yml": destination}
        with running(files, settings) as stack, browsing() as page:
            require(stack.post(json.dumps(EVENT, indent=2).encode())["filtered"], "it is parked")
            rescue(page, stack, delivered)
            print("Chromium found a parked event, replayed it, and paused and resumed its shop")

            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with direct.open(f"{stack.admin_url()}/metrics") as metrics:
                check = [program("promtool"), "check", "metrics"]
                subprocess.run(check, input=metrics.read(), check=True)
            print("promtool accepts /metrics")


if __name__ == "__main__":
    main()

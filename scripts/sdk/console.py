"""An operator's minute, in headless Chromium: find a parked event, add its route, replay it.

Then follow a purchase from its refund, and discard a payout. Also passes the live /metrics through
promtool. Needs `chromium` and `promtool` on PATH.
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


def fits(page: Page, what: str) -> None:
    page.wait_for_load_state()
    width = page.evaluate("document.documentElement.scrollWidth")
    require(width <= 360, f"{what} fits a narrow screen ({width} px)")


def go_to(page: Page, section: str) -> None:
    page.get_by_role("navigation").get_by_role("link", name=section).click()


def post(stack: Stack, kind: str, id: str, **fields: object) -> None:
    """Posts an event about the object `id`, whose kind is the start of the event's."""
    about = {"id": id, "object": kind.rsplit(".", 1)[0], "currency": "eur", **fields}
    event = {"id": f"evt_{id[:8]}", "object": "event", "type": kind, "data": {"object": about}}
    stack.post(json.dumps(event).encode())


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
    page.emulate_media(color_scheme="dark")
    follow_purchase(page, stack)
    discard_payout(page, stack)
    read_problem(page)
    for section in ("Overview", "Recent", "Parked", "Dead"):
        go_to(page, section)
        fits(page, section)
    require(not complaints, f"the browser refuses nothing on the pages ({complaints})")
    mistype_filter(page)

    page.get_by_role("button", name="Sign out").click()
    expect(page.get_by_role("heading", name="Sign in")).to_be_visible()


def steer(page: Page, delivered: list[str]) -> None:
    """Pauses the shop, sends it its event again, and resumes it."""
    go_to(page, "Overview")
    page.get_by_role("link", name="shop", exact=True).click()
    page.get_by_role("button", name="Pause").click()
    expect(page.get_by_role("heading", level=1)).to_contain_text("paused")
    fits(page, "a destination's page")
    page.get_by_label("Since").fill("2h")
    page.get_by_role("button", name="Count…").click()
    page.get_by_role("button", name="Replay 1 event").click()
    page.get_by_role("link", name="Watch the backlog").click()
    reload_until(page, r"Backlog\s+1")
    require(len(delivered) == 1, "nothing is delivered during the pause")
    page.get_by_role("button", name="Resume").click()
    eventually("the shop has the event again", lambda: len(delivered) == 2)


def follow_purchase(page: Page, stack: Stack) -> None:
    """Finds a purchase by its refund, and replays the events that came before `follow` was on."""
    session = "cs_live_" + "a1B2" * 14
    post(stack, "charge.succeeded", "ch_1", payment_intent="pi_1", amount=2000)
    tag = {"site": "new.example.com"}
    post(stack, "checkout.session.completed", session, payment_intent="pi_1", metadata=tag)
    post(stack, "refund.created", "re_1", charge="ch_1", amount=550)
    page.get_by_role("searchbox").fill("re_1")
    page.keyboard.press("Enter")
    expect(page.get_by_role("heading", level=1)).to_have_text("Purchase 3 parked")
    expect(page.locator(".timeline tbody tr")).to_have_count(3)
    expect(page.locator(".timeline tr.sought")).to_contain_text("5.50 EUR")
    expect(page.locator(".object.tagged")).to_contain_text(session)
    fits(page, "a purchase's page")

    following = "stripe.shop: {sites: [shop.example.com, new.example.com], follow: true}\n"
    (stack.folder / "routes.yml").write_text(following)
    page.get_by_role("link", name="Replay parked…").click()
    reload_until(page, "3 events would be replayed")
    page.get_by_role("button", name="Replay 3 events").click()
    page.get_by_role("link", name="Back to the purchase").click()
    reload_until(page, r"(?s)(delivered\s+shop.*){3}")
    page.get_by_role("link", name="evt_re_1").click()
    expect(page.locator(".story")).to_contain_text(f"inherited from {session}")
    fits(page, "an event's page")


def discard_payout(page: Page, stack: Stack) -> None:
    post(stack, "payout.paid", "po_1")
    post(stack, "charge.succeeded", "ch_2", metadata={"site": "elsewhere.example.com"})
    go_to(page, "Overview")
    expect(page.get_by_role("img", name="Routed: at most").locator("rect").first).to_be_visible()
    page.get_by_role("link", name="1 needs attention").click()
    expect(page.locator(".group.needed")).to_contain_text("unknown_site")
    fits(page, "the groups of parked events")
    page.locator(".group tr", has_text="payout.paid").get_by_role("link", name="Discard…").click()
    page.get_by_role("button", name="Discard 1 event").click()
    expect(page.locator("main")).to_contain_text("1 event discarded")
    go_to(page, "Parked")
    expect(page.locator(".group")).to_have_count(1)


def read_problem(page: Page) -> None:
    """Sees a problem on the overview and beside its account, and follows it to the runbook."""
    go_to(page, "Accounts")
    expect(page.locator("tbody tr").first).to_contain_text("site=elsewhere.example.com")
    fits(page, "the page of accounts")
    go_to(page, "Overview")
    problem = page.get_by_role("alert").filter(has_text="site=elsewhere.example.com")
    problem.get_by_role("link", name="Runbook").click()
    expect(page.get_by_role("heading", name="Events are parked")).to_be_in_viewport()
    fits(page, "the runbook")


def mistype_filter(page: Page) -> None:
    go_to(page, "Recent")
    page.get_by_label("Type").fill("refund.*")
    page.get_by_label("Since").fill("yesterday")
    page.get_by_role("button", name="Filter").click()
    expect(page.get_by_label("Since")).to_have_accessible_description(re.compile("a duration"))
    page.get_by_label("Since").fill("1d")
    page.get_by_role("button", name="Filter").click()
    expect(page.locator(".total")).to_have_text("1 event")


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
            print("Chromium replayed, paused, resumed, followed a purchase and discarded")

            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with direct.open(f"{stack.admin_url()}/metrics") as metrics:
                check = [program("promtool"), "check", "metrics"]
                subprocess.run(check, input=metrics.read(), check=True)
            print("promtool accepts /metrics")


if __name__ == "__main__":
    main()

"""The person on call works a leak in a browser, with a real daemon and a real broker."""

import threading
from contextlib import closing, contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from playwright.sync_api import expect

from streamd.core.timebase import SECOND
from streamd.history.reader import History
from streamd.site import load_site
from testbed import leaky
from testbed.broker import Broker, Client
from testbed.browser import chromium, visit
from testbed.daemon import Daemon

NOTE = "Clamp fitted </q><script>alert(1)</script>"


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@contextmanager
def another_site(folder):
    handler = partial(SimpleHTTPRequestHandler, directory=folder)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/"
        finally:
            server.shutdown()


def press_from_another_site(browser, page, folder):
    """Copy the page's form, token and all, to another port, to which the cookie counts as local."""
    folder.mkdir()
    copy = "form => Object.assign(form.cloneNode(true), {method: 'post'}).outerHTML"
    form = page.locator("form", has_text="Mark as repaired").evaluate(copy)
    (folder / "index.html").write_text(form.replace("../../", page.url.partition("alarm/")[0]))
    with another_site(folder) as address, closing(browser.new_context()) as context:
        context.add_cookies(page.context.cookies())
        foreign = context.new_page()
        foreign.goto(address)
        foreign.get_by_role("button", name="Mark as repaired").click()
        expect(foreign.locator("main")).to_contain_text("The request came from another site")


@pytest.mark.slow
@pytest.mark.parametrize(("width", "height"), [(1280, 900), (375, 720)])
def test_an_operator_logs_in_reads_a_leak_and_marks_it_repaired(tmp_path, browser, width, height):
    leaky.write_operators(tmp_path / "operators", alice="secret")
    config = leaky.config(crs="EPSG:27700") + "http: {operators_file: operators}"
    with (
        Broker(tmp_path) as broker,
        Client(broker) as client,
        Daemon(tmp_path, broker.url, config) as daemon,
        visit(browser, f"http://127.0.0.1:{daemon.port}/", width, height) as page,
    ):

        def look(name):
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            page.screenshot(path=tmp_path / f"{name}.png", full_page=True)

        settings = load_site(daemon.config, build=False).config
        for snapshot in leaky.record():
            for name, value in snapshot.readings.items():
                client.sample(settings.sensors[name].topic, snapshot.time / SECOND, value)
        expect(page.locator("#models")).to_contain_text("2026-01-02 15:00:00")
        page.locator("#alarms").get_by_role("link", name="town-1").click()
        expect(page.get_by_role("button", name="Mark as repaired")).to_have_count(0)
        page.get_by_role("link", name="Log in to act on it").click()
        page.get_by_label("User").fill("alice")
        page.get_by_label("Password").fill("secret")
        page.get_by_role("button", name="Log in").click()

        expect(page.locator(".sentence")).to_contain_text(f"near junction {leaky.JUNCTION}")
        for fact in ("Statistical", "L/s", "Water lost", "Latitude, longitude", "49.77"):
            expect(page.locator("#alarm section").first).to_contain_text(fact)
        expect(page.locator(".chart path.estimate")).to_have_count(6)
        expect(page.locator(".chart path.readings")).to_have_count(5)
        expect(page.locator(".candidates tbody tr").first).to_contain_text(leaky.JUNCTION)
        expect(page.locator(".network .incident")).to_have_attribute("data-id", "town-1")
        assert page.locator(".network .candidate").count() > 0
        look("leak")

        press_from_another_site(browser, page, tmp_path / "another")
        page.get_by_label("Note").fill(NOTE)
        page.get_by_role("button", name="Mark as repaired").click()
        expect(page.locator(".record li", has_text="alice").locator("q")).to_have_text(NOTE)
        expect(page.locator(".record")).to_contain_text("Ended: repaired")
        look("repaired")
        (kept,) = (e.body for e in History.of(settings).journal() if e.type == "command")
        assert (kept["action"], kept["user"], kept["note"]) == ("repaired", "alice", NOTE)
        assert '"features":[]' in daemon.get("/incidents.geojson")[1]

        command = {"action": "shelve", "kind": "likely_leak", "subject": "town-1"}
        client.publish("streamd/command", command)
        expect(page.get_by_role("alert")).to_contain_text("This alarm has changed")
        page.get_by_role("link", name="Journal").click()
        expect(page.locator("#journal")).to_contain_text("repaired after")
        page.get_by_text("Announce planned work").click()
        look("journal")

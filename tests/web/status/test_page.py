"""The status page of a running daemon, in a browser."""

from importlib.resources import files

import pytest
from playwright.sync_api import expect

from testbed.broker import Broker, Client
from testbed.browser import chromium, visit
from testbed.daemon import Daemon
from testbed.engine import START

CONFIG = """
timezone: Asia/Kolkata
sensors:
  <script>: {topic: plant/odd, unit: <b>m, error: 0.125, range: [0, 8.95]}
  rooms: {topic: site/+, error: 0.5}
models:
  <i>each: {kind: signal, sensors: [<script>, rooms], max_rate: 1}
"""


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.mark.slow
def test_an_operator_follows_an_alarm_and_sees_the_daemon_go(tmp_path, browser):
    with (
        Broker(tmp_path) as broker,
        Client(broker) as client,
        Daemon(tmp_path, broker.url, CONFIG) as daemon,
        visit(browser, f"http://127.0.0.1:{daemon.port}/", timezone_id="America/Lima") as page,
    ):
        expect(page.locator("#alarms")).to_contain_text("No alarm needs attention")
        expect(page.locator("#sensors")).to_contain_text("not yet heard")
        for room in range(25):
            client.sample(f"site/r{room}", START, 20)
        for minute, value in enumerate([4, 5, 6, 7, 9]):
            client.sample("plant/odd", START + 60 * minute, value)

        cells = ["medium", "unacknowledged", "2026-01-01 05:34:00", "range", "<script>"]
        message = "<script> reads 9 <b>m, outside its range of 0 to 8.95 <b>m"
        expect(page.locator("#alarms td")).to_have_text([*cells, message])
        expect(page).to_have_title("(1) streamd · config.yaml")
        chart = page.locator(".chart").first
        expect(chart.locator("figcaption > *")).to_have_text(["<script>", "<b>m", "<i>each"])
        expect(chart.locator(".readout")).to_contain_text("bounds 8.87 to 9.13")
        for layer in ("band", "estimate", "sigma", "readings", "span.medium"):
            expect(chart.locator(f"path.{layer}")).to_have_count(1)
        expect(chart.locator("text", has_text="05:32")).to_have_count(1)
        chart.locator(".plot").hover(position={"x": 53, "y": 50})
        expect(chart.locator(".readout")).to_contain_text("reading 4.00")
        expect(page.locator("main script, main i, main b b")).to_have_count(0)

        expect(page.locator("#sensors .range")).to_have_text("1–10 of 26")  # noqa: RUF001
        page.locator("#sensors").get_by_label("Next page").click()
        page.locator("#sensors").get_by_role("button", name="rooms/r17").click()
        expect(page.locator("figcaption b")).to_have_text(["rooms/r17"])
        expect(page.locator("figcaption")).to_contain_text("until 2026-01-01 05:30:00")
        page.reload()
        expect(page.locator("figcaption b")).to_have_text(["rooms/r17"])
        page.locator("#from").fill("2025-12-31")
        expect(page.locator(".chart path.readings")).to_have_count(0)
        page.locator("#from").fill("2026-01-01")
        page.reload()
        expect(page.locator(".chart text", has_text="12:00")).to_have_count(1)
        expect(page.locator(".chart path.readings")).to_have_count(1)

        command = {"action": "acknowledge", "kind": "range", "subject": "<script>"}
        client.publish("streamd/command", command)
        expect(page.locator("#alarms td").nth(1)).to_have_text("acknowledged")

        daemon.reload("sensor: {}")
        expect(page.locator("#tiles")).to_contain_text("Reload refused")
        broker.stop()
        expect(page.locator("#tiles")).to_contain_text("Disconnected")
        assert daemon.stop() == 0
        expect(page.get_by_role("alert")).to_contain_text("streamd does not answer")


@pytest.fixture(scope="module")
def scripts(browser):
    with visit(browser, "about:blank") as page:
        page.add_script_tag(content=(files("streamd.web") / "static/common.js").read_text("utf-8"))
        yield page


def test_a_bound_is_only_ever_rounded_outward(scripts):
    numbers = [
        s * m * 10.0**e for s in (1, -1) for m in (1, 1.23456, 9.9996) for e in range(-14, 20)
    ]
    cases = [(x, abs(x) * share) for x in numbers for share in (1e-7, 1e-3, 0.3, 50)]
    spelt = scripts.evaluate(
        "cases => cases.map(([x, fine]) => [spell(x, fine, -1), spell(x, fine, 1)])",
        [list(case) for case in cases],
    )
    for (number, resolution), texts in zip(cases, spelt, strict=True):
        lower, upper = (float(text.replace("\N{MINUS SIGN}", "-")) for text in texts)
        assert lower <= number <= upper
        assert upper - lower <= 1.001 * max(resolution, 1e-9)


@pytest.mark.parametrize(
    ("zone", "start", "length", "labels"),
    [
        ("UTC", START, 0.04, ["00:00.00", "00:00.01", "00:00.02", "00:00.03"]),
        ("Asia/Kolkata", START, 20 * 3600, ["06:00", "12:00", "18:00", "2 Jan"]),
        ("Europe/Warsaw", START + 86 * 86400, 4 * 86400, ["29 Mar", "30 Mar", "31 Mar", "1 Apr"]),
        ("UTC", START, 340 * 86400, ["Jan 2026", "Apr 2026", "Jul 2026", "Oct 2026"]),
    ],
)
def test_the_time_axis_has_round_times_of_the_plants_zone(scripts, zone, start, length, labels):
    ticks = scripts.evaluate(
        """([zone, start, end]) => {
            const calendar = new Calendar(zone);
            return calendar.ticks(start, end, 4.001).map((t) => [t.label, calendar.moment(t.time)]);
        }""",
        [zone, start, start + length],
    )
    assert [label for label, _ in ticks][:4] == labels
    assert all(moment.endswith(":00:00") for _, moment in ticks)

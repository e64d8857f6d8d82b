"""The report, opened as a file in a browser."""

import json

import pytest
from playwright.sync_api import expect

from streamd.cli.replay import Only, command
from streamd.engine.replay import Replay
from streamd.web.report.document import render
from streamd.web.report.record import ReplayLog
from testbed import leaky
from testbed.browser import chromium, visit
from testbed.engine import START, at
from testbed.environment import public_data
from testbed.messages import alarm, estimate
from testbed.models import site_from

NAMES = ["<script>", "</script><!-- $style"]


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture
def report(tmp_path):
    """Four thousand minutes of a level of 4, but for three minutes at 9."""
    sensors = {
        n: {"column": c, "error": 0.1, "range": [0, 8.95]} for n, c in zip(NAMES, "ab", strict=True)
    }
    models = {"<i>each": {"kind": "signal", "sensors": NAMES, "max_rate": 1}}
    config = {"timezone": "Europe/Warsaw", "sensors": sensors, "models": models}
    (tmp_path / "config.yaml").write_text(json.dumps(config))
    rows = (f"{START + 60 * n},{9 if 2000 <= n < 2003 else 4},5\n" for n in range(4000))
    (tmp_path / "<b>.csv").write_text("time,a,b\n" + "".join(rows))
    command(tmp_path / "config.yaml", [tmp_path / "<b>.csv"], report=tmp_path / "report.html")
    return (tmp_path / "report.html").as_uri()


def test_the_report_shows_the_record_and_names_stay_text(browser, report):
    with visit(browser, report) as page:
        expect(page.locator(".masthead b")).to_have_text("<b>.csv")
        expect(page.locator(".tile .figure")).to_have_text(["1", "2 d 19 h", "8,000", "8,000"])
        times = ["2026-01-02 10:20:00", "2026-01-02 10:23:00", "3 min"]
        message = "<script> reads 9, outside its range of 0 to 8.95"
        expect(page.locator("#alarms td")).to_have_text(
            ["medium", *times, "range", "<script>", message]
        )
        expect(page.locator("figcaption b")).to_have_text(NAMES)
        expect(page.locator("main script, main i")).to_have_count(0)
        first, second = page.locator(".chart").all()
        expect(first.locator(".readout")).to_contain_text("reading 4.00 to 9.00")
        expect(first.locator(".span")).to_have_count(1)
        expect(second.locator(".span")).to_have_count(0)

        bar = page.locator("#timeline .medium .bar")
        box = bar.bounding_box()
        page.mouse.move(box["x"] - 20, box["y"])
        page.mouse.down()
        page.mouse.move(box["x"] + 20, box["y"])
        page.mouse.up()
        expect(second.locator("text", has_text="10:30")).to_have_count(1)
        assert bar.bounding_box()["width"] > 10 * box["width"]
        page.get_by_text("Show the whole record").click()
        assert bar.bounding_box() == box

        expect(page.locator("#sensors a")).to_have_text(NAMES)
        page.locator("#sensors a").last.click()
        expect(page.locator("figcaption b")).to_have_text(NAMES[1:])
        page.get_by_label("Find a variable").fill("$STYLE")
        expect(page.locator("figcaption b")).to_have_text(NAMES[1:])

        expect(page.locator("main > :first-child")).to_contain_text(message)
        page.locator("#found a").click()
        expect(page.locator("#sensors")).to_be_hidden()
        expect(page.locator(".alarm .readout")).to_contain_text("reading 4.00 to 9.00")
        page.get_by_text("Back to the report").click()
        expect(page.locator(".alarm")).to_be_hidden()

    with visit(browser, report, java_script_enabled=False) as page:
        assert page.locator("#alarms td").all_inner_texts()[-1] == message
        page.locator("#alarms a").click()
        expect(page.locator(".alarm .sentence")).to_be_visible()


@pytest.mark.slow
def test_a_replayed_leak_has_its_page_and_its_geojson(browser, tmp_path, capfd):
    config, report, leaks, orders = (
        tmp_path / n for n in ("c.yaml", "r.html", "l.json", "o.jsonl")
    )
    config.write_text(leaky.config(crs="EPSG:27700"))
    order = {"action": "acknowledge", "kind": "likely_leak", "subject": "town-1"}
    orders.write_text(
        json.dumps(order | {"time": "2026-01-02T12:00Z", "user": "<b>", "note": "Seen"})
    )
    data = [leaky.write_table(tmp_path / "data.csv", leaky.record())]
    command(config, data, report=report, geojson=leaks, commands=orders, only=Only.ALARMS)
    published = [json.loads(line)["payload"] for line in capfd.readouterr().out.splitlines()]
    point, _ = json.loads(leaks.read_text())["features"]
    assert point["geometry"]["coordinates"] == published[-1]["lonlat"]
    with visit(browser, report.as_uri()) as page:
        expect(page.locator("#found")).to_contain_text(f"{point['properties']['lost']:g} m3 lost")
        page.locator("#found a").click()
        expect(page.locator(".alarm .chart path.estimate")).to_have_count(6)
        expect(page.locator(".alarm .network .incident")).to_have_count(1)
        expect(page.locator(".record li", has_text="<b>")).to_contain_text("AcknowledgedSeen")


@pytest.mark.slow
def test_the_map_of_a_town_of_900_links_marks_sensors_and_suspects(browser, tmp_path):
    site = site_from(
        tmp_path,
        f"""
        sensors: {{<script>: {{unit: m, error: 0.1}}, other: {{unit: m, error: 0.1}}}}
        models:
          town:
            kind: network
            inp: {public_data("networks/L-TOWN.inp")}
            step: 5m
            measure: {{pressure/n105: <script>, pressure/n752: other}}
        """,
    )
    record = ReplayLog(site)
    entry = {"value": 50.0, "lower": 49.0, "upper": 51.0}
    suspects = ["<script>", "leak/n104", "leak/n106"]
    record.observe(
        [
            estimate(0, {"pressure/n752": entry, "pressure/n105": entry}, "town"),
            alarm(0, None, "inconsistent", "town", "high", model="town", suspects=suspects),
        ]
    )
    place = {"suspects": ["leak/n106"], "location": "n106"}
    record.observe([alarm(0, None, "likely_leak", "town-1", "high", model="town", **place)])
    replay = Replay(site)
    replay.first = replay.last = at(0)
    (tmp_path / "report.html").write_text(render(record, replay, []), "utf-8")

    with visit(browser, (tmp_path / "report.html").as_uri()) as page:
        network = page.locator(".network")
        assert network.locator(".pipes").get_attribute("d").count("M") == 909
        assert [e.get_attribute("data-id") for e in network.locator(".leak").all()] == [
            "n104",
            "n106",
        ]
        expect(network.locator(".incident")).to_have_attribute("data-id", "town-1")
        expect(network.locator(".gauge.high")).to_have_attribute("data-id", "<script>")
        expect(network.locator(".label", has_text="<script>")).to_have_count(1)
        expect(page.locator("figcaption b")).to_have_text(["pressure/n105", "pressure/n752"])
        network.locator("[data-id=other]").click(force=True)
        expect(page.locator("figcaption b")).to_have_text(["pressure/n752"])
        width = network.locator(".pipes").bounding_box()["width"]
        page.get_by_label("Zoom in").click()
        assert network.locator(".pipes").bounding_box()["width"] == pytest.approx(
            2 * width, rel=0.03
        )

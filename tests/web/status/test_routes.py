"""The JSON routes of a real daemon, which is fed directly and has no broker."""

import asyncio

import pytest

from streamd.alarms.commands import Command
from testbed import plant
from testbed.engine import START, at
from testbed.messages import columns
from testbed.served import serving, with_site

ROOMS = """
sensors:
  boiler: {topic: boiler, error: 1}
  rooms: {topic: site/+, unit: °C, error: 0.5, range: [0, 50]}
models:
  each: {kind: signal, sensors: [rooms], max_rate: 1}
"""


@pytest.mark.slow
@with_site(ROOMS)
async def test_ten_thousand_sensors_are_searched_and_paged_with_trouble_first(site):
    site.feed((f"rooms/R{n}", 0, 70 if n == 9876 else 20) for n in range(10_000))
    counts = {"total": 10001, "heard": 10000, "troubled": 1, "unwatched": 1}
    assert (await site.ask("summary"))["sensors"] == counts
    assert (await site.names("sensors"))[:3] == ["rooms/R9876", "boiler", "rooms/R0"]
    assert (await site.names("variables"))[:2] == ["rooms/R9876", "rooms/R0"]
    assert await site.names("sensors", page=10**6) == ["rooms/R9999"]

    found = await site.ask("variables", q=" r12 EACH ")
    assert (found["total"], len(found["rows"])) == (111, 6)
    pages = [await site.names("sensors", q="r987", page=page) for page in (0, 1)]
    assert sorted(pages[0] + pages[1]) == [f"rooms/R987{end}" for end in ("", *range(10))]
    assert (await site.names("variables", q="R987"))[:2] == ["rooms/R987", "rooms/R9876"]
    assert (await site.names("variables", q="R77, rooms/R5,"))[:2] == ["rooms/R77", "rooms/R5"]
    assert await site.ask("sensors", q=".*", page=3) == {
        "page": 0,
        "size": 10,
        "total": 0,
        "rows": [],
    }


@with_site(ROOMS)
async def test_alarms_are_listed_by_how_much_they_need_an_operator(site):
    site.feed((f"rooms/{name}", 0, 70) for name in "abcde")
    site.feed(
        [("rooms/b", 100, 20), ("rooms/e", 100, 20), ("rooms/f", 100, 1), ("rooms/f", 101, 40)]
    )
    for action, name in [("shelve", "a"), ("acknowledge", "c"), ("acknowledge", "e")]:
        command = Command(action=action, kind="range", subject=f"rooms/{name}")
        site.ledger.engine.board.command(command, at(200))
    rows = (await site.ask("alarms"))["rows"]
    assert [(row["subject"], row["severity"], row["state"]) for row in rows] == [
        ("rooms/f", "high", "unacknowledged"),
        ("rooms/d", "medium", "unacknowledged"),
        ("rooms/c", "medium", "acknowledged"),
        ("rooms/b", "medium", "returned-unacknowledged"),
        ("rooms/a", "medium", "shelved"),
    ]
    assert (await site.ask("summary"))["severity"] == "high"
    assert await site.names("variables") == [f"rooms/{name}" for name in "facdbe"]
    (returned,) = (await site.ask("variables", q="rooms/b"))["rows"]
    assert returned["alarms"] == [{"severity": "medium", "start": START, "end": START + 100}]


@with_site(ROOMS)
async def test_a_chart_keeps_a_single_spike_and_the_latest_estimate(site):
    published = []
    site.ledger.observers.append(published.extend)
    site.feed(("rooms/a", n, 45 if n == 333 else 20 + n % 2 / 4) for n in range(1000))
    entries = [body["values"]["rooms/a"] for _, body in published if "values" in body]
    (row,) = (await site.ask("variables"))["rows"]
    drawn, latest = columns(row["envelope"]), columns(row["latest"])
    assert len(drawn["start"]) <= 300
    assert (drawn["start"][0], drawn["end"][-1]) == (START, START + 999)
    assert drawn["measured_max"].max() == 45
    assert drawn["lower"].min() == min(entry["lower"] for entry in entries)
    assert (latest["lower"], latest["upper"]) == (entries[-1]["lower"], entries[-1]["upper"])


@with_site(plant.CONFIG)
async def test_a_reload_keeps_the_charts_of_what_is_unchanged_only(site):
    site.feed((name, time - START, value) for name, time, value in plant.record(5))
    site.reload(plant.CONFIG + "timezone: Asia/Tokyo")
    assert (await site.ask("summary"))["zone"] == "Asia/Tokyo"
    assert await site.names("variables", "model") == ["each", "tank"]
    site.reload(plant.CONFIG.replace("[height]", "[depth]"))
    assert await site.names("variables", "model") == ["each"]
    site.reload(plant.CONFIG.replace("unit: m", "unit: ft"))
    assert await site.names("variables") == []


@with_site(ROOMS)
async def test_a_reload_drops_the_charts_of_a_removed_model(site):
    site.feed([("rooms/a", 0, 20)])
    site.reload(ROOMS.replace("each:", "other:"))
    site.feed([("rooms/a", 1, 20)])
    assert await site.names("variables", "model") == ["other"]


@with_site(ROOMS)
async def test_the_json_routes_only_read_and_explain_a_bad_request(site):
    for route in ("/", "/static/page.js", "/api/summary"):
        response = await site.client.get(route)
        assert "default-src 'none'" in response.headers["Content-Security-Policy"]
        assert (await site.client.post(route)).status == 405
    assert (await site.client.get("/static/absent.js")).status == 404
    for route, cause in [("sensors?page=-1", "page: expected"), ("layout?q=each", "has a map")]:
        response = await site.client.get(f"/api/{route}")
        assert response.status == 400
        assert cause in (await response.json())["error"]


def test_charts_outlast_a_restart_and_show_a_day_of_the_plants_calendar(tmp_path):
    config = ROOMS + "timezone: Asia/Tokyo"

    async def scenario():
        async with serving(tmp_path, config) as site:
            site.feed(("rooms/a", 3600 * hour, 20 + hour / 100) for hour in range(40))
            site.ledger.keeper.flush()
            site.feed(("rooms/a", 3600 * hour, 20 + hour / 100) for hour in range(40, 240))
            site.feed([("boiler", 0, 61.5)])
        async with serving(tmp_path, config) as site:
            (row,) = (await site.ask("variables"))["rows"]
            assert len(columns(row["envelope"])["start"]) == 240
            for day, first in [("2026-01-02", 15), ("2026-01-03", 39)]:
                (row,) = (await site.ask("variables", **{"from": day}))["rows"]
                drawn, hours = columns(row["envelope"]), range(first, first + 24)
                assert drawn["start"].tolist() == [START + 3600 * hour for hour in hours]
                assert drawn["measured_min"] == pytest.approx([20 + hour / 100 for hour in hours])
            (row,) = (await site.ask("variables", q="boiler"))["rows"]
            assert columns(row["envelope"])["measured_min"].tolist() == [61.5]
            (row,) = (await site.ask("variables", **{"from": "0001-01-01"}))["rows"]
            assert row["envelope"] == {}
            for wrong in ("from=Tuesday", "days=32"):
                assert (await site.client.get(f"/api/variables?{wrong}")).status == 400

    asyncio.run(scenario())

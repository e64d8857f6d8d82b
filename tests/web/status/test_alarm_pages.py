"""An alarm's page, the journal and the GeoJSON, as a daemon serves them."""

import asyncio
import json
import math
import re
import sys
from html import unescape

import numpy as np
import pytest

from streamd.core.errors import UserError
from streamd.core.timebase import SECOND
from streamd.demo.plant import CONFIG as TOWN
from streamd.demo.plant import simulate
from testbed import leaky
from testbed.engine import START, at
from testbed.messages import columns
from testbed.models import site_from
from testbed.served import serving, with_site

ROOMS = "sensors: {rooms: {topic: site/+, unit: K, scale: 2, range: [0, 50]}}\n"


async def page_at(site, route):
    response = await site.client.get(route)
    text = await response.text()
    assert response.status == 200, text
    return text, json.loads(re.search(r'id="pictures">(.*?)</script>', text)[1])


@with_site(ROOMS)
async def test_each_episode_has_a_page_with_its_own_readings(site):
    values = {100: 30, 101: 31, 700: 40}
    site.feed(("rooms/a?%", 60 * n, values.get(n, 10)) for n in range(701))
    text, pictures = await page_at(site, "/alarm/range/rooms%2Fa%3F%25")
    assert "rooms/a?% reads 80 K" in text
    assert "<b>Active</b>" in text
    assert "Proven:" in text
    assert 'href="../../static/style.css"' in text
    assert (await page_at(site, "/alarm/range/rooms/a%3F%25"))[1]["plots"] == pictures["plots"]

    journal, _ = await page_at(site, "/journal")
    newest, older = map(unescape, re.findall(r'href="(alarm/.*?)"', journal))
    assert older in unescape(text)
    assert (await page_at(site, f"/{newest}"))[1]["plots"] == pictures["plots"]
    text, pictures = await page_at(site, f"/{older}")
    assert "Ended: recovered" in text
    assert pictures["alarm"]["spans"] == [[START + 6000, START + 6120]]
    (plot,) = pictures["plots"]
    assert set(columns(plot["envelope"])["measured_min"]) == {20, 60, 62}

    assert (await page_at(site, "/journal?q=01:40"))[0].count('href="alarm/') == 1
    for route in ("/alarm/range/other", "/alarm/range/rooms%2Fa%3F%25?since=x", "/alarm/x/y"):
        assert (await site.client.get(route)).status == 404


@with_site(ROOMS + "history: false")
async def test_an_alarm_that_the_journal_lacks_still_has_a_page(site):
    site.feed([("rooms/a", 0, 30), ("rooms/b", 0, 30), ("rooms/b", 60, 10)])
    site.ledger.keeper._batches.clear()
    assert "<b>Active</b>" in (await page_at(site, "/alarm/range/rooms/a"))[0]
    assert "<b>Ended</b>" in (await page_at(site, "/alarm/range/rooms/b"))[0]


def web_mercator_to_degrees(x, y, radius=6_378_137):
    return math.degrees(x / radius), math.degrees(math.atan(math.sinh(y / radius)))


@pytest.mark.slow
def test_a_leak_has_its_evidence_and_its_place_and_outlasts_a_new_crs(tmp_path):
    snapshots = leaky.record()
    true = np.mean([leaky.outflow(each) for each in snapshots[leaky.BEGINS :]])
    samples = [(n, s.time / SECOND - START, v) for s in snapshots for n, v in s.readings.items()]

    async def features(site):
        response = await site.client.get("/incidents.geojson")
        assert response.content_type == "application/geo+json"
        return (await response.json())["features"]

    async def scenario():
        async with serving(tmp_path, leaky.config()) as site:
            assert await features(site) == []
            site.feed(samples)
            point, _ = await features(site)
            assert point["geometry"] == {"type": "Point", "coordinates": [640, 330]}
            assert not point["properties"]["in_degrees"]

            state = site.ledger.engine.runners["town"].state
            site.reload(leaky.config(crs="EPSG:3857"))
            assert json.loads(site.ledger.engine.runners["town"].state) == json.loads(state)
            assert list(site.ledger.variables)
            point, region = await features(site)
            place = point["geometry"]["coordinates"]
            assert place == pytest.approx(web_mercator_to_degrees(640, 330), abs=1e-7)
            assert place in region["geometry"]["coordinates"][0]
            assert point["properties"]["location"] == leaky.JUNCTION
            hours = len(snapshots) - leaky.BEGINS
            assert point["properties"]["lost"] == pytest.approx(3.6 * true * hours, rel=0.2)

            _, pictures = await page_at(site, "/alarm/likely_leak/town-1")
            size, difference, *_, beside = (columns(p["envelope"]) for p in pictures["plots"])
            assert size["value_min"][-1] == pytest.approx(true, rel=0.2)
            explained, observed = difference["value_min"], difference["measured_min"]
            after = difference["start"] > START + 3600 * leaky.BEGINS
            assert observed[after].mean() == pytest.approx(explained[after].mean(), rel=0.2)
            assert np.abs(observed[~after]).max() < np.abs(observed[after]).min()
            read = [each.readings[pictures["plots"][-1]["name"]] for each in snapshots]
            assert beside["measured_min"].tolist() == read
            assert (beside["value_min"] != beside["measured_min"]).all()

    asyncio.run(scenario())


@pytest.mark.slow
def test_a_biased_gauge_is_shown_at_its_full_size(tmp_path):
    async def scenario():
        async with serving(tmp_path, leaky.config()) as site:
            town = zip(range(40), simulate(at(0), scripted=False), strict=False)
            site.feed(
                (name, 3600 * hour, value + 0.8 * (name == "docks" and hour >= 28))
                for hour, snapshot in town
                for name, value in snapshot.readings.items()
            )
            _, pictures = await page_at(site, "/alarm/sensor_fault/docks")
            observed = columns(pictures["plots"][0]["envelope"])["measured_min"]
            assert observed[:28].mean() == pytest.approx(0, abs=0.1)
            assert np.median(observed[28:]) == pytest.approx(0.8, abs=0.1)

    asyncio.run(scenario())


def test_a_crs_that_cannot_be_right_is_refused_or_doubted(tmp_path, monkeypatch):
    def load(crs):
        text = TOWN.read_text().replace("town.inp", f"{TOWN.with_name('town.inp')}\n    crs: {crs}")
        return site_from(tmp_path, text)

    assert not any("crs" in warning for warning in load("EPSG:27700").warnings)
    assert any("town.crs: it puts node" in warning for warning in load("EPSG:2056").warnings)
    for crs, cause in [("EPSG:0", "expected a coord"), ("EPSG:4326", "node .* is no place in")]:
        with pytest.raises(UserError, match=f"models.town.crs: {cause}"):
            load(crs)
    monkeypatch.setitem(sys.modules, "pyproj", None)
    with pytest.raises(UserError, match=r"crs: it needs the 'gis' extra"):
        load("EPSG:27700")

from collections import Counter
from contextlib import closing
from itertools import islice

import pytest

from streamd.core.timebase import SECOND
from streamd.demo import plant
from streamd.models.network.inp.reader import read_network
from testbed.epanet import Trial
from testbed.models import frame, site_from

START = 1_767_225_600 * SECOND


def first(count, seed=0):
    with closing(plant.simulate(START, seed)) as snapshots:
        return list(islice(snapshots, count))


def test_the_town_has_the_size_of_the_papers():
    network = read_network(plant.CONFIG.with_name("town.inp"))
    assert Counter(link.kind for link in network.links) == {"pipe": 24, "pump": 1}
    assert sum(bool(node.demands) for node in network.nodes) == 19
    assert sum(bool(node.tank) for node in network.nodes) == 1


def test_it_runs_for_weeks_with_water_at_every_tap():
    snapshots = first(30 * 24, seed=3)
    assert [each.time for each in snapshots] == [START + k * 3600 * SECOND for k in range(720)]
    assert sum(len(each.events) for each in snapshots) == 6 * 15
    assert min(each.truth[f"pressure/J{k}"] for each in snapshots for k in range(1, 20)) > 5
    assert snapshots[:5] == first(5, seed=3) != first(5)


@pytest.mark.slow
def test_statistics_find_the_small_leak_and_the_bounds_prove_the_burst(tmp_path):
    files = f"inp: {plant.CONFIG.with_name('town.inp')}\n    fitted: {plant.FITTED}"
    site = site_from(tmp_path, plant.CONFIG.read_text().replace("inp: town.inp", files))
    with closing(plant.simulate(START + 400 * 86400 * SECOND)) as town:
        snapshots = list(islice(town, plant.SCRIPT_STEPS))
    frames = [frame(site, each.time / SECOND, each.readings) for each in snapshots]
    results = Trial(site, frames, []).run()
    alarms = [{(f.kind, f.suspects[0], f.proven) for f in each.findings} for each in results]
    assert alarms[2] == alarms[12] == alarms[-1] == set()
    assert ("sensor_fault", "market", True) in alarms[5]
    assert alarms[18] == {("likely_leak", "leak/J4", False)}
    assert ("leak", "leak/J7", True) in alarms[22]
    for snapshot, result in zip(snapshots, results, strict=True):
        bounded = {name: e for name, e in result.values.items() if "zone/" not in name}
        assert all(e.lower <= snapshot.truth[name] <= e.upper for name, e in bounded.items())

import math
from dataclasses import replace
from datetime import datetime

import pytest

from streamd.core.errors import UserError
from streamd.models.network.inp.reader import read_network
from streamd.models.network.inp.units import sensor_sizes
from testbed.epanet_town import TOWN
from testbed.models import frame, site_from

SMALL = """\
[JUNCTIONS]
010 0 100 day
[RESERVOIRS]
NO 100
[PIPES]
p[1] NO 010 1000 12 100
[PATTERNS]
day 1 2 3 4
[TIMES]
PATTERN TIMESTEP 6:00
[OPTIONS]
UNITS GPM
"""


def site(folder, keys="", inp=SMALL, sensor="{error: 1}", top="", measure="pressure/010"):
    (folder / "net.inp").write_text(inp)
    head = f"{top}\nsensors:\n  gauge: {sensor}\nmodels:\n  net:\n    kind: network\n"
    lines = ["inp: net.inp", "step: 1h", f"measure: {{'{measure}': gauge}}", *keys.splitlines()]
    return site_from(folder, head + "".join(f"    {line}\n" for line in lines))


def step(site, reading=None, when="2026-01-05T00:00Z"):
    seconds = datetime.fromisoformat(when).timestamp()
    return site.models["net"].step(frame(site, seconds, {"gauge": reading}))


def test_defaults_publish_flows_heads_and_pressures_in_the_files_units(tmp_path):
    values = step(site(tmp_path), 43.0).values
    assert {name: value.unit for name, value in values.items()} == {
        "flow/p[1]": "gpm",
        "head/010": "ft",
        "head/NO": "ft",
        "pressure/010": "psi",
    }
    assert (values["flow/p[1]"].lower, values["flow/p[1]"].upper) == pytest.approx((90, 110))
    assert values["pressure/010"].measured == pytest.approx(43.0)


def test_metric_messages_from_a_gauge_in_bar(tmp_path):
    result = step(site(tmp_path, "units: metric", sensor="{unit: bar, error: 0.01}"), 2.985)
    flow, pressure = result.values["flow/p[1]"], result.values["pressure/010"]
    assert (flow.unit, pressure.unit, result.quality) == ("L/s", "m", "good")
    assert (flow.lower + flow.upper) / 2 == pytest.approx(6.309, abs=0.001)
    assert pressure.measured == pytest.approx(2.985e5 / 9806.65)


@pytest.mark.parametrize(
    ("keys", "top", "when", "factor"),
    [
        ("", "", "2026-07-01T07:00Z", 2),
        ("start: 2026-07-01T03:00:00Z", "", "2026-07-01T07:00Z", 1),
        ("start: 2026-07-01T12:00:00Z", "", "2026-07-01T07:00Z", 4),
        ("start: 2026-01-01", "timezone: Europe/Warsaw", "2026-07-01T04:00Z", 2),
        ("start: 2026-01-01", "timezone: Europe/Warsaw", "2026-01-02T04:00Z", 1),
    ],
)
def test_patterns_follow_the_start_and_the_local_clock(tmp_path, keys, top, when, factor):
    flow = step(site(tmp_path, keys, top=top), when=when).values["flow/p[1]"]
    assert flow.value == pytest.approx(100 * factor)


@pytest.mark.parametrize(
    ("unit", "measure", "size"),
    [
        *((unit, "flow", 1) for unit in ("l/s", "LPS", "L/sec", "litre/second")),
        *((unit, "flow", 1 / 3.6) for unit in ("m3/h", "m³/h", "M3/HR", "CMH", "m^3/h")),
        *((unit, "flow", 11.574) for unit in ("ML/d", "Ml/d", "MLD")),
        *((unit, "flow", 43.813) for unit in ("MGD", "mgd")),
        *((unit, "flow", 0.06309) for unit in ("gpm", "GPM", "gal/min")),
        ("cfs", "flow", 28.317),
        ("IMGD", "flow", 52.617),
        ("AFD", "flow", 14.276),
        *((unit, "pressure", 0.70307) for unit in ("psi", "PSIG")),
        *((unit, "pressure", 10.197) for unit in ("bar", "barg", "BAR")),
        ("kPa", "pressure", 0.10197),
        ("MPa", "pressure", 101.97),
        ("MPA", "pressure", 101.97),
        *((unit, "pressure", 1) for unit in ("m", "mH2O", "mWC")),
        ("ft", "pressure", 0.3048),
        ("cm", "length", 0.01),
        ("%", "ratio", 0.01),
    ],
)
def test_units_as_water_engineers_spell_them(unit, measure, size):
    assert sensor_sizes(unit, measure, read_network(TOWN))[0] == pytest.approx(size, rel=1e-4)


def test_a_true_pressure_covers_both_epanets_water_and_the_standards():
    network = replace(read_network(TOWN), specific_gravity=2.0)
    assert sensor_sizes("psi", "pressure", network) == pytest.approx(
        (0.70307 / 2, 0.70344 / 2), 1e-5
    )


def test_every_mistake_is_reported_with_its_line(tmp_path):
    keys = """\
estimate: [flow/*, level/*, flow/q, level/010, speed/*]
leaks: [NO]
uncertainty:
  elements: {resistance/p2: 5%, demands/010: 5%, 'resistance/p[1]': [-1, 2]}
  zones:
    a: {junctions: ['0*'], multiplier: 20%}
    b: {junctions: [010], patterns: [dya], multiplier: 20%}
"""
    with pytest.raises(UserError) as caught:
        site(tmp_path, keys, sensor="{unit: L/s, error: 1}")
    assert [line.partition("yaml:")[2] for line in str(caught.value).splitlines()] == [
        "9: models.net.measure.pressure/010: sensor 'gauge' has the unit 'L/s'; expected a gauge "
        "pressure or a height of water, such as bar, psi, kPa, m or ft",
        "10: models.net.estimate[2]: the file has no link 'q'",
        "10: models.net.estimate[3]: '010' is a junction; expected a tank",
        "10: models.net.estimate[4]: expected one of flow/ID, head/ID, pressure/ID, level/ID, "
        "demand/ID, next/level/ID, resistance/ID, got 'speed/*'",
        "11: models.net.leaks[0]: the file has no junction 'NO'",
        "13: models.net.uncertainty.elements.resistance/p2: the file has no link with a "
        "resistance 'p2'",
        "13: models.net.uncertainty.elements.demands/010: expected KEY/ID with one of demand, "
        "emitter, reservoir_head, tank_level, resistance, head_loss, pump_head, valve_setting, "
        "speed, status; did you mean 'demand'?",
        "13: models.net.uncertainty.elements.resistance/p[1]: expected a range of multiples such "
        "as [0.5, 2], got ['-1', '2']",
        "16: models.net.uncertainty.zones.b.junctions[0]: junction '010' is already in zone 'a'",
        "16: models.net.uncertainty.zones.b.patterns[0]: no junction follows the pattern 'dya'; "
        "did you mean 'day'?",
    ]


@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        ("[JUNCTIONS]\na 0\nb 0\n[PIPES]\nab a b 1 1 100", "no link joins junction 'a', 'b'"),
        ("[JUNCTIONS]\na 0\n[VALVES]\nv 010 a 6 GPV c\n[CURVES]\nc 0 5\nc 9 1", "valve 'v' needs"),
        ("[PIPES]\nq 010 nowhere 1 1 100", r"models.net.inp: .*net.inp:14: EPANET Error 203"),
    ],
)
def test_what_cannot_be_enclosed_is_refused_by_name(tmp_path, extra, cause):
    with pytest.raises(UserError, match=cause):
        site(tmp_path, inp=f"{SMALL}{extra}\n")


def test_warns_of_what_will_disappoint(tmp_path):
    inp = SMALL + "[CONTROLS]\nLINK p[1] CLOSED AT TIME 3\n[PATTERNS]\nday 5\n"
    warnings = "\n".join(site(tmp_path, inp=inp, sensor="{sigma: 1}").warnings)
    assert "sensor 'gauge' has no error bound" in warnings
    assert "a control can switch link 'p[1]'" in warnings
    assert "do not repeat daily" in warnings
    assert site(tmp_path).warnings == ()


def test_the_digest_follows_the_file(tmp_path):
    texts = SMALL, SMALL, SMALL.replace("1000", "1001")
    a, b, c = (site(tmp_path, inp=text).models["net"].source_digest() for text in texts)
    assert a == b != c


@pytest.mark.parametrize("placed", ["", "010 5 7", "010 5 7\nNO 9 9", "010 5 7\nNO 9 9\nb 1 1"])
def test_the_map_places_every_node_apart(tmp_path, placed):
    inp = f"{SMALL}[JUNCTIONS]\nb 0\n[VALVES]\nv 010 b 6 TCV 1\n[COORDINATES]\n{placed}\n"
    layout = site(tmp_path, inp=inp, measure="flow/v").models["net"].layout()
    points = {(round(node["x"], 3), round(node["y"], 3)) for node in layout["nodes"]}
    assert len(points) == 3
    assert all(math.isfinite(x + y) for x, y in points)
    assert layout["links"][1] == {"id": "v", "kind": "valve", "from": "010", "to": "b"}
    assert layout["sensors"] == {"gauge": {"link": "v"}}

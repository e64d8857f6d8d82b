"""What a config can promise of one valve, source or pump, and of a sensor that falls silent."""

import pytest
from epanet import toolkit as en

from streamd.core.errors import UserError
from testbed.epanet import network_site, trial
from testbed.models import frame, site_from
from tests.models.network.test_operation import QUICK, STATION, VALLEY, by_hand, written

BOUNDARY = """\
[JUNCTIONS]
A 0 5
B 0 4
C 0 10
[RESERVOIRS]
R 80
S 50
[PIPES]
P1 R A 900 150 120
P2 B C 500 150 120
P3 S C 900 150 120
[OPTIONS]
UNITS LPS
ACCURACY 0.000001
[VALVES]
V A B 100 {}
"""
SHUT = None
HIGH_SOURCE = BOUNDARY.replace("S 50", "S 99")


def worked(link, settings):
    def act(project, seconds):
        setting = settings[min(seconds // 3600, len(settings) - 1)]
        code, value = (en.STATUS, en.CLOSED) if setting is SHUT else (en.SETTING, setting)
        en.setlinkvalue(project, en.getlinkindex(project, link), code, value)

    return {"act": act}


def promised(folder, text, steps, plant, elements, gauges, **keys):
    keys |= {"gauges": gauges, "plant": plant, "uncertainty": {"elements": elements}}
    run = trial(folder, written(folder, text), steps, **QUICK | keys)
    results = run.run()
    assert run.misses(results) == []
    assert not any(each.findings for each in results)
    return run, results


def width(result, name):
    return result.values[name].upper - result.values[name].lower


@pytest.mark.parametrize("controls", ["possible", "strict"])
@pytest.mark.parametrize(
    ("text", "settings"),
    [
        (BOUNDARY.format("TCV 50"), [5, 50, 1e5, SHUT]),
        (HIGH_SOURCE.format("TCV 50"), [5, 3000, SHUT]),
        (BOUNDARY.format("TCV 50\n[STATUS]\nV CLOSED"), [SHUT, 5, 900]),
        (BOUNDARY.format("TCV 50\n[CONTROLS]\nLINK V CLOSED AT TIME 0.5"), [50, 5, 900]),
        (BOUNDARY.format("PCV 50 8"), [100, 3, SHUT]),
        (BOUNDARY.format("PRV 60 3"), [60, 51, SHUT]),
    ],
    ids=["TCV", "backward", "shut in the file", "off its timer", "PCV", "PRV"],
)
def test_a_valve_may_be_throttled_to_any_degree_or_shut(tmp_path, text, settings, controls):
    plant, elements = worked("V", settings), {"resistance/V": [0.1, "inf"]}
    for gauges in ({"pressure/A": 50}, {"flow/P1": 0.1}):
        run, results = promised(
            tmp_path, text, len(settings), plant, elements, gauges, controls=controls
        )
    assert len({round(truth["flow/V"]) for truth in run.truths}) > 2
    assert all(width(each, "flow/V") < 1.3 for each in results)


def test_a_throttled_valve_still_has_its_least_loss(tmp_path):
    elements, text = {"resistance/V": [1, "inf"]}, BOUNDARY.format("TCV 50")
    run, (result,) = promised(tmp_path, text, 1, {}, elements, {"pressure/A": 50})
    assert -0.1 < result.values["flow/V"].lower <= 0
    assert result.values["flow/V"].upper < 1.15 * run.truths[0]["flow/V"]


def test_a_prv_may_hold_any_head_in_a_range_or_be_shut(tmp_path):
    elements = {"valve_setting/V": [-5, 8], "status/V": [0, 1]}
    plant, text = worked("V", [52, 65, SHUT, 58]), BOUNDARY.format("PRV 60")
    promised(tmp_path, text, 4, plant, elements, {"pressure/A": 50})
    _, results = promised(tmp_path, text, 4, plant, elements, {"flow/V": 2})
    assert results[0].values["head/B"].lower > 51.9


def test_a_pipe_may_be_shut(tmp_path):
    plant, text = by_hand("P2", en.STATUS, en.CLOSED), BOUNDARY.format("TCV 50")
    promised(tmp_path, text, 1, plant, {"status/P2": [0, 1]}, {"pressure/A": 50})


def reservoir_at(head):
    return {"act": lambda p, _: en.setnodevalue(p, en.getnodeindex(p, "R"), en.ELEVATION, head)}


@pytest.mark.parametrize(
    ("elements", "plant"),
    [
        ({"reservoir_head/R": [-9, 2]}, reservoir_at(9)),
        ({"reservoir_head/R": [-9, 2]}, reservoir_at(-2)),
        ({"speed/U": [0.9, 1.2]}, worked("U", [0.9, 1.2])),
        ({"pump_head/U": [-25, 10]}, worked("U", [0.92, 1.18])),
        ({"pump_head/U": "45%"}, worked("U", [0.92, 1.1])),
    ],
)
def test_one_source_or_pump_may_be_far_from_the_file(tmp_path, elements, plant):
    keys = {"estimate": ["flow/*", "head/*", "next/level/*"]}
    run, _ = promised(tmp_path, STATION, 2, plant, elements, {"level/T": 0.02}, **keys)
    plain = trial(tmp_path, tmp_path / "net.inp", 2, gauges={"level/T": 0.02}, plant=plant, **QUICK)
    assert plain.truths == run.truths
    assert plain.misses(plain.run())


@pytest.mark.parametrize(
    ("elements", "error"),
    [
        ({"resistance/P1": [1, "inf"]}, "only a valve's resistance may be unlimited"),
        ({"resistance/V": [-1, "inf"]}, "expected a number"),
        ({"status/V": 1}, r"expected \[0, 1\]"),
        ({"speed/V": [0.5, 1]}, "has no pump 'V'"),
    ],
)
def test_a_promise_that_means_nothing_is_refused(tmp_path, elements, error):
    inp = written(tmp_path, BOUNDARY.format("TCV 50"))
    with pytest.raises(UserError, match=error):
        network_site(tmp_path, inp, {"flow/V": 1}, uncertainty={"elements": elements})


@pytest.mark.parametrize(
    ("extra", "speeds"), [("", [1, SHUT, SHUT]), ("[STATUS]\nU CLOSED", [SHUT, 1, 1])]
)
def test_a_pump_with_only_a_meter_may_be_switched_unseen(tmp_path, extra, speeds):
    def lose(step, readings):
        readings["flow/U"] = None if step == 2 else readings["flow/U"]

    def act(project, seconds, work=worked("U", speeds)["act"]):  # noqa: B008
        work(project, seconds + 3000)

    keys = {"estimate": ["flow/*", "head/*", "next/level/*"], "spoil": lose}
    text = STATION + extra + "\n[TIMES]\nHYDRAULIC TIMESTEP 0:10"
    promised(tmp_path, text, 3, {"act": act}, {}, {"flow/U": 0.3, "level/T": 0.02}, **keys)


def metered_site(folder, meter):
    written(folder, STATION)
    return site_from(
        folder,
        f"""
        sensors: {{meter: {{unit: L/s, {meter}}}, tank: {{error: 0.02}}}}
        models:
          net: {{kind: network, inp: net.inp, step: 1h, effort: fast,
                measure: {{demand/C: meter, level/T: tank}}, estimate: [demand/C, next/level/T]}}
        """,
    )


def test_a_range_and_a_max_rate_confine_a_metered_demand(tmp_path):
    site = metered_site(tmp_path, "error: 0.1, range: [0, 70], max_rate: 0.001")
    read, silent = (
        site.models["net"].step(frame(site, 3600 * k, {"meter": flow, "tank": 3}))
        for k, flow in enumerate([30, None])
    )
    demand = silent.values["demand/C"]
    assert (demand.lower, demand.upper) == pytest.approx((0, 70), abs=0.01)
    assert width(read, "next/level/T") < 1.2 < 2 < width(silent, "next/level/T")


def test_a_counters_rate_needs_max_rate_for_bounds(tmp_path):
    with pytest.raises(UserError, match="demand/C: sensor 'meter' needs max_rate"):
        metered_site(tmp_path, "counter: rate")
    for keys in ("max_rate: 0.1", "sigma: 0.1"):
        assert metered_site(tmp_path, f"counter: rate, {keys}").models


@pytest.mark.parametrize(
    ("text", "readings", "lost", "may_be_dry"),
    [
        (STATION, {"status/U": 0, "level/T": 0}, "level/T", True),
        (VALLEY.format("PRV 8"), {"pressure/D": 0}, "pressure/D", True),
        (VALLEY.format("PRV 40"), {"pressure/D": 27}, "pressure/D", False),
    ],
    ids=["an empty tank", "a dry main", "a main that cannot be dry"],
)
def test_a_silent_gauge_may_hide_a_lack_of_water(tmp_path, text, readings, lost, may_be_dry):
    errors = {name: None if name.startswith("status/") else 0.1 for name in readings}
    site = network_site(tmp_path, written(tmp_path, text), errors, estimate=["demand/C"], **QUICK)
    result = site.models["net"].step(frame(site, 0, readings | {lost: None}))
    assert result.values["demand/C"].lower == pytest.approx(0 if may_be_dry else 9, abs=0.01)


def test_next_level_allows_a_stop_by_hand_of_a_pump_whose_controls_are_not_obeyed(tmp_path):
    def stop(project, seconds):
        en.setlinkvalue(project, en.getlinkindex(project, "U"), en.SETTING, float(seconds < 600))

    mixed = "[CONTROLS]\nLINK U CLOSED IF NODE T ABOVE 5.9\nLINK U OPEN AT CLOCKTIME 9 PM\n"
    text, gauges = STATION + mixed + "[TIMES]\nHYDRAULIC TIMESTEP 0:10", {"status/U": None}
    keys = {"controls": "followed", "estimate": ["next/level/T"]}
    run, _ = promised(tmp_path, text, 1, {"act": stop}, {}, gauges | {"level/T": 0.02}, **keys)
    assert run.truths[0]["next/level/T"] < run.truths[0]["level/T"]

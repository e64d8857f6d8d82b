"""Tanks between steps, and what is done about statuses, speeds and settings."""

import pytest
from epanet import toolkit as en

from testbed.epanet import trial
from testbed.grids import slow

STATION = """\
[JUNCTIONS]
out 0 0
homes 0 10 day
[RESERVOIRS]
well 0
[TANKS]
tank 30 {level} 0 6 12 0
[PIPES]
main out homes 500 200 120
riser homes tank 200 200 120
[PUMPS]
pump well out HEAD lift
[CURVES]
lift 25 36
[PATTERNS]
day 1 2.2 0.3 1.5 0.2 1
[TIMES]
PATTERN TIMESTEP {pattern}
HYDRAULIC TIMESTEP 0:10
[OPTIONS]
UNITS LPS
[CONTROLS]
"""
CYCLING = "LINK pump OPEN IF NODE tank BELOW {}\nLINK pump CLOSED IF NODE tank ABOVE {}\n"
GAUGES = {"level/tank": 0.01, "status/pump": None, "flow/pump": "1%"}


def station(folder, steps, extra="", *, level=2, pattern="1:00", gauges=GAUGES, **keys):
    inp = folder / "station.inp"
    inp.write_text(STATION.format(level=level, pattern=pattern) + extra)
    keys = {"estimate": ["flow/*", "level/*", "next/level/*"], "window": 1} | keys
    return trial(folder, inp, steps, gauges=gauges, **keys)


def held(run):
    results = run.run()
    assert run.misses(results) == []
    assert not any(result.findings for result in results)
    return results


def width(result, name):
    return result.values[name].upper - result.values[name].lower


def silent_after(step):
    def spoil(now, readings):
        if now > step:
            readings["level/tank"] = None

    return spoil


def test_the_level_is_carried_on_when_its_gauge_falls_silent(tmp_path):
    gauges = {"level/tank": 0.01, "status/pump": None}
    results = held(station(tmp_path, 4, gauges=gauges, spoil=silent_after(0)))
    assert width(results[1], "level/tank") < 0.25
    assert width(results[3], "level/tank") < 1


@pytest.mark.parametrize("spoil", [None, slow(silent_after(0))])
@pytest.mark.parametrize(
    "case",
    [
        {"pattern": "0:20"},
        {"extra": CYCLING.format(1.5, 2.2)},
        {"extra": CYCLING.format(2.0, 2.1)},
        {"extra": "LINK pump CLOSED AT TIME 1:10\nLINK pump OPEN AT TIME 1:50\n"},
        {"level": 5.7},
    ],
    ids=["patterns", "a switch", "off and on by level", "off and on by the clock", "tank fills"],
)
def test_whatever_happens_between_steps_the_level_is_held(tmp_path, case, spoil):
    run = station(tmp_path, 4, spoil=spoil, effort="fast", **case)
    held(run)
    euler = [t["level/tank"] + t["flow/riser"] * 3.6 / 113.1 for t in run.truths]
    assert max(abs(t["next/level/tank"] - e) for t, e in zip(run.truths, euler, strict=True)) > 0.1


def test_the_prediction_allows_for_an_operator_unless_controls_are_followed(tmp_path):
    def stop_by_hand(project, seconds):
        if seconds == 600:
            en.setlinkvalue(project, en.getlinkindex(project, "pump"), en.STATUS, en.CLOSED)

    controls = CYCLING.format(0.5, 5.5)
    wary = held(station(tmp_path, 2, controls, plant={"act": stop_by_hand}))
    trusting = held(station(tmp_path, 1, controls, controls="followed"))
    assert width(trusting[0], "next/level/tank") < 0.25 < width(wary[0], "next/level/tank")


def test_an_unmeasured_pump_is_enclosed_until_the_data_decide(tmp_path):
    controls = CYCLING.format(1, 5)
    (blind,) = held(station(tmp_path, 1, controls, gauges={"level/tank": 0.01}))
    assert blind.values["flow/pump"].lower <= 0 < 20 < blind.values["flow/pump"].upper
    gauges = {"level/tank": 0.01, "pressure/out": 0.2}
    (seeing,) = held(station(tmp_path, 1, controls, gauges=gauges))
    assert seeing.values["flow/pump"].lower > 20


def test_a_status_that_the_controls_rule_out_is_found_only_if_they_are_followed(tmp_path):
    def override(project, seconds):
        if seconds == 0:
            en.setcontrolenabled(project, 2, en.FALSE)

    keys = {"extra": CYCLING.format(0.5, 1.5), "plant": {"act": override}}
    held(station(tmp_path, 1, **keys))
    (result,) = station(tmp_path, 1, controls="followed", **keys).run()
    assert result.findings


def test_followed_timers_settle_an_unmeasured_pump(tmp_path):
    timers = "LINK pump CLOSED AT CLOCKTIME 0:30 AM\nLINK pump OPEN AT TIME 1:30\n"
    run = station(tmp_path, 3, timers, gauges={"level/tank": 0.01}, controls="followed")
    assert [result.values["flow/pump"].upper > 1 for result in held(run)] == [True, False, True]


def test_a_stuck_status_contact_is_named(tmp_path):
    def stuck(step, readings):
        readings["status/pump"] = 0

    gauges = GAUGES | {"pressure/out": 0.1}
    run = station(tmp_path, 1, gauges=gauges, spoil=stuck)
    (result,) = run.run()
    assert [(f.kind, f.subject) for f in result.findings] == [("sensor_fault", "status/pump")]
    assert run.misses([result]) == []


@pytest.mark.slow
def test_a_leak_shows_in_the_tanks_balance(tmp_path):
    run = station(tmp_path, 3, plant={"leaks": lambda seconds: {"homes": 12.0 * (seconds > 3000)}})
    results = run.run()
    assert "leak/homes" in results[-1].findings[0].suspects
    assert not results[0].findings
    unbalanced = station(
        tmp_path, 3, plant={"leaks": lambda seconds: {"homes": 12.0}}, tank_balance=False
    )
    assert not unbalanced.run()[-1].findings


def test_measured_speeds_settings_and_demands_override_the_file(tmp_path):
    def retune(project, seconds):
        en.setlinkvalue(project, en.getlinkindex(project, "pump"), en.SETTING, 1.15)
        en.setlinkvalue(project, en.getlinkindex(project, "prv"), en.SETTING, 12)
        en.setbasedemand(project, en.getnodeindex(project, "mill"), 1, 6.0)

    valley = "[JUNCTIONS]\nmill 0 1\n[VALVES]\nprv homes mill 100 PRV 20 0\n"
    gauges = {"level/tank": 0.01, "speed/pump": 0.002, "setting/prv": 0.1, "demand/mill": "1%"}
    keys = {"plant": {"act": retune}, "estimate": ["flow/*", "pressure/*", "next/level/*"]}
    last = held(station(tmp_path, 2, valley, gauges=gauges, **keys))[-1]
    assert width(last, "flow/pump") < 2.5
    assert width(last, "pressure/mill") < 0.25
    assert width(last, "flow/prv") < 0.15


def test_a_tank_that_cannot_have_jumped_clears_its_gauge(tmp_path):
    def jump(step, readings):
        readings["pressure/homes"] += 1.2 * (step == 2)

    gauges = {"level/tank": 0.01, "status/pump": None, "pressure/homes": 0.05}
    last = station(tmp_path, 3, gauges=gauges, spoil=jump).run()[-1]
    assert [(f.kind, f.subject) for f in last.findings] == [("sensor_fault", "pressure/homes")]


def test_the_euler_step_ties_a_flow_to_the_next_level(tmp_path):
    def hourly(project, seconds):
        en.settimeparam(project, en.HYDSTEP, 3600)

    keys = {"plant": {"act": hourly}, "gauges": {"level/tank": 0.002}, "effort": "fast"}
    keys["uncertainty"] = {"tank_level": 0.001}
    run = station(tmp_path, 2, tank_step="euler", **keys)
    first = held(run)[0]
    riser, level = first.values["flow/riser"], first.values["next/level/tank"]
    assert level.upper - level.lower == pytest.approx(
        (riser.upper - riser.lower) * 3.6 / 113.1, abs=0.01
    )
    late = station(
        tmp_path,
        2,
        "LINK pump CLOSED AT TIME 0:10\nLINK pump OPEN AT TIME 0:50\n",
        tank_step="euler",
        **keys | {"gauges": GAUGES},
    )
    assert late.run()[1].findings


def test_a_window_is_not_solved_where_every_level_is_read(tmp_path):
    for spoil, is_needed in ((None, False), (silent_after(0), True)):
        run = station(tmp_path, 2, spoil=spoil, effort="fast")
        assert run.model.stage(*run.frames[::-1]).needs_window == is_needed

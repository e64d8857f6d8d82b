"""The positions that the best estimate takes from controls and rules, against EPANET's."""

import numpy as np
import pytest
from epanet import toolkit as en

from streamd.core.timebase import HOUR
from streamd.models.network.filter.observer import Observer
from streamd.models.network.inp.elements import CLOSED, Position
from testbed.epanet import assembled, project_of

NETWORK = """[JUNCTIONS]
M 0 0
A 0 2 day
B 0 3 day
[RESERVOIRS]
R 90
[TANKS]
T 60 2 0 50 15
[PIPES]
Main R M 500 200 120
ToA M A 5000 50 120
ToB M B 5000 50 120
Fill M T 3000 80 120
Spare R M 900 100 120
[VALVES]
VA M A 100 TCV 45 0
VB M B 100 TCV 45 0
[PATTERNS]
day .4 .4 .5 .7 1 1.3 1.6 1.2 1 .8 1.1 1.5
[TIMES]
Duration 48:00
Hydraulic Timestep 1:00
Pattern Timestep 2:00
Rule Timestep 0:05
Start ClockTime {clock}:00
[OPTIONS]
Units LPS
[CONTROLS]
{controls}
[RULES]
{rules}
"""
NIGHT = """RULE night
IF SYSTEM CLOCKTIME >= 10 PM
OR SYSTEM CLOCKTIME < 5:30 AM
THEN VALVE VA SETTING IS 25
ELSE VALVE VA SETTING IS 40
"""


def either(condition):
    return f"RULE r\nIF {condition}\nTHEN VALVE VB SETTING IS 7\nELSE VALVE VB SETTING IS 9\n"


def epanet_hours(inp):
    """Return the position of each valve, and the tank's level, at each hour."""
    hours = []
    with project_of(inp) as project:
        en.openH(project)
        en.initH(project, 0)
        while True:
            if en.runH(project) % 3600 == 0:
                state = {"level": en.getnodevalue(project, 5, en.PRESSURE)}
                for link in (5, 6):
                    setting = Position("set", en.getlinkvalue(project, link + 1, en.SETTING))
                    is_open = en.getlinkvalue(project, link + 1, en.STATUS)
                    state[link] = setting if is_open else CLOSED
                hours.append(state)
            if not en.nextH(project):
                return hours


def set_up(folder, rules, controls="", clock=0, gauges=("level/T",), mode="possible"):
    (inp := folder / "net.inp").write_text(
        NETWORK.format(rules=rules, controls=controls, clock=clock)
    )
    plant = assembled(inp, dict.fromkeys(gauges, 0.05), controls=mode).plant
    return inp, Observer(plant, HOUR).switches


def followed(switches, hours):
    positions, since = switches.initial, None
    for hour, truth in enumerate(hours):
        values, levels = np.array([60 + truth["level"]]), {4: truth["level"]}
        positions, others = switches.resolve(values, 3600.0 * hour, levels, positions, since)
        since = 3600.0 * hour
        if hour:  # EPANET first looks at its rules after time zero.
            yield hour, truth, positions, others


def random_rules(rng, with_levels):
    def condition():
        relation = rng.choice(["<", "<=", ">", ">=", "="])
        minutes = rng.choice(["00", "30"])
        if with_levels and rng.random() < 0.4:
            return f"TANK T LEVEL {rng.choice(['ABOVE', 'BELOW'])} {rng.uniform(2, 6):.2f}"
        if rng.random() < 0.25:
            return f"SYSTEM TIME {relation} {rng.integers(1, 48)}:{minutes}"
        return f"SYSTEM CLOCKTIME {relation} {rng.integers(24)}:{minutes}"

    def action():
        what = "STATUS IS CLOSED" if rng.random() < 0.2 else f"SETTING IS {rng.integers(1, 40)}"
        return f"VALVE {rng.choice(['VA', 'VB'])} {what}"

    lines = []
    for rule in range(rng.integers(1, 6)):
        lines += [f"RULE {rule}", f"IF {condition()}"]
        lines += [f"{rng.choice(['AND', 'OR'])} {condition()}" for _ in range(rng.integers(3))]
        lines += [f"THEN {action()}"] + [f"ELSE {action()}"] * rng.integers(2)
        lines += [f"PRIORITY {rng.integers(3)}"] * rng.integers(2)
    controls = [
        f"LINK VA {rng.integers(50, 60)} AT CLOCKTIME {rng.integers(24)}:00"
        for _ in range(rng.integers(3))
    ]
    return "\n".join(lines), "\n".join(controls), rng.integers(24)


@pytest.mark.parametrize("seed", range(40))
def test_random_rules_on_the_clock_give_epanets_positions(tmp_path, seed):
    inp, switches = set_up(tmp_path, *random_rules(np.random.default_rng(seed), False))
    for hour, truth, positions, _ in followed(switches, epanet_hours(inp)):
        assert (positions[5], positions[6]) == (truth[5], truth[6]), hour


@pytest.mark.parametrize("seed", range(30))
def test_strict_rules_with_levels_never_rule_out_epanets_position(tmp_path, seed):
    rules = random_rules(np.random.default_rng([1, seed]), True)
    inp, switches = set_up(tmp_path, *rules, mode="strict")
    right = []
    for hour, truth, positions, others in followed(switches, epanet_hours(inp)):
        for link in (5, 6):
            assert truth[link] == positions[link] or (link, truth[link]) in others, hour
            right.append(truth[link] == positions[link])
    assert np.mean(right) > 0.9


@pytest.mark.parametrize(
    "rules",
    [
        NIGHT + either("VALVE VA SETTING BELOW 30"),
        NIGHT.replace("SETTING IS 25", "STATUS IS CLOSED") + either("VALVE VA STATUS IS CLOSED"),
        NIGHT + "RULE r\nIF SYSTEM TIME > 3\nTHEN VALVE VB STATUS IS OPEN",
    ],
    ids=["setting", "status", "already open"],
)
def test_a_rule_follows_another_links_position(tmp_path, rules):
    inp, switches = set_up(tmp_path, rules)
    for hour, truth, positions, _ in followed(switches, epanet_hours(inp)):
        assert positions[6] == truth[6], hour


@pytest.mark.parametrize(
    ("condition", "gauge", "holds", "fails"),
    [
        ("JUNCTION M PRESSURE BELOW 80", "pressure/M", 70, 85),
        ("LINK Main FLOW ABOVE 10", "flow/Main", -12, 5),
        ("LINK Spare STATUS IS CLOSED", "status/Spare", 0, 1),
        ("JUNCTION A DEMAND > 2", "demand/A", 3, 1),
    ],
)
def test_a_reading_settles_a_condition_and_silence_leaves_both(
    tmp_path, condition, gauge, holds, fails
):
    _, switches = set_up(tmp_path, either(condition), gauges=[gauge], mode="strict")

    def settings(reading):
        positions, others = switches.resolve(np.array([reading], float), 7200, {}, switches.initial)
        return [positions[6].setting, *(each.setting for link, each in others if link == 6)]

    assert (settings(holds), settings(fails), sorted(settings(np.nan))) == ([7], [9], [7, 9])


@pytest.mark.parametrize(("mode", "rest"), [("possible", {25, 45}), ("strict", set())])
def test_only_strict_controls_rule_out_the_other_positions(tmp_path, mode, rest):
    _, switches = set_up(tmp_path, NIGHT, mode=mode)
    positions, others = switches.resolve(np.array([62.0]), 12 * 3600, {}, switches.initial)
    assert (positions[5].setting, {each.setting for _, each in others}) == (40, rest)

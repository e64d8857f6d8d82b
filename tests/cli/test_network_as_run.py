"""`init` and `replay` unedited, on a main whose valve and source move, and whose faults change."""

import math
import re
from datetime import datetime, timedelta

import numpy as np
import pytest

from streamd.cli import init
from streamd.core.timebase import Period, from_datetime
from streamd.engine.replay import Replay
from streamd.ingest.data import read_data
from streamd.site import load_site
from testbed.pressure_main import START, day, write_record

UNTRUE = re.compile(r"cannot explain|is shut|times the file's|zero is out|old leak|In the history")


def started(folder, until):
    """Return the text of the config that `init` writes, and turn its bounds off for speed."""
    config = folder / "plant.yaml"
    init.command(
        inp=folder / "main.inp", data=[folder / "data.csv"], output=config, until=day(until)
    )
    text = config.read_text()
    assert "fitted:" in text
    quick = re.sub(r"(?m)^    bounds:.*\n", "", text)
    config.write_text(
        quick.replace("    kind: network\n", "    kind: network\n    bounds: false\n")
    )
    return re.sub(r"\n *# ", " ", text)


def replayed(folder, first):
    """Return the estimates and the alarms' messages from some day on."""
    site = load_site(folder / "plant.yaml")
    period = Period(from_datetime(datetime.fromisoformat(day(first))))
    inputs = read_data(site.config, [folder / "data.csv"], period=period)
    bodies = [body for batch in Replay(site).run(inputs) for _, body in batch if body]
    return [b for b in bodies if "values" in b], [b for b in bodies if "active" in b]


def days_of(alarm):
    return (datetime.fromisoformat(alarm["time"][:19]) - START) / timedelta(days=1)


def scores(estimates, truth, junctions):
    entries = (
        (e["values"][f"pressure/{j}"], truth[e["time"]][j]) for e in estimates for j in junctions
    )
    return np.array([(entry["value"] - true, entry["sigma"]) for entry, true in entries]).T


def test_sigma_covers_a_setting_that_the_gauges_offsets_could_explain_as_well(tmp_path):
    truth = write_record(tmp_path, 6, lambda *_: {"setting": 40.3})
    started(tmp_path, 5)
    errors, sigmas = scores(replayed(tmp_path, 5)[0], truth, ("J2", "J3", "J4"))
    assert (np.abs(errors) < 2 * sigmas).all()
    assert np.abs(errors).max() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("columns", ["J1 J3 J4", "J2 J3 J4"], ids=["outlet", "gauges beyond"])
def test_a_modulated_valve_is_named_bounded_and_followed_when_it_is_run_otherwise(
    tmp_path, columns
):
    def state(now, flow):
        return {"setting": 34 + 0.5 * flow if now < 9 else 41.0}

    truth = write_record(tmp_path, 12, state, columns)
    text = started(tmp_path, 7)
    assert not UNTRUE.search(text)
    low, high = map(float, re.search(r"valve V1 holds from ([\d.]+) to ([\d.]+) m", text).groups())
    assert (low, high) == pytest.approx((40, 48), abs=0.7)
    bound = load_site(tmp_path / "plant.yaml").config.models["network"].uncertainty.elements
    assert 40 - float(bound["valve_setting/V1"][0]) > 50
    estimates, alarms = replayed(tmp_path, 7)
    # With no gauge at the outlet, the loss in the first pipe cannot be told from the valve's law.
    errors, sigmas = scores(estimates, truth, ("J1", "J2"))
    assert (np.abs(errors) < 2 * sigmas).all()
    assert np.sqrt(np.mean(errors[1::2] ** 2)) < 0.15
    assert alarms == []


@pytest.mark.slow
def test_a_source_whose_gauge_falls_silent_gets_no_other_gauge_blamed(tmp_path):
    def state(now, _):
        return {
            "head": 80 + 2 * math.sin(2.3 * now) + math.sin(9 * now),
            "silent": ["R"] * (now > 8),
        }

    write_record(tmp_path, 11, state, "R J0 J3 J4")
    started(tmp_path, 7)
    assert {(a["kind"], a["subject"]) for a in replayed(tmp_path, 7)[1]} == {("stale", "Head_R")}


@pytest.mark.slow
def test_hours_without_supply_teach_the_fit_nothing(tmp_path):
    write_record(tmp_path, 7, lambda now, _: {"is_dry": not 0.25 <= now % 1 < 0.55})
    assert not UNTRUE.search(started(tmp_path, 7))


@pytest.mark.slow
def test_a_throttled_pipe_is_raised_once_and_the_next_burst_is_found(tmp_path):
    write_record(
        tmp_path, 26, lambda now, _: {"throttle": 1 + 2 * (now >= 12), "leak": 3 * (now >= 23)}
    )
    started(tmp_path, 10)
    alarms = replayed(tmp_path, 10)[1]
    changed = [each for each in alarms if each["kind"] == "inconsistent"]
    assert "link P3" in changed[0]["message"]
    assert [(a["outcome"], round(days_of(a))) for a in changed if not a["active"]] == [
        ("accepted", 19)
    ]
    leaks = [each for each in alarms if each not in changed]
    assert {(each["kind"], each["subject"]) for each in leaks} == {("likely_leak", "network-1")}
    assert 23 <= days_of(leaks[0]) <= 23.25
    assert leaks[-1]["location"] == "J3"


@pytest.mark.slow
def test_a_growing_leak_keeps_its_name_and_its_figures_stay_true(tmp_path):
    def leak(now):
        return min(3 + 0.6 * (now - 16), 12) * (now >= 16)

    write_record(tmp_path, 36, lambda now, _: {"leak": leak(now)})
    started(tmp_path, 14)
    estimates, alarms = replayed(tmp_path, 14)
    assert {(a["subject"], a["location"], a["active"]) for a in alarms} == {
        ("network-1", "J3", True)
    }
    assert np.diff([days_of(each) for each in alarms]).max() == pytest.approx(1)
    assert [a["size"]["value"] / leak(days_of(a)) for a in alarms] == pytest.approx(
        [1] * len(alarms), abs=0.25
    )
    hours = np.arange(0, days_of(alarms[-1]), 1 / 24)
    assert alarms[-1]["lost"]["value"] == pytest.approx(3.6 * sum(map(leak, hours)), rel=0.1)
    assert alarms[0]["began"] == day(16)
    (smallest,) = (v["value"] for k, v in estimates[30]["values"].items() if "smallest_leak" in k)
    assert 0 < smallest < 3


@pytest.mark.slow
@pytest.mark.parametrize("per_hour", [1, 4])
def test_the_export_that_was_fitted_can_be_replayed_and_its_burst_is_raised(tmp_path, per_hour):
    write_record(tmp_path, 14, lambda now, _: {"leak": 4 * (9 <= now < 11)}, per_hour=per_hour)
    assert "In the history: a leak" in started(tmp_path, 14)
    alarms = replayed(tmp_path, 0)[1]
    assert {each["subject"] for each in alarms} == {"network-1"}
    assert (days_of(alarms[0]), days_of(alarms[-1])) == pytest.approx((9.1, 11.1), abs=0.1)

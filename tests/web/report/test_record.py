"""A report's memory and size have limits, and what matters survives them."""

import tracemalloc

import numpy as np
import orjson
import pytest

from streamd.core.timebase import rfc3339
from streamd.web.envelope import COLUMNS
from streamd.web.report.episodes import LISTED_PER_SEVERITY, Episodes
from streamd.web.report.findings import Findings
from streamd.web.report.record import MOST_PLOTS, ReplayLog
from streamd.web.report.series import DownsampledSeries
from testbed.engine import START
from testbed.messages import alarm, columns, estimate
from testbed.models import site_from

ENTRY = {"value": 1.0, "lower": 0.0, "upper": 2.0, "sigma": 0.1}


@pytest.mark.slow
def test_memory_stays_in_its_budget_and_one_spike_survives():
    budget, steps = 2**18, 2000
    tracemalloc.start()
    series = DownsampledSeries(budget)
    for step in range(steps):
        # More variables appear as the record goes on, as the matches of a wildcard do.
        values = {str(n): ENTRY for n in range(1 + step // 64)}
        values["gauge"] = {"value": 1.0, "measured": 1.0}
        if step == 40:
            values["0"] = ENTRY | {"lower": -7.0}
        series.observe([estimate(step, values)])
    rfc3339.cache_clear()  # Filled by the making of the messages.
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < budget

    traces = series.models["m"]
    drawn = dict(zip(COLUMNS, series.envelope(traces["0"], 1000)[0].T, strict=True))
    (spike,) = np.flatnonzero(drawn["lower"] == -7)
    assert drawn["start"][spike] <= START + 40 <= drawn["end"][spike]
    assert (drawn["start"][0], drawn["end"][-1]) == (START, START + steps - 1)
    assert len(series.envelope(traces["gauge"], 1000)[0]) > 10 * len(drawn["start"])


@pytest.mark.slow
def test_of_too_many_variables_those_with_an_alarm_are_plotted_first(tmp_path):
    record = ReplayLog(site_from(tmp_path, "sensors: {s: {topic: s}}"))
    names = [f"v{n}" for n in range(MOST_PLOTS + 100)]
    for step in range(150):
        entry = ENTRY | {"value": step / 150, "measured": step / 7}
        record.observe([estimate(step, dict.fromkeys(names, entry))])
    record.observe([alarm(5, subject=names[-1])])
    pictures = record.pictures(START, START + 149)
    first = pictures["variables"][0]
    assert (first["name"], len(columns(first["envelope"])["start"])) == (names[-1], 150)
    assert pictures["lanes"][first["lanes"][0]]["spans"] == [(START + 5, START + 149)]
    assert len(pictures["variables"]) == MOST_PLOTS
    assert len(orjson.dumps(pictures)) < 8e6


def test_a_models_alarm_is_shown_by_the_sensors_that_fit_worst_while_it_stands(tmp_path):
    record = ReplayLog(site_from(tmp_path, "sensors: {s: {topic: s}}"))
    for step in range(60):
        gaps = {"v0": 9.0 if step < 30 else 0.0, "v5": 0.5 if step >= 30 else 0.0, "v6": 0.2}
        values = {f"v{n}": ENTRY | {"measured": 1 + gaps.get(f"v{n}", 0.1)} for n in range(8)}
        record.observe([estimate(step, values)])
    record.observe([alarm(30, kind="divergence", subject="m", model="m")])
    (page,) = Findings(record, [], START + 59).pictures().values()
    assert [plot["name"] for plot in page["plots"]] == ["v5", "v6", "v1", "v2"]


def test_a_flood_hides_no_grave_alarm_and_no_moment_of_alarm():
    episodes = Episodes()
    starts = [10 * n + 50_000 * (n >= 1500) for n in range(2000)]
    for start in starts:
        episodes.take(alarm(start)[1])
        episodes.take(alarm(start, start + 3)[1])
    episodes.take(alarm(80_000, kind="leak", severity="critical", suspects=["leak/1", "leak/2"])[1])
    episodes.take(alarm(80_000, kind="leak", severity="critical", suspects=["leak/2"])[1])

    assert episodes.counts == {"medium": 2000, "critical": 1}
    assert len(episodes.listed) == LISTED_PER_SEVERITY + 1
    assert (episodes.listed[-1].body["suspects"], episodes.listed[-1].end) == (["leak/2"], None)
    spans = np.array(episodes.lanes["range", "s"].spans) - START
    assert len(spans) < 400
    assert all(((spans[:, 0] <= start) & (start + 3 <= spans[:, 1])).any() for start in starts)
    assert not ((spans[:, 0] < 40_000) & (spans[:, 1] > 40_000)).any()

import random
from fractions import Fraction

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from scipy.optimize import linprog

from streamd.ingest.samples import Reason, Sample
from testbed.engine import Harness, at
from testbed.grids import grid


def follow(tmp_path, sensor, samples, model="max_rate: 0.01"):
    config = f"sensors: {{s: {{{sensor}}}}}\nmodels: {{m: {{kind: signal, sensors: [s], {model}}}}}"
    h = Harness(tmp_path, config)
    h.feed([Sample("s", at(seconds), float(value)) for seconds, value in samples])
    h.entries = [body["values"]["s"] for body in h.bodies("estimate/m/s")]
    return h


def extreme(rng):
    return rng.choice([Fraction(-1), Fraction(1), Fraction(rng.randint(-999, 999), 1000)])


@pytest.mark.parametrize("offset", grid([0, -3, 10**9], quick=[10**9]))
@pytest.mark.parametrize("error", ["0.05", "3%", "[-0.1, 0.3]"])
def test_the_truth_is_never_outside_the_bounds(tmp_path, error, offset):
    rng, truth, seconds = random.Random(f"{error}{offset}"), Fraction(offset), Fraction(0)
    truths, samples = [], []
    for _ in range(1500):
        gap = Fraction(rng.choice([1, 7, 1000, 60_000]), 1000)
        seconds, truth = seconds + gap, truth + extreme(rng) * gap / 100
        noise = extreme(rng)
        reading = {
            "0.05": truth + noise / 20,
            "3%": truth / (1 + noise * 3 / 100),
        }.get(error, truth + Fraction(1, 10) + noise / 5)
        truths.append(truth)
        samples.append((seconds, reading))
    h = follow(tmp_path, f"error: {error}", samples)
    for truth, entry in zip(truths, h.entries, strict=True):
        assert Fraction(entry["lower"]) <= truth <= Fraction(entry["upper"])
        assert entry["lower"] <= entry["value"] <= entry["upper"]
    assert set(h.by_topic()) == {"streamd/estimate/m/s"}


def test_the_bounds_equal_the_batch_lp(tmp_path):
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.integers(1, 5, 25))
    readings = 2 + rng.uniform(-0.1, 0.1, 25)
    entries = follow(tmp_path, "error: 0.1", zip(times.tolist(), readings, strict=True)).entries
    for n in range(2, 26):
        change, reach = np.diff(np.eye(n), axis=0), 0.01 * np.diff(times[:n])
        rows, boxes = np.vstack([change, -change]), [(z - 0.1, z + 0.1) for z in readings[:n]]
        for side, sign in (("lower", 1), ("upper", -1)):
            best = linprog(sign * np.eye(n)[-1], rows, np.tile(reach, 2), bounds=boxes).fun
            assert entries[n - 1][side] == pytest.approx(sign * best, abs=1e-9)


def test_the_filter_equals_filterpy_while_it_needs_no_correction(tmp_path):
    rng = np.random.default_rng(1)
    gaps = rng.integers(1, 9, 200)
    readings = 5 + rng.normal(0, 0.2, 200)
    h = follow(tmp_path, "sigma: 0.2", zip(np.cumsum(gaps).tolist(), readings, strict=True))
    reference = KalmanFilter(1, 1)
    reference.x, reference.H = np.array([[readings[0]]]), np.eye(1)
    reference.P = reference.R = np.array([[0.04]])
    for gap, reading, entry in zip(gaps[1:], readings[1:], h.entries[1:], strict=True):
        reference.predict(Q=(0.01 * gap) ** 2 / 3)
        reference.update(reading)
        assert entry["value"] == pytest.approx(reference.x.item(), abs=1e-10)
        assert entry["sigma"] ** 2 == pytest.approx(reference.P.item(), abs=1e-10)
        assert "lower" not in entry


@pytest.mark.parametrize("sensor", ["error: 0.1", "sigma: 0.05"])
def test_a_spike_is_set_aside_and_a_lasting_step_is_taken_up(tmp_path, sensor):
    readings = [1, 1, 9, 1, 1] + [5] * 7
    h = follow(tmp_path, f"{sensor}, unit: m", enumerate(readings))
    bodies = h.bodies("estimate/m/s")
    aside = [k for k, body in enumerate(bodies) if body["excluded"] == ["s"]]
    assert aside == [k for k, body in enumerate(bodies) if body["quality"] == "uncertain"]
    assert aside == [2, 5, 6, 7, 8]
    assert [entry["value"] for entry in h.entries] == pytest.approx([1] * 9 + [5] * 3)
    alarms = h.bodies("alarm/sensor_fault/s")
    assert [alarm["active"] for alarm in alarms] == [True, False, True, False]
    assert (alarms[0]["model"], alarms[0]["suspects"]) == ("m", ["s"])
    assert alarms[0]["message"].startswith("s reads 9 m; its earlier readings")


def test_wild_readings_that_do_not_agree_are_never_taken_up(tmp_path):
    h = follow(tmp_path, "error: 0.1", enumerate([1] + [50, -50] * 10))
    assert all(entry["lower"] < 1 < entry["upper"] for entry in h.entries)


def test_without_a_rate_the_bounds_are_the_readings_own_and_the_filter_keeps_up(tmp_path):
    h = follow(tmp_path, "error: 0.1", enumerate([1, 1, 100, 100]), model="")
    assert [entry["lower"] for entry in h.entries] == pytest.approx([0.9, 0.9, 99.9, 99.9])
    assert h.bodies("estimate/m/s")[2]["diagnostics"]["correction"] > 1
    assert "has no max_rate" in h.site.warnings[0]


def test_a_sensors_own_rate_wins_and_an_older_sample_is_late(tmp_path):
    h = follow(tmp_path, "error: 0.1, max_rate: 10", [(0, 1), (2, 9), (1, 5)])
    assert [body["quality"] for body in h.bodies("estimate/m/s")] == ["good", "good"]
    assert h.rejections == [Reason.LATE]


def test_a_status_sensor_is_passed_on(tmp_path):
    h = follow(tmp_path, "", enumerate([0, 1]))
    assert h.entries == [{"value": 0, "measured": 0}, {"value": 1, "measured": 1}]

"""What a sensor's number means: scales, codes, running totals, silence and logged means."""

import math
import random
from fractions import Fraction
from itertools import accumulate

import pytest

from streamd.core.errors import UserError
from streamd.engine.frames import frames_of
from streamd.ingest.data import read_data
from streamd.ingest.samples import Reason, Sample
from testbed.engine import START, Wired, at
from testbed.models import site_from

pytestmark = pytest.mark.usefixtures("echo_kind")
MODELS = "models: {m: {kind: echo, step: 1m, inputs: [a, b]}, each: {kind: signal, sensors: [a]}}"


def config(sensor):
    return f"sensors: {{a: {{topic: a, {sensor}}}, b: {{topic: b}}}}\n{MODELS}"


def run(tmp_path, sensor, payloads):
    """Send a payload, or None for nothing, each minute, with a restart after each."""
    h = Wired(tmp_path, config(sensor))
    for minute, payload in enumerate(payloads):
        if payload is not None:
            h.publish("a", 60 * minute, payload)
        h.publish("b", 60 * minute, 1)
        h.restart()
    h.finish()
    return h


def frames(site, inputs):
    return list(frames_of(site.config, site.config.models["m"], ["a"], inputs))


def test_payloads_and_tables_are_scaled_alike_after_their_codes_are_removed(tmp_path):
    sensor = "scale: 0.625, offset: -2.5, error: 0.02, range: [0, 10], missing: [0, -3276.8, open]"
    raw = [4, 12.2, 0, -3276.800048828125, 20]
    h = run(tmp_path, sensor, [*raw, "Open"])
    assert h.readings("a") == [0, 5.125, None, None, 10, None]
    assert (h.rejections, h.raised()) == ([Reason.NULL] * 3, [])
    assert h.bodies("estimate/each/a")[1]["values"]["a"]["upper"] == pytest.approx(5.145)
    table = tmp_path / "data.csv"
    table.write_text("time,a\n" + "".join(f"{START + 60 * k},{x}\n" for k, x in enumerate(raw)))
    read = frames(h.site, read_data(h.site.config, [table]))
    assert [f.readings["a"].value if f.readings else None for f in read] == h.readings("a")[:5]


def test_a_value_held_under_another_scale_is_dropped(tmp_path):
    h = run(tmp_path, "hold: true", [288, None])
    h.restart(config("hold: true, scale: 0.1, range: [0, 50]"))
    h.publish("b", 120, 1)
    h.publish("a", 180, 288)
    h.finish()
    assert (h.readings("a"), h.raised()) == ([288, 288, None, 28.8], [])


@pytest.mark.parametrize(
    ("sensor", "totals", "amounts"),
    [
        ("", [94.4, 94.4, 94.6, 95.6], [None, 0, 0.2, 1]),
        ("", [50, 51, 0, 2], [None, 1, None, 2]),
        ("", [50, 51, 0, 52, 53], [None, 1, None, None, 1]),
        ("", [50, 51, 0, 0, 0, 55, 56], [None, 1, None, 0, 0, None, 1]),
        ("", [50, 51, 0, 1, 2, 55, 56], [None, 1, None, 1, 1, None, 1]),
        ("", [50, 51, 0, 0, 49, 50], [None, 1, None, 0, None, 1]),
        ("", [50, 51, 5, 0, 5, 55, 56], [None, 1, None, None, None, None, 1]),
        ("", [2, 3, 0, 1, 2, 3, 4], [None, 1, None, 1, 1, 1, 1]),
        ("hold: true", [50, 51, "", 0, 55, 56], [None, 1, None, None, None, 1]),
        ("", [50, None, 52, 53], [None, None, None, 1]),
        ("error: 0.1", [50, 49.9, 51], [None, 0, 1]),
        ("rollover: 256, scale: 0.5", [250, 254, 2, 100, 1], [None, 2, 2, 49, 78.5]),
        ("rollover: 65536", [30000, 30004, 2], [None, 4, None]),
        ("range: [0, 5]", [1, 2, 900, 901], [None, 1, None, 1]),
        ("hold: true", [50, None, 51, None, "", None, 55, None], [None, 0, 1, 0, *[None] * 3, 0]),
    ],
)
def test_a_running_total_becomes_amounts(tmp_path, sensor, totals, amounts):
    assert run(tmp_path, f"counter: difference, {sensor}", totals).readings("a") == amounts


@pytest.mark.parametrize("kind", ["difference", "rate, unit: m3/min"])
@pytest.mark.parametrize("keys", ["", "hold: true", "rollover: 27100"])
@pytest.mark.parametrize("dropout", [[0], [0, 0, 0], [0, 10, 20], [0, None, 0], [7, 7, 0, 7]])
def test_a_total_that_drops_out_and_returns_gives_no_false_bound(tmp_path, kind, keys, dropout):
    totals = [27000 + 10 * minute for minute in range(9)]
    totals[2 : 2 + len(dropout)] = dropout
    if "rollover" in keys and dropout[0]:
        totals = [total - 500 * (total > 7) for total in totals]  # Near it, 7 is a true rollover.
    h = run(tmp_path, f"counter: {kind}, error: 0.01, {keys}", totals)
    for topic in ("estimate/m", "estimate/each/a"):
        entries = [(b["quality"], b["values"].get("a", {})) for b in h.bodies(topic)]
        for quality, entry in entries:
            assert entry.get("lower", 0) <= 10 <= entry.get("upper", 10)
            assert quality != "good" or entry["value"] == pytest.approx(10, abs=0.02)
        assert entries[-1][0] == "good"


@pytest.mark.parametrize(("unit", "shown", "rate"), [("m3", "m3/s", 0.05), ("m3/h", "m3/h", 180)])
def test_a_running_total_becomes_a_rate(tmp_path, unit, shown, rate):
    h = run(tmp_path, f"counter: rate, unit: {unit}, error: 2%", [1e6, 1e6 + 3])
    (alone,) = (body["values"]["a"] for body in h.bodies("estimate/each/a"))
    assert alone["unit"] == shown
    for entry in (alone, h.bodies("estimate/m")[1]["values"]["a"]):
        expected = [0.98 * rate, rate, 1.02 * rate]
        assert [entry["lower"], entry["value"], entry["upper"]] == pytest.approx(expected)


def test_a_rate_limit_keeps_a_rate_tight_though_its_samples_are_off_the_steps(tmp_path):
    site = site_from(tmp_path, config("counter: rate, max_rate: 0.0001"))
    totals = [Sample("a", at(60 * k + 0.3), 60.0 * k) for k in range(4)]
    reading = frames(site, totals)[1].readings["a"]
    assert 0.99 < reading.lower < 1 < reading.upper < 1.01


@pytest.mark.parametrize("kind", ["difference", "rate"])
def test_the_true_amount_is_inside_its_bounds_or_the_step_is_missing(tmp_path, kind):
    bounded = 0
    for seed in range(60):
        rng = random.Random(seed)
        limited, modulus, noise = rng.random() < 0.5, rng.choice([2000, 10**9]), rng.choice([0, 1])
        limit = {"difference": "max_rate: 2", "rate": "range: [0, 2], max_rate: 0.1"}[kind]
        keys = f"counter: {kind}, error: 2% + {noise}, rollover: {modulus}, {limit * limited}"
        flows = [1.0]
        for _ in range(3600):
            flows.append(min(max(flows[-1] + rng.uniform(-0.1, 0.1), 0), 1.9))
        truth = [0, *accumulate(flows)]
        gain, base, before = 1 / rng.choice([0.98, 1.02]), rng.uniform(0, 2000), None
        samples, period, jitter = [], rng.choice([20, 45, 60, 200]), rng.choice([0, 0, 9])
        for second in range(period, 3500, period):
            second += rng.randint(0, jitter)
            # Without a limit on its pace, a reset has to show as a fall.
            if rng.random() < 0.05 and before and (limited or before > 1500):
                base = -gain * truth[second - rng.randrange(10)]
            if rng.random() < 0.9:
                before = (base + gain * truth[second]) % modulus
                total = min(max(before + noise * rng.choice([-1, 1]), 0), modulus)
                samples.append(Sample("a", at(second), total))
        for frame in frames(site_from(tmp_path, config(keys)), samples):
            if reading := frame.readings.get("a"):
                end = frame.time // 10**6 - START
                amount = (truth[end] - truth[end - 60]) / (60 if kind == "rate" else 1)
                assert reading.lower - 1e-9 <= amount <= reading.upper + 1e-9, (seed, end)
                bounded += reading.upper < 1.2 * reading.lower
    assert bounded > 200


def test_amounts_a_total_and_tips_alone_give_the_same_readings(tmp_path):
    rng = random.Random(0)
    tips = [0, 0, *(rng.choice([0, 0, 0, 1, 7]) for _ in range(20))]
    amounts = [float(Fraction(count, 5)) for count in tips]
    totals = [float(Fraction(472 + count, 5)) for count in accumulate(tips)]
    assert run(tmp_path, "counter: difference", totals).readings("a")[1:] == amounts[1:]
    sent = [amount or None for amount in amounts]
    assert run(tmp_path, "aggregate: sum, silence: zero", sent).readings("a") == amounts


@pytest.mark.parametrize(
    ("sensor", "payloads", "readings"),
    [
        ("aggregate: sum", [1, None, "offline", None, 2, None], [1, 0, None, None, None, 0]),
        ("stale_after: 150s", [None] * 4 + [3, None], [0, 0, 0, None, 3, 0]),
    ],
)
def test_the_silence_of_a_dead_sensor_is_not_zero(tmp_path, sensor, payloads, readings):
    assert run(tmp_path, f"silence: zero, {sensor}", payloads).readings("a") == readings


def test_the_bounds_of_a_logged_mean_hold_the_value_at_its_step(tmp_path):
    # The mean of the last minute of a ramp of 0.1 a second is 3 behind it.
    h = run(tmp_path, "mean_over: 1m, error: 0.01, max_rate: 0.1", [-3, 3])
    for topic in ("estimate/m", "estimate/each/a"):
        assert h.bodies(topic)[1]["values"]["a"]["upper"] == pytest.approx(6.01)


MAIN = """
[JUNCTIONS]
J 10 10
[RESERVOIRS]
R 60
[PIPES]
P R J 1000 150 100
[OPTIONS]
Units LPS
"""


def pressure(flow):
    """Hazen-Williams, as in EPANET's manual."""
    return 50 - 10.667 * 1000 * (flow / 1000) ** 1.852 / (100**1.852 * 0.15**4.871)


@pytest.mark.parametrize(
    ("keys", "offset", "is_alarmed"),
    [
        ("", 0, True),
        ("mean_over: 15m, max_rate: 0.05", 0, False),
        ("mean_over: 15m, max_rate: 0.05", 40, True),
    ],
)
def test_logged_means_raise_no_false_alarm_in_a_network(tmp_path, keys, offset, is_alarmed):
    (tmp_path / "main.inp").write_text(MAIN)
    h = Wired(
        tmp_path,
        f"""
        sensors:
          flow: {{topic: flow, unit: L/s, error: 1% + 0.1, {keys}}}
          gauge: {{topic: gauge, unit: m, error: 0.1, {keys}}}
        models:
          m: {{kind: network, inp: main.inp, step: 15m, uncertainty: {{resistance: 1%}},
              measure: {{demand/J: flow, pressure/J: gauge}}}}
        """,
    )
    ramp = [2 + 0.03 * second for second in range(900)]
    h.publish("flow", 0, math.fsum(ramp) / 900)
    h.publish("gauge", 0, math.fsum(map(pressure, ramp)) / 900 + offset)
    assert bool(h.raised()) == is_alarmed


@pytest.mark.parametrize(
    ("sensor", "error"),
    [
        ("scale: 0", "other than 0"),
        ("rollover: 256", "add counter"),
        ("counter: rate, offset: 1", "no offset"),
        ("counter: rate, unit: m3/week", "per s, min, h or d"),
        ("hold: true, silence: zero", "drop one"),
        ("mean_over: 1m, aggregate: sum", "drop mean_over"),
        ("mean_over: 1m, error: 1", "needs max_rate"),
    ],
)
def test_meanings_that_contradict_each_other_are_refused(tmp_path, sensor, error):
    with pytest.raises(UserError, match=error):
        site_from(tmp_path, config(sensor))

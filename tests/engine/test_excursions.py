"""A quantity that leaves its `range` is followed, and an error code is not."""

import pytest

from streamd.engine.frames import frames_of
from streamd.ingest.samples import Sample
from testbed.engine import Harness, at

pytestmark = pytest.mark.usefixtures("echo_kind")
RISE = [3.8, 3.9, 4.0, 4.1, 4.2, 4.3]


def run(tmp_path, keys, readings, models="m: {kind: echo, step: 1m, inputs: [s]}"):
    sensors = f"sensors: {{s: {{error: 0.02, range: [0, 4], {keys}}}, y: {{error: 9}}}}"
    h = Harness(tmp_path, f"{sensors}\nmodels: {{each: {{kind: signal, sensors: [s]}}, {models}}}")
    for minute, reading in enumerate(readings):
        if reading is not None:
            h.send("s", 60 * minute, reading)
        h.send("y", 60 * minute, 0)
        h.restart()
    h.finish()
    return h


@pytest.mark.parametrize("keys", ["", "max_rate: 0.002", "max_rate: 0.002, hold: true"])
@pytest.mark.parametrize(
    ("readings", "unused"),
    [
        ([*RISE, 4.3, 4.2, 4.1, 4.0, 3.9], []),
        ([0.15, 0.05, -0.05, -0.15], []),
        ([*RISE, -127, 99, 4.4, 4.5], [6, 7]),
        ([0.5, *[-0.5] * 20, 0.5], range(1, 21)),
        ([3.0, *[4.9, 4.91] * 10, 3.0], range(1, 21)),
        ([4.5, 4.5, 4.53, 4.6], [0, 1]),
    ],
    ids=["up and back", "down", "codes on the way", "a lasting code", "a rail", "from the start"],
)
def test_a_reading_is_used_only_if_it_left_the_range_gradually(tmp_path, keys, readings, unused):
    h = run(tmp_path, keys, readings)
    expected = [None if k in unused else x for k, x in enumerate(readings)]
    qualities = ["good" if 0 <= x <= 4 else "uncertain" for x in readings]
    stepped, alone = h.bodies("estimate/m"), h.bodies("estimate/each/s")
    assert [b["values"].get("s", {}).get("value") for b in stepped] == expected
    assert [b["quality"] for b in stepped] == [b["quality"] for b in alone] == qualities
    for body, reading in zip(alone, expected, strict=True):
        assert bool(body["excluded"]) == (reading is None)
        assert reading is None or abs(body["values"]["s"]["value"] - reading) < 0.021
    assert h.bodies("alarm/range/s")[0]["active"]
    samples = [Sample("s", at(60 * k), x) for k, x in enumerate(readings)]
    frames = frames_of(h.site.config, h.site.config.models["m"], ["s"], samples)
    assert [f.readings["s"].value if f.readings else None for f in frames] == expected


def test_a_generous_max_rate_does_not_let_a_code_in(tmp_path):
    h = run(tmp_path, "max_rate: 100", [3, -127, 3])
    assert [b["excluded"] for b in h.bodies("estimate/each/s")] == [[], ["s"], []]


def test_a_linear_models_input_is_followed_out_of_its_range(tmp_path):
    model = (
        "m: {kind: linear, step: 1m, states: [x], inputs: [s], outputs: [y], A: [[0]], B: [[1]], "
        "C: [[1]], Q: [[1e-4]], initial: {value: [0], sigma: [1], error: [9]}, process_error: [0]}"
    )
    truths = [*RISE, 4.4, 4.5, 4.6, 4.6]
    h = run(tmp_path, "max_rate: 0.002", [*RISE, None, None, 4.6, 4.6], model)
    for body, truth in zip(h.bodies("estimate/m")[1:], truths, strict=False):
        x = body["values"]["x"]
        assert truth - 0.6 < x["lower"] <= truth <= x["upper"] < truth + 0.6
        assert body["excluded"] == []

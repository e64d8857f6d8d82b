"""A state directory that a release wrote opens, whole, in every later one.

For a new format, copy a folder of `released/` without its state, and write that with
`python -m tests.service.test_released_state FOLDER`.
"""

import random
import shutil
import sys
from contextlib import closing
from pathlib import Path

import orjson
import pytest

from streamd.alarms.commands import check_command
from streamd.ingest.samples import Sample
from streamd.service.store import FORMAT, Store
from testbed.engine import Harness, at

RELEASED = Path(__file__).parent / "released"
STEPS = 40
UNDELIVERED = ("streamd/estimate/each/level", b'{"seq":40}')


def samples(first, last):
    for step in range(first, last):
        rng = random.Random(step)
        yield Sample("feed", at(60 * step), 10 + rng.uniform(-0.1, 0.1))
        yield Sample("level", at(60 * step), 2 + rng.uniform(-0.02, 0.02))
        yield Sample("rooms/a", at(60 * step), 20 + rng.uniform(-0.3, 0.3))
        yield Sample("feed", at(60 * step + 30), 10 + rng.uniform(-0.1, 0.1))


def write_state(folder):
    """Leave an acknowledged alarm, open steps, frames that wait, and an undelivered result."""
    harness = Harness(folder, (folder / "config.yaml").read_text())
    harness.feed(samples(0, STEPS - 1))
    command = check_command({"action": "acknowledge", "kind": "range", "subject": "level"})
    harness.engine.board.command(command, at(60 * STEPS))
    harness.engine.ingest(samples(STEPS - 1, STEPS))
    harness.commit(work=False)
    with closing(Store(folder / "state")) as store:
        store.commit(harness.records, [UNDELIVERED])


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_a_released_state_directory_opens_whole(tmp_path, version):
    folder = shutil.copytree(RELEASED / f"format-{version}", tmp_path / "site")
    harness = Harness(folder, (folder / "config.yaml").read_text())
    stepped = list(harness.engine.runners)
    with closing(Store(folder / "state")) as store:
        harness.records = store.load()
        assert [row[1:] for row in store.outgoing(0, 9)] == [UNDELIVERED]
    fingerprints = {n: orjson.loads(harness.records["model", n])["fingerprint"] for n in stepped}
    harness.restart()
    for name, runner in harness.engine.runners.items():
        assert runner.job().fingerprint == fingerprints[name], f"{name} would start afresh"
    harness.feed(samples(STEPS, STEPS + 1))
    assert harness.engine.board.alarms["range", "level"].state == "acknowledged"
    numbers = {topic: [b["seq"] for b in bodies] for topic, bodies in harness.by_topic().items()}
    assert numbers == {f"streamd/estimate/{name}": [STEPS, STEPS + 1] for name in stepped} | {
        f"streamd/estimate/each/{name}": [STEPS + 1] for name in ("level", "rooms/a")
    }
    assert all(body["quality"] != "bad" for _, body in harness.messages)
    unbroken = Harness(
        tmp_path, (folder / "config.yaml").read_text().replace("main.inp", "site/main.inp")
    )
    unbroken.feed(samples(0, STEPS + 1))
    for model, name in (("linear", "x"), ("equations", "c"), ("arx", "level")):
        ours, theirs = (h.by_topic()[f"streamd/estimate/{model}"][-1] for h in (harness, unbroken))
        fields = {"value", "lower", "upper", "sigma"}
        if model == "equations":
            # Format 1 has no reconciled estimate, so that is learnt from the last frames alone.
            fields, c = {"lower", "upper"}, ours["values"][name]
            assert c["value"] == pytest.approx(theirs["values"][name]["value"], abs=2 * c["sigma"])
            assert c["sigma"] < 2 * theirs["values"][name]["sigma"]
        if model == "linear":
            # The release kept no effect of steady offsets, so that is taken as having settled.
            fields, sigma = fields - {"sigma"}, theirs["values"][name]["sigma"]
            assert ours["values"][name]["sigma"] == pytest.approx(sigma, rel=0.01)
        for field in fields & theirs["values"][name].keys():
            assert ours["values"][name][field] == pytest.approx(theirs["values"][name][field])


if __name__ == "__main__":
    write_state(Path(sys.argv[1]))

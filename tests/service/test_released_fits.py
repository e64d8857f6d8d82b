"""Configs, fitted files and a state directory of commit 1caab5e keep their meaning.

That commit wrote all of `released/format-1-fitted/`, whose records are simulated, and none of it
may be edited. To freeze a later release, copy the configs and records to a new folder, fit them,
and run `python -m tests.service.test_released_fits FOLDER` for the messages and the state.
"""

import gzip
import math
import shutil
import sys
from contextlib import closing
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from pathlib import Path

import orjson
import pytest

from streamd.alarms.commands import check_command
from streamd.alarms.updates import AMOUNTS, RUNNING
from streamd.core.plain import JSON_OPTIONS
from streamd.core.timebase import ALWAYS, Period, from_datetime
from streamd.engine.replay import Replay
from streamd.ingest.data import read_data
from streamd.service.store import Store
from streamd.site import load_site
from testbed.engine import Harness
from testbed.grids import slow

RELEASED = Path(__file__).parent / "released" / "format-1-fitted"
CONFIGS = ("sensors", "signal", "linear", "equations", "bounds", "arx", "field", "peers", "network")
SLOW_CONFIGS = ("bounds", "equations", "linear", "arx")


def january(day):
    return from_datetime(datetime(2026, 1, day, tzinfo=UTC))


HISTORY_ENDS = {"network": january(17), "peers": january(18)}
STOPPED = {"network": january(20), "peers": january(26)}
OPEN_ALARMS = [("likely_leak", "town-1"), ("sensor_fault", "east")]


def replayed(folder, name):
    site, topics = load_site(folder / f"{name}.yaml"), {}
    period = Period(HISTORY_ENDS.get(name, ALWAYS.start))
    for batch in Replay(site).run(read_data(site.config, [folder / f"{name}.csv"], period=period)):
        for topic, body in batch:
            topics.setdefault(topic, []).append(body)
    return orjson.loads(orjson.dumps(topics, option=JSON_OPTIONS))


def as_released(name):
    return orjson.loads(gzip.decompress((RELEASED / f"{name}.messages.json.gz").read_bytes()))


def feed(harness, folder, name, period):
    harness.feed(list(read_data(harness.site.config, [folder / f"{name}.csv"], period=period)))


def freeze(folder):
    for name in CONFIGS:
        packed = gzip.compress(orjson.dumps(replayed(folder, name)), mtime=0)
        (folder / f"{name}.messages.json.gz").write_bytes(packed)
    harness = Harness(folder, (folder / "config.yaml").read_text())
    for name, end in STOPPED.items():
        feed(harness, folder, name, Period(HISTORY_ENDS[name], end))
    command = check_command({"action": "acknowledge", "kind": "likely_leak", "subject": "town-1"})
    harness.engine.board.command(command, STOPPED["network"])
    harness.commit()
    with closing(Store(folder / "state")) as store:
        store.commit(harness.records)


SIGMA_WAS_TOO_SMALL = ("sensors", "signal", "linear", "equations", "field")
"""The release left the sensors' steady offsets and a field's rough constants out of `sigma`."""


def with_corrected_sigmas(ours, theirs):
    """An estimate's sigma may have grown, and is smaller only where half its bounds' width is."""
    for topic in (topic for topic in theirs if topic.startswith("streamd/estimate/")):
        for new, old in zip(ours[topic], theirs[topic], strict=True):
            for name, entry in old["values"].items():
                if "sigma" in entry:
                    width = entry.get("upper", math.inf) - entry.get("lower", -math.inf)
                    least = min(entry["sigma"], width / 2)
                    entry["sigma"] = new["values"][name]["sigma"]
                    assert entry["sigma"] >= least * (1 - 1e-3) - 1e-6, (topic, old["seq"], name)
    return theirs


def with_the_new_filter(ours, theirs):
    """A network's sigma comes from 39 random draws, which differ, so it is good to about 30%.

    Its value is the same to well within that sigma, but for the hours by which a statistical alarm
    now comes or goes sooner. The bounds are the same.
    """
    pairs = list(zip(ours, theirs, strict=True))
    hours = [new["time"] for new, old in pairs if new["quality"] != old["quality"]]
    assert len(hours) <= 3
    for new, old in pairs:
        if new["time"] in hours:
            old |= new
            continue
        for name, entry in [each for each in old["values"].items() if "sigma" in each[1]]:
            value, sigma = (new["values"][name][key] for key in ("value", "sigma"))
            assert 0.65 < sigma / entry["sigma"] < 1 / 0.65, (old["time"], name)
            # A zone's use and loss are parted by the size of its leak, which is estimated anew.
            sigmas = 3 if name.endswith(("/use", "/loss")) else 0.75
            assert abs(value - entry["value"]) <= sigmas * entry["sigma"], (old["time"], name)
            entry |= {"value": value, "sigma": sigma}
    return theirs


def assert_the_same_finding(ours, theirs):
    """A network's statistical alarm names the same fault, and comes and goes up to 2 h sooner."""
    assert ours[-1]["active"] == theirs[-1]["active"]
    ends = [(ours[0], theirs[0])] + [(ours[-1], theirs[-1])] * (not theirs[-1]["active"])
    for new, old in ends:
        assert old.keys() <= new.keys()
        sooner = datetime.fromisoformat(old["time"]) - datetime.fromisoformat(new["time"])
        assert timedelta(0) <= sooner <= timedelta(hours=2)
        for key in old.keys() & {"kind", "subject", "proven", "severity", "location", "model"}:
            assert new[key] == old[key]
        for key in old.keys() & AMOUNTS:
            assert new[key]["value"] == pytest.approx(old[key]["value"], rel=0.2)
            assert new[key].get("unit") == old[key].get("unit")


def assert_same(ours, theirs, place=""):
    """A later release may add fields and reword a message. It may not change the rest."""
    if isinstance(theirs, dict):
        assert theirs.keys() <= ours.keys(), place
        for key in theirs.keys() - {"message"}:
            assert_same(ours[key], theirs[key], f"{place}/{key}")
    elif isinstance(theirs, list):
        assert len(ours) == len(theirs), place
        for number, pair in enumerate(zip(ours, theirs, strict=True)):
            assert_same(*pair, f"{place}/{number}")
    elif isinstance(theirs, float):
        # Other processors round differently, and iterations stop a little sooner or later.
        assert ours == pytest.approx(theirs, rel=1e-3, abs=1e-6), place
    else:
        assert ours == theirs, place


def without_updates(ours, theirs):
    """Leave out the added messages that only bring a standing alarm's size or bias up to date.

    The message that clears such an alarm repeats the latest amount, where it repeated the first.
    """

    def rest(body):
        return {k: v for k, v in body.items() if k not in ("time", "message", *AMOUNTS, *RUNNING)}

    def amounts(body):
        return {key: body[key] for key in AMOUNTS if key in body}

    kept, times = ours[:1], {body["time"] for body in theirs}
    for before, body in pairwise(ours):
        if not body["active"]:
            assert amounts(body) == amounts(before)
            kept.append(body | amounts(kept[-1]))
        elif body["time"] in times or not amounts(body) or rest(body) != rest(before):
            kept.append(body)
    return kept


@pytest.mark.parametrize("name", [slow(name) if name in SLOW_CONFIGS else name for name in CONFIGS])
def test_a_released_config_gives_the_alarms_and_estimates_that_it_gave(name):
    ours, theirs = replayed(RELEASED, name), as_released(name)
    assert ours.keys() == theirs.keys()
    if name in SIGMA_WAS_TOO_SMALL:
        theirs = with_corrected_sigmas(ours, theirs)
    if name in ("bounds", "network"):
        with_the_new_filter(*(each["streamd/estimate/town"] for each in (ours, theirs)))
    for topic in [topic for topic in ours if topic.startswith("streamd/alarm/")]:
        if name == "network":
            assert_the_same_finding(ours.pop(topic), theirs.pop(topic))
        else:
            ours[topic] = without_updates(ours[topic], theirs[topic])
    assert_same(ours, theirs)


def test_a_released_state_directory_carries_on_with_its_open_alarms(tmp_path):
    folder = shutil.copytree(RELEASED, tmp_path / "site")
    harness = Harness(folder, (folder / "config.yaml").read_text())
    with closing(Store(folder / "state")) as store:
        harness.records = store.load()
    harness.restart()
    states = [harness.engine.board.alarms[key].state for key in OPEN_ALARMS]
    assert states == ["acknowledged", "unacknowledged"]
    for name, start in STOPPED.items():
        feed(harness, folder, name, Period(start))
    harness.finish()
    ours, unbroken = harness.by_topic(), as_released("network") | as_released("peers")
    for model in ("town", "districts"):
        later = ours[topic := f"streamd/estimate/{model}"]
        assert len(later) >= 72
        then = unbroken[topic][-len(later) :]
        assert_same(later, with_the_new_filter(later, then) if model == "town" else then, topic)
    # The leak ends under its own name when it is repaired, and the next fault is found.
    ended, then = (each["streamd/alarm/likely_leak/town-1"] for each in (ours, unbroken))
    ended = [body for body in ended if body]
    assert (ended[-1]["active"], ended[-1]["since"]) == (False, then[0]["since"])
    assert_the_same_finding(ended[-1:], then[-1:])
    assert harness.engine.board.alarms["sensor_fault", "east"].state == "unacknowledged"
    assert ours["streamd/alarm/sensor_fault/P_J9"][0]["active"]


if __name__ == "__main__":
    freeze(Path(sys.argv[1]))

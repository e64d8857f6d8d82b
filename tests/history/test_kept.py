"""What goes into the history comes out, and a replay of it gives what was published."""

import random
import shutil
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from streamd.alarms.commands import check_command
from streamd.core.errors import UserError
from streamd.core.timebase import DAY, SECOND, Period
from streamd.engine.replay import Replay
from streamd.fitting.request import FitRequest
from streamd.history.batch import Readings
from streamd.history.columns import pack, to_floats, to_integers, unpack
from streamd.history.recording import KeptRecording
from streamd.history.streams import as_it_came, by_time
from streamd.ingest.samples import (
    BirthSample,
    EarlySample,
    Reason,
    Rejection,
    RetainedSample,
    Sample,
)
from streamd.service import keeper
from testbed import plant
from testbed.engine import at

BARE = "sensors: {s: {topic: plant/+}}\n"
MIXED = (
    plant.CONFIG.replace("range: [0, 8]", "range: [0, 8], stale_after: 25m")
    .replace("aggregate: mean", "hold: true, stale_after: 1h")
    .replace("sensors:\n", "sensors:\n  mute: {topic: mute, stale_after: 10m}\n", 1)
)


def kept(live, period=Period()):  # noqa: B008
    history = live.history()
    parts = [Readings.of([], {}), *by_time(history, period)]
    return [
        (history.names[series], time, value)
        for part in parts
        for series, time, value in zip(part.series, part.time, part.value, strict=True)
    ]


@pytest.mark.parametrize("seed", range(5))
def test_columns_lose_nothing(seed):
    rng = np.random.default_rng(seed)
    series = np.repeat(np.arange(6), 50)
    table = rng.normal(size=(3, 300)) * 10.0 ** rng.integers(-3, 6, 300)
    table[:, :150] = table[:, :150].round(seed)
    table[:, 250:] = rng.choice([1e308, -1e308, 5e-324, 0.0, np.inf, 2.0**53], (3, 50))
    table[rng.random(table.shape) < 0.1] = np.nan
    packed = pack([series, *to_integers(series, table)])
    np.testing.assert_array_equal(to_floats(unpack(packed)[1:]), table)


@pytest.mark.parametrize("seed", range(6))
def test_a_replay_gives_what_was_published_through_every_kind_of_mishap(start, seed):
    rng, live, clock = random.Random(seed), start(MIXED), 0
    for _ in range(150):
        engine, name = live.engine, rng.choice(["level", "inflow"])
        clock += rng.choice([0, 100, 400])
        now, value = at(clock), rng.choice([1.0, 4.01, rng.uniform(0, 9)])
        match rng.randrange(16):
            case 0:
                engine.ingest([Sample(name, now - 3000 * SECOND, value)], now)
            case 1:
                engine.ingest([Rejection(rng.choice(list(Reason)), "bad", name, now)])
            case 2:
                engine.ingest([EarlySample(name, now + 50 * SECOND, value, 50.0)], now)
            case 3:
                birth = BirthSample.at(now, Sample(name, now - 900 * SECOND, value))
                engine.ingest([birth, RetainedSample(name, now + SECOND, value)], now)
            case 4:
                engine.end_value(name, now)
            case 5 | 6:
                for _ in range(rng.randrange(30)):
                    engine.wait(rng.randrange(200 * SECOND), now)
                    engine.expire_shelves(now)
                    live.feed()
            case 7 if engine.board.alarms:
                kind, subject = rng.choice(sorted(engine.board.alarms))
                action = rng.choice(["acknowledge", "shelve"])
                engine.obey(
                    check_command({"action": action, "kind": kind, "subject": subject}), now
                )
            case 8:
                live.archive()
            case 9:
                engine.note_outage(now - 600 * SECOND, now)
                engine.expect_backlog(now - 600 * SECOND, now)
            case 10:
                live.restart()
            case _:
                engine.ingest([Sample(name, now, value)], now)
        live.feed()
    published = live.published()
    assert {"streamd/alarm/stale/mute", plant.STEPPED, plant.SIGNAL} < published.keys()
    assert live.replayed() == published


def test_a_crash_between_the_archive_and_the_state_repeats_nothing(start):
    live, samples = start(BARE), [Sample("s/a", at(n), n / 8) for n in range(9)]
    live.feed(samples[:4])
    live.ledger.keeper.flush()
    assert kept(live) == [each[:3] for each in samples[:4]]
    live.restart()
    live.feed(samples[4:])
    live.archive()
    assert kept(live) == [each[:3] for each in samples]


def test_readings_come_in_order_of_time_and_a_late_one_is_there_to_learn_from(start):
    live, rng = start(BARE), random.Random(1)
    samples = [Sample(f"s/{n % 7}", at(n + rng.randrange(500) + n / 1e4), n) for n in range(5000)]
    for first in range(0, 5000, 700):
        live.archive()
        live.feed(samples[first : first + 700])
    ordered, config = sorted(samples, key=lambda sample: sample.time), live.site.config
    assert list(as_it_came(live.history(), config)) == [("start", ()), *samples]
    recording = KeptRecording.of(live.history(), Period(at(1000), at(4000)))
    inside = [sample for sample in ordered if at(1000) <= sample.time < at(4000)]
    assert list(recording.inputs(config)) == inside
    columns = {c.name: c.values.tolist() for c in recording.contents(config, None).columns()}
    assert columns == {
        f"s/{n}": [s.value for s in inside if s.sensor == f"s/{n}"] for n in range(7)
    }


def test_the_oldest_goes_first_by_the_time_of_the_data(start):
    live = start(BARE + "history: 3d")
    for day in range(10):
        live.feed([Sample("s/a", at(0) + day * DAY, day)])
        live.archive()
    assert [value for *_, value in kept(live)] == [6, 7, 8, 9]
    assert len(live.history().spans) == 5


def test_the_size_stays_under_its_cap(start):
    live, rng = start(BARE + "limits: {history: 100kB}"), random.Random(0)
    for part in range(15):
        live.feed([Sample("s/a", at(2000 * part + n), rng.random()) for n in range(2000)])
        live.archive()
    assert 50_000 < (live.folder / "history.db").stat().st_size <= 100_000
    times = [time for _, time, _ in kept(live)]
    assert times == [at(n) for n in range(30_000 - len(times), 30_000)]


def test_history_false_keeps_none(start):
    live = start(BARE + "history: false")
    live.feed([Sample("s/a", at(0), 1)])
    live.archive()
    assert not (live.folder / "history.db").exists()
    assert not any(section == "history" for section, _ in live.store.load())
    with pytest.raises(UserError, match="history: false"):
        live.history()


@pytest.mark.parametrize("damage", ["header", "middle", "cut", "folder"])
def test_a_damaged_history_costs_no_state_and_no_estimate(start, damage):
    live, rng = start(plant.CONFIG), random.Random(0)
    live.feed([Sample("level", at(n / 10), 4 + rng.random() / 100) for n in range(3000)])
    live.archive()
    path = live.folder / "history.db"
    data = path.read_bytes()
    if damage == "folder":
        path.unlink()
        path.mkdir()
    else:
        half = len(data) // 2
        broken = {"header": b"x" * 99 + data[99:], "middle": data[:half].ljust(len(data), b"x")}
        path.write_bytes(broken.get(damage, data[:half]))
    assert kept(live) == []
    assert "cannot be read" in live.warnings[0]
    live.restart()
    live.feed([Sample("level", at(301), 4.0)])
    live.archive()
    assert live.published()[plant.SIGNAL][-1]["seq"] == 3001
    assert kept(live) == [("level", at(301), 4.0)]


def test_what_waits_for_an_archive_that_cannot_be_written_is_bounded(start, monkeypatch):
    monkeypatch.setattr(keeper, "_SEGMENT_BATCHES", 5)
    live = start(BARE)
    (live.folder / "history.db").mkdir()
    for n in range(40):
        live.feed([Sample("s/a", at(n), n)])
        if n == 5:
            live.archive()
    live.feed()
    assert [value for *_, value in kept(live)] == list(range(25, 40))
    assert "history.db" in live.ledger.keeper.problem


def test_the_journal_has_alarms_and_commands_also_refused_ones(start):
    live = start(MIXED)
    live.feed([Sample("level", at(0), 9.0)])
    live.archive()
    acknowledge = {"action": "acknowledge", "kind": "range", "subject": "level"}
    live.engine.obey(check_command(acknowledge), at(60))
    with pytest.raises(UserError):
        live.engine.obey(check_command(acknowledge | {"subject": "other"}), at(61))
    live.feed()
    for _ in ("recent", "archived"):
        history = live.history()
        entries = history.journal(kind="range", subject="level")
        assert [(e.type, e.time, e.body.get("state")) for e in entries] == [
            ("alarm", at(0), "unacknowledged"),
            ("command", at(0), None),
            ("alarm", at(60), "acknowledged"),
        ]
        assert "no range alarm" in history.journal(subject="other")[0].body["refused"]
        assert history.journal(limit=1) == history.journal(Period(at(1), at(99))) == entries[-1:]
        live.archive()


def test_kept_bounds_are_never_narrower_than_those_published(start):
    live, rng = start(plant.CONFIG), random.Random(2)
    live.feed([Sample("level", at(n), 4 + rng.uniform(-0.04, 0.04)) for n in range(300)])
    live.archive()
    (rows,) = live.history().archived_rows("each/level#m")
    entries = [body["values"]["level"] for body in live.published()[plant.SIGNAL]]
    fields = ("value", "lower", "upper", "sigma", "measured")
    exact = np.array([[entry[field] for field in fields] for entry in entries])
    assert (rows[:, 2] <= exact[:, 1]).all() and (rows[:, 3] >= exact[:, 2]).all()
    assert (np.abs(rows[:, 1:] - exact).max(axis=1) <= (exact[:, 2] - exact[:, 1]) / 10).all()


def test_a_released_state_directory_begins_a_history(start, tmp_path):
    released = Path(__file__).parents[1] / "service" / "released" / "format-1"
    shutil.copytree(released, tmp_path, dirs_exist_ok=True)
    live = start((tmp_path / "config.yaml").read_text())
    live.engine.ingest([Sample("rooms/a", at(2400), 20.0)])
    live.ledger.commit()
    live.archive()
    assert live.published()["streamd/estimate/each/rooms/a"][0]["seq"] == 41
    assert kept(live) == [("rooms/a", at(2400), 20.0)]


def test_work_is_kept_so_that_a_replay_obeys_it_and_a_fit_leaves_it_out(start):
    text = "sensors: {a: {topic: a, usual: [0, 5]}, b: {topic: b}}\n"
    live = start(text + "models: {m: {kind: peers, step: 1m, sensors: [a, b]}}\n")
    span = {"from": "2026-01-01T00:03:00Z", "until": "2026-01-01T00:05:00Z"}
    for minute in range(9):
        if minute == 4:
            live.engine.obey(check_command({"action": "work", "subjects": "a"} | span), at(200))
            live.archive()
        values = {"a": 9.0 if 3 <= minute <= 5 else 1.0, "b": 1.0}
        live.feed([Sample(name, at(60 * minute), value) for name, value in values.items()])
    published = live.published()["streamd/alarm/range/a"]
    assert [body.get("outcome") for body in published] == [None, "withdrawn"]
    site = live.ledger.site
    replay = Replay(site, alarms_only=True).run(as_it_came(live.history(), site.config))
    assert [body for messages in replay for _, body in messages] == published
    recording = KeptRecording.of(live.history())
    frames = list(FitRequest(site.config, "m", recording).frames(["a", "b"]))
    assert ["".join(frame.readings) for frame in frames] == ["ab"] * 3 + ["b"] * 3 + ["ab"] * 3
    with ExitStack() as cleanup:
        columns = recording.contents(site.config, cleanup).columns()
        assert {each.name: each.values.tolist() for each in columns} == {"a": [1] * 6, "b": [1] * 9}

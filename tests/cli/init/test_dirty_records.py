"""`init` on records with faults in them, and the alarms that its config then raises."""

import numpy as np
import pytest

from streamd.config.settings import Config
from streamd.core.errors import DataError
from streamd.engine.replay import Replay
from streamd.ingest.data import read_data
from streamd.ingest.recording import Recording
from streamd.survey.draft import parse_settings
from streamd.survey.series import survey
from testbed.quality_control import initialised, replayed, write_table

STEP, DAY = 900, 96


def record(days, seed=0):
    n = np.arange(days * DAY)
    noise = np.random.default_rng(seed).normal(0, 0.03, len(n))
    return (12 + 2 * np.sin(2 * np.pi * n / DAY) + noise).round(2)


def export(folder, name="export", **columns):
    seconds = np.arange(len(next(iter(columns.values())))) * STEP
    return write_table(folder / f"{name}.csv", seconds, columns)


def test_drop_outs_in_the_export_itself_are_listed_and_raised(tmp_path):
    values = record(10)
    values[[200, 500, 501, 800]] = 0
    site = initialised(tmp_path, path := export(tmp_path, t=values))
    assert "4 wild samples, from 1970-01-03T02:00:00Z" in site.path.read_text()
    episodes = replayed(site, path)
    assert [each.start / STEP for each in episodes] == [200, 500, 800]
    assert not any(each.body["proven"] for each in episodes)


@pytest.mark.parametrize("shift", [0, 50])
def test_a_pump_that_seldom_runs_is_no_fault_if_its_status_says_that_it_ran(tmp_path, shift):
    running = np.zeros(10 * DAY)
    running[200:210] = running[700:706] = 1
    flow = (80 * running + np.random.default_rng(0).normal(0, 0.3, len(running))).round(2)
    site = initialised(tmp_path, path := export(tmp_path, flow=flow, on=np.roll(running, shift)))
    assert ("wild samples" in site.path.read_text()) == bool(shift)
    assert len(replayed(site, path)) == (2 if shift else 0)


def test_a_frozen_sensor_is_stuck_and_has_no_bounds(tmp_path):
    site = initialised(tmp_path, export(tmp_path, t=record(7)))
    later = record(4, seed=1)
    later[96:300] = later[96]
    path = export(tmp_path, "later", t=later)
    (episode,) = replayed(site, path)
    assert (episode.kind, episode.body["proven"]) == ("stuck", False)
    assert 96 < episode.start / STEP < 120
    batches = Replay(site).run(read_data(site.config, [path]))
    estimates = [body for batch in batches for _, body in batch if "values" in body]
    assert [
        (estimates[n]["quality"], "lower" in estimates[n]["values"]["t"]) for n in (90, 200)
    ] == [
        ("good", True),
        ("uncertain", False),
    ]


def test_what_is_only_usual_never_narrows_a_bound(tmp_path):
    site = initialised(tmp_path, export(tmp_path, t=record(7)))
    truth = np.r_[record(1), 14 + np.cumsum(np.minimum(0.1 * 1.5 ** np.arange(40), 9))]
    batches = Replay(site).run(read_data(site.config, [export(tmp_path, "later", t=truth)]))
    entries = [body["values"]["t"] for batch in batches for _, body in batch if "values" in body]
    for entry, true in zip(entries, truth, strict=True):
        assert entry.get("lower", -np.inf) <= true <= entry.get("upper", np.inf)


def test_an_intermittent_failure_of_seventeen_days_is_a_few_alarms(tmp_path):
    values, rng, n = record(50), np.random.default_rng(2), 20 * DAY
    spells = 0
    while n < 37 * DAY:
        length = rng.integers(1, 20)
        values[n : n + length] = rng.choice([0, 7999, values[n], values[n] + 3])
        n, spells = n + length + rng.integers(2, 30), spells + 1
    site = initialised(tmp_path, path := export(tmp_path, t=values))
    episodes = replayed(site, path)
    assert spells > 50
    assert 1 <= len(episodes) <= 3
    assert episodes[0].start / STEP < 21 * DAY
    assert 36 * DAY < episodes[-1].end / STEP < 39 * DAY


def test_a_column_of_flags_beside_a_reading_is_no_sensor(tmp_path):
    flags = np.where(np.arange(DAY) % 9, np.nan, np.arange(DAY) % 7)
    columns = {"temp": record(1), "temp_qual": flags, "air": record(1), "air_qual": record(1)}
    site = initialised(tmp_path, export(tmp_path, **columns))
    assert list(site.config.sensors) == ["temp", "air", "air_qual"]
    found = list(read_data(site.config, [tmp_path / "export.csv"]))
    rejected = [(i.sensor, i.time // 10**6 // STEP) for i in found if hasattr(i, "reason")]
    assert [row for name, row in rejected if name == "temp"] == list(range(0, DAY, 9))


def test_flags_that_cannot_be_obeyed_are_refused(tmp_path):
    rows = [f"{tag},{n},{n % 2}" for n in range(9) for tag in ("temp", "temp_qual")]
    (path := tmp_path / "long.csv").write_text("\n".join(["tag,time,value", *rows]))
    with pytest.raises(DataError, match=r"'temp_qual' looks like quality flags.* data\.quality"):
        survey(Config(), Recording([path]))
    assert survey(Config(data={"quality": "none"}), Recording([path])).flags == ["temp_qual"]


def test_made_up_names_are_pointed_out(tmp_path):
    rows = [f"2026-01-13 10:{n:02};{value}" for n, value in enumerate(record(1)[:60])]
    (path := tmp_path / "well.csv").write_text("\n".join(rows))
    site = initialised(tmp_path, path)
    assert list(site.config.sensors) == ["well"]
    assert "these have no header" in site.path.read_text()


@pytest.mark.parametrize("text", ["[-9999, n/a]", "-9999,n/a", """ ["-9999" , 'n/a'] """])
def test_a_list_is_set_with_or_without_brackets(text):
    assert parse_settings([f"data.missing={text}"]) == {"data": {"missing": ["-9999", "n/a"]}}

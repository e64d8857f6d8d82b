import gzip
import json
import os
import random
import tracemalloc
from collections import deque
from pathlib import Path

import pytest

from streamd.config.settings import Config
from streamd.core.errors import DataError
from streamd.ingest import files
from streamd.ingest.data import read_data
from streamd.ingest.tables import spool
from testbed.environment import public_data
from testbed.ingest import NEW_YEAR, SECOND, at, brief, read

LIVE = {"a": {"topic": "plant/a"}}
CONFIG = Config(sensors=LIVE | {"b": {}})


def captured(second, payload, **more):
    stamp = f"2026-01-01T00:00:{second:02}.000000Z+0000"
    return json.dumps({"tst": stamp, "topic": "plant/a", "retain": 0, "payload": payload} | more)


def test_a_capture_is_read_as_it_arrived(tmp_path):
    lines = [
        captured(0, "1", retain=1),
        captured(1, "2", tst="2026-01-01T01:00:01.802429Z+0100"),
        "Connection lost",
        captured(3, '{"value": 3, "ts": 1767225600}'),
        captured(4, {"value": 4}),
        captured(5, None),
        captured(6, "6", topic="other"),
        captured(7, '{"value": 7, "ts": 1767229200}'),
        captured(8, "8", tst=1767225608),
    ]
    found = read(tmp_path, "\n".join(lines), LIVE, "capture.txt")
    assert brief(found) == [
        ("a", NEW_YEAR, "retained"),
        ("a", NEW_YEAR + 1_802_429, 2),
        (None, None, "malformed"),
        ("a", NEW_YEAR, 3),
        ("a", NEW_YEAR + 4 * SECOND, 4),
        (None, NEW_YEAR + 5 * SECOND, "empty"),
        ("a", NEW_YEAR + 7 * SECOND, "future"),
        ("a", NEW_YEAR + 8 * SECOND, 8),
    ]
    assert "capture.txt:3: not valid JSON" in found[2].detail
    assert "capture.txt:6: topic 'plant/a': the payload is empty" in found[5].detail


def test_json_that_is_no_capture_and_a_missing_file_are_refused(tmp_path):
    with pytest.raises(DataError, match=r"x\.jsonl:1: expected a line of `mosquitto_sub"):
        read(tmp_path, '{"a": 1}', LIVE, "x.jsonl")
    with pytest.raises(DataError, match=r"none\.csv: cannot be read: No such file"):
        list(read_data(CONFIG, [tmp_path / "none.csv"]))


def test_files_are_merged_by_time_and_progress_adds_up(tmp_path):
    contents = {
        "1.csv": b"time,b\n1767225605,5\n1767225601,1\n",
        "2.csv.gz": gzip.compress(b"tag,time,value\nb,1767225603,3\n"),
        "3.jsonl": f"{captured(0, '0')}\n{captured(4, '4')}\n".encode(),
        "4.jsonl.gz": gzip.compress(captured(2, "2").encode()),
    }
    for name, content in contents.items():
        (tmp_path / name).write_bytes(content)
    progress = []
    found = read_data(CONFIG, [tmp_path / name for name in contents], progress.append)
    assert [item.value for item in found] == [0, 1, 2, 3, 4, 5]
    assert sum(progress) == sum(map(len, contents.values()))


def test_a_pipe_is_read():
    source, sink = os.pipe()
    os.write(sink, b"time,a,b\n0,1,2\n")
    os.close(sink)
    assert brief(read_data(CONFIG, [Path(f"/dev/fd/{source}")])) == [("a", 0, 1), ("b", 0, 2)]
    os.close(source)


@pytest.fixture
def small_buffers(monkeypatch):
    monkeypatch.setattr(spool, "RUN", 1000)
    monkeypatch.setattr(files, "_CHUNK", 4000)


@pytest.mark.parametrize("order", ["sorted", "reversed", "by tag", "shuffled"])
def test_the_external_sort_agrees_with_sorted(tmp_path, small_buffers, order):
    truth = [(tag, second * SECOND, second % 97) for second in range(3000) for tag in "abc"]
    rows = {
        "sorted": truth,
        "reversed": truth[::-1],
        "by tag": sorted(truth),
        "shuffled": random.Random(1).sample(truth, len(truth)),
    }[order]
    text = "tag,time,value\n" + "".join(f"{tag},{t // SECOND},{v}\n" for tag, t, v in rows)
    assert brief(read(tmp_path, text, "abc")) == truth


@pytest.mark.slow
def test_memory_does_not_grow_with_the_table(tmp_path, small_buffers):
    def peak(rows):
        path = tmp_path / f"{rows}.csv"
        path.write_text("time,a,b\n" + "".join(f"{10**6 - n},1.5,2.5\n" for n in range(rows)))
        tracemalloc.start()
        deque(read_data(CONFIG, [path]), 0)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(16_000) < 1.3 * peak(2000)


@pytest.mark.parametrize(
    ("file", "column", "count", "first", "last"),
    [
        (
            "batadal/BATADAL_dataset03.csv",
            "L_T1",
            8761,
            ("2014-01-06T00", 0.509729922),
            "2015-01-06T00",
        ),
        (
            "batadal/BATADAL_dataset04.csv",
            "P_J422",
            4177,
            ("2016-07-04T00", 29.64),
            "2016-12-25T00",
        ),
        (
            "logger/campbell_toa5_MET.dat",
            "Temp_C_Avg",
            1351,
            ("2015-11-11T00", 3.646),
            "2015-11-11T22:30",
        ),
        ("sewer/Flow_Monitor.csv", "Flow_mgd", 7195, ("2008-02-16T00", 1.259), "2008-04-30T23:45"),
        ("sewer/Rain_Gauge.csv", "Rain (inch)", 6057, ("2008-02-16T21:15", 0), "2008-04-20T00"),
        (
            "tclab/mimo_3s.csv",
            "Temperature 1",
            201,
            ("1970-01-01T00", 21.09),
            "1970-01-01T00:10:00.572713",
        ),
        (
            "tclab/mimo_steps.csv",
            "Temperature 2",
            599,
            ("1970-01-01T00", 19.93),
            "1970-01-01T00:09:58.900186",
        ),
    ],
)
def test_public_records_are_read_as_they_are(file, column, count, first, last):
    found = brief(read_data(Config(sensors={"s": {"column": column}}), [public_data(file)]))
    assert (len(found), found[0][1:], found[-1][1]) == (count, (at(first[0]), first[1]), at(last))
    assert all(isinstance(value, float) for *_, value in found)
